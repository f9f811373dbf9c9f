"""Days that a tiny network learns in a few dozen steps: the whole sky, and the power, fade in and out."""

from functools import cache

import numpy as np

from sunahead.imaging.grid import GRID_DIRECTIONS
from sunahead.simulator.site import demo_site
from sunahead.solar.plant import Plant
from sunahead_train.data.day import day_minutes_s, make_day
from sunahead_train.loop.run import Run
from sunahead_train.loop.training import train_model
from sunahead_train.presets.registry import find_preset, with_options

VISIBLE = GRID_DIRECTIONS[..., 2] > 0.1


@cache
def pulsing_day(number, period_min=290, meter_late_s=0):
    """Six hours around noon, with frames two or three minutes apart."""
    site, date, rng = demo_site(), f"2025-05-{10 + number}", np.random.default_rng(number)
    minutes_s = day_minutes_s(site, date)
    start_s = minutes_s[len(minutes_s) // 2] - 3 * 3600

    def index(times_s):
        return 0.6 + 0.4 * np.sin(2 * np.pi * (times_s - start_s) / 60 / period_min + 2 * number)

    power_s, plant = start_s + np.arange(2.5, 6 * 3600, 5), Plant(site)
    power = plant.to_power(index(power_s - meter_late_s), plant.clear_sky(power_s))
    frames_s = start_s + np.cumsum(rng.choice([120, 180], 140))
    colours = index(frames_s)[:, None, None, None] * [170, 190, 220]
    frames = (colours.astype(np.uint8) + rng.integers(0, 20, (140, *VISIBLE.shape, 1), np.uint8)) * VISIBLE[
        ..., None
    ]
    return make_day(site, date, power_s, power, frames_s, frames, VISIBLE)


def tiny_config(name, *options):
    return with_options(find_preset(name).sizes["tiny"], options)


def untrained(name, *options):
    return find_preset(name).build(tiny_config(name, *options)).eval()


def trained(name, *options, steps=None, days=None, out=None, start=None):
    config = tiny_config(name, *options)
    run = Run(days or [pulsing_day(0), pulsing_day(1)], [], steps or config["steps"], out=out)
    return train_model(find_preset(name), config, run, start)


def histories(day, count):
    """Return evenly spaced histories, and the true index of the hour after each."""
    rows = day.cases()[20:-20]
    rows = rows[np.linspace(0, len(rows) - 1, count).astype(int)]
    return [day.history(row) for row in rows], np.array([day.future_index(row) for row in rows])
