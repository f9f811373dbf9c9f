"""The comparison as one HTML file, with no scripts and nothing to fetch."""

import base64
import io
from collections.abc import Sequence
from html import escape

from matplotlib.figure import Figure

from sunahead.scoring.report import STYLE
from sunahead_train.evaluation.figures import example_figure, skill_figure
from sunahead_train.evaluation.running import Example
from sunahead_train.evaluation.settings import EXPERT
from sunahead_train.evaluation.summary import Summary

TITLE = "Sunahead model comparison"


def render_report(summary: Summary, examples: Sequence[Example]) -> str:
    parts = [f"<h1>{TITLE}</h1>", *(f"<p>{escape(note)}</p>" for note in summary.notes)]
    for site, power in summary.power.groupby("site"):
        parts += [f"<h2>{escape(str(site))}</h2>", _picture(skill_figure(power), f"CRPS skill at {site}")]
    for title, table in summary.tables():
        parts.append(f"<h2>{escape(title)}</h2><div>{table.to_html(index=False, border=0)}</div>")
    parts.append(
        "<h2>Sampled futures beside what came</h2><p>On the days that were hardest for smart persistence, at "
        "the case where it was furthest off. Skies are north up and east left. A contribution map shows how "
        "much of the power each pixel accounts for.</p>"
    )
    for example in examples:
        if example.contender != EXPERT:
            issued = example.forecast.issued_at.astimezone(example.day.site.site.zone)
            title = f"{example.contender}, {example.day.name} at {issued:%H:%M}"
            parts += [f"<h3>{escape(title)}</h3>", _picture(example_figure(example), title)]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    return (
        f'<!doctype html>\n<html lang="en">{head}<title>{TITLE}</title><style>{STYLE}</style>\n'
        + "\n".join([*parts, "</html>\n"])
    )


def _picture(figure: Figure, description: str) -> str:
    drawing = io.BytesIO()
    figure.savefig(drawing, format="png", dpi=110)
    content = base64.b64encode(drawing.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{content}">'
