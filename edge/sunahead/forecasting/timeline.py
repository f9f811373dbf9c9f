"""Inputs in order of their stamps, whatever order they came in."""

from bisect import bisect_left, bisect_right
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Timeline(Generic[Item]):
    def __init__(self) -> None:
        self._times_s: list[float] = []
        self._items: list[Item] = []

    def add(self, time_s: float, item: Item) -> None:
        """Insert an item. One with the same stamp is replaced, so feeding an input twice does no harm."""
        place = bisect_left(self._times_s, time_s)
        end = place + (self._times_s[place : place + 1] == [time_s])
        self._times_s[place:end], self._items[place:end] = [time_s], [item]

    def between(self, after_s: float, until_s: float) -> list[Item]:
        """Return the items stamped later than `after_s` and no later than `until_s`, oldest first."""
        return self._items[bisect_right(self._times_s, after_s) : bisect_right(self._times_s, until_s)]

    def drop_until(self, time_s: float) -> None:
        end = bisect_right(self._times_s, time_s)
        del self._times_s[:end], self._items[:end]

    def __copy__(self) -> "Timeline[Item]":
        twin = Timeline[Item]()
        twin._times_s, twin._items = self._times_s.copy(), self._items.copy()
        return twin
