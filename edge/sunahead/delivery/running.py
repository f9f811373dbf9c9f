"""One loaded model, and its way from the CPU to the GPU and back."""

import logging
import threading
from contextlib import suppress

from sunahead.backends.choice import Choice, choose_backend, on_cpu
from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.bundles.bundle import Bundle
from sunahead.config.site import Site
from sunahead.delivery.engines import build_engines
from sunahead.delivery.store import Slot
from sunahead.forecasting.model import Model
from sunahead.locking import Stopped

log = logging.getLogger(__name__)


class RunningModel:
    """Starts on whatever is ready, and builds missing engines in the background. `model` may change."""

    def __init__(self, bundle: Bundle, slot: Slot | None, site: Site) -> None:
        self.slot, self._bundle, self._site = slot, bundle, site
        self.faults = 0  # failed forecasts in a row
        self._stop, self._builder = threading.Event(), None
        self._build_failure: str | None = None
        choice = choose_backend(bundle, site.device.state_dir)
        self.model, self.note = self._open(choice), choice.note
        if choice.needs_build:
            self._builder = threading.Thread(target=self._build, name="engines", daemon=True)
            self._builder.start()

    def adopt_engines(self) -> None:
        """Move to the GPU once the build has ended."""
        if self._builder is None or self._builder.is_alive():
            return
        self._builder = None
        if self._build_failure:
            self.note = self._build_failure
        else:
            self._move(choose_backend(self._bundle, self._site.device.state_dir))

    def judge(self, error: str | None) -> None:
        """Count a forecast. The GPU is blamed first, since the model passed its check on the CPU."""
        if error and not isinstance(self.model.backend, OnnxRuntimeBackend):
            self._move(on_cpu(self._bundle, f"{self.model.backend.name} failed in use: {error}"))
        else:
            self.faults = self.faults + 1 if error else 0

    def close(self) -> None:
        self._stop.set()
        if self._builder:
            self._builder.join()
        self.model.backend.close()

    def _open(self, choice: Choice) -> Model:
        try:
            model = Model(self._bundle, choice.backend)
        except Exception:
            choice.backend.close()
            raise
        level = logging.WARNING if choice.note else logging.INFO
        log.log(level, f"Loaded {model.label} on {model.backend.name}. {choice.note or ''}".rstrip())
        return model

    def _move(self, choice: Choice) -> None:
        old, self.model, self.note = self.model, self._open(choice), choice.note
        old.backend.close()

    def _build(self) -> None:
        site = self._site
        try:
            with suppress(Stopped):
                build_engines(self._bundle, site.device.state_dir, site.updates.trusted_keys, stop=self._stop)
        except Exception as error:  # a full disk, say
            self._build_failure = f"The TensorRT engines could not be built: {error}"
            log.warning(self._build_failure)
