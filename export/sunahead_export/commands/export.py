"""`sunahead export`."""

import math
import re
import zipfile
from datetime import datetime, timezone
from enum import Enum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sunahead.commands._overwrite import check_output
from sunahead.errors import SunaheadError
from sunahead.safe_text import NAME_PATTERN

SHORT_RUN_STEPS = 200  # a run shorter than this is a try-out, and gets a quick export


class Precision(str, Enum):
    int8 = "int8"
    fp16 = "fp16"
    fp32 = "fp32"


def command(
    run: Annotated[Path, Argument(help="The --out folder of `sunahead train`.")],
    out: Annotated[Path, Option(metavar="FILE.bundle", help="The bundle to write.")],
    data: Annotated[
        list[Path] | None,
        Option(metavar="DIR", help="Data sets. Days not trained on are for scoring. Default: the run's own."),
    ] = None,
    prune: Annotated[
        float | None,
        Option(
            min=0,
            max=0.95,
            metavar="SHARE",
            help="Share of channels to remove. Default: 0.25, or none if that costs half the tolerance.",
        ),
    ] = None,
    sparse: Annotated[bool, Option("--sparse", help="Make the weights 2:4 sparse.")] = False,
    precision: Annotated[Precision, Option(help="Of the convolutions and linear layers.")] = Precision.int8,
    qat: Annotated[bool, Option("--qat", help="Fine-tune with the INT8 rounding in place.")] = False,
    tolerance: Annotated[
        float, Option(min=0, metavar="PERCENT", help="Refuse a bundle whose CRPS is worse by more than this.")
    ] = 2,
    fallback: Annotated[
        bool, Option(help="Add graphs at the next higher precision, for a GPU that gets these wrong.")
    ] = True,
    steps: Annotated[
        int | None,
        Option(min=0, help="Steps of each fine-tuning. Default: a tenth of the run's, from 20 to 2000."),
    ] = None,
    cases: Annotated[
        int | None,
        Option(
            min=1, help="Forecasts to score, and to calibrate on. Default: 256; 24 for a run under 200 steps."
        ),
    ] = None,
    name: Annotated[str | None, Option(help="The model's name. Default: the file's.")] = None,
    version: Annotated[
        int | None,
        Option(
            min=1, max=2**53 - 1, help="Devices need it to rise. Default: the UTC time, as YYYYMMDDhhmmss."
        ),
    ] = None,
    device: Annotated[
        str, Option(help="For scoring and fine-tuning: auto, cpu, cuda, cuda:N or mps.")
    ] = "auto",
    seed: Annotated[int, Option(min=0, max=2**32 - 1, help="Fixes the sampling noise and the batches.")] = 0,
) -> None:
    """Prune and quantize a trained model, measure each stage, and write a bundle if it is still good."""
    if name is None:
        name = re.sub(r"[^A-Za-z0-9_.-]+", "-", out.stem).strip("_.-")[:64] or "model"
    if not re.fullmatch(NAME_PATTERN, name):
        raise SunaheadError("--name takes up to 64 letters, digits, dots, hyphens and underscores.")
    if qat and precision is not Precision.int8:
        raise SunaheadError("--qat trains for INT8. Leave it out, or use --precision int8.")
    if math.isnan(tolerance + (prune or 0)):
        raise SunaheadError("--prune and --tolerance must be numbers.")
    check_output(out, [run, *run.glob("*")])

    from sunahead.bundles.bundle import write_bundle
    from sunahead_export.pipeline import Export
    from sunahead_export.plan import TRIED_PRUNING, Plan
    from sunahead_export.sizing import check_size, device_limit_note
    from sunahead_train.data.split import split_for_export
    from sunahead_train.data.store import open_days
    from sunahead_train.loop.checkpoint import load_model
    from sunahead_train.loop.training import data_of_run
    from sunahead_train.loop.workers import choose_device

    preset, model = load_model(run)
    print(check_size(model, precision.value, fallback, TRIED_PRUNING if prune is None else prune), flush=True)
    folders = data or data_of_run(run if run.is_dir() else run.parent)
    if not folders or not (data or all(folder.exists() for folder in folders)):
        raise SunaheadError(f"The data that {run} was trained on is not here. Give it with --data.")
    training, validation = split_for_export(open_days(folders), model.record)
    if not validation and preset.stand_in_days:
        print("No day has both frames and power, so the stages are scored on simulated days.")
        simulated, validation = split_for_export(preset.stand_in_days(), {})
        training += simulated
    if set(validation) & set(training):
        print("No day is left to validate on, so the CRPS below is flattered. Add days with --data.")
    run_steps = model.record.get("steps", 0)
    plan = Plan(
        name=name,
        version=version or int(f"{datetime.now(timezone.utc):%Y%m%d%H%M%S}"),
        prune=prune,
        sparse=sparse,
        precision=precision.value,
        qat=qat,
        fallback=fallback,
        tolerance=tolerance / 100,
        steps=min(max(run_steps // 10, 20), 2000) if steps is None else steps,
        cases=cases or (24 if run_steps < SHORT_RUN_STEPS else 256),
        futures=4 if run_steps < SHORT_RUN_STEPS else 32,
        seed=seed,
        device=choose_device(device),
    )
    export = Export(preset, model, training, validation, plan)
    try:
        bundle = export.run()
    finally:
        if export.stages.done:
            export.stages.show()
    write_bundle(bundle, out)
    print(f"Wrote {bundle.manifest.label} to {out} ({out.stat().st_size / 1000:,.0f} kB).")
    with zipfile.ZipFile(out) as archive:
        if note := device_limit_note(sum(entry.file_size for entry in archive.infolist())):
            print(note)
