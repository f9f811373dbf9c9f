"""Writing a new site file, with each key's entry in the reference as its comment."""

import inspect
import textwrap
from collections.abc import Iterator
from typing import Any

import yaml
from pydantic import BaseModel

from sunahead.config.site import Site

HEADER = """\
# A Sunahead site file. docs/reference/site-file.md lists every key.
# After a change: `sunahead doctor --site FILE`, then restart the service.
"""
FOOTER = """
# To show the status page, which has no password, on the plant's network:
# page:
#   listen: 0.0.0.0

# To accept new models that are pushed and signed with this key:
# updates:
#   trusted_keys: [researcher.pub]
"""


def site_text(values: dict[str, Any]) -> str:
    """Raises pydantic's ValidationError unless `values` are a valid site."""
    return HEADER + "\n".join(_lines(Site.model_validate(values), values, "")) + "\n" + FOOTER


def _lines(section: BaseModel, values: dict[str, Any], indent: str) -> Iterator[str]:
    for key, value in values.items():
        parsed, meaning = getattr(section, key), type(section).model_fields[key].description
        if not indent:
            yield ""
        if key != "password":
            comment = (meaning or inspect.getdoc(parsed) or "").partition("\n\n")[0]
            yield from textwrap.wrap(
                comment, 100, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# "
            )
        if isinstance(value, dict) and value and key != "password":
            yield f"{indent}{key}:"
            yield from _lines(parsed, value, indent + "  ")
        else:
            inline = yaml.safe_dump([value], default_flow_style=True, allow_unicode=True, width=10**6)
            yield f"{indent}{key}: {inline.strip()[1:-1]}"
