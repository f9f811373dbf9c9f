import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunahead.config.lens import Lens
from sunahead.imaging.lens import PROJECTIONS, to_directions, to_pixels
from sunahead.solar.sun import direction_of

NORTH, EAST, UP = direction_of(90, 0), direction_of(90, 90), direction_of(0, 0)


@pytest.mark.parametrize(
    ("lens", "direction", "pixel"),
    [
        (Lens(), UP, (100, 50)),
        (Lens(), NORTH, (100, 0)),
        (Lens(), EAST, (50, 50)),
        (Lens(mirrored=True), EAST, (150, 50)),
        (Lens(north_deg=90), NORTH, (150, 50)),
        (Lens(centre=(0.25, 0.4)), UP, (50, 40)),
        (Lens(projection="orthographic"), direction_of(30, 0), (100, 25)),
        (Lens(projection="equisolid"), direction_of(60, 0), (100, 50 - 50 / np.sqrt(2))),
        (Lens(projection="stereographic"), direction_of(60, 0), (100, 50 - 50 / np.sqrt(3))),
        (Lens(tilt_deg=10, tilt_azimuth_deg=70), direction_of(10, 70), (100, 50)),
    ],
)
def test_known_directions(lens, direction, pixel):
    assert to_pixels(lens, direction, 200, 100) + 0.5 == pytest.approx(pixel, abs=1e-4)


@given(
    st.builds(
        Lens,
        projection=st.sampled_from(sorted(PROJECTIONS)),
        north_deg=st.floats(0, 360),
        mirrored=st.booleans(),
        tilt_deg=st.floats(0, 10),
        tilt_azimuth_deg=st.floats(0, 360),
    ),
    st.floats(0, 78),
    st.floats(0, 360),
)
def test_pixels_lead_back_to_their_direction(lens, zenith_deg, azimuth_deg):
    direction = direction_of(zenith_deg, azimuth_deg)
    assert to_directions(lens, to_pixels(lens, direction, 640, 480), 640, 480) == pytest.approx(
        direction, abs=1e-6
    )
