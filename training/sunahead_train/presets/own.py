"""A preset for each network that another package offers: the published recipe of its kind."""

from collections.abc import Container

from sunahead.errors import SunaheadError
from sunahead_train.networks.installed import default_options, network_class
from sunahead_train.own_network import PowerForecaster, PowerRegressor
from sunahead_train.presets.base import Preset
from sunahead_train.presets.published import catalogue
from sunahead_train.presets.published.options import REGRESSORS


def own_preset(name: str, taken: Container[str]) -> Preset:
    if name in taken or name in REGRESSORS:
        raise SunaheadError(f"A package offers a network under Sunahead's own name '{name}'. Rename it.")
    network = network_class(name)
    summary = (network.__doc__ or f"From {network.__module__}").strip().partition("\n")[0]
    if issubclass(network, PowerForecaster):
        part, preset = None, catalogue.forecaster_preset(name, summary, head="joint", target="csi", folds=1)
    elif issubclass(network, PowerRegressor):
        part, preset = (
            "regressor",
            catalogue.nowcaster_preset(name, summary, catalogue.regressor_config(name)),
        )
    else:
        generator = catalogue.CLIP | {"kind": "own", "network": name, "width": catalogue.WIDTHS}
        preset = catalogue.two_stage_preset(name, summary, generator, catalogue.IP_UNET, futures=(4, 32, 10))
        part = "generator"
    for config in preset.sizes.values():
        (config[part] if part else config)["own"] = default_options(network)
    return preset
