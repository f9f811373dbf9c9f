"""The lens and the hour of the camera's clock, found and kept right as sightings of the sun come in."""

from collections.abc import Callable

import numpy as np

from sunahead.calibration import evidence
from sunahead.calibration.clock_hours import (
    HOUR_S,
    is_suspect,
    offset_by_lens,
    offset_by_track,
    rival_offsets_s,
)
from sunahead.calibration.lens_fit import fit_lens
from sunahead.calibration.lens_prior import LensPrior, prior_after_knock, prior_from_rim
from sunahead.calibration.rough_lens import LensFit
from sunahead.calibration.sightings import STILL_SHARE, Sightings, are_white
from sunahead.calibration.state import MAX_SIGHTINGS, CameraState, LensEstimate, thinned
from sunahead.calibration.sun_spot import Spot
from sunahead.config.camera import FolderCamera
from sunahead.config.lens import Lens
from sunahead.config.site import Site
from sunahead.solar.sun import DAY_S, sun_direction

REFIT_SHARE = 0.3  # the sightings grow by this much between fits, so that fits grow rare
WORTH_CHANGING_DEG = 0.5  # each change of lens costs the model its work on the earlier frames
HOUR_ERROR_S = 600.0  # the sun shows the clock no better
CLOCK_HOLDS_S = 30 * DAY_S
STILL_FOR_S = (1200, 12 * HOUR_S)


class LensTracker:
    """Keeps `state`. The site file's lens and clock hold for as long as the sun agrees with them."""

    def __init__(self, site: Site, state: CameraState) -> None:
        self._site, self.state = site, state
        self.is_due = False
        self.has_strays = self.is_doubted = False

    @property
    def lens(self) -> Lens | None:
        return self.state.estimate.lens if self.state.estimate else self._site.camera.lens

    @property
    def ahead_s(self) -> float:
        return self._site.camera.clock_ahead_s if self.state.ahead_s is None else self.state.ahead_s

    @property
    def is_device_stamped(self) -> bool:
        source = self._site.camera.source
        return source is not None and not isinstance(source, FolderCamera)

    def start_from(self, lens: Lens) -> None:
        prior = self.state.prior = prior_from_rim(lens)
        self.state.estimate = LensEstimate(
            lens=lens,
            north_error_deg=lens.uncertainty_deg or 0,
            centre_error=prior.centre_spread,
            radius_error=prior.radius_spread,
            is_provisional=True,
            mirror_in_doubt=True,
        )

    def sightings(self) -> Sightings:
        rows = np.array(self.state.sightings).reshape(-1, 7)
        rows = rows[are_white(rows[:, 3])]
        return Sightings(self.state.size or (1, 1), rows[:, 0], rows[:, 1:3], rows[:, 4:])

    def add(self, stamp_s: float, spot: Spot) -> None:
        state = self.state
        assert state.size is not None
        for then_s, x, y, *_ in state.sightings:  # a lamp or a reflection stays in its place
            is_near = abs(complex(x - spot.x, y - spot.y)) < STILL_SHARE * state.size[1]
            if is_near and STILL_FOR_S[0] < stamp_s - then_s < STILL_FOR_S[1]:
                return
        sun = sun_direction(self._site.site, stamp_s - self.ahead_s).round(4).tolist()
        row = (round(stamp_s), round(spot.x, 2), round(spot.y, 2), round(spot.level), *sun)
        earlier = [each for each in state.sightings if each[0] < row[0]]  # all, unless the clock was set back
        state.sightings, state.since_s = thinned([*earlier, row], MAX_SIGHTINGS), min(state.since_s, row[0])
        state.unfitted, self.is_due = state.unfitted + 1, True
        self._judge()

    def set_clock(self, ahead_s: float | None, error_s: float, since_s: float) -> None:
        """Adopt an offset, which holds for the sightings from `since_s` on. None is the site file's."""
        self.state.ahead_s, self.state.ahead_error_s = ahead_s, error_s
        for number, row in enumerate(self.state.sightings):
            if row[0] >= since_s:
                east, north, up = sun_direction(self._site.site, row[0] - self.ahead_s).round(4).tolist()
                self.state.sightings[number] = (*row[:4], east, north, up)

    def refit(self, rim_prior: Callable[[], LensPrior]) -> None:
        """Act on the new sightings. Most calls fit nothing. `rim_prior` reads the pictures' rim."""
        state, seen, self.is_due = self.state, self.sightings(), False
        if len(seen) < evidence.MIN_AGREEING or self._returns_to_site_file(seen[-3:]):
            return
        current = seen[seen.stamps_s >= state.since_s]
        has_grown = state.unfitted >= max(2, REFIT_SHARE * len(current))
        if self.lens is None:
            state.prior = rim_prior()
            is_found = self._adopts(current[-evidence.RECENT :], state.prior)
            if not is_found and has_grown:
                self._refine(seen, state.prior)
        elif evidence.have_lasted(strays := self._strays(current, self.lens)):
            self._explain(strays, seen, rim_prior)
        elif (
            state.estimate
            and state.prior
            and has_grown
            and (state.estimate.is_provisional or not len(strays))
        ):
            self._refine(seen, state.prior if state.prior.is_proven else rim_prior())
        self._judge()

    def _judge(self) -> None:
        seen = self.sightings()
        if self.lens is None or not len(seen := seen[seen.stamps_s >= self.state.since_s]):
            self.has_strays = self.is_doubted = False
            return
        strays = self._strays(seen, self.lens)
        self.has_strays, self.is_doubted = len(strays) > 0, evidence.cast_doubt(strays, self.lens)
        if len(seen) >= 3 and seen[-3:].misses_deg(self.lens).max() < evidence.ROUGH_DEG:
            self.state.confirmed_s = float(seen.stamps_s[-1])

    def _strays(self, seen: Sightings, lens: Lens) -> Sightings:
        beyond_deg = evidence.MOVED_DEG if self.state.estimate else evidence.tolerated_deg(seen, lens)
        return evidence.trailing_strays(seen, lens, beyond_deg)

    def _returns_to_site_file(self, latest: Sightings) -> bool:
        """Drop what was learned if the camera or its clock has been put back, or had never moved."""
        camera, state, lens = self._site.camera, self.state, self.lens
        is_hours_out = abs(self.ahead_s - camera.clock_ahead_s) >= HOUR_S / 2
        if camera.lens is None or lens is None or not (state.estimate or is_hours_out):
            return False
        as_given = latest.at_clock(self._site.site, camera.clock_ahead_s).misses_deg(camera.lens)
        # With the sun overhead, both lenses fit however the camera is turned.
        is_wrong = latest.misses_deg(lens).min() > evidence.MOVED_DEG
        is_same = (
            not is_hours_out
            and evidence.lenses_apart_deg(lens, camera.lens, latest.size) < evidence.MOVED_DEG
        )
        if as_given.max() > evidence.MOVED_DEG - 1 or not (is_wrong or is_same):
            return False
        state.estimate, state.prior, state.since_s = None, None, float(latest.stamps_s[0])
        if is_hours_out:
            self.set_clock(None, 0, state.since_s)
        self._judge()
        return True

    def _explain(self, strays: Sightings, seen: Sightings, rim_prior: Callable[[], LensPrior]) -> None:
        """The sun keeps away from its place: try the likelier causes first."""
        state, lens, location = self.state, self.lens, self._site.site
        assert lens is not None
        is_provisional = state.estimate is not None and state.estimate.is_provisional
        if (
            not is_provisional
            and (ahead_s := offset_by_lens(strays, lens, location, self._rivals(seen))) is not None
        ):
            self._set_hour(ahead_s, strays.stamps_s[0])
            return
        if state.prior and is_provisional and self._refine(seen, state.prior, share=0.75):
            return
        knocked = state.prior if state.prior and is_provisional else prior_after_knock(lens)
        if not self._adopts(strays, knocked, share=0.8) and len(strays) >= evidence.RECENT:
            self._adopts(strays, rim_prior(), share=0.9)  # another camera, or a lens that was wrong

    def _refine(self, seen: Sightings, prior: LensPrior, share: float = 0.5) -> bool:
        """Fit all sightings since the last move, at another hour of the clock if that fits better."""
        state = self.state
        state.unfitted, current = 0, seen[seen.stamps_s >= state.since_s]
        if state.estimate:  # a real lens lies between two projections, and must not hop from one to the other
            kind = prior.lens.model_copy(update={"projection": state.estimate.lens.projection})
            prior = prior.model_copy(update={"lens": kind})
        fit = fit_lens(current.suns, current.pixels, seen.size, prior)
        today = seen[seen.stamps_s > seen.stamps_s[-1] - DAY_S]
        matched_s = -np.inf if state.clock_matched_s is None else state.clock_matched_s
        # Once passing clouds have shown the clock, a lens that leans does lean. So it does where the site
        # file has a lens, with which a wrong hour would have shown at once.
        is_hour_open = self._site.camera.lens is None and seen.stamps_s[-1] > matched_s + CLOCK_HOLDS_S
        if is_hour_open and is_suspect(fit, today):
            present = fit_lens(today.suns, today.pixels, seen.size, prior)
            ahead_s = offset_by_track(today, prior, self._site.site, self._rivals(seen), present)
            if ahead_s is not None:
                today = today.at_clock(self._site.site, ahead_s)
                if self._adopts(today, prior):
                    self._set_hour(ahead_s, today.stamps_s[0])
                    return True
        if fit is None or not evidence.is_convincing(fit, current, prior, share):
            return False
        self._adopt(fit, prior)
        return True

    def _adopts(self, seen: Sightings, prior: LensPrior, share: float = 0.5) -> bool:
        """Start afresh from these sightings, if they give a lens."""
        fit = fit_lens(seen.suns, seen.pixels, seen.size, prior)
        if fit is None or not evidence.is_convincing(fit, seen, prior, share):
            return False
        state = self.state
        state.since_s, state.unfitted, state.estimate = float(seen.stamps_s[0]), 0, None
        state.mask, state.mask_due_s, state.masks_made = "", 0, 0
        self._adopt(fit, prior)
        return True

    def _adopt(self, fit: LensFit, prior: LensPrior) -> None:
        state, lens = self.state, fit.lens
        assert state.size is not None
        if (
            state.estimate
            and evidence.lenses_apart_deg(state.estimate.lens, lens, state.size) < WORTH_CHANGING_DEG
        ):
            lens = state.estimate.lens
        errors = {
            name: round(getattr(fit, name), 4) for name in ("north_error_deg", "centre_error", "radius_error")
        }
        state.prior = prior
        state.estimate = LensEstimate(
            lens=lens, is_provisional=fit.is_provisional, mirror_in_doubt=fit.mirror_in_doubt, **errors
        )

    def _set_hour(self, ahead_s: float, since_s: float) -> None:
        self.set_clock(None if ahead_s == self._site.camera.clock_ahead_s else ahead_s, HOUR_ERROR_S, since_s)

    def _rivals(self, seen: Sightings) -> list[float]:
        """A device that stamps its own frames knows no summer time. Many hours mean a wrong longitude."""
        offsets_s = rival_offsets_s(self._site.site, self.ahead_s, seen.stamps_s[-1])
        return [each for each in offsets_s if not (self.is_device_stamped and 0 < abs(each) <= 2 * HOUR_S)]
