"""Two files of forecasts on the cases that both have. A gain is 1 - this file's score / the other's."""

import pandas as pd

from sunahead.metrics import skill
from sunahead.scoring.set_point import set_point_table
from sunahead.scoring.sums import Scores, first_clouds, gain, table_by, with_all
from sunahead.scoring.tally import Tally

TITLES = {
    "horizons": "by sky and horizon",
    "blocks": "settlement blocks",
    "ramps": "ramps",
    "first_cloud": "the first cloud",
    "set_point": "the set point",
}


def comparison_tables(tally: Tally) -> dict[str, pd.DataFrame]:
    """Return the tables by their names in TITLES."""
    horizons, blocks, ramps = (tally[f"shared {kind}"] for kind in ("horizons", "blocks", "ramps"))
    return {
        "horizons": table_by(with_all(horizons, "sky"), ["sky", "minutes"], _quantile_gains),
        "blocks": table_by(with_all(blocks, "block"), ["minutes", "block"], _quantile_gains),
        "ramps": table_by(ramps, ["minutes", "direction"], _ramp_gains),
        "first_cloud": table_by(first_clouds(ramps), ["minutes"], _ramp_gains),
        "set_point": set_point_table(tally["shared set_points"]),
    }


def _quantile_gains(sums: pd.DataFrame) -> Scores:
    count = sums.cases.sum()
    return {
        "days": sums.day.nunique(),
        "cases": count,
        "crps": sums.crps.sum() / count,
        "other_crps": sums.other_crps.sum() / count,
        **gain("crps_gain", sums, "crps", "other_crps"),
        "rmse_gain": skill(sums.squared_error.sum() ** 0.5, sums.other_squared_error.sum() ** 0.5),
        "coverage90": sums.covered.sum() / count,
        "other_coverage90": sums.other_covered.sum() / count,
    }


def _ramp_gains(sums: pd.DataFrame) -> Scores:
    counts = ("cases", "events", "warnings", "hits", "other_warnings", "other_hits")
    return (
        {name: sums[name].sum() for name in counts}
        | {name: sums[name].sum() / sums.cases.sum() for name in ("brier", "other_brier")}
        | gain("brier_gain", sums, "brier", "other_brier")
    )
