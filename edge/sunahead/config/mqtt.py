"""The `mqtt` section."""

import os
from ipaddress import ip_address
from typing import Annotated, Any, Literal
from urllib.parse import SplitResult, unquote, urlsplit

from pydantic import Field, IPvAnyAddress, ValidationError, field_validator, model_validator

from sunahead.config.secret import Secret
from sunahead.config.section import Section, SitePath
from sunahead.errors import SunaheadError

DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
LOOPBACK = "127.0.0.1"
PASSWORD_VARIABLE = "SUNAHEAD_MQTT_PASSWORD"
TopicPrefix = Annotated[str, Field(pattern=r"^[\w.-]+(/[\w.-]+)*$", max_length=128)]


class Tls(Section):
    """Certificates for an mqtts:// broker, as PEM files. The broker's name is always verified."""

    ca_file: SitePath | None = None
    """The authority that signed the broker's certificate. Default: those the system trusts."""
    cert_file: SitePath | None = None
    """The device's own certificate, for a broker that asks for one."""
    key_file: SitePath | None = None
    """Its private key, without a pass phrase. Default: in cert_file."""

    @model_validator(mode="after")
    def _key_has_certificate(self) -> "Tls":
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self


class Embedded(Section):
    """The broker that the service starts when `mqtt.broker` is left out."""

    port: int = Field(1883, ge=1, le=65535)
    """TCP port."""
    listen: IPvAnyAddress | None = None
    """Address to listen on. Default: loopback, or every IPv4 address once `mqtt.username` and
    `mqtt.password` are given, which all clients must then use."""


class MqttSettings(Section):
    """The broker and what is published there."""

    broker: str | None = None
    """mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS. Default: start the embedded broker."""
    username: str | None = Field(None, min_length=1, max_length=1024)
    """User name at the broker."""
    password: Secret | None = None
    """The password of that user."""
    tls: Tls = Tls()
    protocol: Literal["auto", "3.1.1", "5"] = "auto"
    """MQTT version. auto tries 5, which has message expiry, then 3.1.1."""
    client_id: str | None = Field(None, pattern=r"^[\w.:-]{1,64}$")
    """For brokers that admit clients by identifier: each connection is CLIENT_ID-ROLE. Default: random."""
    keepalive_s: int = Field(30, ge=5, le=1200)
    """The broker reports the device lost after one and a half times this long in silence."""
    max_packet_bytes: int | None = Field(None, ge=1024)
    """The broker's limit on a packet, for one that does not announce it, as under MQTT 3.1.1."""
    topic_prefix: TopicPrefix = "sunahead"
    """Topics are PREFIX/SITE/...; the prefix may have several levels."""
    flat_topics: bool = False
    """Also publish every number on a topic of its own."""
    history_mb: float = Field(20, ge=0, le=1000)
    """Disk space for forecasts that a historian has missed or may ask for again. 0 keeps none."""
    embedded: Embedded = Embedded()

    @classmethod
    def from_url(cls, url: str) -> "MqttSettings":
        """Return settings for a `--broker mqtt[s]://[USER@]HOST[:PORT]` option.

        The environment gives the rest: SUNAHEAD_MQTT_PASSWORD, and for TLS SUNAHEAD_MQTT_CA_FILE,
        SUNAHEAD_MQTT_CERT_FILE and SUNAHEAD_MQTT_KEY_FILE.
        """
        try:
            parts = _split(url)
            if parts.password is not None:
                raise ValueError(f"others can see a password given there; put it in {PASSWORD_VARIABLE}")
            given: dict[str, Any] = {"broker": f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"}
            if parts.username:
                given["username"] = unquote(parts.username)
                given["password"] = {"env": PASSWORD_VARIABLE} if PASSWORD_VARIABLE in os.environ else None
            if parts.scheme == "mqtts":
                given["tls"] = {
                    key: os.environ.get(f"SUNAHEAD_MQTT_{key.upper()}") for key in Tls.model_fields
                }
            return cls.model_validate(given)
        except ValueError as error:
            reason = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error
            raise SunaheadError(f"Cannot use the broker's address: {reason}.") from None

    def topic(self, site_name: str, leaf: str) -> str:
        return f"{self.topic_prefix}/{site_name}/{leaf}"

    @property
    def uses_tls(self) -> bool:
        return self.broker is not None and _split(self.broker).scheme == "mqtts"

    @property
    def address(self) -> tuple[str, int]:
        """Host and port that clients on this device connect to."""
        if self.broker is not None:
            parts = _split(self.broker)
            return str(parts.hostname), parts.port or DEFAULT_PORTS[parts.scheme]
        listen = ip_address(self.embedded_host)
        loopback = LOOPBACK if listen.version == 4 else "::1"
        return loopback if listen.is_unspecified else str(listen), self.embedded.port

    @property
    def embedded_host(self) -> str:
        return str(self.embedded.listen or ("0.0.0.0" if self.password else LOOPBACK))

    @field_validator("protocol", "username", "client_id", mode="before")
    @classmethod
    def _number_as_text(cls, given: Any) -> Any:
        return f"{given:.0f}" if type(given) in (int, float) and given % 1 == 0 else given

    @field_validator("broker")
    @classmethod
    def _plain_address(cls, url: str | None) -> str | None:
        if url is not None and "@" in _split(url).netloc:
            raise ValueError("give the user and the password as mqtt.username and mqtt.password")
        return url

    @model_validator(mode="after")
    def _parts_agree(self) -> "MqttSettings":
        if self.password and not self.username:
            raise ValueError("password needs username")
        if self.tls != Tls() and not self.uses_tls:
            raise ValueError("tls needs a broker whose address starts with mqtts://")
        if self.broker is None and not self.password and not ip_address(self.embedded_host).is_loopback:
            raise ValueError("the embedded broker leaves loopback only when given username and password")
        if self.broker is None and self.protocol == "5":
            raise ValueError("the embedded broker speaks only 3.1.1; name a broker or leave protocol out")
        return self


def _split(url: str) -> SplitResult:
    """Parse a broker's address. Errors never repeat it, since it may hold a password."""
    try:
        parts = urlsplit(url.strip() if "://" in url else f"mqtt://{url.strip()}")
        host = (parts.hostname or "").encode("idna")
        if parts.scheme in DEFAULT_PORTS and len(host.split()) == 1 and parts.port != 0:  # noqa: SIM102
            if not (parts.path.strip("/") or parts.query or parts.fragment):
                return parts
    except ValueError:
        pass
    raise ValueError("write it as mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS")
