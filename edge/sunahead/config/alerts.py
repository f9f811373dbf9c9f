"""The `alerts` section."""

from pydantic import Field, model_validator

from sunahead.config.section import Section


class AlertSettings(Section):
    """When a ramp in one of `forecast.ramp_windows_min` becomes an alert."""

    probability: float = Field(0.6, gt=0, le=1)
    """An alert is raised when the ramp's probability reaches this."""
    hysteresis: float = Field(0.2, ge=0, lt=1)
    """It clears when the probability falls below `probability` minus this."""

    @model_validator(mode="after")
    def _can_clear(self) -> "AlertSettings":
        if self.hysteresis >= self.probability:
            raise ValueError("hysteresis must be less than probability, or no alert would ever clear")
        return self
