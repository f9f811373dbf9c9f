"""Turn simulated cameras by 30 degrees at noon, and see how far north is out two hours later.

    python benchmarks/knocked_camera.py [CASES]

Latitude, season, lens and sky are drawn at random. Every other site file has the lens from before the knock.
"""

import sys
from datetime import datetime, timezone

import numpy as np

from sunahead.config.camera import CameraSettings
from sunahead.config.lens import Lens
from sunahead.config.site import Location, Site
from sunahead.forecasting.readings import COLUMNS, by_minute
from sunahead.forecasting.self_calibration import SelfCalibration
from sunahead.forecasting.timeline import Timeline
from sunahead.imaging.grid import Sky
from sunahead.observations import to_datetime
from sunahead.simulator.site import SimulatedSite
from sunahead.solar.plant import Plant
from sunahead.solar.sun import DAY_S

TURN_DEG, SIDE_PX = 30, 128
BEFORE_MIN, AFTER_MIN = np.arange(-240, 0, 6), np.arange(0, 121, 3)
NEW_YEAR_S = datetime(2024, 1, 1, 12, tzinfo=timezone.utc).timestamp()


def measure(seed: int) -> str:
    rng = np.random.default_rng(seed)
    location = Location(name="roof", latitude=round(rng.uniform(-40, 55)), longitude=0)
    noon_s, sky = NEW_YEAR_S + DAY_S * int(rng.integers(365)), ("clear", "broken")[seed // 2 % 2]
    lens = Lens(
        centre=tuple(rng.uniform(0.47, 0.53, 2)),
        horizon_radius=rng.uniform(0.42, 0.5),
        north_deg=rng.uniform(30, 330),
        mirrored=bool(rng.random() < 0.25),
    )
    turned = lens.model_copy(update={"north_deg": lens.north_deg + rng.choice([-TURN_DEG, TURN_DEG])})
    given, before, after = (
        Site(version=2, site=location, camera=CameraSettings(lens=each))
        for each in (lens if seed % 2 else None, lens, turned)
    )
    device, skies, misled_min = SelfCalibration(given), Timeline[Sky](), 0
    for site, minutes in ((before, BEFORE_MIN), (after, AFTER_MIN)):
        world = SimulatedSite(site, seed, sky, SIDE_PX)
        for at_s in (noon_s + 60 * minutes).tolist():
            device.add_frame(world.frame(to_datetime(at_s)))
            device.advance(at_s, skies, by_minute(np.empty((0, COLUMNS)), at_s), clock_is_right=True)
            found = device.site.camera.lens
            error_deg = (found.north_deg - turned.north_deg + 180) % 360 - 180 if found else np.nan
            misled_min += 3 * (site is after and device.knows_north(at_s) and abs(error_deg) > TURN_DEG / 2)
    times_s = noon_s + 60.0 * AFTER_MIN
    sunny = np.mean(world.power(times_s) > 0.8 * Plant(after).clear_sky(times_s))
    return (
        f"latitude {location.latitude:+3.0f}, {to_datetime(noon_s):%d %b}, {sky:6} (sun {sunny:4.0%}), "
        f"lens {'given' if seed % 2 else 'learned'}: north {error_deg:+.1f} deg, "
        f"mirroring {'right' if found and found.mirrored == lens.mirrored else 'wrong'}, "
        f"a wrong north in use for {misled_min} min, clock {device.site.camera.clock_ahead_s:.0f} s"
    )


if __name__ == "__main__":
    for case in range(int(sys.argv[1]) if sys.argv[1:] else 20):
        print(case, measure(case), flush=True)
