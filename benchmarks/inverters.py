"""Run the real service, in real time, on 200 SunSpec inverters behind 20 Modbus servers on loopback.

    python benchmarks/inverters.py [--minutes 5]

Every answer takes 100 ms. Each inverter has a rating and a limit, so a reading takes two requests.
Ten are in FAULT, three never answer, and three more go silent halfway. The servers run in a second process
and note when each inverter is read. Rounds count once every inverter's chain of models has been walked.
The exit status is 1 if a round or a forecast is late, or a sum wrong.
"""

import argparse
import asyncio
import json
import logging
import multiprocessing
import socket
import sys
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import closing
from multiprocessing.connection import Connection as Pipe
from pathlib import Path

import pandas as pd
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from sunahead.config.site import Site
from sunahead.demo.devices import EveryMinute
from sunahead.mqtt.connection import Connection
from sunahead.service.clock import SystemClock
from sunahead.service.loop import Service
from sunahead.simulator.site import SimulatedSite, demo_site

HOSTS, UNITS, ANSWER_S, INTERVAL_S = 20, range(1, 11), 0.1, 5
RATING_KW, POWER_KW = 50, 30
IN_FAULT = {(host, 4) for host in range(10)}  # host and unit
ALWAYS_SILENT, LATER_SILENT = {(0, 1), (0, 7), (15, 10)}, {(3, 2), (16, 5), (16, 6)}
POWER_AT = 40070  # model 103, after the marker and the common model
LIMIT_AT = 40150  # model 123
LATE_S = 10  # after the whole minute


def registers(in_fault: bool) -> list[int]:
    def model(number: int, size: int, points: dict[int, int]) -> list[int]:
        return [number, size - 2, *(points.get(offset, 0) for offset in range(2, size))]

    inverter = model(103, 52, {14: 0 if in_fault else POWER_KW * 1000, 38: 7 if in_fault else 4})
    rating, controls = model(120, 28, {3: RATING_KW * 1000}), model(123, 26, {5: 100})
    return [0x5375, 0x6E53, *model(1, 68, {}), *inverter, *rating, *controls, 0xFFFF, 0]


async def serve(ports: list[int], halfway_s: float, pipe: Pipe) -> None:
    reads = []  # time, host and unit of each answer with a power
    explored_s: dict[tuple[int, int], float] = {}  # when each inverter's limit was first read

    def device(host: int, unit: int) -> SimDevice:
        async def answer(_function: int, _start: int, address: int, count: int, *_: object) -> None:
            if (host, unit) in ALWAYS_SILENT or ((host, unit) in LATER_SILENT and time.time() > halfway_s):
                await asyncio.Event().wait()
            await asyncio.sleep(ANSWER_S)
            if address == POWER_AT and count > 2:
                reads.append((time.time(), host, unit))
            if address == LIMIT_AT and count > 2:
                explored_s.setdefault((host, unit), time.time())

        values = registers((host, unit) in IN_FAULT)
        return SimDevice(unit, SimData(40000, values=values, datatype=DataType.REGISTERS), action=answer)

    for host, port in enumerate(ports):
        server = ModbusTcpServer([device(host, unit) for unit in UNITS], address=("127.0.0.1", port))
        await server.serve_forever(background=True)
    pipe.send("ready")
    await asyncio.to_thread(pipe.recv)
    pipe.send((reads, max(explored_s.values())))


def run_servers(ports: list[int], halfway_s: float, pipe: Pipe) -> None:
    logging.disable()
    asyncio.run(serve(ports, halfway_s, pipe))


def free_ports(count: int) -> list[int]:
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [listener.getsockname()[1] for listener in sockets]
    for listener in sockets:
        listener.close()
    return ports


def make_site(folder: Path, broker_port: int, ports: list[int]) -> Site:
    first, *more = [{"host": "127.0.0.1", "port": port, "device_ids": list(UNITS)} for port in ports]
    noon_longitude = (180 - time.time() % 86400 / 240 + 180) % 360 - 180
    sections = {
        "site": {"name": "bench", "latitude": 0, "longitude": noon_longitude},
        "plant": {"dc_kw": 1.2 * RATING_KW * HOSTS * len(UNITS)},
        "meter": {"sunspec": first | {"more_hosts": more}, "interval_s": INTERVAL_S},
        "mqtt": {"embedded": {"port": broker_port}},
        "device": {"state_dir": folder, "check_clock": False},
        "page": {"enabled": False},
    }
    return Site.model_validate(demo_site().model_dump(exclude_unset=True) | sections)


def run_service(site: Site, end_s: float) -> dict[str, list[tuple[float, dict]]]:
    """Return the forecasts and statuses that a subscriber got, each with its time of arrival."""
    heard: dict[str, list[tuple[float, dict]]] = defaultdict(list)
    camera, stop = EveryMinute(SimulatedSite(site, 1, "broken").frame), threading.Event()
    with (
        closing(Service(site, SystemClock(), camera)) as service,
        Connection(site.mqtt, "bench") as subscriber,
    ):
        for leaf in ("forecast", "status"):
            subscriber.subscribe(
                site.mqtt.topic(site.site.name, leaf),
                lambda message, leaf=leaf: heard[leaf].append((time.time(), json.loads(message.payload))),  # type: ignore[misc]
            )
        threading.Timer(end_s - time.time(), stop.set).start()
        service.run(stop)
    return heard


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=int, default=5)
    minutes = max(parser.parse_args().minutes, 3)
    logging.disable()
    broker_port, *ports = free_ports(HOSTS + 1)
    start_s = time.time()
    end_s = (start_s // 60 + minutes) * 60 + 2 * LATE_S
    pipe, their_pipe = multiprocessing.Pipe()
    servers = multiprocessing.Process(target=run_servers, args=(ports, (start_s + end_s) / 2, their_pipe))
    servers.daemon = True
    servers.start()
    pipe.recv()
    with tempfile.TemporaryDirectory() as folder:
        began_cpu_s = time.process_time()
        heard = run_service(make_site(Path(folder), broker_port, ports), end_s)
    pipe.send("stop")
    reads, explored_s = pipe.recv()

    healthy = {(host, unit) for host in range(HOSTS) for unit in UNITS} - ALWAYS_SILENT - LATER_SILENT
    first_s = min(reads)[0]
    all_found_s = max(min(time_s for time_s, *which in reads if tuple(which) == each) for each in healthy)
    took_s = []
    for number in range(int(explored_s) // INTERVAL_S + 2, int(end_s) // INTERVAL_S - 1):
        times_s = {(host, unit): time_s for time_s, host, unit in reads if time_s // INTERVAL_S == number}
        took_s.append(max(times_s.get(each, float("inf")) for each in healthy) - number * INTERVAL_S)
    took_s.sort()
    # The first forecast is for the minute in which the service started.
    delays_s = [
        time_s - pd.Timestamp(sent["issued_at"]).timestamp() for time_s, sent in heard["forecast"][1:]
    ]
    forecast, status = heard["forecast"][-1][1], heard["status"][-1][1]
    producing = HOSTS * len(UNITS) - len(IN_FAULT | ALWAYS_SILENT)
    print(f"Powers were found in {all_found_s - first_s:.0f} s, limits in {explored_s - first_s:.0f}.")
    late = sum(seconds >= INTERVAL_S for seconds in took_s)
    median_s, missed = took_s[len(took_s) // 2], status["missed_cycles"]
    print(f"{len(took_s)} rounds, {late} late: median {median_s:.1f} s, longest {took_s[-1]:.1f} s.")
    print(f"{len(delays_s)} forecasts, the latest {max(delays_s):.1f} s after its minute; {missed} missed.")
    print(f"Present {forecast['present']} kW, availability {forecast['availability']}.")
    print(f"The service used {(time.process_time() - began_cpu_s) / (end_s - start_s):.0%} of a core.")
    print(*status["problems"], sep="\n")
    # Those that went silent halfway are made up for at first, and left out in a longer run.
    sums_kw = [POWER_KW * count for count in (producing - len(LATER_SILENT), producing)]
    is_right = sums_kw[0] - 1 <= (forecast["present"] or 0) <= sums_kw[1] + 1
    is_right &= abs(forecast["availability"] - producing / (HOSTS * len(UNITS))) < 0.02
    sys.exit(not is_right or late > 0 or max(delays_s) > LATE_S or missed > 0)


if __name__ == "__main__":
    main()
