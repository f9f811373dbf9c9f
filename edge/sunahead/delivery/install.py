"""From a bundle file to the device's current model. A push and `bundle install` both take this way."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from threading import Event

from sunahead.atomic import replacing
from sunahead.backends.interface import BackendError
from sunahead.backends.trt.gpu import tensorrt_expected
from sunahead.bundles.archive import MAX_BYTES, MB, BundleError, file_sha256
from sunahead.bundles.bundle import Bundle, read_bundle
from sunahead.config.site import Site
from sunahead.delivery.check import check_on_cpu
from sunahead.delivery.engines import build_engines
from sunahead.delivery.messages import Stage
from sunahead.delivery.store import Slot, State, Store
from sunahead.errors import SunaheadError
from sunahead.locking import locked


def install(
    path: Path,
    site: Site,
    *,
    trial: bool = False,
    force: bool = False,
    called: str | None = None,
    progress: Callable[[Stage, str], None] = lambda stage, doing: None,
    stop: Event | None = None,
) -> State:
    """Verify, check and build a bundle, then make it current or start its trial.

    Until the last step, nothing that the service reads is touched. `force` waives the signature, the
    version, the site's size limit and a trial that the signer asked for, never the check that the model runs.
    """
    store, called = Store(site.device.state_dir), called or str(path)
    if not force:
        require_trusted_keys(site)
    if trial:
        require_meter(site)

    def verified(file: Path) -> Bundle:
        keys, max_bytes = (None, MAX_BYTES) if force else (site.updates.trusted_keys, max_bundle_bytes(site))
        bundle = read_bundle(file, keys, max_bytes=max_bytes, called=called)
        if not force:
            require_newer(bundle.manifest.version, store.read(), called)
        return bundle

    progress("checking", "verifying the bundle")
    verified(path)  # so that a refusal writes nothing
    with locked(store.folder / "install.lock", stop):
        try:
            with path.open("rb") as source, replacing(store.idle_slot) as copy:
                shutil.copyfileobj(source, copy)
            bundle = verified(store.idle_slot)  # the original could have changed since
            if bundle.manifest.trial and not force:
                trial = True
                require_meter(site)
            _prove(bundle, site, called, progress, stop)
            slot = Slot(sha256=file_sha256(store.idle_slot), label=bundle.manifest.label)
            progress("switching", "starting the trial" if trial else "making it the current model")
            with store.changing() as state:
                store.idle_slot.replace(store.path(slot))
                if bundle.signer in site.updates.trusted_keys:
                    state.highest_version = max(state.highest_version, bundle.manifest.version)
                if trial and slot != state.current:
                    state.begin_trial(slot, site.updates.trial_forecasts)
                else:
                    state.activate(slot)
            return state
        finally:
            store.idle_slot.unlink(missing_ok=True)


def _prove(
    bundle: Bundle, site: Site, called: str, progress: Callable[[Stage, str], None], stop: Event | None
) -> None:
    progress("checking", "comparing with the reference outputs")
    try:
        check_on_cpu(bundle, stop)  # on a Jetson too, where the CPU is the last resort
    except BackendError as error:
        raise BundleError(f"{called} fails on this device: {error}") from None
    if tensorrt_expected():
        with suppress(BackendError):  # the model then runs on the CPU, and the status says why
            keys = site.updates.trusted_keys
            build_engines(
                bundle, site.device.state_dir, keys, lambda doing: progress("building", doing), stop
            )


@lru_cache(maxsize=1)  # an installed file is named by its hash, and offers may come in a flood
def is_signed_for_trial(installed: Path) -> bool:
    return read_bundle(installed).manifest.trial


def max_bundle_bytes(site: Site) -> int:
    return site.updates.max_bundle_mb * MB


def require_trusted_keys(site: Site) -> None:
    if not site.updates.trusted_keys:
        raise SunaheadError(
            "This device has no trusted key, so it accepts no bundle. "
            "Add the signer's public key to updates.trusted_keys in its site file."
        )


def require_meter(site: Site) -> None:
    if site.meter.source is None:
        raise SunaheadError(
            "A trial needs a meter to score against, and this site has none. "
            "Leave --trial out, when signing too."
        )


def require_newer(version: int, state: State, called: str) -> None:
    if version <= state.highest_version:
        raise BundleError(
            f"{called} has version {version} and this device has already accepted version "
            f"{state.highest_version}, so it may be a replay. "
            f"Sign it again with --version {state.highest_version + 1}."
        )
