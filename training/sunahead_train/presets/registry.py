"""Finding a preset by name, and the config that a size and `--set` give."""

import json
import logging
import pkgutil
from collections.abc import Container, Iterable
from difflib import get_close_matches
from functools import cache
from importlib import import_module
from typing import Any

from sunahead.errors import SunaheadError
from sunahead_train import presets
from sunahead_train.networks.installed import installed_names
from sunahead_train.presets.base import Config, Preset

log = logging.getLogger(__name__)


@cache
def all_presets() -> dict[str, Preset]:
    """Return Sunahead's own, and one for each network of another package that is fit for use."""
    modules = [import_module(f"{presets.__name__}.{m.name}") for m in pkgutil.iter_modules(presets.__path__)]
    found = {preset.name: preset for module in modules for preset in getattr(module, "PRESETS", ())}
    for name in installed_names():
        try:
            found[name] = _own_preset(name, taken=found)
        except SunaheadError as error:
            log.warning("%s", error)
    return dict(sorted(found.items()))


def find_preset(name: str) -> Preset:
    known = all_presets()
    if name in known:
        return known[name]
    if name in installed_names():
        return _own_preset(name, taken=known)  # raises what kept it out
    raise SunaheadError(
        f"There is no preset '{name}'.{_suggestion(name, known)} If another package offers it, install that."
    )


def _own_preset(name: str, taken: Container[str]) -> Preset:
    from sunahead_train.presets.own import own_preset  # the published presets import this module

    return own_preset(name, taken)


def with_options(config: Config, options: Iterable[str]) -> Config:
    """Return the config as JSON would store it, changed by options such as `prior.layers=4`."""
    config = json.loads(json.dumps(config))
    for option in options:
        key, equals, text = (part.strip() for part in option.partition("="))
        if not equals:
            raise SunaheadError(f"--set {option} has no value. Write --set KEY=VALUE.")
        known = flattened(config)
        if key not in known:
            raise SunaheadError(f"This preset has no option '{key}'.{_suggestion(key, known)}")
        *parents, leaf = key.split(".")
        section = config
        for parent in parents:
            section = section[parent]
        section[leaf] = _parse(key, text, known[key])
    return config


def flattened(config: Config, prefix: str = "") -> dict[str, Any]:
    """Return every value under the dotted key that `--set` knows it by."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _parse(key: str, text: str, default: Any) -> Any:
    if isinstance(default, str):
        return text
    if isinstance(default, list) and not text.startswith("["):
        text = f"[{text}]"
    try:
        value = json.loads(text.lower() if isinstance(default, bool) else text, parse_constant=str)
    except ValueError:
        value = text
    if default is None or type(value) is type(default):
        return value
    if isinstance(default, float) and type(value) is int:
        return float(value)
    raise SunaheadError(f"--set {key}={text} does not fit. Give a value like {json.dumps(default)}.")


def _suggestion(name: str, known: Iterable[str]) -> str:
    nearest = get_close_matches(name, list(known), 1)
    return (f" Did you mean '{nearest[0]}'?" if nearest else "") + f" Choose from: {', '.join(known)}."
