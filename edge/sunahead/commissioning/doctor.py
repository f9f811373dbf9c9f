"""Checking a device with the very code that the service runs."""

import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sunahead.backends import open_backend
from sunahead.cameras import open_camera
from sunahead.commissioning import verdicts, waiting
from sunahead.commissioning.broker_check import BrokerCheck
from sunahead.commissioning.verdicts import Status, Verdict
from sunahead.config.camera import FolderCamera
from sunahead.config.lens import Lens
from sunahead.config.secret import redact
from sunahead.config.site import Site
from sunahead.delivery.check import check_model
from sunahead.delivery.store import current_bundle, require_owner
from sunahead.errors import SunaheadError
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.model import Model
from sunahead.imaging.rectify import Rectifier
from sunahead.meters import open_meter
from sunahead.observations import Frame, Reading, to_datetime, to_seconds
from sunahead.service.clock import is_synchronised
from sunahead.service.state import held_alone, site_folder
from sunahead.solar.sun import DAY_S, sun_direction

MAX_FRAME_AGE_S = 300
STATE_GB, TEMPORARY_GB = 0.5, 0.1
STOP_THE_SERVICE = " The service is running and may be holding it: `sudo systemctl stop sunahead` first."


@dataclass(frozen=True)
class Check:
    name: str
    status: Status
    message: str


class Doctor:
    """Each check is the method of its name. Later ones use the frame and the reading of earlier ones."""

    CHECKS = ("clock", "disk", "broker", "camera", "exposure", "lens", "meter", "backend", "forecast")

    def __init__(self, site: Site, wait_s: float, progress: Callable[[str], None]) -> None:
        require_owner(site.device.state_dir)  # as another user, the checks would say nothing of the service
        self._site, self._wait_s, self._progress = site, wait_s, progress
        self._service_runs = _service_runs(site)
        self._frame: Frame | None = None
        self._reading: Reading | None = None
        self._broker: BrokerCheck | None = None
        self._stack = ExitStack()

    def run(self, names: Collection[str]) -> Iterator[Check]:
        """Yield each check as it ends, with those that the named ones rest on."""
        wanted = set(names) | ({"camera"} if {"exposure", "lens"} & set(names) else set())
        if "meter" in wanted and any(
            each.mqtt and not each.mqtt.connection for each in self._site.meter.inputs
        ):
            wanted.add("broker")
        with self._stack:
            for name in (name for name in self.CHECKS if name in wanted):
                try:
                    status, message = getattr(self, name)()
                except (SunaheadError, OSError) as error:
                    held = self._service_runs and name in ("camera", "meter")
                    status, message = "fail", f"{error}{STOP_THE_SERVICE * held}"
                yield Check(name, status, redact(message))

    def clock(self) -> Verdict:
        now, synchronised = waiting.now(), is_synchronised()
        local = now.astimezone(self._site.site.zone)
        text = f"It is {local:%Y-%m-%d %H:%M %Z}. {verdicts.describe_sun(self._site, to_seconds(now))}"
        if synchronised:
            return "ok", f"Synchronised. {text}"
        if synchronised is None or not self._site.device.check_clock:
            return "warn", f"Not known to be synchronised. {text} Compare that with your phone."
        return "fail", (
            f"Not synchronised. {text} Give the device a time server that it can reach "
            "(install.sh --ntp HOST), and look at `timedatectl timesync-status`."
        )

    def disk(self) -> Verdict:
        site = self._site
        places = [
            (site.device.state_dir, STATE_GB, "device.state_dir"),
            (Path(tempfile.gettempdir()), TEMPORARY_GB, "TMPDIR"),
        ]
        if archive := site.archive:
            places.append(
                (archive.path or site_folder(site) / "archive", archive.min_free_gb, "archive.path")
            )
        found = [verdicts.judge_disk(*place) for place in places]
        return _together(found) if any(status == "fail" for status, _ in found) else found[0]

    def broker(self) -> Verdict:
        settings = self._site.mqtt
        if settings.broker is None and not self._service_runs:
            from sunahead.mqtt.broker import EmbeddedBroker

            self._stack.callback(EmbeddedBroker(settings).close)  # the meter may publish to it
        self._broker = BrokerCheck(self._site, self._service_runs)
        self._stack.enter_context(self._broker.connection)
        return self._broker.judge()

    def camera(self) -> Verdict:
        if (camera := open_camera(self._site)) is None:
            return (
                "warn",
                "The site file names none, so forecasts will not see clouds. Add one under `camera`.",
            )
        with closing(camera):
            frame = self._frame = waiting.first_from(camera, "frame", self._wait_s)
        age_s = to_seconds(waiting.now()) - to_seconds(frame.time) + self._site.camera.clock_ahead_s
        if isinstance(self._site.camera.source, FolderCamera) and age_s > MAX_FRAME_AGE_S:
            return (
                "fail",
                f"The newest frame is {age_s / 60:.0f} minutes old. Check the camera and its clock.",
            )
        height, width = frame.images[0].shape[:2]
        kind = f"A bracket of {len(frame.images)}" if len(frame.images) > 1 else "A picture"
        return "ok", f"{kind} arrived, and is used at {width} x {height} pixels."

    def exposure(self) -> Verdict:
        return verdicts.judge_exposure(self._site, self._frame) if self._frame else ("skip", "No frame.")

    def lens(self) -> Verdict:
        if self._frame is None:
            return "skip", "No frame."
        camera, visible = self._site.camera, Rectifier(self._site)(self._frame).visible
        if camera.lens is None:
            return "ok", "None in the site file. The service finds it in its first minutes of sunshine."
        if abs(camera.clock_ahead_s) > 120 and not isinstance(camera.source, FolderCamera):
            return "warn", (
                f"camera.clock_ahead_s is {camera.clock_ahead_s:g}, but this device stamps the frames. "
                "Remove it, unless the meter's clock is that far off."
            )
        return "ok", f"Calibrated; {visible.mean() / (np.pi / 4):.0%} of the sky's disc is in use."

    def meter(self) -> Verdict:
        if (meter := open_meter(self._site)) is None:
            return "warn", "The site file names none, so forecasts will be wide. Add one under `meter`."
        with closing(meter):
            self._reading = waiting.first_from(meter, "reading", self._wait_s)
            faults = [fault.message for fault in meter.faults.take()]  # of inverters that gave nothing
        status, message = verdicts.judge_reading(self._site, self._reading, to_seconds(waiting.now()))
        return "warn" if faults and status == "ok" else status, " ".join([message, *faults])

    def backend(self) -> Verdict:
        findings = check_model(self._site, self._progress)
        status, message = _together([("ok" if finding.ok else "fail", finding.text) for finding in findings])
        remedy = " Try `sunahead engine build --rebuild`, or `sunahead bundle rollback` after an update."
        return status, message + remedy * (status == "fail")

    def forecast(self) -> Verdict:
        """At night the frame is dated at the coming noon, since the model would otherwise not run."""
        site, bundle, at_s = self._site, current_bundle(self._site), to_seconds(waiting.now())
        if site.camera.lens is None:  # frames would be kept from the model until north is found
            site = site.model_copy(update={"camera": site.camera.model_copy(update={"lens": Lens()})})
        if at_noon := verdicts.sun_elevation_deg(site, at_s) < verdicts.DAYLIGHT_DEG:
            hours_s = at_s + np.arange(0, DAY_S, 3600)
            at_s = float(hours_s[sun_direction(site.site, hours_s)[:, 2].argmax()])
        with closing(open_backend(bundle, site)) as backend:
            forecaster = Forecaster(site, Model(bundle, backend))
            if self._frame:
                forecaster.add_frame(replace(self._frame, time=to_datetime(at_s + site.camera.clock_ahead_s)))
            if self._reading and not at_noon:
                forecaster.add_reading(self._reading)
            began_s = time.perf_counter()
            forecast = forecaster.forecast(to_datetime(at_s))
            took_ms = 1000 * (time.perf_counter() - began_s)
        if forecaster.model_error:
            return (
                "fail",
                f"{forecaster.model_error} Try `sunahead bundle rollback`, or install Sunahead again.",
            )
        message = forecast.to_json().encode()
        if self._broker and self._broker.echoes and not self._broker.comes_back(message):
            return "fail", (
                f"The broker does not pass on a forecast of {len(message)} bytes. "
                "Raise its limit on the size of a packet, or shorten forecast.horizons_min."
            )
        return "ok", (
            f"{forecast.model} on {backend.name} forecast{' for a pretended noon' * at_noon} "
            f"in the mode {forecast.mode}, in {took_ms:.0f} ms."
        )


def _together(found: list[Verdict]) -> Verdict:
    """Return the failures as one verdict, or everything if there are none."""
    failures = [message for status, message in found if status == "fail"]
    return ("fail", " ".join(failures)) if failures else ("ok", " ".join(message for _, message in found))


def _service_runs(site: Site) -> bool:
    try:
        if site_folder(site).is_dir():
            with held_alone(site_folder(site)):
                pass
    except SunaheadError:
        return True
    except OSError:  # the disk check will name it
        pass
    return False
