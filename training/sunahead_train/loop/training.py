"""From a preset and days to a saved model, resuming whatever the output folder already holds."""

import fcntl
import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from sunahead.atomic import write_atomically
from sunahead.errors import SunaheadError
from sunahead_train.loop.checkpoint import MODEL_FILE, save_model
from sunahead_train.loop.run import CACHE, STAGES, Run
from sunahead_train.presets.base import Config, Model, Preset

RUN_FILE = "run.json"
FORMAT = 1


def train_model(
    preset: Preset, config: Config, run: Run, start: Model | None = None, data: Sequence[Path] = ()
) -> Model:
    """Return the trained model, on the CPU, and save it in `run.out`.

    `start` gives the first weights. `data` is noted so that export can find the days again.
    """
    torch.manual_seed(run.seed)
    model = preset.build(config)
    recipe = {
        "preset": preset.name,
        "config": config,
        "steps": run.steps,
        "seed": run.seed,
        "patience": run.patience,
        "processes": run.workers.count,
        "mixed_precision": run.mixed_precision,
        "training_days": [day.name for day in run.training],
        "validation_days": [day.name for day in run.validation],
        "start": start and _fingerprint(start),
    }
    if start:
        _take_over(model, start)
        run.fine_tuning = True
    out = run.out if run.workers.is_first else None
    with _claimed(out, recipe, data) if out else nullcontext():
        run.workers.wait_for_all()  # no process may use the cache before the folder is claimed
        try:
            preset.train(model.to(run.device).eval(), run)
        except torch.OutOfMemoryError:
            raise SunaheadError(
                f"The memory of {run.device} is full. Choose a smaller --size, or a smaller batch with --set."
            ) from None
        stages = {stage: asdict(outcome) for stage, outcome in run.outcomes.items()}
        model.record = {**recipe, "stages": stages, "sunahead": version("sunahead"), **model.record}
        if start:
            model.record["start"] = start.record
            model.calibration = model.calibration or start.calibration
        model.cpu().eval()
        if out:
            save_model(out, preset, model)
        if run.cache:
            run.workers.wait_for_all()
            shutil.rmtree(run.cache, ignore_errors=True)
    return model


def data_of_run(folder: Path) -> list[Path]:
    """Return the data sets that a run was trained on, if it says."""
    path = folder / RUN_FILE
    return [Path(each) for each in _read_run(path)["data"]] if path.is_file() else []


def config_of_run(folder: Path) -> Config | None:
    """Return the config of the run that a folder already holds."""
    path = folder / RUN_FILE
    return _read_run(path)["recipe"].get("config") if path.is_file() else None


def _take_over(model: Model, start: Model) -> None:
    try:
        model.load_state_dict(start.state_dict())
    except RuntimeError:
        raise SunaheadError(
            "An option changes the network's shape, so the weights of --from no longer fit. "
            "Leave that --set out, or train without --from."
        ) from None


def _fingerprint(model: Model) -> str:
    digest = hashlib.sha256()
    for tensor in model.state_dict().values():
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()


@contextmanager
def _claimed(folder: Path, recipe: dict[str, Any], data: Sequence[Path]) -> Iterator[None]:
    """Hold the folder for this recipe. It is refused if it is in use, or has weights from another."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / RUN_FILE
    with (folder / ".lock").open("ab") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SunaheadError(f"Another process is training in {folder}. Give a new --out.") from None
        # Batch loaders outlive a killed run by seconds, and must not hold its folder meanwhile.
        os.register_at_fork(after_in_child=lock.close)
        earlier = _read_run(path)["recipe"] if path.exists() else {}
        changed = [key for key, value in json.loads(json.dumps(recipe)).items() if earlier.get(key) != value]
        if changed and any([*folder.glob(MODEL_FILE), *folder.glob(f"{STAGES}/*.safetensors")]):
            raise SunaheadError(
                f"{folder} holds a run that differs in {', '.join(changed).replace('_', ' ')}. Repeat its "
                "command to resume it, or give a new --out; --from starts from its weights."
            )
        if changed and earlier:
            shutil.rmtree(folder / CACHE, ignore_errors=True)
        content = {"format": FORMAT, "recipe": recipe, "data": [str(each.resolve()) for each in data]}
        write_atomically(path, json.dumps(content, indent=1).encode())
        yield


def _read_run(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        if content["format"] > FORMAT:
            raise SunaheadError(f"{path} was written by a newer Sunahead. Upgrade to read it.")
        return {"recipe": dict(content["recipe"]), "data": list(content["data"])}
    except (ValueError, KeyError, TypeError):
        raise SunaheadError(f"{path} was not written by `sunahead train`. Use another folder.") from None
