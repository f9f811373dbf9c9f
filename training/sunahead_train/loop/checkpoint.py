"""A trained model on disk: its preset, config, weights, calibration and record."""

from pathlib import Path

from sunahead.bundles.manifest import Blend
from sunahead.errors import SunaheadError
from sunahead_train.loop.tensor_file import read_tensors, write_tensors
from sunahead_train.presets.base import Model, Preset
from sunahead_train.presets.default import SHIPPED_RUN, preset_of
from sunahead_train.presets.registry import find_preset

MODEL_FILE = "model.safetensors"


def save_model(folder: Path, preset: Preset, model: Model) -> None:
    calibration = {mode: blend.model_dump() for mode, blend in (model.calibration or {}).items()}
    note = {"preset": preset.name, "config": model.config, "calibration": calibration, "record": model.record}
    write_tensors(folder / MODEL_FILE, model.state_dict(), note)


def load_model(path: Path) -> tuple[Preset, Model]:
    """Read a run's folder, or the model file in it. The model is on the CPU, in evaluation mode.

    `default` is the shipped model, unless a run of that name is in the working folder.
    """
    file = path / MODEL_FILE if path.is_dir() else path
    if str(path) == "default" and not file.is_file():
        file = SHIPPED_RUN
    if not file.is_file():
        raise SunaheadError(
            f"There is no trained model at {path}. Give the --out folder of a finished `sunahead train`; "
            "repeating an interrupted command resumes it."
        )
    weights, note = read_tensors(file)
    if "preset" not in note:
        raise SunaheadError(f"{file} holds one stage of a run, not a model. Give the run's folder.")
    preset = preset_of(find_preset(note["preset"]), note["config"])
    try:
        model = preset.build(note["config"])
        model.load_state_dict(weights)
    except (KeyError, RuntimeError) as error:
        raise SunaheadError(
            f"{file} does not fit this version's '{preset.name}' preset: {error}. "
            "Use the Sunahead version that trained it."
        ) from None
    if note["calibration"]:
        model.calibration = {mode: Blend.model_validate(b) for mode, b in note["calibration"].items()}
    model.record = note["record"]
    return preset, model.eval()
