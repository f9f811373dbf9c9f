"""The site's meter as a whole: its powers added up, with the signals that are read beside them."""

import math
from contextlib import ExitStack
from datetime import datetime

from sunahead.config.meter import MeterInput, PartMeter
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.faults import Faults
from sunahead.meters.channel import FRESH_S, Channel
from sunahead.meters.feed import Feed
from sunahead.meters.polled import Device, Poller
from sunahead.meters.registers import PlainRegisters
from sunahead.meters.scaling import converter, least_ac_kw, measures_irradiance
from sunahead.meters.signal import Signal
from sunahead.meters.sunspec import SunSpecDevice
from sunahead.meters.sunspec_models import IRRADIANCE, LIGHT_ON_PLANT, POWER
from sunahead.meters.total import Total
from sunahead.observations import Reading, to_seconds
from sunahead.pacing import Pace
from sunahead.solar.plant import Plant


class CombinedMeter:
    def __init__(self, site: Site, wait_s: float) -> None:
        self.faults = Faults()
        self._site, self._wait_s, self._rating = site, wait_s, Plant(site).rating
        self._pace, self._poller = Pace(site.meter.interval_s), Poller(site.meter)
        self._feeds: list[Feed] = []
        self._in_round, self._power_s = False, math.inf  # when the power was last read
        self._stack = ExitStack()
        with self._stack:
            self._stack.callback(self._poller.close)
            parts = site.meter.more_meters
            sizes_kw = [self._rating - sum(part.dc_kw for part in parts), *(part.dc_kw for part in parts)]
            meters = [
                (kw, self._open(meter, kw)) for kw, meter in zip(sizes_kw, [site.meter, *parts], strict=True)
            ]
            self._total = Total(site, meters)
            # A lone topic or file keeps its own stamps. A sum is taken once in each interval.
            self._lone = self._feeds.pop() if self._feeds and not parts else None
            self._signals = [
                self._open_signal(name, settings) for name, settings in site.meter.signals.items()
            ]
            self._stack = self._stack.pop_all()

    def poll(self, now: datetime) -> list[Reading]:
        now_s, round_ended = to_seconds(now), self._advance(now)
        news = {feed: feed.take(now) for feed in self._feeds}
        for signal in self._signals:
            signal.update(now_s, news, round_ended)
        readings = []
        if self._lone:
            readings = self._lone.stream.poll(now)
        elif round_ended and (total := self._total.read(now_s, self._joined(Reading(now, 0)).limit)):
            readings = [total]
        self._report(round_ended)
        self._power_s = now_s if readings else min(self._power_s, now_s)
        if round_ended and now_s - self._power_s > FRESH_S:  # the light is still worth knowing
            light = self._joined(Reading(now, math.nan))
            return [] if light.irradiance is None and light.reference is None else [light]
        return [self._joined(reading) for reading in readings]

    def close(self) -> None:
        self._stack.close()

    def _advance(self, now: datetime) -> bool:
        """Return whether a round has ended. One that overruns its interval ends with what has been read."""
        overran = False
        if is_due := self._pace.due(now):
            overran, self._in_round = self._in_round, True
            self._poller.start_round()
        if self._in_round and self._poller.wait(self._wait_s if is_due else 0):
            self._in_round = False
            return True
        return overran

    def _joined(self, reading: Reading) -> Reading:
        for signal in self._signals:
            reading = signal.add_to(reading)
        return reading

    def _report(self, round_ended: bool) -> None:
        """Faults keeps one message of a kind, so all that is wrong at once goes into one."""
        faults = self._lone.stream.faults.take() if self._lone else [self._total.problem] * round_ended
        # A bad signal skips no reading, so it never counts as rejected.
        beside = [message for signal in self._signals if (message := signal.problem)]
        if beside and round_ended and not any(faults):
            self.faults.add("unreachable", " ".join(beside))
        for fault in filter(None, faults):
            self.faults.add(fault.kind, " ".join([fault.message, *beside]), fault.count)

    def _open_signal(self, name: str, settings: MeterInput) -> Signal:
        dc_kw = settings.dc_kw if isinstance(settings, PartMeter) else self._rating
        channels = self._open(settings, dc_kw)
        return Signal(
            name, settings, channels[0], Total(self._site, [(dc_kw, channels)]), self._rating / dc_kw
        )

    def _open(self, settings: MeterInput, dc_kw: float) -> list[Channel]:
        site, link = self._site, self._poller.link
        devices: list[Device]
        if sunspec := settings.sunspec:
            convert, irradiance = converter(site, settings), measures_irradiance(site, settings)
            if irradiance and len(sunspec.addresses) > 1:
                raise SunaheadError(
                    "Irradiance is read from one SunSpec device. Name one host and device id."
                )
            layouts = (LIGHT_ON_PLANT if site.plant else IRRADIANCE) if irradiance else POWER
            devices = [
                SunSpecDevice(link(host, port), device_id, sunspec, convert, layouts)
                for host, port, device_id in sunspec.addresses
            ]
        elif modbus := settings.modbus:
            full_kw = least_ac_kw(site) * dc_kw / self._rating
            devices = [
                PlainRegisters(link(modbus.host, modbus.port), modbus, converter(site, settings), full_kw)
            ]
        else:
            self._feeds.append(feed := Feed(site, settings))
            self._stack.callback(feed.stream.close)
            return [feed]
        for device in devices:
            self._poller.add(device)
        return list(devices)
