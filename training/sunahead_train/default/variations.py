"""A day as another camera would have seen it, or as another inverter would have passed it on."""

from dataclasses import replace

import numpy as np

from sunahead.solar.plant import Plant
from sunahead_train.data.day import Day
from sunahead_train.default.optics import Optics

CLIPPED_SHARE = 0.3
LIMIT_SHARES = (0.65, 1.0)  # of the highest clear-sky power while the camera ran


def recoloured(day: Day, rng: np.random.Generator) -> Day:
    optics = Optics.draw(rng).unobstructed()
    return replace(day, frames=np.array([optics.show(day.sky(n), 1)[0] for n in range(len(day.frames))]))


def perhaps_clipped(day: Day, rng: np.random.Generator) -> Day:
    """Lower the AC limit of some days. Random plants reach theirs far less often than large real ones do."""
    settings, peak = day.site.plant, np.interp(day.frame_times_s, day.times_s, day.clear_sky).max()
    if settings is None or peak <= 0 or rng.random() > CLIPPED_SHARE:
        return day
    limit_kw = float(peak * rng.uniform(*LIMIT_SHARES) * Plant(day.site).rating)
    site = day.site.model_copy(update={"plant": settings.model_copy(update={"ac_limit_kw": limit_kw})})
    plant, power = Plant(site), np.minimum(day.power, limit_kw)
    clear_sky = plant.clear_sky(day.times_s)
    return replace(
        day,
        site=site,
        power=power,
        index=plant.to_index(power, clear_sky),
        clear_sky=clear_sky / plant.rating,
    )
