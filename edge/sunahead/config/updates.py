"""The `updates` section."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field, ValidationInfo

from sunahead.config.section import Section


def _public_key(text: str, info: ValidationInfo) -> str:
    from sunahead.public_keys import resolve_public_key  # slow to import, and most sites have no key

    return resolve_public_key(text, (info.context or {}).get("folder", Path()))


class UpdateSettings(Section):
    """Which new models the device takes, and how it tries them."""

    trusted_keys: tuple[Annotated[str, AfterValidator(_public_key)], ...] = ()
    """Whose bundles to accept: paths of .pub files, or the lines in them. With none, pushes are refused."""
    max_bundle_mb: int = Field(250, ge=1, le=2000)
    """Largest bundle to accept, packed or unpacked."""
    trial_forecasts: int = Field(600, ge=1, le=100_000)
    """Daytime forecasts on which both models are scored before a trial is decided. 600 is about a day."""
    trial_tolerance: float = Field(0.02, ge=0, le=1)
    """How much higher the candidate's CRPS may be, as a fraction. Even the same model scores differently."""
