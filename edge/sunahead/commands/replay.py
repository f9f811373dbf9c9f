"""`sunahead replay`."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from sunahead.commands._options import Images, Power, with_file_options
from sunahead.commands._overwrite import check_output
from sunahead.errors import SunaheadError
from sunahead.files.options import FrameOptions, PowerOptions

BROKER_TIMEOUT_S = 30
SECOND_CORE_FORECASTS = 4000  # fewer are done before a second process has paid for its start


@with_file_options
def command(
    *,
    site_file: Annotated[Path, typer.Option("--site", help="The site file.")],
    images: Images = None,
    power: Power = None,
    out: Annotated[
        Path,
        typer.Option(help="The JSON Lines file to write, one forecast a line. End it in .gz to compress it."),
    ],
    model: Annotated[
        Path | None,
        typer.Option(help="A bundle to use in place of the site's, or default for the shipped one."),
    ] = None,
    every: Annotated[int, typer.Option(min=1, max=1440, help="Minutes between forecasts.")] = 1,
    seed: Annotated[int, typer.Option(help="The same seed and inputs give the same forecasts.")] = 0,
    broker: Annotated[str | None, typer.Option(help="Also publish them to mqtt[s]://HOST:PORT.")] = None,
    power_options: PowerOptions,
    frame_options: FrameOptions,
) -> None:
    """Run recorded frames and readings through the same pipeline as a device.

    One forecast is issued for each whole minute from the first input to the last, from what was stamped
    up to that minute. Breaks of more than six hours without any input are left out. The command fails,
    after writing the forecasts, if none of them could use an input that was given.
    """
    if images is None and power is None:
        raise SunaheadError("There is nothing to replay. Give --images, --power or both.")

    from sunahead.bundles.bundle import DEFAULT_BUNDLE
    from sunahead.calibration.stamp_check import frame_warnings
    from sunahead.config.loading import load_site
    from sunahead.files.frames import find_frames
    from sunahead.files.power import read_power
    from sunahead.forecasting.forecaster import Forecaster
    from sunahead.forecasting.outcome import Draft
    from sunahead.forecasting.replay import BREAK_H, Replay
    from sunahead.forecasting.writer import write_forecasts
    from sunahead.progress import track

    if model == Path("default") and not model.is_file():
        model = DEFAULT_BUNDLE
    check_output(out, [site_file, power, model])
    site = load_site(site_file)
    forecaster = Forecaster(site, model, seed=seed)
    series = None if power is None else read_power(power, site, power_options)
    frames = [] if images is None else find_frames(images, site, frame_options)
    warnings = list(frame_warnings(frames, site, frame_options.frame_timezone))
    for warning in warnings:  # before the long wait
        typer.echo(f"Warning: {warning}", err=True)
    replay = Replay(forecaster, frames, series, every)
    if not len(replay):
        raise SunaheadError(f"The recording spans no multiple of {every} minutes. Lower --every.")

    modes, flags, fault = Counter[str](), Counter[str](), None

    def counted(publish: Callable[[str], None]) -> Iterator[Draft]:
        nonlocal fault
        for draft in track(replay.drafts(), "Replaying", len(replay)):
            modes[draft.mode] += 1
            flags.update(draft.flags)
            fault = fault or forecaster.model_error
            if broker:
                publish(forecaster.composer.message(draft).to_json())
            yield draft

    is_long = len(replay) >= SECOND_CORE_FORECASTS and (os.cpu_count() or 1) > 1
    with _publisher(broker, site.mqtt.topic(site.site.name, "forecast")) as publish:
        write_forecasts(counted(publish), site, out, in_second_process=is_long)

    counts = forecaster.counts
    lines = [
        f"Wrote {len(replay)} forecasts to {out}.",
        f"Frames: {counts['frames']} read, {counts['frames_skipped']} skipped. "
        f"Readings: {counts['readings']} read, {counts['readings_skipped']} skipped.",
        f"Modes: {_tally(modes)}.",
        f"Flags: {_tally(flags)}.",
    ]
    if replay.breaks:
        lines.append(f"Breaks of more than {BREAK_H} hours without input, left out: {replay.breaks}.")
    if fault:
        lines.append(f"The model failed: {fault}")
    elif frames and series and modes["camera"] and not modes["camera+meter"]:
        lines.append("No forecast had both inputs. Check that their dates and time zones agree.")
    typer.echo("\n".join(lines), err=True)

    # A recording of the night alone is no fault, unless the sun says that it is not of the night.
    by_day = len(replay) - modes["night"]
    if (
        frames
        and not modes["camera"] + modes["camera+meter"]
        and (by_day or warnings or not counts["frames"])
    ):
        raise SunaheadError(
            f"No forecast could use the frames in {images}. {_why_no_frames(counts, flags, fault)}"
        )
    if series and 0 < by_day == flags["meter_stale"]:
        raise SunaheadError(
            f"No forecast could use the readings in {power}: none is stamped in daylight, shortly before a "
            "forecast. Check --power-timezone."
        )


def _why_no_frames(counts: Counter[str], flags: Counter[str], fault: str | None) -> str:
    if not counts["frames"]:
        return "None could be read, for the reasons above."
    if fault:
        return "The model failed on them."
    if flags["camera_obstructed"]:
        return (
            "They are too dark or too blank to show a sky. If they use few of their bits, give --frame-bits."
        )
    if flags["camera_clock_wrong"]:
        return "The sun is not where their stamps put it. Check --frame-timezone and camera.clock_ahead_s."
    if flags["lens_uncalibrated"]:
        return "They show too little sun to find north. Give camera.lens in the site file, or more frames."
    if flags["camera_frozen"]:
        return "They all show the same picture."
    return "None is stamped in daylight, shortly before a forecast. Check --frame-timezone."


@contextmanager
def _publisher(url: str | None, topic: str) -> Iterator[Callable[[str], None]]:
    if url is None:
        yield lambda _: None
        return

    from concurrent.futures import wait

    from sunahead.config.mqtt import MqttSettings
    from sunahead.mqtt.connection import Connection

    def publish(line: str) -> None:
        answer = connection.publish(topic, line, retain=True)
        if not (wait([answer], BROKER_TIMEOUT_S).done and answer.result()):
            reason = connection.fault or "Check that it runs and that its access list allows the topic."
            raise SunaheadError(f"The broker did not take a forecast on {topic}. {reason}")

    with Connection(MqttSettings.from_url(url), "replay") as connection:
        yield publish


def _tally(counts: Counter[str]) -> str:
    return ", ".join(f"{name} {count}" for name, count in counts.most_common()) or "none"
