"""`sunahead evaluate`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sunahead.commands._overwrite import check_output
from sunahead.errors import SunaheadError


def command(
    bundles: Annotated[
        list[Path],
        Argument(metavar="MODEL...", help="Bundles or runs' folders. `default` is the shipped model."),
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
    horizons: Annotated[
        str, Option(metavar="MINUTES,...", help="Horizons to score; 0 is the nowcast.")
    ] = "1,5,15,30,60",
    every: Annotated[int, Option(min=1, max=240, metavar="MINUTES", help="Time between forecasts.")] = 5,
    futures: Annotated[int, Option(min=2, max=1024, help="Futures sampled for each forecast.")] = 32,
    vgg_weights: Annotated[
        Path | None, Option(metavar="FILE", help="VGG-16 weights (.pth or .safetensors), for VGG similarity.")
    ] = None,
    alone: Annotated[
        bool, Option("--alone", help="Also score each model's networks without the history expert.")
    ] = False,
    seed: Annotated[int, Option(help="Fixes the sampling noise.")] = 0,
    true_frames: Annotated[
        bool, Option("--true-frames", help="Also score each regressor on the frames that came.")
    ] = False,
    max_zenith: Annotated[
        float, Option(min=1, max=90, help="Leave out cases with the sun more degrees from the zenith.")
    ] = 80,
    cases: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write every case's forecast, truth and scores.")
    ] = None,
    best_of: Annotated[
        int | None, Option(min=1, metavar="FUTURES", help="Score the best of so many predicted frames.")
    ] = None,
    vgg_pooled: Annotated[
        bool, Option("--vgg-pooled", help="Compute VGG similarity as I-GPT's paper does.")
    ] = False,
    device: Annotated[
        str, Option(help="For runs: auto, cpu, cuda, cuda:N or mps. Bundles use the CPU.")
    ] = "auto",
) -> None:
    """Compare models with each other, with themselves without frames and with smart persistence."""
    from sunahead.atomic import write_atomically
    from sunahead_train.data.split import named_days
    from sunahead_train.data.store import open_days
    from sunahead_train.evaluation.comparison import conclude, evaluate_days, open_contenders
    from sunahead_train.evaluation.settings import Settings
    from sunahead_train.evaluation.vgg import VggSimilarity
    from sunahead_train.evaluation.workload import estimate, gathered
    from sunahead_train.loop.checkpoint import MODEL_FILE
    from sunahead_train.loop.workers import joined_workers
    from sunahead_train.tables import print_table

    outputs = [out for out in (report, json_file, cases) if out]
    if len({out.resolve() for out in outputs}) < len(outputs):
        raise SunaheadError("Two of --report, --json and --cases name the same file. Give each its own.")
    if vgg_pooled and not vgg_weights:
        raise SunaheadError("--vgg-pooled needs VGG's weights. Give --vgg-weights.")
    if best_of and best_of > futures:
        raise SunaheadError(f"--best-of {best_of} is more than the {futures} futures. Raise --futures.")
    vgg = VggSimilarity(vgg_weights, vgg_pooled) if vgg_weights else None
    settings = Settings(
        _parse_horizons(horizons), every, futures, seed, vgg, alone, true_frames, max_zenith, best_of
    )
    days = named_days(open_days(data), day) if day else open_days(data)
    with joined_workers(device) as workers:
        for out in outputs if workers.is_first else ():
            check_output(out, [*bundles, *(path / MODEL_FILE for path in bundles), vgg_weights])
        contenders = open_contenders(bundles, workers.device)
        if workers.is_first:
            print(estimate(contenders, days, settings, workers.count), file=sys.stderr, flush=True)
        share = days[workers.rank :: workers.count]
        results = gathered(workers, lambda: evaluate_days(contenders, share, settings))
    if not workers.is_first:
        return
    summary, examples = conclude(contenders, days, results, settings)
    for title, table in summary.tables():
        print(title)
        print_table(list(table.columns), table.to_numpy().tolist())
        print()
    print("\n".join(summary.notes))
    if json_file:
        write_atomically(json_file, summary.to_json().encode())
    if cases:
        write_atomically(cases, summary.cases_csv().encode())
    if report:
        from sunahead_train.evaluation.report import render_report

        write_atomically(report, render_report(summary, examples).encode())
        print(f"Wrote {report}.")


def _parse_horizons(text: str) -> tuple[int, ...]:
    parts = text.replace(",", " ").split()
    if not parts or not all(part.isdecimal() and len(part) <= 2 and int(part) <= 60 for part in parts):
        raise SunaheadError(
            f"--horizons {text} is not a list of minutes from 1 to 60, or 0. Write it as 1,5,15."
        )
    return tuple(sorted(set(map(int, parts))))
