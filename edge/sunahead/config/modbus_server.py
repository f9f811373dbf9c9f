"""The `modbus_server` section."""

from ipaddress import IPv4Address

from pydantic import Field, IPvAnyAddress, IPvAnyNetwork, model_validator

from sunahead.config.section import Section


class ModbusServerSettings(Section):
    """A read-only Modbus TCP server for the plant controller. Without this section there is none."""

    listen: IPvAnyAddress = IPv4Address("127.0.0.1")
    """Address to listen on. 0.0.0.0 stands for every network of the device."""
    port: int = Field(5020, ge=0, le=65535)
    """TCP port. 0 takes any free one. Modbus's own, 502, needs a privilege that the service lacks."""
    allowed_clients: tuple[IPvAnyNetwork, ...] = Field((), max_length=64)
    """Addresses or networks that may connect, such as [192.0.2.7, 192.0.2.64/28]. It may be left out only
    on loopback."""
    max_connections: int = Field(8, ge=1, le=64)
    """Most clients at one time."""

    @model_validator(mode="after")
    def _open_only_on_purpose(self) -> "ModbusServerSettings":
        if not self.listen.is_loopback and not self.allowed_clients:
            raise ValueError("Modbus has no password, so list the controllers' addresses as allowed_clients")
        return self
