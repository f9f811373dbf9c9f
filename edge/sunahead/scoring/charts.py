"""The report's charts."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from sunahead.metrics import interval
from sunahead.observations import to_datetime
from sunahead.scoring.cases import quantile_cases
from sunahead.scoring.scorecard import Scorecard
from sunahead.scoring.tally import day_spans

BLUE, INK, GREY = "#1f6fb2", "#1c2430", "#8a94a3"
SKY_COLOURS = {"cloudy": BLUE, "clear": "#d9822b"}
BANDS = ((0.9, 0.2), (0.5, 0.35))  # share of outcomes, opacity
RELIABILITY_HORIZONS = 6


def skill_chart(card: Scorecard) -> Figure:
    figure, (skill, coverage) = _figure(2)
    for sky, rows in card.horizons[card.horizons.sky != "all"].groupby("sky"):
        skill.plot(rows.minutes, rows.crps_skill, "o-", color=SKY_COLOURS[sky], label=f"{sky} days")
        coverage.plot(rows.minutes, rows.coverage90, "o-", color=SKY_COLOURS[sky])
    for axes, title, aim in ((skill, "CRPS skill", 0), (coverage, "Coverage of the 90 % interval", 0.9)):
        axes.axhline(aim, color=GREY, linestyle="--", linewidth=1)
        axes.set(title=title, xlabel="minutes ahead")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    skill.legend(frameon=False)
    return figure


def reliability_chart(card: Scorecard) -> Figure:
    """Show how often the truth was below each quantile. A tie counts half."""
    sums, levels = card.tally["reliability"], card.forecasts.levels
    skies, horizons = sorted(sums.sky.unique()), np.unique(sums.minutes)
    shown = horizons[:: -(-len(horizons) // RELIABILITY_HORIZONS)]
    figure, panels = _figure(len(skies), height=4)
    for axes, sky in zip(panels, skies, strict=True):
        axes.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=1)
        for minutes, days in sums[(sums.sky == sky) & sums.minutes.isin(shown)].groupby("minutes"):
            below = days.filter(like="below_").sum().to_numpy() / days.cases.sum()
            axes.plot(levels, below, ".-", linewidth=1, label=f"{minutes} min")
        axes.set(title=f"{sky.capitalize()} days", xlabel="quantile level", ylabel="share of outcomes below")
        axes.set_aspect("equal")
    panels[0].legend(frameon=False)
    return figure


def day_chart(card: Scorecard, day: str) -> Figure:
    """Show a day's forecasts at one horizon, and beside them one whole forecast from its hardest hour."""
    forecasts = card.forecasts.between(*day_spans(card.forecasts.issued_s, card.truth)[day])
    cases = quantile_cases(forecasts, card.truth)
    cases = cases[cases.minutes == card.day_minutes].sort_values("issued_s")
    figure, (whole_day, single) = _figure(2, width_ratios=[2.2, 1], sharey=True)
    targets_s, quantiles = (
        cases.issued_s.to_numpy() + 60 * card.day_minutes,
        forecasts.steps[cases.index, 3:],
    )
    steps_s = np.diff(targets_s)
    gaps = np.flatnonzero(steps_s > 3 * np.median(steps_s)) + 1 if steps_s.size else np.empty(0, int)
    times = np.insert(targets_s, gaps, targets_s[gaps] - 1).astype("datetime64[s]")
    _fan(whole_day, times, card.forecasts.levels, np.insert(quantiles, gaps, np.nan, axis=0))
    whole_day.plot(
        times, np.insert(cases.truth.to_numpy(), gaps, np.nan), color=INK, lw=0.9, label="measured"
    )
    zone = card.truth.site.site.zone
    whole_day.xaxis.set_major_formatter(DateFormatter("%H:%M", tz=zone))
    title = f"{day} ({card.days.set_index('day').sky[day]}), {card.day_minutes} minutes ahead"
    whole_day.set(title=title, ylabel=card.truth.plant.unit, xlabel=f"time in {zone.key}", ylim=(0, None))
    whole_day.legend(frameon=False, fontsize="small", ncols=2)

    kept = cases[cases.issued_s.isin(list(card.forecasts.examples))]
    if kept.empty:
        single.set_visible(False)
        return figure
    issued_s = kept.issued_s[kept.reference_error.abs().idxmax()]
    example = card.forecasts.examples[issued_s]
    minutes = np.arange(-20, example[-1, 0] + 1, dtype=float)
    _fan(single, example[:, 0], card.forecasts.levels, example[:, 1:])
    single.plot(minutes, card.truth.at(issued_s + 60 * minutes), ".-", color=INK, lw=0.9, markersize=2)
    single.axvline(0, color=GREY, linewidth=1)
    single.set(title=f"Issued at {to_datetime(issued_s).astimezone(zone):%H:%M}", xlabel="minutes ahead")
    whole_day.set_ylim(0, 1.05 * max(quantiles.max(), example[:, 1:].max(), cases.truth.max(), 1e-6))
    return figure


def _fan(axes: Axes, times: np.ndarray, levels: np.ndarray, quantiles: np.ndarray) -> None:
    for share, opacity in BANDS:
        low, high = interval(levels, quantiles, share)
        axes.fill_between(times, low, high, color=BLUE, alpha=opacity, linewidth=0, label=f"{share:.0%}")
    axes.plot(times, interval(levels, quantiles, 0)[0], color=BLUE, linewidth=0.9, label="median")


def _figure(
    panels: int, height: float = 3.2, width_ratios: list[float] | None = None, sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, height), layout="constrained")
    row = list(figure.subplots(1, panels, squeeze=False, width_ratios=width_ratios, sharey=sharey)[0])
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e9ee")
        axes.set_axisbelow(True)
    return figure, row
