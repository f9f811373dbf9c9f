from hypothesis import given
from hypothesis import strategies as st

from sunahead.faults import Fault
from sunahead.meters.channel import Sample
from sunahead.meters.total import Total
from support.devices import NOON, site_with

SITE = site_with()
sizes_kw = st.sampled_from([None, 5, 25])
results = st.just(Fault("unreachable", "Silent.")) | st.builds(
    Sample,
    value=st.sampled_from([-0.1, 0]) | st.floats(0, 25),
    throttled=st.booleans(),
    state=st.sampled_from([None, "running", "sleeping", "stopped", "fault"]),
    limit_fraction=st.sampled_from([None, 0, 0.5, 1]),
    max_kw=sizes_kw,
    rating_kw=sizes_kw,
)


class Scripted:
    def __init__(self, name):
        self.name = name

    def latest(self, _now_s):
        return self.result


@given(st.lists(st.lists(results, min_size=4, max_size=4), min_size=1, max_size=6))
def test_whatever_the_devices_say_the_sum_is_bounded_and_a_loss_is_named(rounds):
    channels = [Scripted(name=f"inverter {number}") for number in range(4)]
    total = Total(SITE, [(100, channels)])
    for number, round_ in enumerate(rounds):
        for channel, result in zip(channels, round_, strict=True):
            channel.result = result
        reading = total.read(NOON.timestamp() + 100 * number)
        values = [result.value for result in round_ if isinstance(result, Sample)]
        assert (reading is None) == (not values)
        if reading:
            assert sum(values) <= reading.value <= sum(values) + 100 * (4 - len(values))
            assert reading.availability is None or 0 <= reading.availability <= 1
            assert reading.availability != 0 or reading.value < 0.2
            assert bool(total.problem) == (len(values) < 4 or reading.availability not in (None, 1))
