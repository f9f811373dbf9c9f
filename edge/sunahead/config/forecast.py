"""The `forecast` section."""

from typing import Annotated

from pydantic import Field, field_validator

from sunahead.config.section import Section, SitePath

Minutes = Annotated[int, Field(ge=1, le=60)]
Level = Annotated[float, Field(ge=0.01, le=0.99)]


class ForecastSettings(Section):
    """What each forecast holds and how it is made."""

    model: SitePath | None = None
    """A bundle to use in place of the default one."""
    futures: int = Field(32, ge=2, le=1024)
    """Number of future skies sampled."""
    horizons_min: tuple[Minutes, ...] = Field(tuple(range(1, 61)), min_length=1)
    """Minutes ahead to publish. Default: every minute from 1 to 60."""
    quantiles: tuple[Level, ...] = Field((0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95), min_length=1, max_length=99)
    """Quantile levels to publish, as fractions."""
    ramp_windows_min: tuple[Minutes, ...] = (5, 15, 30)
    """Windows for which ramp probabilities are published."""
    ramp_threshold_fraction: float = Field(0.1, gt=0, le=1)
    """Smallest change that counts as a ramp, as a fraction of the rating."""
    blocks_min: tuple[Minutes, ...] = (5, 15)
    """Lengths of the settlement blocks, which are aligned to the site's clock. Each must divide an hour."""
    ramp_limit_fraction: float = Field(0.1, gt=0, le=1)
    """Fastest fall that the grid allows in a minute, as a fraction of the AC limit, or else of the rating."""
    camera_stale_min: Minutes = 10
    """Age of the latest usable frame past which forecasts go on without the camera."""
    meter_stale_min: Minutes = 5
    """Age of the latest usable reading past which they go on without the meter. Raise it for a slow meter."""
    learning: bool = True
    """Whether intervals, blend weights and the clear-sky curve adapt to the meter. Scores are kept anyway."""

    @field_validator("horizons_min", "quantiles", "ramp_windows_min", "blocks_min")
    @classmethod
    def _rising(cls, values: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(values)))

    @field_validator("blocks_min")
    @classmethod
    def _divide_an_hour(cls, lengths: tuple[int, ...]) -> tuple[int, ...]:
        if any(60 % length for length in lengths):
            raise ValueError("each length must divide an hour, as 5, 10, 15, 30 and 60 do")
        return lengths
