"""Time a whole forecast of 32 futures, and pysteps's STEPS on the same simulated sky, in one run.

    pip install pysteps
    python benchmarks/beside_pysteps.py

Sunahead's time runs from a 1024 px JPEG to the message, for an hour ahead. That of pysteps holds its motion
and 15 minutes of futures of a 128 px field, and neither the frame's decoding nor any power.
"""

import io
import time
from contextlib import redirect_stdout
from datetime import timedelta

import cv2
import numpy as np

from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.benchmarking.forecasts import START, simulated_site, time_forecasts
from sunahead.benchmarking.machine import peak_memory_mb
from sunahead.bundles.bundle import DEFAULT_BUNDLE, read_bundle
from sunahead.imaging.grid import grid_pixels
from sunahead.imaging.rectify import Rectifier
from sunahead.sampling.plane import from_plane
from sunahead.simulator.site import demo_site

FUTURES, STEPS_MIN, RUNS = 32, 15, 5
AXIS = np.linspace(-3.2, 3.2, 128)  # cloud heights
PLANE_PIXELS = grid_pixels(from_plane(np.dstack(np.meshgrid(AXIS, AXIS))))


def cloudiness(minute):
    sky = Rectifier(demo_site())(simulated_site().frame(START + timedelta(minutes=minute)))
    red, _, blue = cv2.split(cv2.remap(sky.rgb, PLANE_PIXELS, None, cv2.INTER_LINEAR).astype(float))
    return 50 + 50 * (red - blue) / (red + blue + 4)


def steps_seconds(fields):
    with redirect_stdout(io.StringIO()):
        from pysteps import motion, nowcasts

        start_s = time.perf_counter()
        nowcasts.get_method("steps")(
            fields,
            motion.get_method("LK")(fields),
            STEPS_MIN,
            n_ens_members=FUTURES,
            precip_thr=0.0,
            kmperpixel=0.1,
            timestep=1,
            vel_pert_method=None,
            mask_method=None,
            domain="spectral",  # its faster way
        )
    return time.perf_counter() - start_s


def main():
    bundle = read_bundle(DEFAULT_BUNDLE)
    ours_ms = time_forecasts(bundle, OnnxRuntimeBackend(bundle.graphs), FUTURES, 60)["total"]["median_ms"]
    print(f"Sunahead: {ours_ms:.0f} ms, {peak_memory_mb():.0f} MB")
    fields = np.array([cloudiness(minute) for minute in range(RUNS + 2)])
    theirs_ms = 1000 * np.median([steps_seconds(fields[run : run + 3]) for run in range(RUNS)])
    print(f"pysteps: {theirs_ms:.0f} ms, {theirs_ms / ours_ms:.0f} times as long")


if __name__ == "__main__":
    main()
