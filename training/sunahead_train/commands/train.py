"""`sunahead train`."""

import json
import sys
from enum import Enum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sunahead.commands._overwrite import check_output_folder
from sunahead.errors import SunaheadError


class Size(str, Enum):
    tiny = "tiny"
    edge = "edge"
    paper = "paper"


class Precision(str, Enum):
    auto = "auto"
    mixed = "mixed"
    float32 = "float32"


def command(
    preset: Annotated[str | None, Argument(help="What to train; see --list.")] = None,
    data: Annotated[
        list[Path] | None, Option(metavar="DIR", help="A data set. Repeat it to combine sets or sites.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The run's folder. Repeating a command resumes its run.")
    ] = None,
    size: Annotated[Size | None, Option(help="Size of the networks. Default: edge.")] = None,
    steps: Annotated[
        int | None, Option(min=1, help="Steps for all stages together. Default: the size's own.")
    ] = None,
    options: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change an option of the preset.")
    ] = None,
    start: Annotated[
        Path | None,
        Option(
            "--from",
            metavar="RUN",
            help="Fine-tune this run's model at its size; default is the shipped one.",
        ),
    ] = None,
    hold_out: Annotated[
        list[str] | None,
        Option(
            metavar="DAY",
            help="Validate on this DATE, SITE/DATE or SITE; may be repeated. Default: a fifth of the days.",
        ),
    ] = None,
    device: Annotated[str, Option(help="auto, cpu, cuda, cuda:N or mps.")] = "auto",
    precision: Annotated[
        Precision, Option(help="auto is mixed on a CUDA GPU, else float32.")
    ] = Precision.auto,
    patience: Annotated[
        int, Option(min=0, help="End a stage after this many validations without a new best; 0 for never.")
    ] = 5,
    save_every: Annotated[float, Option(min=0, metavar="SECONDS", help="Time between checkpoints.")] = 60,
    seed: Annotated[int, Option(min=0, max=2**32 - 1, help="Fixes the first weights and every batch.")] = 0,
    list_: Annotated[
        bool, Option("--list", help="Show the presets or, after a preset's name, its options.")
    ] = False,
    loaders: Annotated[
        int | None,
        Option(
            min=0, max=64, help="Processes that draw batches ahead. Default: up to 4 on a GPU, else none."
        ),
    ] = None,
) -> None:
    """Train a model. For several GPUs or machines, start it with `torchrun -m sunahead train`."""
    if list_:
        _show_options(preset) if preset else _show_presets()
        return
    if not (preset and data and out):
        raise SunaheadError("Give a preset, --data and --out. `sunahead train --list` shows the presets.")
    check_output_folder(out)

    from sunahead_train.data.split import days_trained_on, split_days
    from sunahead_train.data.store import open_days
    from sunahead_train.loop.checkpoint import load_model
    from sunahead_train.loop.run import Run
    from sunahead_train.loop.training import config_of_run, train_model
    from sunahead_train.loop.workers import joined_workers
    from sunahead_train.presets.default import DEFAULT, preset_of
    from sunahead_train.presets.registry import find_preset, with_options

    chosen, parent = find_preset(preset), None
    if resumed := config_of_run(out):
        chosen = preset_of(chosen, resumed)
    config = chosen.sizes[(size or Size.edge).value]
    if start:
        parents_preset, parent = load_model(start)
        if parents_preset.name != chosen.name:
            raise SunaheadError(
                f"{start} holds a '{parents_preset.name}' model. Name that preset to fine-tune it."
            )
        if size:
            raise SunaheadError("--from keeps the size of the model it starts from. Leave --size out.")
        chosen, config = parents_preset, parent.config
    config = with_options(config, options or ())
    training, validation = split_days(open_days(data), hold_out or ())
    learns_from_frames = chosen is DEFAULT and any(len(day.frame_times_s) > 1 for day in training)
    if not learns_from_frames and not any(day.cases(camera=False, meter=False).size for day in training):
        raise SunaheadError("The training days hold no power in daylight. See `sunahead dataset show`.")
    if parent and (known := sorted(days_trained_on(parent.record) & {day.name for day in validation})):
        print(
            f"Warning: the model in {start} has already trained on {', '.join(known)}, so validation on "
            "that is flattered. Choose other days with --hold-out.",
            file=sys.stderr,
        )
    with joined_workers(device) as workers:
        mixed = workers.device.type == "cuda" if precision is Precision.auto else precision is Precision.mixed
        run = Run(
            training,
            validation,
            steps or config["steps"],
            seed,
            out,
            workers=workers,
            mixed_precision=mixed,
            patience=patience,
            save_every_s=save_every,
            loaders=loaders,
        )
        if workers.is_first:
            print(
                f"Training {preset} on {workers.count} x {workers.device.type} for up to {run.steps} steps. "
                f"Days: {len(training)} to train on, {len(validation)} to validate on.",
                flush=True,
            )
        model = train_model(chosen, config, run, parent, data)
        if workers.is_first:
            count = sum(parameter.numel() for parameter in model.parameters())
            print(f"Saved {count:,} parameters in {out}. Next: sunahead export {out} --out NAME.bundle")


def _show_presets() -> None:
    from sunahead_train.presets.registry import all_presets

    for name, preset in all_presets().items():
        print(f"{name:<18}{preset.summary}")


def _show_options(name: str) -> None:
    from sunahead_train.presets.registry import find_preset, flattened
    from sunahead_train.tables import print_table

    preset = find_preset(name)
    sizes = {size: flattened(config) for size, config in preset.sizes.items()}
    keys = dict.fromkeys(key for options in sizes.values() for key in options)
    print(f"{name}: {preset.summary}")
    print_table(
        ["Option", *sizes], [[key, *(json.dumps(o.get(key)) for o in sizes.values())] for key in keys]
    )
