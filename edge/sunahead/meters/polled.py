"""Reading Modbus devices in rounds: every host at once, each on a thread of its own."""

import logging
import threading
import time
from abc import ABC, abstractmethod

from sunahead.config.meter import MeterSettings
from sunahead.errors import SunaheadError
from sunahead.faults import Fault
from sunahead.meters.channel import FIRST_SAMPLE_S, FRESH_S, Sample
from sunahead.meters.modbus import Link, NoConnection, Silent

ROUND_SHARE = 0.8  # of the interval, that may be spent on work that can wait
RETRY_S = 15  # a silent device is asked this often even where that delays the others
CLOSING_S = 1.0  # a thread that is still connecting after this is left to end by itself
log = logging.getLogger(__name__)


class Device(ABC):
    """A channel that its host's thread keeps up to date."""

    def __init__(self, link: Link, device_id: int) -> None:
        self.link, self.device_id, self.name = link, device_id, f"device {device_id} at {link.where}"
        self.is_explored = True
        self._noted: tuple[float, Sample | Fault | None] = (time.monotonic(), None)

    @abstractmethod
    def read(self) -> Sample | Fault:
        """Return a sample or why its number was rejected. Raise SunaheadError if there is no number."""

    def explore(self) -> None:  # noqa: B027 (most devices have nothing to find)
        """Find out what can wait until after the first sample, and then set `is_explored`."""

    def note(self, result: Sample | Fault) -> None:
        self._noted = (time.monotonic(), result)

    def latest(self, now_s: float) -> Sample | Fault | None:
        noted_s, result = self._noted
        if isinstance(result, Fault) or time.monotonic() - noted_s < (FRESH_S if result else FIRST_SAMPLE_S):
            return result
        return Fault("unreachable", f"{self.link.where} is too slow for so many devices. Split them up.")


class Poller:
    """Devices on one host share its connection, since many hosts accept only one."""

    def __init__(self, settings: MeterSettings) -> None:
        self._settings = settings
        self._hosts: dict[tuple[str, int], _Host] = {}

    def link(self, host: str, port: int) -> Link:
        if (host, port) not in self._hosts:
            link = Link(host, port, self._settings.timeout_s, self._settings.connect_delay_s)
            self._hosts[host, port] = _Host(link, self._settings)
        return self._hosts[host, port].link

    def add(self, device: Device) -> None:
        next(host for host in self._hosts.values() if host.link is device.link).devices.append(device)

    def start_round(self) -> None:
        for host in self._hosts.values():
            host.ask()

    def wait(self, wait_s: float) -> bool:
        """Return whether the round has ended, waiting that long at most."""
        deadline_s = time.monotonic() + wait_s
        return all(host.wait(deadline_s - time.monotonic()) for host in self._hosts.values())

    def close(self) -> None:
        for host in self._hosts.values():
            host.stop()
        deadline_s = time.monotonic() + CLOSING_S
        for host in self._hosts.values():
            if host.is_alive():
                host.join(max(deadline_s - time.monotonic(), 0))


class _Host(threading.Thread):
    """Reads its devices in turn. Those that were silent come after the round, where they delay nobody."""

    def __init__(self, link: Link, settings: MeterSettings) -> None:
        super().__init__(name=f"modbus-{link.where}", daemon=True)
        self.link, self._settings = link, settings
        self.devices: list[Device] = []
        self._silent: list[Device] = []  # the one asked longest ago first
        self._changed = threading.Condition()
        self._asked = self._answered = 0  # rounds
        self._retried_s = time.monotonic()
        self._stopping = False

    def ask(self) -> None:
        with self._changed:
            self._asked += 1
            self._changed.notify_all()
        if self.ident is None:
            self.start()

    def wait(self, wait_s: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self._answered == self._asked, max(wait_s, 0))

    def stop(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify_all()
        self.link.close()

    def run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._asked > self._answered or self._stopping)
                if self._stopping:
                    break
                asked = self._asked
            deadline_s = time.monotonic() + ROUND_SHARE * self._settings.interval_s
            earlier_silent = list(self._silent)
            self._read_round(deadline_s)
            with self._changed:
                self._answered = asked
                self._changed.notify_all()
            self._retry(earlier_silent, deadline_s)
        self.link.disconnect()

    def _read_round(self, deadline_s: float) -> None:
        answering = [device for device in self.devices if device not in self._silent]
        for number, device in enumerate(answering):
            # A device that is alone keeps nobody waiting.
            self.link.wait_s = self.link.usual_wait_s if len(self.devices) > 1 else self._settings.timeout_s
            error = self._read(device)
            host_is_silent = isinstance(error, Silent) and self.link.silent_for(self._settings.timeout_s)
            if isinstance(error, NoConnection) or host_is_silent:
                for other in answering[number + 1 :]:
                    other.note(Fault("unreachable", str(error)))
                    self._silent += [other] * host_is_silent
                return
        for device in answering:
            if not device.is_explored and isinstance(device.latest(0), Sample):
                self._read(device, explore=True)
                if time.monotonic() > deadline_s:
                    return

    def _retry(self, devices: list[Device], deadline_s: float) -> None:
        """Ask in the time that is left, and now and then even if none is. While they answer, go on."""
        may_overrun = len(self._silent) == len(self.devices) or time.monotonic() - self._retried_s > RETRY_S
        for device in devices:
            left_s = deadline_s - time.monotonic()
            if left_s < self.link.usual_wait_s and not may_overrun:
                return
            self.link.wait_s, self._retried_s = max(self.link.usual_wait_s, left_s), time.monotonic()
            self._silent.remove(device)
            may_overrun = self._read(device) is None

    def _read(self, device: Device, explore: bool = False) -> Exception | None:
        try:
            if explore:
                device.explore()
            device.note(device.read())
        except SunaheadError as error:
            device.note(Fault("unreachable", str(error)))
            self._silent += [device] * isinstance(error, Silent)
            return error
        except Exception as error:  # the thread must outlive whatever a device sends
            log.exception("Reading %s failed.", device.name)
            device.note(Fault("unreachable", f"Unexpected {error!r}. The log has the details."))
            return error
        return None
