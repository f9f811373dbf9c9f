"""Tables of scores as text and as JSON."""

import json
from typing import Any

import pandas as pd

HEADINGS = {
    "crps": "CRPS",
    "crps_skill": "CRPS skill",
    "rmse": "RMSE",
    "rmse_skill": "RMSE skill",
    "mae": "MAE",
    "mbe": "MBE",
    "r2": "R2",
    "winkler90": "Winkler",
    "coverage90": "coverage",
    "f1": "F1",
    "brier": "Brier",
    "violation_share": "of cases",
    "given_up": "energy given up",
    "mean_given_up": "mean given up",
    "too_high": "too high",
    "other_crps": "other CRPS",
    "crps_gain": "CRPS gain",
    "rmse_gain": "RMSE gain",
    "other_coverage90": "other coverage",
    "other_hits": "other hits",
    "other_warnings": "other warnings",
    "other_brier": "other Brier",
    "brier_gain": "Brier gain",
}
_PERCENTAGES = (
    *("_skill", "_gain", "_share", "coverage90"),  # the ends of names
    *("precision", "recall", "f1", "too_high", "risk"),
)


def as_text(table: pd.DataFrame, headings: dict[str, str] = HEADINGS) -> pd.DataFrame:
    """Return the cells as text. A column X_interval goes in brackets behind X."""
    text = {}
    for name in (name for name in table.columns if not name.endswith("_interval")):
        is_share = name.endswith(_PERCENTAGES) or name == "given_up"
        form = "{:.1%}" if is_share else "{:.3f}" if table[name].dtype.kind == "f" else "{}"
        # Rounding error would print as -0.0; adding zero drops the sign.
        values = table[name].round(9) + 0.0 if table[name].dtype.kind == "f" else table[name]
        cells = ["-" if pd.isna(value) else form.format(value) for value in values]
        for place, ends in enumerate(table.get(f"{name}_interval", ())):
            if isinstance(ends, list):
                cells[place] += f" ({100 * ends[0]:.1f} to {100 * ends[1]:.1f})"
        text[headings.get(name, name)] = cells
    return pd.DataFrame(text)


def as_records(tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """Return each table as a list of rows for `json.dumps`, with None for NaN."""
    return {name: json.loads(table.to_json(orient="records")) for name, table in tables.items()}


def without_repeats(table: pd.DataFrame) -> pd.DataFrame:
    """Under one kind of sky, the rows for all skies would say the same again."""
    return table[table.sky != "all"] if "sky" in table and table.sky.nunique() == 2 else table
