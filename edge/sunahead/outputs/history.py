"""The history topic: forecasts that the broker missed, and those that a historian asks for again."""

import json
from codecs import BOM_UTF8
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, timezone
from itertools import islice

from pydantic import AwareDatetime, BaseModel, Field, ValidationError

from sunahead.mqtt.connection import Connection
from sunahead.mqtt.link import Message, Receipt
from sunahead.outputs.backlog import Backlog
from sunahead.outputs.sent import SentForecasts

SCHEMA = 1
BATCH = 20  # messages a tick, which leaves a slow link room for the live forecast
# While nobody takes the history, one message a forecast tests for a historian. After an hour of that,
# the site probably has none, and the test is made less often.
EAGER_TRIES, LATER_EVERY = 60, 15
MAX_REQUESTS, MAX_REQUEST_BYTES = 8, 1024
LATEST = datetime.max.replace(tzinfo=timezone.utc)
HOW_TO_ASK = 'Send JSON such as {"from": "2026-06-21T10:00:00Z", "until": "2026-06-21T11:00:00Z"}.'


class Request(BaseModel):
    first: AwareDatetime = Field(alias="from")
    until: AwareDatetime | None = None
    id: str | int | None = None


@dataclass
class _Answer:
    """A request that is being served."""

    id: str | int | None
    messages: Iterator[bytes]
    under_way: list[Receipt] = field(default_factory=list)
    count: int = 0  # that the broker has taken


class History:
    """Call every method on the forecasting thread. `sent` gets the disk space that `backlog` leaves."""

    def __init__(self, connection: Connection, topic: str, backlog: Backlog, sent: SentForecasts) -> None:
        self._connection, self._topic, self._backlog, self._sent = connection, topic, backlog, sent
        self._live: dict[Receipt, bytes] = {}
        self._missed: dict[Receipt, tuple[int, bytes]] = {}
        self._too_large: set[int] = set()  # for this connection's broker; they must not block the rest
        self._failed_tries = self._pause_forecasts = 0
        self._requests: deque[Request] = deque()  # the network thread appends
        self._answer: _Answer | None = None
        connection.subscribe(f"{topic}/request", self._requested, optional=True)

    def follow(self, receipt: Receipt, forecast: bytes) -> None:
        """Take note of a live forecast, which becomes history if the broker does not take it."""
        self._live[receipt] = forecast
        self._pause_forecasts = max(self._pause_forecasts - 1, 0)
        self.collect_receipts()

    def start_afresh(self) -> None:
        """Forget what an earlier connection ran into."""
        self._failed_tries = self._pause_forecasts = 0
        self._too_large.clear()

    def send_next(self) -> None:
        if self._requests and not self._answer:
            request = self._requests.popleft()
            last_s = (request.until or LATEST).timestamp()
            self._answer = _Answer(request.id, self._sent.between(request.first.timestamp(), last_s))
            self.start_afresh()  # someone is listening now
        if not (self._missed or self._pause_forecasts):
            self._send_missed()
        if self._answer and not self._missed:
            self._serve(self._answer)

    def collect_receipts(self) -> None:
        for receipt in [receipt for receipt in self._live if receipt.done()]:
            forecast = self._live.pop(receipt)
            if receipt.result():
                self._sent.add(forecast, self._backlog.spare_bytes)
            else:
                self._backlog.add(forecast)
        for receipt in [receipt for receipt in self._missed if receipt.done()]:
            number, forecast = self._missed.pop(receipt)
            if receipt.result():
                self._failed_tries = 0
                self._backlog.remove(number)
                self._sent.add(forecast, self._backlog.spare_bytes)
            elif not self._pause_forecasts:
                self._failed_tries += 1
                self._pause_forecasts = 1 if self._failed_tries < EAGER_TRIES else LATER_EVERY

    def close(self) -> None:
        self.collect_receipts()
        self._sent.save(self._backlog.spare_bytes)

    def _send_missed(self) -> None:
        for number, forecast in self._backlog.oldest(
            1 if self._failed_tries else BATCH, self._too_large
        ).items():
            if len(forecast) > self._connection.room_bytes(self._topic):
                self._too_large.add(number)
            else:
                self._missed[self._publish(forecast)] = number, forecast

    def _serve(self, answer: _Answer) -> None:
        if not all(receipt.done() for receipt in answer.under_way):
            return
        taken = sum(receipt.result() for receipt in answer.under_way)
        answer.count, error = answer.count + taken, None
        if taken < len(answer.under_way):
            error = f"The broker did not take them all. Subscribe to {self._topic}, and ask again."
        elif under_way := [self._publish(forecast) for forecast in islice(answer.messages, BATCH)]:
            answer.under_way = under_way
            return
        self._reply(answer.id, answer.count, error)
        self._answer = None

    def _requested(self, message: Message) -> None:
        if message.retain or not message.payload:  # a retained request would return at every connection
            return
        try:
            request = Request.model_validate_json(message.payload[:MAX_REQUEST_BYTES].removeprefix(BOM_UTF8))
        except ValidationError:
            self._reply(None, 0, f"The request cannot be read. {HOW_TO_ASK}")
            return
        if request.until and request.until < request.first:
            self._reply(request.id, 0, "`until` lies before `from`.")
        elif len(self._requests) >= MAX_REQUESTS:
            self._reply(request.id, 0, f"{MAX_REQUESTS} requests are waiting. Ask again later.")
        else:
            self._requests.append(request)

    def _publish(self, forecast: bytes) -> Receipt:
        return self._connection.publish(self._topic, forecast, needs_subscriber=True)

    def _reply(self, request_id: str | int | None, count: int, error: str | None) -> None:
        reply = {"schema": SCHEMA, "id": request_id, "count": count, "error": error}
        self._connection.publish(f"{self._topic}/reply", json.dumps(reply, separators=(",", ":")))
