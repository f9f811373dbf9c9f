"""What a forecast can warn of. docs/forecasts.md says what to do about each."""

from enum import Enum


class Flag(str, Enum):
    CAMERA_STALE = "camera_stale"
    CAMERA_FROZEN = "camera_frozen"
    CAMERA_OBSTRUCTED = "camera_obstructed"
    CAMERA_MOVED = "camera_moved"
    LENS_DIRTY = "lens_dirty"
    LENS_UNCALIBRATED = "lens_uncalibrated"
    FRAME_SKIPPED = "frame_skipped"
    SUN_LOW = "sun_low"
    METER_STALE = "meter_stale"
    METER_STUCK = "meter_stuck"
    READING_SKIPPED = "reading_skipped"
    CURTAILED = "curtailed"
    MODEL_FAULT = "model_fault"
    BEYOND_MODEL_REACH = "beyond_model_reach"
    CLOCK_UNSYNCHRONISED = "clock_unsynchronised"

    def __str__(self) -> str:
        return self.value
