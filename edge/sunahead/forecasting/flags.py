"""What a forecast can warn of, and what to do about it."""

from enum import Enum


class Flag(str, Enum):
    CAMERA_STALE = "camera_stale"
    CAMERA_FROZEN = "camera_frozen"
    CAMERA_OBSTRUCTED = "camera_obstructed"
    CAMERA_MOVED = "camera_moved"
    LENS_DIRTY = "lens_dirty"
    LENS_UNCALIBRATED = "lens_uncalibrated"
    CAMERA_CLOCK_WRONG = "camera_clock_wrong"
    PLANT_MISMATCH = "plant_mismatch"
    FRAME_SKIPPED = "frame_skipped"
    SUN_LOW = "sun_low"
    METER_STALE = "meter_stale"
    METER_STUCK = "meter_stuck"
    READING_SKIPPED = "reading_skipped"
    CURTAILED = "curtailed"
    OUTAGE = "outage"
    REDUCED_AVAILABILITY = "reduced_availability"
    SHORT_HISTORY = "short_history"
    MODEL_FAULT = "model_fault"
    BEYOND_MODEL_REACH = "beyond_model_reach"
    CLOCK_UNSYNCHRONISED = "clock_unsynchronised"

    def __str__(self) -> str:
        return self.value


ADVICE = {
    Flag.CAMERA_STALE: "No recent frame. Check the camera's power and cable.",
    Flag.CAMERA_FROZEN: "The camera repeats one picture. Restart it.",
    Flag.CAMERA_OBSTRUCTED: "The camera cannot see the sky. Clear the dome, or check the exposure.",
    Flag.CAMERA_MOVED: "The sun is not where camera.lens puts it. Check the mount, and delete that lens.",
    Flag.LENS_DIRTY: "Marks stay put while the sky moves. Clean the dome, or mask what is in the way.",
    Flag.LENS_UNCALIBRATED: "The camera has yet to find north. It needs some minutes of sunshine.",
    Flag.CAMERA_CLOCK_WRONG: (
        "The sun is not where the frames' times put it. Set the camera's clock, or give --frame-timezone."
    ),
    Flag.PLANT_MISMATCH: (
        "The readings do not fit the plant. Check dc_kw, tilt_deg and azimuth_deg, in which south is 180."
    ),
    Flag.FRAME_SKIPPED: "A frame could not be used.",
    Flag.SUN_LOW: "The sun is too low for the camera.",
    Flag.METER_STALE: "No recent reading. Check the meter and its connection.",
    Flag.METER_STUCK: "The meter repeats one value. Check it and the inverters.",
    Flag.READING_SKIPPED: "A reading could not be used. If this lasts, check its unit and sign, and dc_kw.",
    Flag.CURTAILED: "Output is being held down. If that is reported, the forecast is of what it could be.",
    Flag.OUTAGE: "The plant gives nothing, and none is forecast. Check the inverters, breaker and meter.",
    Flag.REDUCED_AVAILABILITY: "Part of the plant is not producing. The forecast is of the rest.",
    Flag.SHORT_HISTORY: "There are few recent readings, so the intervals are wide.",
    Flag.MODEL_FAULT: "The model failed. Run sunahead doctor.",
    Flag.BEYOND_MODEL_REACH: "The later horizons owe nothing to the camera.",
    Flag.CLOCK_UNSYNCHRONISED: "The device's clock may be wrong, and the forecast with it. Check NTP.",
}
