"""The `sparkplug` section."""

from typing import Annotated

from pydantic import Field

from sunahead.config.section import Section

Identifier = Annotated[str, Field(pattern=r"^[^+/#\x00-\x1f\x7f-\x9f]{1,128}$", coerce_numbers_to_str=True)]


class SparkplugSettings(Section):
    """Present to publish as a Sparkplug B 3.0 edge node too, on the same broker."""

    group: Identifier = "Sunahead"
    """Group ID. No ID may hold +, / or #."""
    node: Identifier | None = None
    """Edge node ID. Default: the site's name."""
    primary_host: Identifier | None = None
    """ID of the host application that must be online before the node is born. Default: wait for none."""
