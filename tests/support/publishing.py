"""A Publisher alone, fed with toy forecasts, on a clock that follows them."""

from dataclasses import replace
from datetime import timedelta

from sunahead.outputs.backlog import Backlog
from sunahead.outputs.publisher import Publisher
from support.forecasting import MORNING, minute, run, toy_forecaster
from support.mqtt import wait_until
from support.service import make_site, minutes_of

FORECAST = run(toy_forecaster(horizons_min=[1, 5]), [0])[0]
LONG_FORECAST = run(toy_forecaster(), [0])[0]


def minutes_heard(listener, leaf):
    return minutes_of(listener.json(f"sunahead/demo/{leaf}"), MORNING)


class Sender:
    """Use it in a `with` block. Keywords are site-file sections."""

    def __init__(self, folder, broker, connect=True, **sections):
        self.site, self.now_s = make_site(folder, broker.url, **sections), MORNING.timestamp()
        self.backlog = Backlog(folder / "history", round(self.site.mqtt.history_mb * 1e6))
        self.publisher = Publisher(self.site, self.backlog, lambda: self.now_s)
        if connect:
            self.wait_connected()

    def wait_connected(self):
        self.publisher.connection.wait_connected(60, through_faults=True)
        if self.site.sparkplug:
            self.publisher._node.connection.wait_connected(60, through_faults=True)

    def issue(self, *minutes, like=FORECAST, **changes):
        for time in map(minute, minutes):
            self.now_s = time.timestamp()
            valid_until = time + timedelta(minutes=3)
            self.publisher.publish_forecast(replace(like, issued_at=time, valid_until=valid_until, **changes))
            self.settle()

    def settle(self):
        """Let the broker answer all that is due now."""
        for _ in range(2):
            self.publisher.attend()
            self.publisher.connection.flush(60)

    def attend_until(self, condition):
        return wait_until(lambda: self.publisher.attend() or condition())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.publisher.close()
        self.backlog.save()
