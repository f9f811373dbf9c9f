"""Draws docs/forecast.png: one forecast by the shipped model on a simulated sky."""

from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sunahead import Forecaster
from sunahead.simulator.site import SimulatedSite, demo_site

ISSUED = datetime(2025, 5, 20, 11, 30, tzinfo=timezone.utc)
PAST_MIN, AHEAD_MIN, LEAD_MIN = 20, 30, 10
COLOURS = ("#d55e00", "#009e73", "#7b3294")


def forecaster_at(world, site, at, minutes):
    forecaster = Forecaster(site)
    for time in (at - timedelta(minutes=back) for back in reversed(range(minutes))):
        forecaster.add_frame(world.frame(time))
        forecaster.add_reading(world.reading(time))
    return forecaster, forecaster.forecast(at)


def show_sky(axes, rgb, visible, title, colour="black"):
    axes.imshow(np.dstack([rgb, 255 * visible]), interpolation="bicubic")
    axes.set_title(title, fontsize=10, color=colour)
    axes.set_axis_off()


def show_shade(axes, shade):
    half_km = shade.half_width_m / 1000
    chance = 100 * shade.chance[shade.leads_min.index(5)]
    image = axes.imshow(
        chance, "Blues", vmin=0, vmax=100, extent=[-half_km, half_km] * 2, interpolation="bicubic"
    )
    axes.plot(0, 0, "k+")
    axes.set_title("Chance of shade in 5 min, %", fontsize=10)
    axes.set(xlabel="km east of the plant", ylabel="km north")
    axes.figure.colorbar(image, shrink=0.7)


def main():
    site = demo_site()
    world = SimulatedSite(site, seed=5, sky="broken")
    forecaster, _ = forecaster_at(world, site, ISSUED, 90)
    futures, sky = forecaster.futures(), forecaster.latest.sky
    skies = futures.skies(len(futures.power))[:, futures.leads_min.index(LEAD_MIN)]
    chosen = np.argsort(futures.power[:, LEAD_MIN - 1])[[2, len(skies) // 2, -3]]

    figure = Figure((11, 6), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[1, 1.5])
    row, (chart, shade) = top.subplots(1, 5), bottom.subplots(1, 2, width_ratios=[2.1, 1])
    came = forecaster_at(world, site, ISSUED + timedelta(minutes=LEAD_MIN), 1)[0].latest.sky
    show_sky(row[0], sky.rgb, sky.visible, "Simulated sky now")
    show_sky(row[4], came.rgb, sky.visible, "What came")
    show_shade(shade, forecaster.latest.futures.shade())

    ahead, minutes = np.arange(1, AHEAD_MIN + 1), np.arange(-PAST_MIN, AHEAD_MIN + 1)
    low, high = np.quantile(futures.power[:, :AHEAD_MIN], [0.05, 0.95], axis=0)
    chart.fill_between(ahead, low, high, color="#dbe9f6", label="5 to 95 %")
    for place, (number, colour) in enumerate(zip(chosen, COLOURS, strict=True), 1):
        show_sky(row[place], skies[number], sky.visible, f"Future {place}, in {LEAD_MIN} min", colour)
        chart.plot(
            ahead, futures.power[number, :AHEAD_MIN], color=colour, linewidth=1.2, label=f"Future {place}"
        )
    power = world.power(ISSUED.timestamp() + 60.0 * minutes)
    chart.plot(minutes[minutes <= 0], power[minutes <= 0], color="black", label="Measured")
    chart.plot(minutes[minutes >= 0], power[minutes >= 0], color="black", linestyle=":", label="What came")
    chart.set(xlabel="Minutes from now", ylabel="Simulated plant, kW", xlim=minutes[[0, -1]], ylim=(0, None))
    chart.spines[["top", "right"]].set_visible(False)
    bottom.legend(loc="outside lower left", ncols=6, frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "forecast.png", dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    main()
