"""Draws docs/forecast.png: one forecast by the shipped model on a simulated sky."""

from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sunahead import Forecaster
from sunahead.simulator.site import SimulatedSite, demo_site

ISSUED = datetime(2025, 5, 20, 11, 30, tzinfo=timezone.utc)
MINUTES = np.arange(-40, 61)


def main():
    site = demo_site()
    world, forecaster = SimulatedSite(site, seed=3, sky="broken"), Forecaster(site)
    for minute in range(-90, 1):
        time = ISSUED + timedelta(minutes=minute)
        forecaster.add_frame(world.frame(time))
        forecaster.add_reading(world.reading(time))
    forecast = forecaster.forecast(ISSUED)
    pictures = forecaster.latest.futures.pictures(3)

    figure = Figure((10, 5.6), layout="constrained")
    axes = figure.subplot_mosaic("abcde;fffff", height_ratios=[1, 1.9])
    lead = pictures.leads_min.index(5)
    later = Forecaster(site)
    later.add_frame(world.frame(ISSUED + timedelta(minutes=5)))
    later.forecast(ISSUED + timedelta(minutes=5))
    skies = [forecaster.latest.sky.rgb, *pictures.rgb[:, lead], later.latest.sky.rgb]
    titles = ["Simulated sky now", *(f"Future {number}, in 5 min" for number in (1, 2, 3)), "What came"]
    for name, rgb, title in zip("abcde", skies, titles, strict=True):
        axes[name].imshow(np.dstack([rgb, 255 * forecaster.latest.sky.visible]), interpolation="bicubic")
        axes[name].set_title(title, fontsize=10)
        axes[name].set_axis_off()

    chart, ahead = axes["f"], [horizon.minutes for horizon in forecast.horizons]
    quantiles = np.array([horizon.quantiles for horizon in forecast.horizons])
    for band, label in enumerate(["5 to 95 %", "10 to 90 %", "25 to 75 %"]):
        chart.fill_between(
            ahead,
            quantiles[:, band],
            quantiles[:, -1 - band],
            color=["#dbe9f6", "#b4d2ea", "#7fb3dc"][band],
            label=label,
        )
    chart.plot(ahead, quantiles[:, 3], color="#1b5e96", label="Median")
    power = world.power(ISSUED.timestamp() + 60.0 * MINUTES)
    chart.plot(MINUTES[MINUTES <= 0], power[MINUTES <= 0], color="black", label="Measured")
    chart.plot(MINUTES[MINUTES >= 0], power[MINUTES >= 0], color="black", linestyle=":", label="What came")
    chart.set(
        xlabel="Minutes from now",
        ylabel="Simulated plant, kW",
        xlim=(MINUTES[0], MINUTES[-1]),
        ylim=(0, None),
    )
    chart.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "forecast.png", dpi=90)


if __name__ == "__main__":
    main()
