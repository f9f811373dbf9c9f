"""Of series that run side by side, picking the plant's output or the parts that add up to it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files import names
from sunahead.files.daylight import NIGHT, sun_height
from sunahead.files.energy import only_rises
from sunahead.files.joining import agree
from sunahead.files.series import WARNING
from sunahead.files.tracks import Track
from sunahead.observations import to_datetime

TOTAL_TOLERANCE = 0.06  # between a total and the sum of its parts: cables and a transformer lose some
MAX_SUM = 1.35  # of the rating, which cloud edges may reach; a higher sum is of more than this plant
ASLEEP = 0.05  # of its peak; an inverter that falls silent below this has stopped for the night
MAX_NIGHT = 0.02  # of its peak; a series with more at night is no inverter's


def choose(tracks: list[Track], site: Site, wanted: str | None, notes: list[str]) -> list[Track]:
    """Return the series to add up, most often one. Unlike series are never averaged."""

    def standing(track: Track) -> tuple[int, int]:  # a file may be named consumption.csv
        return track.rank, 0 if wanted else names.rank(f"{track.source} power", False) * (
            site.plant is not None
        )

    top = max(map(standing, tracks))
    best = [track for track in tracks if standing(track) == top]
    if len(best) > 1 and not (site.plant and wanted):
        labels = {names.words(track.label) for track in best}
        best = [track for track in best if not names.is_within(track.label, labels)]
        if site.plant and names.are_parts([track.label for track in best]):
            best = _parts_or_total(best, notes)
        elif len(best := _without_loads(best, site)) > 1:
            is_parts = site.plant and names.are_parts([track.label for track in best])
            best = best if is_parts else [_the_whole(best, site)]
    if left := [track.title for track in tracks if track not in best]:
        notes.append(f"read {names.listed([t.title for t in best], 3)}; left out {names.listed(left, 6)}.")
    return best


def doubts(groups: list[list[Track]], found: list[Track], site: Site) -> Iterator[str]:
    """Yield what the names say against the series that were chosen, in `groups`, of those `found`."""
    used = [track for group in groups for track in group]
    unread = [*dict.fromkeys(title for track in used for title in track.unread)]
    for track in used:
        if track.rank == names.OTHER + 1 or (not site.plant and names.names_other_sunlight(track.meaning)):
            wanted = "AC power" if site.plant else "global horizontal irradiance"
            yield f"{track.title} is not named like {wanted}. Choose or confirm it with --power-column."
            return
    read = {track.title for track in used}
    others = [*unread, *(track.title for track in found if track.title not in read)]
    if others and any(names.is_second_best(track.rank) for track in used):
        yield (
            f"{used[0].title} may not be all that the plant gives, and the file also has "
            f"{names.listed(others, 6)}. Choose with --power-column."
        )
    titles = {names.inverter_number(title): title for title in (*others, *sorted(read))}
    for group in groups:
        numbers = {names.inverter_number(track.title) for track in group}
        missing = [title for number, title in titles.items() if number and number not in numbers]
        if missing and None not in numbers:
            day = to_datetime(group[0].times_s[0]).astimezone(site.site.zone).date()
            yield (
                f"From {day} the readings are those of {names.listed([t.title for t in group], 3)}, without "
                f"{names.listed(missing, 3)}. Name the series to add up with --series NAME,NAME."
            )
            return


def ask_which(tracks: list[Track], site: Site, cause: str = "") -> SunaheadError:
    are_columns = len({track.paths for track in tracks}) == 1 and len({t.column for t in tracks}) == len(
        tracks
    )
    return SunaheadError(
        f"cannot tell which series holds the {'power' if site.plant else 'irradiance'}{cause}: "
        f"{names.listed([track.title for track in tracks])}. "
        f"Pick one with {'--power-column or ' * are_columns}--series NAME"
        + (", or add them up with --series NAME,NAME or --series all." if site.plant else ".")
    )


def add_up(parts: list[Track], site: Site, is_asked: bool, notes: list[str]) -> Track:
    """Return the sum of powers in kW. While a part that was producing is missing, so is the sum."""
    if len(parts) == 1:
        return parts[0]
    times_s, is_aligned = _common_times_s(parts)
    total, beside, unseen = np.zeros(times_s.size), dict[str, np.ndarray](), []
    is_day = sun_height(site.site, times_s) > 0.3
    for part in parts:
        peak = np.quantile(part.values, 0.98)
        if not is_asked and _runs_at_night(part, site):
            raise ask_which(parts, site, f", as {part.title} has power at night")
        after = np.searchsorted(part.times_s, times_s, "right")
        row, following = np.maximum(after - 1, 0), np.minimum(after, part.values.size - 1)
        hold_s = 0 if is_aligned else 1.5 * np.quantile(np.append(np.diff(part.times_s), 0), 0.9)
        is_known = (after > 0) & (times_s - part.times_s[row] <= hold_s)
        is_asleep = np.maximum(part.values[row], part.values[following]) <= ASLEEP * peak
        total += np.where(is_known, part.values[row], np.where(is_asleep, 0, np.nan))
        unseen += [part.title] * bool((~is_known & is_asleep & is_day).any())
        for name, values in part.beside.items():
            beside[name] = np.fmax(beside.get(name, np.nan), np.where(is_known, values[row], np.nan))
    whole = replace(parts[0], times_s=times_s, values=total, beside=beside).known()
    if not whole.values.size:
        raise ask_which(parts, site, ", as they have no time in common")
    if not is_asked and site.plant and np.quantile(whole.values, 0.98) > MAX_SUM * site.plant.total_dc_kw:
        raise ask_which(parts, site, f", as their sum is too much for {site.plant.total_dc_kw:g} kW")
    notes.append(
        f"added up {len(parts)} series: {names.listed([p.title for p in parts], 6)}. --series overrides."
    )
    if lost := np.isnan(total).sum():
        notes.append(f"times left out because one of the series has no reading: {lost}.")
    if unseen:
        notes.append(
            f"{WARNING}Counted as zero where silent by day: {names.listed(unseen, 6)}. Unless they were off, "
            "the sum is too low there. Export the missing days, or pick a total with --series."
        )
    return whole


def _common_times_s(parts: list[Track]) -> tuple[np.ndarray, bool]:
    """Return the times of the sum, and whether the parts share them or were polled in turn."""
    times_s = np.unique(np.concatenate([part.times_s for part in parts]))
    step_s = np.nan_to_num(np.max([part.step_s for part in parts]), nan=60)
    if times_s.size == 1 or np.quantile(np.diff(times_s), 0.2) > 0.9 * step_s:
        return times_s, True
    rounds = (times_s - times_s[0]) // step_s  # the sum is known at the end of each round of polls
    return times_s[np.append(np.diff(rounds) > 0, True)], False


def _without_loads(tracks: list[Track], site: Site) -> list[Track]:
    """Leave out a house beside what is called solar, and what runs at night beside what only runs by day."""
    solar = [track for track in tracks if names.names_solar(track.label)]
    tracks = [track for track in tracks if not (solar and names.names_household(track.label))]
    by_day = [track for track in tracks if not _runs_at_night(track, site)]
    if solar and not any(track in by_day for track in solar):  # the stamps are in another zone
        return tracks
    return by_day if site.plant and any(track.values.any() for track in by_day) else tracks


def _runs_at_night(track: Track, site: Site) -> bool:
    night = np.abs(track.values[sun_height(site.site, track.times_s) < NIGHT])
    is_counter = not track.form and np.ptp(track.values) > 0 and only_rises(track.values)
    if not 0 < night.size < track.values.size or is_counter:
        return False
    return bool(np.median(night) > MAX_NIGHT * np.quantile(np.abs(track.values), 0.98))


def _parts_or_total(parts: list[Track], notes: list[str]) -> list[Track]:
    """Return only the logger's or the grid meter's rows, if they stand among those of its inverters."""
    largest = max(parts, key=lambda track: np.abs(track.base_values).mean())
    others = [track for track in parts if track is not largest]
    if len(others) < 2 or not _adds_up(largest, others):
        return parts
    stems = {names.stem(track.label) for track in others}
    if len(stems) > 1:
        notes.append(
            f"{WARNING}{largest.title} is as large as the other series together. If it is their total, "
            "pick it with --series."
        )
        return parts
    return parts if names.stem(largest.label) in stems and largest.name != "0" else [largest]


def _adds_up(whole: Track, parts: list[Track]) -> bool:
    added = sum(np.interp(whole.times_s, part.times_s, part.base_values) for part in parts)
    return bool(np.abs(added - whole.base_values).sum() <= TOTAL_TOLERANCE * np.abs(whole.base_values).sum())


def _the_whole(tracks: list[Track], site: Site) -> Track:
    """Return the series that the others are parts or coarser copies of."""
    finest = min(tracks, key=lambda track: (np.nan_to_num(track.step_s, nan=np.inf), -track.values.size))
    others = [track for track in tracks if track is not finest]
    if all(track.paths != finest.paths and _is_copy(track, finest) for track in others):
        return finest
    totals = [track for track in tracks if names.names_total(track.label)]
    whole = max(totals if len(totals) == 1 else tracks, key=lambda track: np.abs(track.base_values).mean())
    parts = [track for track in tracks if track is not whole]
    if len(parts) == 1:
        is_named = totals == [whole] and names.names_inverter(parts[0].label)
    else:
        is_named = whole in totals or names.are_parts([part.label for part in parts])
    if site.plant and is_named and _adds_up(whole, parts):
        return whole
    raise ask_which(tracks, site)


def _is_copy(track: Track, finest: Track) -> bool:
    if not track.step_s >= 2 * finest.step_s or track.is_energy:
        return agree(track, finest)
    rows = (track.times_s >= finest.times_s[0]) & (track.times_s <= finest.times_s[-1])
    fine = np.interp(track.times_s[rows], finest.times_s, finest.base_values).sum()
    return bool(abs(track.base_values[rows].sum() - fine) <= 2 * TOTAL_TOLERANCE * abs(fine))
