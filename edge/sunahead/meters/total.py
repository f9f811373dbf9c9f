"""Adding up a plant's inverters and meters: its power, how much of it can produce, and what holds it back."""

import math
from collections.abc import Collection, Sequence
from statistics import median

from sunahead.config.site import Site
from sunahead.faults import Fault
from sunahead.meters.channel import Channel, Sample
from sunahead.meters.scaling import least_ac_kw
from sunahead.observations import Reading, to_datetime
from sunahead.solar.plant import Plant

# Power over the modules' nameplate.
IDLE = 0.001  # at or below this a device gives nothing, whatever its state says
BRIGHT = 0.1  # while its neighbours give this, no shadow explains a device that is idle
DAYLIGHT = 0.2  # while a clear sky would give this, a device that is off or silent has not just gone to sleep
# How far below its limit a device may run and still be held by it, as a share of its full power.
AT_LIMIT = 0.02
AT_LIMIT_IF_THROTTLED = 0.1  # some report throttling whenever a limit is set, so that alone proves nothing
MADE_UP_S = 300  # after this long, nothing shows that a silent device still produces
MAX_NAMES = 5


class Total:
    """The sum of several meters, each given as its modules' nameplate in kW and its channels."""

    def __init__(self, site: Site, meters: Sequence[tuple[float, Sequence[Channel]]]) -> None:
        self.problem: Fault | None = None  # what the latest `read` found wrong
        self._plant, self._meters = Plant(site), meters
        self._ac_per_dc = least_ac_kw(site) / self._plant.rating
        self._ac_is_known = bool(site.plant and site.plant.ac_limit_kw)
        self._ratings_kw: dict[Channel, float] = {}
        # When each channel last produced, and what all that produced gave then.
        self._last_seen: dict[Channel, tuple[float, dict[Channel, float]]] = {}

    def read(self, now_s: float, plant_limit_kw: float | None = None) -> Reading | None:
        """Return the present sum, or None if nothing answers. `plant_limit_kw` explains a standby."""
        results = {channel: channel.latest(now_s) for _, channels in self._meters for channel in channels}
        samples = {channel: result for channel, result in results.items() if isinstance(result, Sample)}
        faults = {channel: result for channel, result in results.items() if isinstance(result, Fault)}
        if not samples or None in results.values():
            self.problem = None if samples else next(iter(faults.values()), None)
            return None
        dc_kw = self._sizes_kw(samples)
        producing = {c: sample.value for c, sample in samples.items() if sample.value > IDLE * dc_kw[c]}
        made_up = self._make_up(now_s, samples, producing, dc_kw)
        shut_off = plant_limit_kw is not None and plant_limit_kw <= AT_LIMIT * self._plant.limit
        held = {
            channel
            for channel, sample in samples.items()
            if (channel in producing or sample.state != "fault")
            and (self._is_held(sample, dc_kw[channel]) or (shut_off and channel not in producing))
        }
        idle = [channel for channel in results if channel not in {*producing, *made_up, *held}]
        down = self._down(now_s, idle, samples, [value / dc_kw[c] for c, value in producing.items()])
        self.problem = _describe(len(results), faults, made_up, {c: samples[c] for c in down if c in samples})

        up = {channel: samples.get(channel) for channel in results if channel not in down}
        # Inverters that are all idle without a fault do not tell a dark sky from a lost grid.
        is_known = down or any(samples[channel].state for channel in {*producing, *held})
        return Reading(
            to_datetime(now_s),
            sum(sample.value for sample in samples.values()) + sum(made_up.values()),
            curtailed=bool(held),
            availability=sum(dc_kw[channel] for channel in up) / sum(dc_kw.values()) if is_known else None,
            limit=self._limit_kw(up, dc_kw),
            reference=self._reference_kw(samples, producing.keys() - held, dc_kw) if held else None,
        )

    def _sizes_kw(self, samples: dict[Channel, Sample]) -> dict[Channel, float]:
        """Share each meter's modules among its devices by rating. An unknown rating is the typical one."""
        self._ratings_kw |= {
            channel: sample.rating_kw for channel, sample in samples.items() if sample.rating_kw
        }
        sizes_kw: dict[Channel, float] = {}
        for dc_kw, channels in self._meters:
            typical_kw = median([self._ratings_kw[c] for c in channels if c in self._ratings_kw] or [1])
            ratings_kw = {channel: self._ratings_kw.get(channel, typical_kw) for channel in channels}
            per_rating = dc_kw / sum(ratings_kw.values())
            sizes_kw |= {channel: per_rating * rating_kw for channel, rating_kw in ratings_kw.items()}
        return sizes_kw

    def _make_up(
        self,
        now_s: float,
        samples: dict[Channel, Sample],
        producing: dict[Channel, float],
        dc_kw: dict[Channel, float],
    ) -> dict[Channel, float]:
        """Return the power of each device that has just gone silent: its last, changed as the others' has."""
        silent = {
            channel: seen
            for channel, seen in self._last_seen.items()
            if channel not in samples and 0 <= now_s - seen[0] <= MADE_UP_S
        }
        self._last_seen = silent | dict.fromkeys(producing, (now_s, producing))
        # When most of a plant goes silent at once, it may well have lost its power too.
        if math.fsum(dc_kw[channel] for channel in silent) > math.fsum(
            dc_kw[channel] for channel in producing
        ):
            return {}
        powers = {}
        for channel, (_, then) in silent.items():
            if peers := then.keys() & producing.keys():
                change = sum(producing[peer] for peer in peers) / sum(then[peer] for peer in peers)
                most_kw = self._ratings_kw.get(channel, dc_kw[channel])
                powers[channel] = min(then[channel] * change, max(then[channel], most_kw))
        return powers

    def _is_held(self, sample: Sample, dc_kw: float) -> bool:
        load = sample.value / (sample.max_kw or self._ac_per_dc * dc_kw)
        if sample.max_kw and load >= 1 - AT_LIMIT:
            return False  # clipping, which many inverters also call throttling
        if sample.limit_fraction is None or (sample.throttled and not sample.max_kw):
            return sample.throttled
        margin = AT_LIMIT_IF_THROTTLED if sample.throttled else AT_LIMIT
        return sample.limit_fraction < 1 and load >= sample.limit_fraction - margin

    def _down(
        self, now_s: float, idle: list[Channel], samples: dict[Channel, Sample], yields: list[float]
    ) -> list[Channel]:
        """Return those of the idle or silent channels that would give nothing in sunshine either."""
        if not idle or median(yields or [0]) >= BRIGHT:
            return idle
        is_day = self._plant.clear_sky(now_s) >= DAYLIGHT * self._plant.rating
        states = ("fault", "stopped", "silent") if is_day else ("fault",)
        return [
            channel
            for channel in idle
            if (samples[channel].state if channel in samples else "silent") in states
        ]

    def _limit_kw(self, up: dict[Channel, Sample | None], dc_kw: dict[Channel, float]) -> float | None:
        """Return the sum of the devices' own limits, if there are any and they can be put in kW."""
        answering = {channel: sample for channel, sample in up.items() if sample}
        fractions = {c: 1 if s.limit_fraction is None else s.limit_fraction for c, s in answering.items()}
        if min(fractions.values(), default=1) == 1:
            return None
        if not self._ac_is_known and not all(s.max_kw or not fractions[c] for c, s in answering.items()):
            return None
        limit_kw = sum(fractions[c] * (s.max_kw or self._ac_per_dc * dc_kw[c]) for c, s in answering.items())
        return limit_kw * sum(dc_kw[channel] for channel in up) / sum(dc_kw[channel] for channel in answering)

    def _reference_kw(
        self, samples: dict[Channel, Sample], free: Collection[Channel], dc_kw: dict[Channel, float]
    ) -> float | None:
        """Return what the plant could give, going by the devices of known size that have no limit."""
        alone = {channels[0] for _, channels in self._meters if len(channels) == 1}
        # One that stays under a limit is in the shade, and would not speak for the others.
        usable = [
            channel
            for channel in free
            if samples[channel].limit_fraction in (None, 1)
            and (channel in alone or channel in self._ratings_kw)
        ]
        if not usable:
            return None
        return sum(samples[c].value for c in usable) / sum(dc_kw[c] for c in usable) * sum(dc_kw.values())


def _describe(
    count: int, faults: dict[Channel, Fault], made_up: Collection[Channel], down: dict[Channel, Sample]
) -> Fault | None:
    in_fault = [channel for channel, sample in down.items() if sample.state == "fault"]
    groups = {
        "in fault": in_fault,
        "giving nothing in daylight": [channel for channel in down if channel not in in_fault],
        "without a reading, and estimated from the others": list(made_up),
        "without a reading, and left out": [channel for channel in faults if channel not in made_up],
    }
    sentences = [
        f"{len(group)} of {count} {what}: {_names(group)}." for what, group in groups.items() if group
    ]
    causes = [fault.message for fault in faults.values()][:1]
    return Fault("unreachable", " ".join(sentences + causes)) if sentences else None


def _names(channels: list[Channel]) -> str:
    more = len(channels) - MAX_NAMES
    return ", ".join(channel.name for channel in channels[:MAX_NAMES]) + f" and {more} more" * (more > 0)
