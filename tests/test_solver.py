"""The solver and its wrappers, on a Gaussian field whose denoiser has a closed form."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from geomm.blocks import Known
from geomm.conditioning.proportions import Proportions
from geomm.conditioning.wells import Wells
from geomm.diffusion import tiling
from geomm.diffusion.solver import Schedule, Solver, loop, solve
from geomm.guidance import Denoised, Denoiser, Guided, Tilt

SIDE, N = 4, 20_000
PLACES = np.argwhere(np.ones((SIDE, SIDE)))
COVARIANCE = np.exp(-np.linalg.norm((PLACES[:, None] - PLACES) / (2, 4), axis=-1))
# No covariance or mean of N draws has a standard error above √(2 / N), which is 0.01.
BOUND = 4.5 * (2 / N) ** 0.5
SIGMAS = Schedule(0.01, 0.7, 80, 0.7, 160, 0.01, 0.01).sigmas
WELLS, VALUES = np.array([1, 9, 10]), np.array([1.5, -1.0, 0.5])


class Exact(Denoiser):
    """E[x₀ | x, known cells], by one solve of the field's precision."""

    def __call__(self, x, sigma, known=None):
        flat, precision = x.reshape(len(x), -1), np.linalg.inv(COVARIANCE)
        given, values = np.zeros((2, SIDE**2))
        if known is not None:
            given, values = known.given.ravel(), known.values.ravel()
        free = jnp.outer(1 - given, 1 - given)
        inverse = jnp.linalg.inv(free * precision + jnp.eye(SIDE**2) / sigma**2)
        mean = values + (flat / sigma**2 - precision @ values) @ (free * inverse)
        return Denoised(mean.reshape(x.shape), mean.reshape(*x.shape, 1))


def draws(solver, *guidance, sigmas=SIGMAS):
    noise = np.random.default_rng(0).standard_normal((len(sigmas), N, SIDE, SIDE, 1), "f4")
    x, denoiser = solve(solver, Guided(Exact(), guidance), sigmas[0] * noise[0], sigmas, noise[1:])
    return np.array(denoiser(x, sigmas[-1]).mean, float).reshape(N, -1)


def wells():
    given, values = np.zeros((2, SIDE**2), "f4")
    given[WELLS], values[WELLS] = 1, VALUES
    return Wells.of(Known(None, *(a.reshape(1, SIDE, SIDE, 1, 1) for a in (values, given))), 0.125)


def kriged(mean):
    weights = np.linalg.solve(COVARIANCE[np.ix_(WELLS, WELLS)], COVARIANCE[WELLS]).T
    return mean + weights @ (VALUES - mean[WELLS]), COVARIANCE - weights @ COVARIANCE[WELLS]


@pytest.mark.parametrize("solver", [Solver(0.6, 3), Solver(0.5, 1)])
def test_it_gives_the_fields_covariance(solver):
    found = draws(solver)
    np.testing.assert_allclose(found.mean(axis=0), 0, atol=BOUND)
    np.testing.assert_allclose(np.cov(found.T), COVARIANCE, atol=BOUND)


def test_with_wells_it_gives_the_kriging_mean_and_covariance():
    found, (mean, covariance) = draws(Solver(0.6, 3), wells()), kriged(np.zeros(SIDE**2))
    np.testing.assert_allclose(found.mean(axis=0), mean, atol=BOUND)
    np.testing.assert_allclose(np.cov(found.T), covariance, atol=BOUND)
    np.testing.assert_allclose(found[:, WELLS] - VALUES, 0, atol=1e-5)


def test_a_tilt_with_wells_moves_the_mean_by_the_covariance():
    field = np.linspace(-0.1, 0.3, SIDE**2)
    found = draws(Solver(0.6, 3), Tilt(field.reshape(SIDE, SIDE, 1), 1.0, np.inf), wells())
    np.testing.assert_allclose(found.mean(axis=0), kriged(COVARIANCE @ field)[0], atol=BOUND)


def test_momentum_keeps_the_variance_of_few_passes():
    sigmas = dataclasses.replace(Schedule(0.1, 0.7, 20, 0.7, 1, 0.4, 0.6), passes=10).sigmas
    plain, carried = (draws(Solver(m, 3), sigmas=sigmas).var() for m in (0, 0.6))
    assert abs(carried - 1) < 0.5 * (1 - plain)


def test_proportions_bring_each_group_to_its_target():
    groups = 1 + 2 * np.arange(N).reshape(N, 1, 1, 1) + (PLACES[:, 0] > 1).reshape(SIDE, SIDE, 1)
    targets = np.where(groups % 2, 0.8, -0.4).astype("f4")
    push = Proportions(0 * targets, 1.0, 1.5, targets, groups, 0.1, 2 * N, np.inf)
    means = draws(Solver(0.6, 3), push).reshape(N, 2, -1).mean(axis=-1)
    np.testing.assert_allclose(means.mean(axis=0), (0.8, -0.4), atol=0.1)
    assert means.std(axis=0).max() < 0.4 * COVARIANCE[:8, :8].mean() ** 0.5


class Smoothing(Denoiser):
    def __call__(self, x, sigma, extra=0):
        return Denoised((jnp.roll(x, (3, -2), (1, 2)) + x + extra) / (2 + sigma))


def test_tiles_that_would_be_nearly_all_halo_grow_as_far_as_there_is_room():
    shape, halo, period = (134, 272, 272), (22, 48, 48), (2, 8, 8)
    rooms, cells = (0, 4 * 10**6, 10**7), np.prod(shape)
    small, middle, whole = (tiling.tiles(shape, halo, period, 700_000, room) for room in rooms)
    assert small.work > 15 * cells and middle.work < 6 * cells and whole.work == cells
    assert np.prod(small.side) < 1.3 * 10**6 and np.prod(middle.side) <= rooms[1]
    covered = np.zeros(shape, int)
    for corner in middle.corners:
        covered[
            *map(slice, np.add(corner, middle.halo), np.add(corner, middle.side) - middle.halo)
        ] += 1
    ends = np.add(middle.corners, middle.side) - middle.halo
    assert covered.all() and (ends <= shape).all()
    # Only the last tile of an axis, which is moved back to fit, overlaps the one before it.
    lasts = np.max(middle.corners, axis=0) + middle.halo
    assert (covered[*(slice(last or None) for last in lasts)] == 1).all()
    # Here each of three tiles would be nearly the whole grid.
    assert len(tiling.tiles((70, 128, 128), halo, period, 700_000).corners) == 1


@pytest.mark.parametrize("limit", [10**6, 1])
def test_tiles_equal_one_program(rng, monkeypatch, limit):
    monkeypatch.setitem(tiling.TILE_SIDE, 2, 16)
    noise, sigmas = rng.normal(size=(5, 2, 44, 36, 3)).astype("f4"), np.float32([9, 3, 1, 0.5])
    denoiser = Guided(Smoothing(), (Tilt(noise[4], 1.0, 1.5),))
    tiled = tiling.Tiled(denoiser, tiling.tiles((44, 36), (4, 4), (4, 4), limit), "mean")
    assert len(tiled.tiles.corners) == (9 if limit > 1 else 30)
    whole, _ = solve(Solver(0.6, 3), denoiser, noise[0], sigmas, noise[1:4])
    found, _ = solve(Solver(0.6, 3), tiled, noise[0], sigmas, iter(noise[1:4]), loop)
    np.testing.assert_allclose(found, whole, atol=1e-5)
    pair = (each(noise[0], 1.0, extra=noise[1]).mean for each in (tiled, denoiser))
    np.testing.assert_allclose(*pair, atol=1e-6)
