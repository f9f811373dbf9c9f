"""`sunahead evaluate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sunahead.commands._options import parse_horizons
from sunahead.commands._overwrite import check_output


def command(
    bundles: Annotated[
        list[Path], Argument(metavar="BUNDLE...", help="The models to compare. `default` is the shipped one.")
    ],
    data: Annotated[list[Path], Option(metavar="DIR", help="A data set to score on; may be repeated.")],
    day: Annotated[
        list[str] | None, Option(help="Score only this DATE, SITE/DATE or SITE; may be repeated.")
    ] = None,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Write tables, charts and futures.")
    ] = None,
    json_file: Annotated[
        Path | None, Option("--json", metavar="FILE", help="Write the tables as JSON.")
    ] = None,
    horizons: Annotated[str, Option(metavar="MINUTES,...", help="Horizons to score.")] = "1,5,15,30,60",
    every: Annotated[int, Option(min=1, max=240, metavar="MINUTES", help="Time between forecasts.")] = 5,
    futures: Annotated[int, Option(min=2, max=1024, help="Futures sampled for each forecast.")] = 32,
    vgg_weights: Annotated[
        Path | None, Option(metavar="FILE", help="VGG-16 weights (.pth or .safetensors), for VGG similarity.")
    ] = None,
    alone: Annotated[
        bool, Option("--alone", help="Also score each model's networks without the history expert.")
    ] = False,
    seed: Annotated[int, Option(help="Fixes the sampling noise.")] = 0,
) -> None:
    """Compare bundles with each other, the history expert and smart persistence, on identical cases."""
    from sunahead.atomic import write_atomically
    from sunahead_train.data.split import named_days
    from sunahead_train.data.store import open_days
    from sunahead_train.evaluation.comparison import compare, open_contenders
    from sunahead_train.evaluation.running import Settings
    from sunahead_train.tables import print_table

    for out in filter(None, (report, json_file)):
        check_output(out, [*bundles, vgg_weights])
    vgg = None
    if vgg_weights:
        from sunahead_train.evaluation.vgg import VggSimilarity

        vgg = VggSimilarity(vgg_weights)
    settings = Settings(parse_horizons(horizons), every, futures, seed, vgg, alone)
    days = open_days(data)
    summary, examples = compare(open_contenders(bundles), named_days(days, day) if day else days, settings)
    for title, table in summary.tables():
        print(title)
        print_table(list(table.columns), table.to_numpy().tolist())
        print()
    print("\n".join(summary.notes))
    if json_file:
        write_atomically(json_file, summary.to_json().encode())
    if report:
        from sunahead_train.evaluation.report import render_report

        write_atomically(report, render_report(summary, examples).encode())
        print(f"Wrote {report}.")
