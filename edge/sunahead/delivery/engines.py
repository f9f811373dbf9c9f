"""Finding the lowest precision at which this GPU gives a bundle's forecasts."""

from collections.abc import Callable, Collection
from contextlib import closing
from pathlib import Path
from threading import Event

from sunahead.backends.interface import BackendError
from sunahead.backends.isolation import run_isolated
from sunahead.backends.reference import check_engines, require_references
from sunahead.backends.trt.backend import TensorRtBackend
from sunahead.backends.trt.builder import build_engine
from sunahead.backends.trt.cache import EngineCache, Verdict
from sunahead.bundles.bundle import Bundle
from sunahead.bundles.manifest import Precision
from sunahead.delivery.rehearsal import check_forecasts
from sunahead.locking import locked

BUILD_TIMEOUT_S = 2 * 3600


def build_engines(
    bundle: Bundle,
    state_dir: Path,
    trusted_keys: Collection[str] = (),
    progress: Callable[[str], None] = lambda _: None,
    stop: Event | None = None,
    *,
    rebuild: bool = False,
) -> Verdict:
    """Try each precision until one passes, and record the verdict. Raises BackendError without TensorRT."""
    require_references(bundle)
    cache = EngineCache(state_dir)
    # An engine is native code, so only a trusted signature makes a prebuilt one usable.
    shipped = bundle.engines if bundle.signer in trusted_keys else {}
    with locked(cache.folder / "lock", stop):
        failures: list[str] = []
        verdict = None
        for precision, origin in _attempts(bundle, cache, shipped):
            if rebuild and origin != "new":
                continue
            progress(f"{'building and ' if origin == 'new' else ''}checking {origin} {precision} engines")
            try:
                error = run_isolated(
                    _attempt, bundle, precision, origin, state_dir, timeout_s=BUILD_TIMEOUT_S, stop=stop
                )
            except BackendError as failure:
                failures.append(f"{origin.capitalize()} {precision} engines failed: {failure}")
                continue
            verdict = Verdict(
                precision=precision,
                engines=cache.keys(bundle, precision),
                error=error,
                prebuilt=origin == "prebuilt",
                failures=tuple(failures),
            )
            break
        verdict = verdict or Verdict(failures=tuple(failures))
        cache.save_verdict(bundle, verdict)
    return verdict


def _attempts(bundle: Bundle, cache: EngineCache, shipped: Collection[str]) -> list[tuple[Precision, str]]:
    """Engines at hand come first, whatever their precision: their builder has tried the lower ones."""
    keys = {precision: cache.keys(bundle, precision).values() for precision in bundle.precisions}
    return [
        *((precision, "cached") for precision in keys if all(map(cache.engine, keys[precision]))),
        *((precision, "prebuilt") for precision in keys if all(key in shipped for key in keys[precision])),
        *((precision, "new") for precision in keys),
    ]


def _attempt(bundle: Bundle, precision: Precision, origin: str, state_dir: Path) -> float:
    """Runs in its own process. Engines reach the cache only once they have passed."""
    cache = EngineCache(state_dir)
    keys, graphs = cache.keys(bundle, precision), bundle.graphs_at(precision)
    engines = {}
    for name, key in keys.items():
        if origin == "prebuilt":
            engines[name] = bundle.engines[key]
        elif origin == "cached" and (engine := cache.engine(key)):
            engines[name] = engine
        else:
            engines[name] = build_engine(name, graphs[name], cache.timing_cache)
    with closing(TensorRtBackend(engines, precision)) as backend:
        check_engines(bundle, precision, backend)
        error = check_forecasts(bundle, precision, backend)
    if origin != "cached":
        for name, engine in engines.items():
            cache.save_engine(keys[name], engine)
    return error
