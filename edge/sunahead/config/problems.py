"""Turning what pydantic found wrong with a site file into a line, a cause and a remedy."""

import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any, get_args

from pydantic import BaseModel

from sunahead.config.document import Document, Keys, shown_key
from sunahead.config.site import Site

_MAY_BE_SECRET = re.compile(r"passw|secret|token|@|://", re.IGNORECASE)
_NUMBER = "must be a plain number such as 12.5, with no unit and no comma"
_WHOLE_NUMBER = "must be a whole number, with no unit"
_SECTION = "must be a section: indented `key: value` lines below it, with a space after each colon"
_LIST = "must be a list, such as [1, 2]"
_WORDING = {
    **dict.fromkeys(("float_parsing", "float_type", "finite_number"), _NUMBER),
    **dict.fromkeys(("int_parsing", "int_type", "int_from_float"), _WHOLE_NUMBER),
    **dict.fromkeys(("bool_parsing", "bool_type"), "must be true or false"),
    **dict.fromkeys(("model_type", "dict_type"), _SECTION),
    **dict.fromkeys(("tuple_type", "list_type"), _LIST),
    **dict.fromkeys(("string_type", "path_type"), "must be text; put it in quotes"),
    "string_pattern_mismatch": "is not in the allowed form",
    "greater_than": "must be more than {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than": "must be less than {lt:g}",
    "less_than_equal": "must be at most {le:g}",
    "too_short": "needs {min_length} or more entries",
    "too_long": "takes at most {max_length} entries",
    "literal_error": "must be {expected}",
}


def keys_of(error: Mapping[str, Any], document: Document) -> Keys:
    """Return the way to the last key of an error that is in the file. Names of union members are not."""
    keys: Keys = ()
    for part in error["loc"][: -1 if error["type"] == "missing" else None]:
        if (*keys, part) in document.nodes:
            keys = (*keys, part)
    return keys


def describe(errors: list[Any], document: Document) -> list[tuple[int, str]]:
    """Return the line and the text of each problem, in the file's order."""
    problems: dict[Keys, tuple[int, str]] = {}
    meant = set()
    for error in sorted(errors, key=lambda error: error["type"] == "missing"):
        keys = keys_of(error, document)
        if error["type"] == "extra_forbidden":
            nearest = _nearest_key(keys)
            meant.add(nearest)
            problems[keys] = document.line(keys), _unknown(keys, nearest)
        elif error["type"] == "missing":
            wanted = (*keys, error["loc"][-1])
            if _names(wanted) not in meant:  # else it is only misspelt
                text = f"{_dotted(wanted)} is missing; add it{' under ' + _dotted(keys) if keys else ''}."
                problems[wanted] = (
                    document.line(wanted if wanted in document.nodes else keys),
                    text + _meaning(wanted),
                )
        elif not any(known[: len(keys)] == keys for known in problems):  # a bad entry spoils its list too
            problems[keys] = document.line(keys), _bad_value(error, keys, document)
    return sorted(problems.values())


def explain(error: Mapping[str, Any]) -> str:
    """Return the cause and the remedy of one problem, for values that stand in no file."""
    keys = tuple(error["loc"])
    if error["type"] == "extra_forbidden":
        return _unknown(keys, _nearest_key(keys))
    if error["type"] == "missing":
        return f"{_dotted(keys)} is missing.{_meaning(keys)}"
    return _refusal(error, keys, _dotted(keys) or "the site")


def _bad_value(error: Mapping[str, Any], keys: Keys, document: Document) -> str:
    value = document.nodes[keys][1].value
    # A value is quoted only if it cannot be a password, or an address that holds one.
    quotable = isinstance(value, str) and value and not _MAY_BE_SECRET.search(f"{keys} {value}")
    subject = (_dotted(keys) or "the file") + (f" is {value[:60]!r}" if quotable else "")
    return _refusal(error, keys, subject, " but" if quotable else "")


def _refusal(error: Mapping[str, Any], keys: Keys, subject: str, link: str = "") -> str:
    if error["type"] not in _WORDING:
        return f"{subject}: {error['msg'].removeprefix('Value error, ').rstrip('.')}."
    wording = _WORDING[error["type"]].format(**error.get("ctx", {}))
    return f"{subject}{link} {wording}.{_meaning(keys)}"


def _unknown(keys: Keys, nearest: tuple[str, ...] | None) -> str:
    section = _names(keys[:-1])
    text = f"unknown key {_dotted(keys)}."
    if re.search("[:=]", str(keys[-1])):
        return f"{text} Put a colon and a space between the key and its value."
    if nearest is None:
        valid = ", ".join(names[-1] for names in _FIELDS if names[:-1] == section)
        return f"{text} Remove it, or use one of: {valid}."
    if nearest[:-1] == section:
        return f"{text} Did you mean {nearest[-1]}?"
    place = f"under {_dotted(nearest[:-1])}" if nearest[:-1] else "at the top level"
    return f"{text} {nearest[-1]} belongs {place}; move it there and check its indentation."


def _nearest_key(keys: Keys) -> tuple[str, ...] | None:
    """Return the valid key that was most likely meant: one beside it, or the same word in another section."""
    section, name = _names(keys[:-1]), re.sub("[- ]", "_", str(keys[-1])[:60].lower())
    beside = [names[-1] for names in _FIELDS if names[:-1] == section]
    longer = [valid for valid in beside if len(name) > 1 and valid.startswith(name)]  # a unit left off
    if close := get_close_matches(name, beside, 1, 0.8) or longer:
        return (*section, close[0])
    if elsewhere := [names for names in _FIELDS if names[-1] == name]:
        return max(elsewhere, key=lambda names: (len(set(names) & set(section)), -len(names)))
    close = get_close_matches(name, beside, 1, 0.5)
    return (*section, close[0]) if close else None


def _meaning(keys: Keys) -> str:
    description = _FIELDS.get(_names(keys))
    return f" ({' '.join(description.split())})" if description else ""


def _names(keys: Keys) -> tuple[str, ...]:
    return tuple(key for key in keys if isinstance(key, str))


def _dotted(keys: Keys) -> str:
    if "password" in keys[:-1] and _names(keys) not in _FIELDS:  # a password in braces reads as a key
        keys = (*keys[: keys.index("password") + 1], "<hidden>")
    return "".join(f"[{key}]" if isinstance(key, int) else f".{shown_key(key)}" for key in keys).lstrip(".")


def _fields(kind: Any, names: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str | None]]:
    """Yield the way to each key that a type allows, and its description."""
    for argument in get_args(kind):
        yield from _fields(argument, names)
    if not get_args(kind) and isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield (*names, field.alias or name), field.description
            yield from _fields(field.annotation, (*names, field.alias or name))


_FIELDS = dict(_fields(Site, ()))
