"""The published presets as plain data. A tuple of three holds a value at the sizes tiny, edge and paper."""

from typing import Any

from sunahead_train.presets.base import SIZES, Config, Preset
from sunahead_train.presets.published.forecaster import ForecasterModel
from sunahead_train.presets.published.options import ForecasterOptions, TwoStageOptions
from sunahead_train.presets.published.two_stage import TwoStageModel

BUDGET = {"steps": (100, 5000, 100_000), "batch_size": (6, 16, 32), "fit_cases": (6, 200, 2000)}
SLOW_STARTER_STEPS = (200, *BUDGET["steps"][1:])  # at tiny size these have hardly learned after 100
WIDTHS = (0.125, 0.5, 1)
CLIP = {"size_px": (16, 32, 64), "past_frames": (4, 8, 8), "step_min": (4, 2, 2)}


def _target(papers: str) -> tuple[str, str, str]:
    """Below paper size it is always the clear-sky index, which carries over to other sites and seasons."""
    return "csi", "csi", papers


def regressor_config(network: str, **options: Any) -> Config:
    common = {"size_px": (16, 64, 64), "width": WIDTHS, "target": "csi"}
    return {"network": network, "learning_rate": (3e-3, 1e-3, 2e-4), **common, **options}


IP_UNET = regressor_config("ip-unet", size_px=CLIP["size_px"], target=_target("raw"), folds=(1, 1, 10))
IRRADIANCE_CNN = regressor_config(
    "irradiance-cnn", size_px=(16, 32, 128), target=_target("raw"), sun_mask=True, side_inputs=True
)

TRANSFORMER = CLIP | {
    "kind": "transformer",
    "learning_rate": (5e-3, 1e-3, 3e-4),
    "time_factor": (2, 4, 4),
    "vqvae_width": (16, 32, 240),
    "vqvae_blocks": (1, 1, 4),
    "codes": (16, 256, 2048),
    "code_width": (4, 16, 256),
    "history_width": (8, 32, 240),
    "width": (16, 128, 512),
    "layers": (1, 3, 8),
    "heads": (2, 4, 4),
    "dropout": (0, 0, 0.2),
}
RECURRENT = CLIP | {
    "kind": "recurrent",
    "learning_rate": (1e-2, 1e-3, 1e-3),
    "width": (8, 32, 64),
    "layers": (1, 2, 3),
}
DIFFUSION = {
    "kind": "diffusion",
    "size_px": (16, 32, 128),
    "past_frames": 3,
    "step_min": (5, 3, 1),
    "learning_rate": (1e-2, 1e-3, 1e-4),
    "blocks": (1, 1, 2),
    "prediction": ("velocity", "velocity", "noise"),
    "denoising_steps": (2, 8, 50),
    "deep_every": (2, 2, 1),
}
PAPER_UNET = [256, 256, 512, 512]
PERSISTENCE = {"kind": "persistence", "past_frames": 1, "step_min": (7, 2, 2)}


def _at(size: int, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _at(size, each) for key, each in value.items()}
    return value[size] if isinstance(value, tuple) else value


def _preset(name: str, summary: str, model: Any, options_type: Any, options: Config) -> Preset:
    # Through the options' own class, so that `--set` and `--list` know the defaulted ones too.
    checked = [
        options_type(**_at(size, BUDGET | options)).model_dump(mode="json") for size in range(len(SIZES))
    ]
    return Preset(name, summary, model, dict(zip(SIZES, checked, strict=True)), model.fit, model.fit_networks)


def two_stage_preset(name: str, summary: str, generator: Config, regressor: Config, **more: Any) -> Preset:
    options = {"generator": generator, "regressor": regressor, **more}
    return _preset(name, summary, TwoStageModel, TwoStageOptions, options)


def _transformer(name: str, summary: str, physics: str, fusion: str) -> Preset:
    generator = TRANSFORMER | {"physics": physics, "fusion": fusion}
    return two_stage_preset(
        name, summary, generator, IP_UNET, futures=(4, 32, 10), steps=(300, 20_000, 500_000)
    )


def _diffusion(name: str, summary: str, **options: Any) -> Preset:
    regressor = IRRADIANCE_CNN | {"generated_share": 0.1}
    budget = {"futures": (4, 32, 10), "steps": (250, 20_000, 250_000), "fit_cases": (6, 200, 200)}
    return two_stage_preset(name, summary, DIFFUSION | options, regressor, **budget)


def nowcaster_preset(name: str, summary: str, regressor: Config) -> Preset:
    """A regressor alone: it reads the latest frame, and that reading stands as the forecast."""
    return two_stage_preset(name, summary, PERSISTENCE | {"size_px": regressor["size_px"]}, regressor)


def forecaster_preset(name: str, summary: str, **options: Any) -> Preset:
    common = {
        "network": name,
        "width": (0.125, 0.25, 1),
        "folds": (1, 1, 10),
        "learning_rate": (3e-3, 1e-3, 2e-4),
    }
    return _preset(name, summary, ForecasterModel, ForecasterOptions, CLIP | common | options)


MULTI_HORIZON = {"head": "joint", "target": _target("raw"), "past_frames": (4, 8, 16), "step_min": (4, 2, 1)}

PRESETS = (
    _transformer(
        "i-gpt",
        "VideoGPT with a multi-scale PhyCell and dynamic fusion, then IP-U-Net",
        "multi-scale",
        "dynamic",
    ),
    _transformer("skygpt", "VideoGPT with a PhyCell, then IP-U-Net", "single-scale", "sum"),
    _transformer("videogpt", "3-D VQ-VAE and transformer prior, then IP-U-Net", "none", "sum"),
    two_stage_preset(
        "phydnet",
        "PhyCell beside a ConvLSTM, one future, then IP-U-Net",
        RECURRENT | {"physics": True},
        IP_UNET,
        steps=SLOW_STARTER_STEPS,
    ),
    two_stage_preset(
        "phydnet-gan",
        "PhyDNet sharpened by an adversarial loss, then IP-U-Net",
        RECURRENT | {"physics": True, "adversarial_weight": 0.01},
        IP_UNET,
        steps=SLOW_STARTER_STEPS,
    ),
    two_stage_preset(
        "convlstm-frames",
        "ConvLSTM as a frame predictor, then IP-U-Net",
        RECURRENT | {"physics": False},
        IP_UNET,
    ),
    _diffusion(
        "pixel-diffusion",
        "Next-frame diffusion on pixels, then the irradiance CNN",
        widths=([8, 8], [16, 32, 64], PAPER_UNET),
    ),
    _diffusion(
        "latent-diffusion",
        "Next-frame diffusion in a VAE's latents, then the irradiance CNN",
        widths=([8, 8], [32, 64], PAPER_UNET),
        vae_halvings=(1, 2, 3),
        vae_width=(8, 16, 128),
    ),
    two_stage_preset(
        "optical-flow",
        "Baseline: the latest frame moved along its flow, then the irradiance CNN",
        {"kind": "optical-flow", "size_px": (16, 64, 128), "past_frames": (3, 3, 2), "step_min": (5, 3, 1)},
        IRRADIANCE_CNN | {"size_px": (16, 64, 128)},
    ),
    nowcaster_preset(
        "ip-unet",
        "Frame to power: attention-gated U-Net whose map sums to the power",
        IP_UNET | {"folds": (2, 3, 10)},
    ),
    nowcaster_preset(
        "irradiance-cnn",
        "Frame to power: small CNN with sun mask, calendar and latest reading",
        IRRADIANCE_CNN,
    ),
    nowcaster_preset(
        "resnet18",
        "Frame to power: ResNet-18 from ImageNet",
        regressor_config("resnet18", width=(0.0625, 1, 1)),
    ),
    nowcaster_preset(
        "resnet50",
        "Frame to power: ResNet-50 from ImageNet",
        regressor_config("resnet50", width=(0.0625, 1, 1)),
    ),
    nowcaster_preset(
        "solarnet",
        "Frame to power: 13 convolutions in the manner of VGG",
        regressor_config("solarnet", width=(0.03125, 0.25, 1)),
    ),
    nowcaster_preset(
        "sunset-nowcast", "Frame to power: SUNSET on a single frame", regressor_config("sunset")
    ),
    forecaster_preset(
        "sunset", "Stacked frames and power to every minute ahead: two convolutions", **MULTI_HORIZON
    ),
    forecaster_preset(
        "mobilenet",
        "Stacked frames and power to every minute ahead: MobileNetV3",
        steps=SLOW_STARTER_STEPS,
        **MULTI_HORIZON,
    ),
    forecaster_preset(
        "convlstm",
        "ConvLSTM over frames and LSTM over power, made to move between sites",
        head="single",
        target="wce",
        rotate=True,
    ),
    forecaster_preset(
        "acmca", "Attention within and across frames and power", head="single", target=_target("raw")
    ),
)
