"""The comparison's charts."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import PercentFormatter

from sunahead.metrics import interval
from sunahead.sampling.history import AHEAD_MIN, LEVELS, Pictures
from sunahead.scoring.charts import BANDS, BLUE, GREY, INK
from sunahead_train.evaluation.running import PICTURED_FUTURES, Example, true_frame
from sunahead_train.evaluation.settings import PERSISTENCE

SHOWN_LEADS, SHOWN_PATHS = 6, 8
SHOWN_WITHIN_S = 120


def skill_figure(power: pd.DataFrame) -> Figure:
    """Draw one site's CRPS skill by horizon, with a panel for each kind of day."""
    skies = [sky for sky in power.sky.unique() if sky != "all"]
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    for axes, sky in zip(figure.subplots(1, len(skies), squeeze=False)[0], skies, strict=True):
        for model, rows in power[(power.sky == sky) & (power.model != PERSISTENCE)].groupby(
            "model", sort=False
        ):
            (line,) = axes.plot(rows.minutes, rows.crps_skill, "o-", label=_plain(model))
            ends = np.array([each or [np.nan] * 2 for each in rows.crps_skill_interval])
            axes.fill_between(rows.minutes, *ends.T, color=line.get_color(), alpha=0.12, linewidth=0)
        axes.axhline(0, color=GREY, linestyle="--", linewidth=1)
        axes.set(title=f"CRPS skill on {sky} days", xlabel="minutes ahead")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.axes[0].legend(frameon=False)
    return figure


def example_figure(example: Example) -> Figure:
    """Draw the sampled skies under those that came and, beside them, the power."""
    figure = Figure(figsize=(10, 4.2 if example.pictures else 2.8), layout="constrained")
    if example.pictures:
        skies, power = figure.subfigures(1, 2, squeeze=False, width_ratios=[1.7, 1])[0]
        _draw_skies(skies, example, example.pictures)
        _draw_power(power.subplots(), example)
    else:
        _draw_power(figure.subplots(), example)
    return figure


def _draw_skies(figure: SubFigure, example: Example, pictures: Pictures) -> None:
    day, issued_s = example.day, example.day.times_s[example.row]
    leads = np.unique(np.linspace(0, len(pictures.leads_min) - 1, SHOWN_LEADS).round().astype(int))
    times_s = issued_s + 60 * np.array(pictures.leads_min)[leads]
    rows = {"what came": [true_frame(day, time_s, SHOWN_WITHIN_S) for time_s in times_s]}
    rows |= {
        f"future {number}": list(rgb[leads]) for number, rgb in enumerate(pictures.rgb[:PICTURED_FUTURES], 1)
    }
    limits = {}
    if pictures.contribution is not None:
        maps = pictures.contribution[0, leads]
        rows["contribution\nin future 1"] = list(maps)
        limits = {"vmin": maps.min(), "vmax": maps.max()}
    grid = figure.subplots(len(rows), 1 + len(leads), squeeze=False)
    for axes in grid.flat:
        axes.set(xticks=[], yticks=[], frame_on=False)
    grid[0, 0].imshow(day.history(example.row).skies[-1].rgb)
    for axes, title in zip(
        grid[0], ["latest", *(f"+{pictures.leads_min[n]} min" for n in leads)], strict=True
    ):
        axes.set_title(title, fontsize="small")
    for line, (label, images) in zip(grid[:, 1:], rows.items(), strict=True):
        line[0].set_ylabel(label, fontsize="small")
        for axes, image in zip(line, images, strict=True):
            if image is None:
                axes.text(0.5, 0.5, "no frame", ha="center", fontsize="small", color=GREY)
            else:
                axes.imshow(image, **({"cmap": "inferno", **limits} if image.ndim == 2 else {}))


def _draw_power(axes: Axes, example: Example) -> None:
    ahead, past = np.arange(1, AHEAD_MIN + 1), np.arange(-20, AHEAD_MIN + 1)
    quantiles = np.array([horizon.quantiles for horizon in example.forecast.horizons])
    for share, opacity in BANDS:
        axes.fill_between(
            ahead, *interval(LEVELS, quantiles, share), color=BLUE, alpha=opacity, lw=0, label=f"{share:.0%}"
        )
    for number, path in enumerate(() if example.paths is None else example.paths[:SHOWN_PATHS]):
        axes.plot(ahead[: len(path)], path, color=BLUE, lw=0.5, label=None if number else "sampled")
    axes.plot(past, example.day.power[example.row + past], color=INK, lw=1.2, label="measured")
    axes.axvline(0, color=GREY, linewidth=1)
    axes.set(xlabel="minutes ahead", ylabel=example.forecast.unit, ylim=(0, None))
    axes.legend(
        frameon=False,
        fontsize="small",
        ncols=4,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        columnspacing=1,
        handlelength=1,
    )


def _plain(name: object) -> str:
    """Keep Matplotlib from reading a bundle's file name as mathematics, or hiding it for its underscore."""
    return " " + str(name).replace("$", r"\$")
