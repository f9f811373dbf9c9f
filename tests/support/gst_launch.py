"""Stands in for gst-launch-1.0 on a Jetson: the real program, with a test source for NVIDIA's elements.

It prints what nvarguscamerasrc prints, and like older releases it exposes automatically when asked for a time
outside 34 to 358,733 microseconds. The picture's red is the root of the exposure time; green is the mode.
"""

import os
import re
import sys
from pathlib import Path

MODES = [(3840, 2160, 30), (1920, 1080, 60), (4032, 3040, 8)]  # width, height, frames a second
AUTOMATIC_RED = 99

arguments, line = sys.argv[1:], " ".join(sys.argv[1:])
with Path(os.environ["GST_LAUNCH_LOG"]).open("a") as log:
    print(line, file=log)
if "sensor-id=0" not in line:
    sys.exit("Error generated. gstnvarguscamerasrc.cpp, execute:751 No cameras available")
print("GST_ARGUS: Available Sensor modes :")
for width, height, rate in MODES:
    print(
        f"GST_ARGUS: {width} x {height} FR = {rate},000000 fps Duration = {10**9 // rate} ; Analog Gain "
        "range min 1,000000, max 22,250000; Exposure Range min 13000, max 683709000;\n",
        flush=True,
    )


def number(name, default):
    return int(found[1]) if (found := re.search(rf"{name}=(\d+)", line)) else default


mode, exposure_ns = number("sensor-mode", 0), number("exposuretimerange", 0)
if number("framerate", 0) > MODES[mode][2]:
    sys.exit("Error generated. gstnvarguscamerasrc.cpp, Frame Rate specified is greater than supported")
red = min(round((exposure_ns / 250) ** 0.5), 255) if 34_000 <= exposure_ns <= 358_733_000 else AUTOMATIC_RED
if os.environ.get("GST_LAUNCH_IGNORES_EXPOSURE"):
    red = AUTOMATIC_RED

source_end = arguments.index("!")
source = [
    "videotestsrc",
    "pattern=solid-color",
    f"foreground-color={0xFF000000 | red << 16 | 50 * mode << 8}",
]
for setting in arguments[arguments.index("nvarguscamerasrc") + 1 : source_end]:
    name, value = setting.split("=")
    # A value with a space in it has to get through GStreamer's parser too.
    source += [setting] if name == "num-buffers" else [f"name={value}"] if " " in value else []
rest = [
    argument.replace("(memory:NVMM)", "").replace("nvvidconv", "videoconvert")
    for argument in arguments[source_end:]
]
os.execv(os.environ["GST_LAUNCH"], ["gst-launch-1.0", "--quiet", *source, *rest])
