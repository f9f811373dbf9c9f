"""Showing how far long work has come."""

import time
from collections.abc import Iterable, Iterator
from operator import length_hint
from typing import TypeVar

import rich.console
import rich.progress

Item = TypeVar("Item")
LINE_EVERY_S = 30


def track(items: Iterable[Item], title: str, total: int = 0) -> Iterator[Item]:
    """Yield `items` with a bar on a terminal. A log file gets a line now and then instead."""
    console, total = rich.console.Console(stderr=True), total or length_hint(items)
    if console.is_terminal:
        yield from rich.progress.track(items, title, total or None, console=console, transient=True)
        return
    due_s = time.monotonic() + LINE_EVERY_S
    for done, item in enumerate(items):
        if time.monotonic() > due_s:
            console.out(f"{title}: {done} of {total}" if total else f"{title}: {done}")
            due_s = time.monotonic() + LINE_EVERY_S
        yield item
