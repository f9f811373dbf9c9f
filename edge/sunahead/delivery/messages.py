"""What a workstation and a device say to each other during a push. See docs/researchers/delivery.md."""

import struct
from contextlib import suppress
from typing import Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from sunahead.bundles.manifest import Sha256

SCHEMA = 1
OFFER, CHUNK, REPORT = "update/offer", "update/chunk", "update/report"  # below PREFIX/SITE/
HELD_FOLDER, HELD = "update/held", "update/held/offer"
MAX_HELD_CHUNKS = 20_000  # the largest bundle, in chunks of the usual size
CHUNK_BYTES = 100_000  # under the 128 KiB that some hosted brokers allow
MAX_JSON_BYTES = 65_536
_CHUNK_HEADER = struct.Struct(">32sQ")  # the bundle's SHA-256, and the offset of the data that follows
CHUNK_HEADER_BYTES = _CHUNK_HEADER.size

Stage = Literal[
    "receiving",
    "checking",
    "building",
    "switching",
    "trial",
    "installed",
    "refused",
    "rejected",
    "rolled-back",
]
FINAL_STAGES = ("installed", "refused", "rejected", "rolled-back")
AnyPayload = TypeVar("AnyPayload", bound="Payload")


class Payload(BaseModel):
    """Unknown keys are ignored, since a fleet is never upgraded all at once."""

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, populate_by_name=True, use_attribute_docstrings=True
    )

    @classmethod
    def parse(cls: type[AnyPayload], payload: bytes) -> AnyPayload | None:
        """Return None for anything but such a message."""
        if len(payload) <= MAX_JSON_BYTES:
            with suppress(ValidationError):
                return cls.model_validate_json(payload)
        return None

    def to_json(self) -> str:
        return self.model_dump_json(by_alias=True)


class Offer(Payload):
    """A bundle that a workstation would send. Nothing here is trusted: it only allows an early refusal."""

    schema_: int = Field(default=SCHEMA, alias="schema")
    push: str = Field(max_length=64)
    """Names one run of `sunahead push`."""
    attempt: int = Field(ge=0, lt=2**53)
    """Rises each time that run repeats the offer."""
    sha256: Sha256
    """Of the bundle file."""
    size: int = Field(ge=1, lt=2**53)
    """In bytes."""
    label: str = Field(pattern=r"^[A-Za-z0-9_.-]{1,90}$")
    """NAME-VERSION, as forecasts will give it."""
    version: int = Field(ge=1, lt=2**53)
    signer: str | None = Field(default=None, pattern=r"^ssh-ed25519 [A-Za-z0-9+/]{68}$")
    trial: bool = False
    """Run it in the shadow of the current model first."""


class HeldOffer(Offer):
    """A bundle that the broker retains, in numbered chunks, for a device that is away."""

    push: str = Field(pattern=r"^[0-9a-f]{1,64}$")
    """Names the chunks' topics, so that two pushes never share one."""
    chunk_bytes: int = Field(ge=1)
    """Of every chunk but the last."""

    @property
    def chunk_leaves(self) -> list[str]:
        return [self.chunk_leaf(number) for number in range(-(-self.size // self.chunk_bytes))]

    def chunk_leaf(self, number: int) -> str:
        return f"{HELD_FOLDER}/{self.push}/{number}"

    @model_validator(mode="after")
    def _is_bounded(self) -> "HeldOffer":
        if self.size > self.chunk_bytes * MAX_HELD_CHUNKS:
            raise ValueError("too many chunks")
        return self


class Scores(Payload):
    """Both models of a trial, on the same cases."""

    forecasts: int = Field(default=0, ge=0)
    """Scored so far."""
    needed: int = Field(ge=1)
    cases: int = Field(default=0, ge=0)
    """Each scored horizon of a forecast is one."""
    current_crps: float = 0
    """Mean over the cases, in the forecast's unit."""
    candidate_crps: float = 0


class Outcome(Payload):
    """Where a bundle stands on a device."""

    sha256: Sha256
    label: str
    stage: Stage
    reason: str | None = None
    """Why, or what the device is doing."""
    trial: Scores | None = None


class Report(Outcome):
    """Where the latest bundle stands on a device, and what the device forecasts with."""

    schema_: int = Field(default=SCHEMA, alias="schema")
    push: str | None = None
    """With `attempt`, the latest offer that the device has seen."""
    attempt: int | None = None
    received: int = Field(default=0, ge=0)
    """While receiving: bytes held, which is the offset of the chunk wanted next."""
    model: str
    backend: str
    backend_note: str | None = None


def pack_chunk(sha256: str, offset: int, data: bytes) -> bytes:
    return _CHUNK_HEADER.pack(bytes.fromhex(sha256), offset) + data


def unpack_chunk(payload: bytes) -> tuple[str, int, bytes] | None:
    if len(payload) <= _CHUNK_HEADER.size:
        return None
    digest, offset = _CHUNK_HEADER.unpack_from(payload)
    return digest.hex(), offset, payload[_CHUNK_HEADER.size :]
