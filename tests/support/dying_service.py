"""Starts the real service again and again, and kills each life one step further into an install."""

import os
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

from sunahead.delivery import check, engines, messages
from sunahead.delivery.receiver import Receiver
from support.mqtt import wait_until
from support.service import Rig

# A life ends on calling that function, or just before renaming a file to a name with that ending.
DEATHS = [
    (messages, "unpack_chunk"),  # the first chunk is arriving
    (Receiver, "_install"),  # all has arrived
    "idle",  # copied for the idle slot
    (check, "check_references"),
    (engines, "build_engine"),
    ".engine",
    ".bundle",  # checked, and about to take its slot
    "state.json",  # in its slot, but not yet named
    "state.copy.json",  # named by one copy of the state
    (Receiver, "announce"),  # running, but not yet reported
]


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def live(death, folder, broker_url, base, key):
    listen, Receiver.start = Receiver.start, lambda self: None  # no push until this life has forecast
    sections = {"forecast": {"model": base}, "updates": {"trusted_keys": [key]}}
    with Rig(Path(folder), SimpleNamespace(url=broker_url), connect=False, **sections) as rig:
        models = rig.service.models
        rig.wait_connected()
        rig.run()
        rig.tick_until(lambda: models.status()["backend"] == "tensorrt-fp32")
        assert rig.service.publisher.connection.flush(60)
        if isinstance(death, str):
            sys.addaudithook(lambda event, args: event == "os.rename" and args[1].endswith(death) and die())
        elif death:
            setattr(*death, die)
        listen(models._receiver)
        if death:
            rig.tick_until(lambda: False)
        wait_until(lambda: Path(folder, "pushed").exists())


if __name__ == "__main__":
    # The checks run in the service's own process here, so that a kill can fall inside them.
    check.run_isolated = engines.run_isolated = lambda function, *args, **_: function(*args)
    for death in [*DEATHS, None]:
        if (child := os.fork()) == 0:  # spares importing everything again
            live(death, *sys.argv[1:])
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
