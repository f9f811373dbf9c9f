"""What is expected of a lens before the sun has been seen. It is what lets minutes of sun give north."""

from pydantic import Field

from sunahead.calibration.disc import Disc
from sunahead.config.lens import Lens
from sunahead.config.section import Section


class LensPrior(Section):
    """A lens whose north is open, and the standard deviations of its other values."""

    lens: Lens
    centre_spread: float = Field(gt=0, le=1)  # as a share of the horizon's radius
    radius_spread: float = Field(gt=0, le=1)  # likewise
    is_proven: bool = False  # the sun has already shown its projection and mirroring


def prior_from_disc(disc: Disc | None, size: tuple[int, int]) -> LensPrior:
    """Return the prior for pictures of (width, height) that show this rim, or none."""
    if disc is None:
        return LensPrior(
            lens=Lens(horizon_radius=0.5 * max(size) / size[1]), centre_spread=0.15, radius_spread=0.5
        )
    lens = Lens(
        centre=((disc.x + 0.5) / size[0], (disc.y + 0.5) / size[1]),
        horizon_radius=disc.radius / size[1],
        aspect=round(disc.aspect, 3),
    )
    return prior_from_rim(lens)


def prior_from_rim(lens: Lens) -> LensPrior:
    """A skyline moves the rim's centre a little, and fisheyes see from about 160 to 200 degrees."""
    return LensPrior(lens=lens, centre_spread=0.025, radius_spread=0.12)


def prior_after_knock(lens: Lens) -> LensPrior:
    """A knock turns and tilts a camera, and leaves its optics nearly as they were."""
    return LensPrior(lens=lens, centre_spread=0.015, radius_spread=0.015, is_proven=True)
