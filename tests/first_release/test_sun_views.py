import numpy as np
import pytest

from sunahead.imaging.grid import Sky
from sunahead.sampling.first_release.sun_views import (
    INPUT_SHAPES,
    LEADS_MIN,
    SECTORS,
    ring_coordinates,
    ring_directions,
    view_inputs,
)
from sunahead.sampling.plane import to_plane
from sunahead.solar.sun import direction_of
from support.drifting_sky import SUN, VISIBLE, drifting_skies, history_of, random_clouds

BLUE = 1


def front(velocity, arrival_min):
    """A sheet of cloud whose edge reaches the sun at that minute, with small clouds to either side."""
    along = np.array(velocity) / np.dot(velocity, velocity)

    def clouds(points):
        offset = points - to_plane(SUN)
        beside = np.abs(offset @ [-velocity[1], velocity[0]]) / np.linalg.norm(velocity) > 0.5
        return np.where(beside, random_clouds(points), -offset @ along > arrival_min)

    return drifting_skies(velocity, range(-18, 1, 3), clouds)


@pytest.mark.parametrize("velocity", [(0.15, 0.0), (-0.1, 0.1), (0.05, -0.14)])
@pytest.mark.parametrize(("age_min", "first_cloudy_lead_min"), [(0, 7), (3, 4)])
def test_a_front_shows_at_its_lead_time_from_any_side(velocity, age_min, first_cloudy_lead_min):
    inputs = view_inputs(history_of(front(velocity, 6.4), age_min))
    assert LEADS_MIN[(inputs["cone"][:, 4, BLUE] < 0.9).argmax()] == first_cloudy_lead_min
    upwind, downwind = inputs["picture"][-3, [0, SECTORS // 2], 0]
    assert upwind > downwind + 0.2


@pytest.mark.parametrize("sun", [SUN, direction_of(0, 0), direction_of(89.9, 270)])
@pytest.mark.parametrize("level", [0, 255])
@pytest.mark.parametrize("visible", [VISIBLE, np.zeros_like(VISIBLE)])
def test_blank_frames_give_finite_inputs(sun, level, visible):
    rgb = (np.full(3, level) * visible[..., None]).astype(np.uint8)
    inputs = view_inputs(history_of(tuple(Sky(time_s, rgb, visible, sun) for time_s in (0.0, 60.0, 120.0))))
    assert {name: value.shape for name, value in inputs.items()} == INPUT_SHAPES
    assert all(np.isfinite(value).all() for value in inputs.values())


def test_ring_coordinates_undo_ring_directions():
    sector, ring = ring_coordinates(SUN, ring_directions(SUN))
    assert ring[:, 5] == pytest.approx(np.arange(len(ring)), abs=0.01)
    assert sector[3, 1:] == pytest.approx(np.arange(1, SECTORS))


def test_the_inputs_that_stored_bundles_were_trained_on_do_not_change():
    inputs = view_inputs(history_of(drifting_skies((0.15, 0.05), range(0, 20, 3)), age_min=1))
    assert inputs["rings"].mean((0, 1)) == pytest.approx(
        [0.234, 0.664, 0.526, -0.924, 2.0, 2.25, -0.303, 0.59, 0.943], abs=0.01
    )
    assert inputs["cone"].mean((0, 1)) == pytest.approx(
        [0.195, 0.815, 0.704, -1.272, 2.282, 2.25, 0.418, 0.177, 0.972], abs=0.01
    )
    assert inputs["motion"] == pytest.approx(
        [2.277, 2.277, 2.584, 0.656, 0.136, 0.89, 0.25, 0.906, -0.008], abs=0.03
    )
