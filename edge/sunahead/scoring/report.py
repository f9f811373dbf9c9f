"""The HTML report: one file, with no scripts and nothing to fetch."""

import base64
import io
from collections import Counter
from html import escape

import matplotlib
from matplotlib.figure import Figure

from sunahead.scoring import charts
from sunahead.scoring.scorecard import Scorecard

CHARTED_DAYS = 12
PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{style}</style>
{body}
</html>
"""
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: auto; padding: 1rem }
h2 { margin-top: 2rem } img { width: 100% } div { overflow-x: auto }
.warning { background: #fff4e0; border-left: 4px solid #d9822b; padding: .5rem .8rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #e6e9ee }
"""


def render_report(card: Scorecard) -> str:
    title = escape(f"Sunahead scores for {card.truth.site.site.name}")
    days = sorted(card.days.nlargest(CHARTED_DAYS, "crps").day)
    chosen = "" if len(days) == len(card.days) else f" These are the {len(days)} days with the highest CRPS."
    about = f"Models: {_tally(card.forecasts.models)}. Modes: {_tally(card.forecasts.modes)}."
    if card.other is not None:
        about += f" The other file's models: {_tally(card.other.models)}. Modes: {_tally(card.other.modes)}."
    parts = [
        f"<h1>{title}</h1>",
        *(f'<p class="warning"><b>Warning:</b> {escape(warning)}</p>' for warning in card.warnings()),
        *(f"<p>{escape(note)}</p>" for note in (about, *card.notes())),
        _picture(charts.skill_chart(card), "CRPS skill and coverage by horizon"),
        "<h2>Reliability</h2><p>Calibrated quantiles lie on the diagonal. A flatter curve means that the "
        "intervals are too narrow, and one above it that the forecasts are too high.</p>",
        _picture(charts.reliability_chart(card), "Reliability plot"),
        *(
            f"<h2>{escape(heading)}</h2><div>{table.to_html(index=False, border=0)}</div>"
            for heading, table in card.tables().items()
        ),
        "<h2>Fan charts</h2><p>On the right is one whole forecast: of those that opened an hour, the one "
        f"where smart persistence was furthest off.{chosen}</p>",
        *(_picture(charts.day_chart(card, day), f"Fan chart for {day}") for day in days),
    ]
    return PAGE.format(title=title, style=STYLE, body="\n".join(parts))


def _picture(figure: Figure, description: str) -> str:
    drawing = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "sunahead"}):  # the same scores give the same file
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    content = base64.b64encode(drawing.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{content}">'


def _tally(counts: Counter[str]) -> str:
    return ", ".join(f"{name[:64]} ({count})" for name, count in counts.most_common(10))
