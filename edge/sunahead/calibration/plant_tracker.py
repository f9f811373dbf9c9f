"""Finding a plant's orientation and AC limit from its readings as they come, and doubting the site file's."""

import numpy as np
import pandas as pd

from sunahead.calibration.orientation import (
    ORIENTATION,
    contradicts,
    faces_the_pole,
    free_fit,
    misfit,
    planes_apart_deg,
)
from sunahead.calibration.plant_fit import (
    MAX_ROUGHNESS,
    SKY_COLUMNS,
    TYPICAL_ERROR,
    fits_geometry,
    plateau_kw,
    roughness,
    smooth_minutes,
    usual_orientation,
)
from sunahead.calibration.state import MAX_SAMPLES, ArrayEstimate, PlantState, digest, thinned
from sunahead.config.plant import PlantSettings
from sunahead.config.site import Site
from sunahead.solar.plant import STANDARD_W_M2, Plant
from sunahead.solar.sun import DAY_S

SAMPLE_EVERY_S = 900
REFIT_SHARE = 0.4  # the samples grow by this much between fits, so that fits grow rare
WORTH_CHANGING_DEG = 3.0  # each change of orientation restarts the curve that is learned on top of it
# The most that a plant gives: its clear-sky power with the light off cloud edges, a sky full of bright cloud
# as a share of the clear-sky irradiance on the level, and a margin as a share of the rating.
EDGE_GAIN, BRIGHT_CLOUD_SHARE, MARGIN = 1.35, 0.5, 0.05
SUNLIT_SHARE = 0.75  # of the clear-sky power
EXCESS_READINGS, EXCESS_SPAN_S, EXCESS_FLAGGED_S = 3, 600, 7 * DAY_S
PLATEAU_DAYS, PLATEAU_TOLERANCE = 2, 0.02  # one flat day may be a curtailment that nobody reported
MIN_DAY_S = 4 * 3600
# A rating is far too high if the plant has never given the first share of its clear-sky peak, even on a
# cloudless day, or never the second on any of so many days.
FEEBLE_SHARE, ABSURD_SHARE, ABSURD_DAYS = 0.35, 0.01, 2


class PlantTracker:
    """`plant` is the site file's, with what that leaves out filled in. Times are the ends of minutes."""

    def __init__(self, site: Site, state: PlantState | None = None) -> None:
        assert site.plant is not None
        self._site, self._given = site, site.plant
        settings = digest(site.site.latitude, site.site.longitude, site.plant.model_dump(exclude_unset=True))
        self.state = state if state and state.settings == settings else PlantState(settings=settings)
        self._open = ORIENTATION - site.plant.model_fields_set if fits_geometry(site.plant) else frozenset()
        self._level = Plant(site.model_copy(update={"plant": None}))
        self.plant, self._curve = self._given, self._curve_of(site.plant)
        self._apply()

    @property
    def seeks_orientation(self) -> bool:
        return bool(self._open) and not (self.state.estimate and self.state.estimate.errors)

    @property
    def is_overrated(self) -> bool:
        state = self.state
        is_absurd = state.days >= ABSURD_DAYS and state.best_share < ABSURD_SHARE
        return is_absurd or (state.saw_smooth_day and state.best_share < FEEBLE_SHARE)

    def is_underrated(self, at_s: float) -> bool:
        return self.state.excess_s is not None and 0 <= at_s - self.state.excess_s < EXCESS_FLAGGED_S

    def watch(self, times_s: np.ndarray, kw: np.ndarray) -> None:
        """Look among the latest known minutes for more power than the plant, as described, could give."""
        state, least = self.state, kw[-EXCESS_READINGS:].min() if len(kw) >= EXCESS_READINGS else 0
        if least > max(state.peak_kw, 0) * (1 + PLATEAU_TOLERANCE) and state.plateaus_kw:
            state.peak_kw = float(least)
            self._apply()
        if least <= MARGIN * self._curve.rating or kw[-1] <= EDGE_GAIN * self._curve.clear_sky(times_s[-1]):
            return
        is_excess = self._exceeds(self._curve, times_s, kw)
        run = slice(np.flatnonzero(~is_excess).max(initial=-1) + 1, None)
        is_impossible = is_excess[run].size >= EXCESS_READINGS
        if not np.ptp(kw[run] if is_impossible else kw[-EXCESS_READINGS:]):  # one value is a stuck meter
            return
        turned = None if self.is_underrated(times_s[-1]) else self._other_orientation()
        if turned and self._explains(turned, times_s, kw, is_impossible):
            state.estimate, state.is_misoriented = turned, "azimuth_deg" not in self._open
        elif is_impossible and np.ptp(times_s[run]) >= EXCESS_SPAN_S:
            if not (self.seeks_orientation and self._could_face(kw[run])):
                state.excess_s = float(times_s[-1])
            if state.is_misoriented and state.estimate and state.estimate.errors is None:
                state.estimate, state.is_misoriented = None, False  # turning the array did not help
        self._apply()

    def review(self, times_s: np.ndarray, kw: np.ndarray, is_whole_day: bool) -> None:
        """Take a day's minutes in which the whole plant ran freely, and fit anew if they add enough."""
        state, rating_kw = self.state, self._given.total_dc_kw
        state.samples = [row for row in state.samples if row[0] <= times_s[-1]]  # the clock may be set back
        smooth = smooth_minutes(times_s, kw, self._site.site, rating_kw)
        new = smooth[smooth.index > (state.samples[-1][0] + SAMPLE_EVERY_S if state.samples else -np.inf)]
        new = new.iloc[np.unique(new.index // SAMPLE_EVERY_S, return_index=True)[1]]
        rows = np.column_stack([new.index, new[SKY_COLUMNS].to_numpy().round(1), new.kw.round(4)]).tolist()
        state.samples = thinned(state.samples + list(map(tuple, rows)), MAX_SAMPLES)
        state.unfitted += len(rows)
        if is_whole_day:
            self._review_level(times_s, kw, smooth.kw.to_numpy())
        if fits_geometry(self._given) and state.unfitted > REFIT_SHARE * (
            len(state.samples) - state.unfitted
        ):
            self._fit()
        if is_whole_day and state.days and state.estimate is None and self._open:
            tilt_deg, azimuth_deg = usual_orientation(self._site.site.latitude)
            state.estimate = ArrayEstimate(tilt_deg=tilt_deg, azimuth_deg=azimuth_deg)
        self._apply()

    def _review_level(self, times_s: np.ndarray, kw: np.ndarray, smooth_kw: np.ndarray) -> None:
        state, clear_kw = self.state, self._curve.clear_sky(times_s)
        is_high = (clear_kw > 0.3 * clear_kw.max(initial=0)) & (kw > 0)
        if not is_high.any() or np.ptp(times_s[is_high]) < MIN_DAY_S or not np.ptp(kw) * np.ptp(clear_kw):
            return
        peak_kw = float(np.quantile(kw[is_high], 0.99))
        state.days, state.peak_kw = state.days + 1, max(state.peak_kw, peak_kw)
        state.best_share = max(state.best_share, peak_kw / float(clear_kw.max()))
        is_smooth = roughness(times_s, kw)[is_high] < MAX_ROUGHNESS * peak_kw
        state.saw_smooth_day |= bool(is_smooth.mean() > 0.8 and np.corrcoef(kw, clear_kw)[0, 1] > 0.9)
        if level_kw := plateau_kw(smooth_kw, kw):
            state.plateaus_kw = sorted([*state.plateaus_kw, level_kw])[-PLATEAU_DAYS:]

    def _fit(self) -> None:
        state, rows = self.state, np.array(self.state.samples)
        samples, state.unfitted = pd.DataFrame(rows[:, 1:], rows[:, 0], [*SKY_COLUMNS, "kw"]), 0
        given = self._given.model_copy(update={"ac_limit_kw": self._limit_kw()})
        if not self._open and not state.is_misoriented and misfit(given, samples) < TYPICAL_ERROR:
            return
        if (fit := free_fit(samples, self._site.site, given)) is None:
            return
        found = ArrayEstimate(
            tilt_deg=round(fit.plant.tilt_deg, 1),
            azimuth_deg=round(fit.plant.azimuth_deg, 1),
            yield_factor=round(fit.plant.performance_ratio / given.performance_ratio, 3),
            errors=(round(fit.errors[0], 1), round(fit.errors[1], 1), round(fit.errors[2], 3)),
        )
        state.is_misoriented = contradicts(fit, self._oriented(found, self._open), samples)
        if not self._open and not state.is_misoriented:
            state.estimate = None
        elif state.estimate and planes_apart_deg(state.estimate, found) < WORTH_CHANGING_DEG:
            state.estimate.errors = found.errors
        else:
            state.estimate = found

    def _other_orientation(self) -> ArrayEstimate | None:
        """Return what an excess points to: the usual orientation, or an azimuth counted from south."""
        if self.state.estimate or not fits_geometry(self._given):
            return None
        tilt_deg, azimuth_deg = usual_orientation(self._site.site.latitude)
        return ArrayEstimate(
            tilt_deg=tilt_deg if "tilt_deg" in self._open else self._given.tilt_deg,
            azimuth_deg=azimuth_deg if "azimuth_deg" in self._open else (self._given.azimuth_deg + 180) % 360,
        )

    def _explains(
        self, turned: ArrayEstimate, times_s: np.ndarray, kw: np.ndarray, is_impossible: bool
    ) -> bool:
        """Few arrays face the pole, so mere sunshine turns one from it, and nothing turns one to it."""
        plant, latitude = self._oriented(turned, ORIENTATION), self._site.site.latitude
        if faces_the_pole(plant, latitude) or not (is_impossible or faces_the_pole(self._given, latitude)):
            return False
        curve, latest = self._curve_of(plant), times_s >= times_s[-1] - EXCESS_SPAN_S
        least_kw = np.maximum(
            EDGE_GAIN * self._curve.clear_sky(times_s[latest]) + MARGIN * curve.rating,
            np.maximum(SUNLIT_SHARE * curve.clear_sky(times_s[latest]), BRIGHT_CLOUD_SHARE * curve.rating),
        )
        is_sunlit = latest.sum() >= EXCESS_READINGS and (kw[latest] > least_kw).all()
        return bool((is_impossible or is_sunlit) and not self._exceeds(curve, times_s, kw).any())

    def _exceeds(self, curve: Plant, times_s: np.ndarray, kw: np.ndarray) -> np.ndarray:
        """An AC limit that is too low must not pass for a rating that is, so the curve has none."""
        level = self._level.clear_sky(times_s) / STANDARD_W_M2
        most_kw = EDGE_GAIN * curve.clear_sky(times_s) + (BRIGHT_CLOUD_SHARE * level + MARGIN) * curve.rating
        return (kw > most_kw) & (level > 0)

    def _could_face(self, kw: np.ndarray) -> bool:
        """Return whether some orientation would explain these readings."""
        return bool(kw.max() < EDGE_GAIN * self._given.total_dc_kw)

    def _limit_kw(self) -> float | None:
        plateaus_kw, rating_kw = self.state.plateaus_kw, self._given.total_dc_kw
        holds = (
            len(plateaus_kw) == PLATEAU_DAYS and plateaus_kw[0] > (1 - PLATEAU_TOLERANCE) * self.state.peak_kw
        )
        is_likely = holds and FEEBLE_SHARE * rating_kw < plateaus_kw[-1] < 1.2 * rating_kw
        return self._given.ac_limit_kw or (plateaus_kw[-1] if is_likely else None)

    def _oriented(self, estimate: ArrayEstimate, names: frozenset[str]) -> PlantSettings:
        changes = {name: getattr(estimate, name) for name in names}
        if "performance_ratio" not in self._given.model_fields_set:
            changes["performance_ratio"] = min(self._given.performance_ratio * estimate.yield_factor, 1.5)
        return self._given.model_copy(update=changes)

    def _curve_of(self, plant: PlantSettings) -> Plant:
        return Plant(self._site.model_copy(update={"plant": plant.model_copy(update={"ac_limit_kw": None})}))

    def _apply(self) -> None:
        state, plant = self.state, self._given
        if state.estimate:
            plant = self._oriented(state.estimate, ORIENTATION if state.is_misoriented else self._open)
        if self._limit_kw() != plant.ac_limit_kw:
            plant = plant.model_copy(update={"ac_limit_kw": self._limit_kw()})
        if plant != self.plant:
            self.plant, self._curve = plant, self._curve_of(plant)
