"""Naming devices and their broker, for `push` and `fleet`."""

import re
from typing import TYPE_CHECKING, Annotated

from typer import Option

from sunahead.errors import SunaheadError
from sunahead.safe_text import NAME_PATTERN

if TYPE_CHECKING:
    from sunahead.config.mqtt import MqttSettings

SitesOption = Annotated[
    list[str] | None,
    Option(
        "--site", metavar="NAME", help="A site's name or its site file. Repeat it, or list names with commas."
    ),
]
BrokerOption = Annotated[
    str | None,
    Option(metavar="URL", help="mqtt[s]://[USER@]HOST[:PORT]. Default: the broker in the site files."),
]
PrefixOption = Annotated[str | None, Option(help="The sites' mqtt.topic_prefix, if they set one.")]


def destination(given: list[str], broker: str | None, prefix: str | None) -> tuple[list[str], "MqttSettings"]:
    """Return the sites' names, and the settings for their broker."""
    from pydantic import ValidationError

    from sunahead.config.loading import load_site
    from sunahead.config.mqtt import MqttSettings

    files = [each for each in given if each.endswith((".yaml", ".yml")) or "/" in each]
    sites = [load_site(file) for file in files]
    names = [name.strip() for each in given if each not in files for name in each.split(",")]
    for name in names:
        if not re.fullmatch(NAME_PATTERN, name):
            raise SunaheadError(f"{name!r} is not a site's name. Give site.name from its site file.")
    if not (broker or sites):
        raise SunaheadError("Say where the devices listen: --broker mqtt://HOST:PORT.")
    if len({(site.mqtt.topic_prefix, broker or site.mqtt.address) for site in sites}) > 1:
        raise SunaheadError("These site files name different brokers or topic prefixes. Take each in turn.")
    settings = MqttSettings.from_url(broker) if broker else sites[0].mqtt
    prefix = prefix or (sites[0].mqtt if sites else settings).topic_prefix
    try:
        MqttSettings.model_validate({"topic_prefix": prefix})
    except ValidationError:
        raise SunaheadError("--topic-prefix takes letters, digits, dots, hyphens and slashes.") from None
    return [*(site.site.name for site in sites), *names], settings.model_copy(update={"topic_prefix": prefix})
