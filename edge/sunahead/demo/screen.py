"""What the demo prints: one line for each forecast that arrives, within 80 columns."""

from datetime import datetime, timedelta
from statistics import fmean
from typing import Any

from rich.console import Console
from rich.text import Text

from sunahead.config.mqtt import MqttSettings
from sunahead.simulator.site import SimulatedSite
from sunahead.solar.plant import Plant

AHEAD_MIN = 5
BLOCK_MIN = 15
BAR_CELLS = 24
HEADING_EVERY = 40
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class Screen:
    def __init__(self, world: SimulatedSite) -> None:
        self._world, self._plant = world, Plant(world.site)
        self._console = Console(highlight=False, markup=False, soft_wrap=True)
        self._wide, self._narrow, self._dot = "░▓●" if self._console.encoding.startswith("utf") else "-=o"
        self.shown = 0

    def introduce(self, mqtt: MqttSettings, topic: str, *, embedded: bool, page_url: str | None) -> None:
        say, (host, port) = self._console.print, mqtt.address
        say(f"Sunahead demo: a {self._plant.rating:.0f} kW plant under broken cloud.", style="bold")
        say("The sky, the plant and the clock are simulated: this is no measure of accuracy.")
        say("The service, its model and the MQTT messages are the real ones.\n")
        say(f"Broker       {host}:{port}{' (embedded)' if embedded else ''}")
        say(f"Topic        {topic}")
        if page_url:
            say(f"Listen too   mosquitto_sub -h {host} -p {port} -t {topic}")
            say(f"Status page  {page_url}   (Ctrl-C stops the demo)")
        say(f"\nEach line is a forecast received from the broker, cut down to minute {AHEAD_MIN} of 60.")
        ranges = Text.assemble(
            (self._wide, "cyan"), " 90 % range   ", (self._narrow, "cyan"), " 50 % range   "
        )
        say(ranges + Text.assemble((self._dot, "bold yellow"), " what the simulated plant then gave"))
        say("The set point is the most kW to export now and still keep the grid's ramp limit.")

    def show(self, forecast: dict[str, Any]) -> None:
        if self.shown % HEADING_EVERY == 0:
            self._head(forecast["ramps"][0])
        self.shown += 1
        issued_at = _time(forecast["issued_at"])
        clock = self._clock(issued_at)
        if forecast["mode"] == "night":
            self._console.print(f"{clock}  night", style="dim")
            return
        self._show_block(forecast)
        now = "-" if forecast["present"] is None else f"{forecast['present']:.0f}"
        came = self._world.reading(issued_at + timedelta(minutes=AHEAD_MIN)).value
        horizon = next(horizon for horizon in forecast["horizons"] if horizon["minutes"] == AHEAD_MIN)
        by_level = dict(zip(forecast["quantile_levels"], horizon["quantiles"], strict=True))
        low, _, median, _, high = quantiles = [by_level[level] for level in LEVELS]
        drop = forecast["ramps"][0]["down_probability"]
        line = Text.assemble(
            f"{clock} {now:>5}  {low:5.0f}",
            (f"{median:5.0f}", "bold"),
            f"{high:5.0f}  ",
            self._bar(quantiles, came),
            (f"{came:5.0f}", "yellow"),
            (f"{forecast['set_point']['power']:6.0f}", "green"),
            (f"{100 * drop:10.0f} %", "bold red" if drop >= self._world.site.alerts.probability else ""),
        )
        notes = [forecast["mode"]] * (forecast["mode"] != "camera+meter") + forecast["flags"]
        notes += [f"{100 * forecast['availability']:.0f} % available"] * (forecast["availability"] < 1)
        self._console.print(line + Text(f"  {', '.join(notes)}" if notes else "", "dim"))

    def miss(self, issued_at: datetime) -> None:
        self._console.print(f"{self._clock(issued_at)}  nothing arrived; waiting for the broker", style="dim")

    def conclude(self, *, suggest_live: bool) -> None:
        say = self._console.print
        say(f"\n{self.shown} forecast{'s' * (self.shown != 1)} arrived over MQTT, on a simulated sky. Next:")
        if suggest_live:
            say("  sunahead demo --live     keep it running, with sky pictures in your browser")
        say("  sunahead replay --help   forecast from your own recorded frames and power")
        say("  sunahead init            set up a real site")

    def _show_block(self, forecast: dict[str, Any]) -> None:
        """Give a line to the settlement block that begins with this forecast, if one does."""
        for block in forecast["blocks"]:
            if (block["minutes"], block["start"]) == (BLOCK_MIN, forecast["issued_at"]):
                by_level = dict(zip(forecast["quantile_levels"], block["quantiles"], strict=True))
                minutes = (_time(block["start"]) + timedelta(minutes=m + 1) for m in range(BLOCK_MIN))
                came = fmean(self._world.reading(time).value for time in minutes)
                self._console.print(
                    f"{'block':13}{by_level[0.05]:5.0f}{by_level[0.5]:5.0f}{by_level[0.95]:5.0f}  "
                    f"{'mean until ' + self._clock(_time(block['end'])):{BAR_CELLS + 2}}{came:5.0f}",
                    style="dim",
                )

    def _clock(self, time: datetime) -> str:
        return f"{time.astimezone(self._world.site.site.zone):%H:%M}"

    def _head(self, ramp: dict[str, Any]) -> None:
        limit, drop = f"{self._plant.limit:.0f} kW", f"{ramp['threshold']:.0f} kW drop"
        rows = [
            ("", "kW", f"kW in {AHEAD_MIN} min", "", "kW", "set", "chance of"),
            ("time", "now", "5 % 50 % 95 %", f"0{limit:>{BAR_CELLS + 1}}", "came", "point", drop),
        ]
        self._console.print()
        for time, now, quantiles, bar, came, set_point, chance in rows:
            line = (
                f"{time:6}{now:>5}  {quantiles:>15}  {bar:{BAR_CELLS + 2}}{came:>5}{set_point:>6}{chance:>12}"
            )
            self._console.print(line, style="bold")

    def _bar(self, quantiles: list[float], came: float) -> Text:
        def cell(power: float) -> int:
            return min(int(power / self._plant.limit * BAR_CELLS), BAR_CELLS - 1)

        low, lower, _, upper, high = map(cell, quantiles)
        cells = [(" ", "")] * BAR_CELLS
        cells[low : high + 1] = [(self._wide, "cyan")] * (high + 1 - low)
        cells[lower : upper + 1] = [(self._narrow, "cyan")] * (upper + 1 - lower)
        cells[cell(came)] = (self._dot, "bold yellow")
        return Text.assemble(("|", "dim"), *cells, ("|", "dim"))


def _time(text: str) -> datetime:
    return datetime.fromisoformat(text.replace("Z", "+00:00"))
