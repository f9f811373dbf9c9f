"""`sunahead engine`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option, Typer

from sunahead.commands._overwrite import check_output
from sunahead.errors import SunaheadError

if TYPE_CHECKING:
    from sunahead.bundles.bundle import Bundle
    from sunahead.delivery.check import Finding

command = Typer(help="Build and check TensorRT engines on this device.", no_args_is_help=True)
BundlePath = Annotated[
    Path | None, Argument(metavar="[BUNDLE]", help="Default: the site's model, or the shipped one.")
]
SiteFile = Annotated[
    Path | None,
    Option("--site", metavar="FILE", help="Gives the model, the engine cache and the trusted keys."),
]


@command.command()
def build(
    path: BundlePath = None,
    site: SiteFile = None,
    rebuild: Annotated[bool, Option("--rebuild", help="Ignore cached and prebuilt engines.")] = False,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the bundle with these engines in it, for a fleet.")
    ] = None,
) -> None:
    """Build engines at the lowest precision that gives the CPU's forecasts, and cache them."""
    from sunahead.backends.trt.cache import EngineCache
    from sunahead.bundles.bundle import write_bundle
    from sunahead.delivery.check import describe
    from sunahead.delivery.engines import build_engines

    if out:
        check_output(out, [site])
    bundle, state_dir, keys = _gather(path, site)
    verdict = build_engines(bundle, state_dir, keys, _show_progress, rebuild=rebuild)
    _show(describe(verdict, bundle.manifest.label))
    if verdict.precision is None:
        raise Exit(1)
    if out:
        engines = EngineCache(state_dir).accepted_engines(verdict)
        if engines is None:
            raise SunaheadError("The engines vanished from the cache. Run the command again.")
        built = {verdict.engines[name]: engine for name, engine in engines.items()}
        write_bundle(replace(bundle, engines=bundle.engines | built), out)
        print(
            f"Wrote {out}. Devices use its engines once it is signed: sunahead bundle sign {out} --key FILE"
        )


@command.command()
def check(path: BundlePath = None, site: SiteFile = None) -> None:
    """Run a model on the CPU and the GPU, and fail unless both give the right results."""
    from sunahead.backends.trt.gpu import tensorrt_expected
    from sunahead.delivery.check import Finding, check_bundle

    findings = check_bundle(*_gather(path, site), _show_progress)
    if not tensorrt_expected():
        findings.append(
            Finding(False, "No engine was checked. Run this on a Jetson with JetPack 6.2 or later.")
        )
    _show(findings)
    if not all(finding.ok for finding in findings):
        raise Exit(1)


def _gather(path: Path | None, site_file: Path | None) -> tuple["Bundle", Path, tuple[str, ...]]:
    from sunahead.bundles.bundle import DEFAULT_BUNDLE, read_bundle
    from sunahead.config.device import DeviceSettings
    from sunahead.config.loading import load_site
    from sunahead.delivery.store import current_bundle, require_owner

    site = load_site(site_file) if site_file else None
    state_dir = (site.device if site else DeviceSettings.model_validate({})).state_dir
    require_owner(state_dir)
    bundle = current_bundle(site) if site and not path else read_bundle(path or DEFAULT_BUNDLE)
    return bundle, state_dir, site.updates.trusted_keys if site else ()


def _show_progress(doing: str) -> None:
    print(f"{doing} ...", flush=True)


def _show(findings: list["Finding"]) -> None:
    for finding in findings:
        print(f"{'ok  ' if finding.ok else 'FAIL'}  {finding.text}")
