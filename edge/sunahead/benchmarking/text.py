"""The benchmark's result, for people."""

from sunahead.benchmarking.bench import BRACKET_EXPOSURES, BRACKET_PX, Result
from sunahead.benchmarking.stopwatch import Timing

_LABEL = "{:<46}"


def as_text(result: Result) -> str:
    machine, forecast, more = result["machine"], result["forecast"], result["more_futures"]
    hardware = ", ".join(filter(None, [machine["board"], machine["cpu"], machine["system"]]))
    lines = [
        f"{hardware}; {machine['cores']} cores, {machine['memory_mb']} MB, load {machine['load_before']}",
        ", ".join(f"{name} {number}" for name, number in machine["versions"].items()),
        f"{result['model']} ({result['precision']}), {forecast['futures']} futures, "
        f"simulated JPEG frames of {result['frame_px']} px",
        "",
        _LABEL.format("milliseconds") + f"{'median':>10}{'95 %':>10}{'most':>10}{'runs':>6}",
        _row("Frame in to message out, onnxruntime", forecast["total"]),
        *(_row(f"  {name}", timing) for name, timing in forecast["stages"].items()),
        _row(f"With {more['futures']} futures", more["total"], f"{more['times_slower']} times slower"),
    ]
    for other in result["tensorrt"] + result["baselines"]:
        if "error" in other:
            lines.append(f"With {other['name']}: not timed; {other['error']}")
        elif "gpu" in other:
            lines.append(_row(f"With {other['name']}", other["total"], other["gpu"]["gpu"]))
        else:
            lines.append(
                _row(f"Baseline {other['name']}", other["total"], f"{other['times_slower']} times slower")
            )
    bracket = f"Bracket of {len(BRACKET_EXPOSURES)} x {BRACKET_PX} px, decoded, to the grid"
    lines.append(_row(bracket, result["bracket"]))
    if "help" in result:
        lines.append(_row("sunahead --help", result["help"]))
    lines += [
        "",
        f"First forecast, not counted above: {forecast['first_ms']:.0f} ms",
        f"Peak memory while forecasting: {result['peak_memory_mb']:.0f} MB",
    ]
    if "service" in result:
        lines.append(f"Peak memory of the service, in the demo: {result['service']['peak_memory_mb']:.0f} MB")
    for replay in result.get("replays", ()):
        lines.append("Days replayed: {days}, in {seconds} s and {peak_memory_mb:.0f} MB".format(**replay))
    return "\n".join(lines)


def _row(label: str, timing: Timing, remark: str = "") -> str:
    numbers = "{median_ms:10.1f}{p95_ms:10.1f}{max_ms:10.1f}{runs:6}".format(**timing)
    return f"{_LABEL.format(label)}{numbers}  {remark}".rstrip()
