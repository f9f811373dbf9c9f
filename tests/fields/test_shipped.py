"""The shipped model's mechanisms, under clouds that move exactly as told."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.bundles.bundle import DEFAULT_BUNDLE, read_bundle
from sunahead.imaging.grid import grid_pixels
from sunahead.sampling.expert import expert_quantiles
from sunahead.sampling.fields.grid import FIELD_DIRECTIONS
from sunahead.sampling.fields.power import power_paths
from sunahead.sampling.fields.track import follow
from sunahead.sampling.history import LEVELS
from sunahead.sampling.plane import from_plane, to_plane
from sunahead.sampling.registry import make_sampler
from support.drifting_sky import SUN, drifting_skies, history_of, random_clouds

WIND = np.array([0.15, 0.0])


@pytest.fixture(scope="module")
def bundle():
    return read_bundle(DEFAULT_BUNDLE)


@pytest.fixture(scope="module")
def backend(bundle):
    return OnnxRuntimeBackend(bundle.graphs)


@pytest.fixture(scope="module")
def sample(bundle, backend):
    def sample(history, count=32):
        return make_sampler(bundle.manifest.sampling, backend).sample(
            history, count, np.random.default_rng(0)
        )

    return sample


def bank(arrival_min, side=1):
    """Ten sunny minutes, and a ragged bank of cloud that reaches the sun so much later (or has left it)."""

    def clouds(points):
        upwind = side * (to_plane(SUN) - WIND * 10 - points)[..., 0] - WIND[0] * arrival_min
        return np.clip(8 * upwind + 1.5 * (random_clouds(points) - 0.3), 0, 1) * (
            0.8 + 0.2 * random_clouds(points)
        )

    return history_of(drifting_skies(WIND, range(11), clouds))


def chance_of_shade(futures, minutes):
    return (futures.paths[:, minutes - 1] < 0.8).mean()


def test_a_cloud_upwind_is_announced_and_one_downwind_is_not(sample):
    coming, gone = sample(bank(4)), sample(bank(4, side=-1))
    assert chance_of_shade(coming, 1) < 0.3 < 0.6 < chance_of_shade(coming, 9)
    assert chance_of_shade(gone, 9) < 0.25


def test_a_plant_upwind_of_the_camera_is_shaded_first(sample):
    west, east = (sample(replace(bank(6), footprint_m=np.array([[east_m, 0.0]]))) for east_m in (-1500, 1500))
    assert west.paths[:, 2:6].mean() < east.paths[:, 2:6].mean() - 0.08


def test_the_shade_map_has_the_cloud_on_its_upwind_side(sample):
    shade = sample(bank(5)).shade()
    chance = shade.chance[shade.leads_min.index(5)]
    assert chance[:, :4].mean() > chance[:, -4:].mean() + 0.3


def test_futures_differ_and_each_sky_is_the_one_that_gave_its_power(sample):
    futures = sample(bank(9))
    pictures = futures.pictures(32)
    assert {2, 5, 10, 15} <= set(pictures.leads_min)
    skies = pictures.rgb[:, pictures.leads_min.index(10)].astype(float)
    # Just past the sun is the air that hid it during that minute.
    column, row = grid_pixels(from_plane(to_plane(SUN) + WIND * 0.5)).round().astype(int)
    near = skies[:, row - 2 : row + 3, column - 1 : column + 2].mean((1, 2))
    assert np.corrcoef(near[:, 0] / near[:, 2], futures.paths[:, 9])[0, 1] < -0.4
    np.testing.assert_array_equal(futures.pictures(2).rgb, pictures.rgb[:2])


def test_any_number_of_futures_gives_about_the_same_quantiles(sample):
    few, many = sample(bank(5), 3), sample(bank(5), 70)
    assert (few.paths.shape, many.paths.shape) == ((3, 60), (70, 60))
    assert np.abs(few.quantiles - many.quantiles).mean() < 0.05


def test_a_dark_tinted_camera_with_another_tone_curve_sees_the_same_clouds(backend):
    def opacity(skies):
        def see(features):
            return backend.run("see", {"features": features[None]})["seen"][0]

        return follow(None, skies, see, np.zeros((1, 2))).field[FIELD_DIRECTIONS[..., 2] > 0.4, 0]

    skies = drifting_skies(WIND, range(6))
    altered = [replace(sky, rgb=((sky.rgb / 255) ** 1.3 * [160, 145, 130]).astype(np.uint8)) for sky in skies]
    assert opacity(skies).std() > 0.15
    assert np.abs(opacity(altered) - opacity(skies)).mean() < 0.06


def test_steady_readings_at_the_ac_limit_say_less_about_the_sky_than_unclipped_ones(backend):
    history = bank(9)
    unclipped, clipped = (
        expert_quantiles(backend, replace(history, unclipped=history.clear_sky * room, ceiling=limit))[14]
        for room, limit in ((1, 0.85), (1.3, 0.75))
    )
    assert clipped[2] < unclipped[2] - 0.01
    assert clipped[LEVELS == 0.5] == pytest.approx(1, abs=0.005)


def test_paths_keep_the_quantiles_and_follow_the_light():
    rng = np.random.default_rng(0)
    light, quantiles = rng.random((32, 1)).repeat(60, 1), np.tile(LEVELS, (60, 1))
    paths = power_paths(quantiles, light, rng)
    np.testing.assert_allclose(np.sort(paths[:, 7]), (np.arange(32) + 0.5) / 32, atol=1e-6)
    assert np.corrcoef(paths[:, 7], light[:, 7])[0, 1] > 0.8


def test_clouds_have_moved_on_since_an_old_frame(sample):
    fresh = bank(7)
    old = replace(fresh, issued_s=fresh.issued_s + 300)
    assert chance_of_shade(sample(fresh), 4) < 0.2 < 0.6 < chance_of_shade(sample(old), 4)


def test_every_future_has_clouds_of_its_own(sample):
    pictures = sample(history_of(drifting_skies(WIND, range(8)))).pictures(6)
    skies = pictures.rgb[:, pictures.leads_min.index(15)].astype(float)
    assert min(np.abs(a - b).mean() for a, b in combinations(skies, 2)) > 1
