"""The `page` section."""

from ipaddress import IPv4Address

from pydantic import Field, IPvAnyAddress

from sunahead.config.section import Section


class PageSettings(Section):
    """The read-only status page, with /metrics and /healthz."""

    enabled: bool = True
    """Whether `run` and `demo --live` serve it."""
    listen: IPvAnyAddress = IPv4Address("127.0.0.1")
    """Address to listen on. 0.0.0.0 shows the page, which has no password, to every network of the device."""
    port: int = Field(8642, ge=0, le=65535)
    """TCP port. 0 takes any free one."""
