"""For aarch64.sh: the shipped model against its reference outputs, and then on a simulated sky."""

import platform
from datetime import datetime, timedelta, timezone
from importlib.metadata import version

from sunahead import Forecaster
from sunahead.backends.reference import check_references
from sunahead.simulator.site import SimulatedSite, demo_site

print(platform.machine(), platform.python_version(), *(f"{n} {version(n)}" for n in ("onnxruntime", "numpy")))
forecaster, world = Forecaster(demo_site()), SimulatedSite(demo_site(), 1, "broken", size_px=96)
bundle = forecaster.model.bundle
error = check_references(bundle, bundle.manifest.precision, forecaster.model.backend)
print(f"{bundle.manifest.label} is within {error:.1e} of its references.", flush=True)

for minute in range(0, 8, 2):
    now = datetime(2026, 6, 21, 12, tzinfo=timezone.utc) + timedelta(minutes=minute)
    forecaster.add_frame(world.frame(now))
    forecaster.add_reading(world.reading(now))
forecast = forecaster.forecast(now)
print(forecast.mode, forecast.flags, forecast.horizons[4])
assert forecast.mode == "camera+meter" and "model_fault" not in forecast.flags
