"""Sampling, with and without conditions, and fitting latents."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import blobs, body_sizes, recoded

import geomm
from geomm import GeommError, Points, stats
from geomm.diffusion import tiling
from geomm.model.model import with_generator
from geomm.paper import generators


def wells_from(truth, cells):
    return Points(cells[:, ::-1] + 0.5, truth[tuple(cells.T)])


@pytest.fixture(scope="module", params=["default", "fast"])
def model(request, model):
    """Each generator, with the codes -1 and 3 on 40×40 cells."""
    if request.param == "fast":
        return request.getfixturevalue("fast")
    return recoded(model, (-1, 3), (40, 40))


def test_shapes_codes_and_seeds(model):
    one, three = geomm.sample(model, 1, "37x23"), geomm.sample(model, 3, "37x23")
    assert (one.shape, three.shape) == ((1, 23, 37), (3, 23, 37))
    assert set(np.unique(three)) == {-1, 3}
    assert len({grid.tobytes() for grid in three}) == 3
    np.testing.assert_array_equal(one[0], three[0])
    assert (geomm.sample(model, 3, "37x23", seed=1) != three).mean() > 0.3


def test_tiles_equal_the_whole_and_decode(model, monkeypatch):
    size = "480x40"
    whole = geomm.sample(model, 2, size, seed=4)
    z, shifts = model.latents(2, size, seed=4), model.shifts(2, seed=4)
    assert (model.decode(z, size, shift=shifts, hard=True) != whole).mean() < 1e-4
    monkeypatch.setitem(generators.TILE_STRIDES, 2, 3)
    monkeypatch.setitem(tiling.TILE_SIDE, 2, 40)
    assert (geomm.sample(model, 2, size, seed=4) != whole).mean() < 1e-4


@pytest.mark.slow
def test_no_lattice_wrap_around_or_repeats(model):
    if model.spec.generator.draws_facies:  # The shared model's torus is cut down for speed.
        model = with_generator(model, dataclasses.replace(model.spec.generator, torus=(96, 96)))
    grids = geomm.sample(model, 1000) == 3
    share = model.spec.variables[0].proportions[1]
    assert grids.mean() == pytest.approx(share, abs=0.02)
    assert grids.mean(axis=0).std() < 1.3 * (share * (1 - share) / 1000) ** 0.5
    assert abs(np.corrcoef(grids[..., 0].ravel(), grids[..., -1].ravel())[0, 1]) < 0.1
    large = geomm.sample(model, 1, 512)[0]
    assert (
        stats.two_point(large, 3, -1, 256)[60:].max() < (large == 3).mean() ** 2 + 0.05
    )  # A repeat adds 0.25.


def test_decode_has_the_gradient_of_finite_differences(model, rng):
    model = model.with_passes(2) if model.spec.generator.draws_facies else model
    weights, errors = rng.normal(size=(40, 40)), []
    function = jax.jit(lambda z: (model.decode(z, facies_values=[0, 1]) * weights).sum())
    gradient = jax.jit(jax.grad(function))
    for z in np.asarray(model.latents(9)):  # Some lie within a step of one of the network's kinks.
        directions = rng.normal(size=(6, *z.shape))  # One alone may be all but level.
        slopes = [(function(z + 3e-4 * d) - function(z - 3e-4 * d)) / 6e-4 for d in directions]
        found = np.tensordot(directions, gradient(z), z.ndim)
        errors.append(np.linalg.norm(found - np.array(slopes)) / np.linalg.norm(found))
    assert np.median(errors) < 0.02
    forward = jax.jvp(function, (z,), (directions[0].astype("f4"),))[1]
    assert forward == pytest.approx(found[0], abs=1e-3 * np.linalg.norm(found))
    with pytest.raises(GeommError, match="takes latents of shape"):
        model.decode(z, 400)


def test_what_cannot_fit_is_refused_with_its_size(model):
    with pytest.raises(GeommError, match="needs about 65,536.0 GB"):
        geomm.sample(model, 10**9, 256)
    with pytest.raises(GeommError, match="GB of memory"):
        geomm.sample(model, 1, 10**7)


@pytest.mark.parametrize("layout", ["sparse", "every fourth cell"])
def test_fitted_latents_honour_wells_by_bodies_and_not_specks(fast, rng, layout):
    cells = (
        np.argwhere(rng.random((40, 40)) < 0.01)
        if layout == "sparse"
        else 2 * np.argwhere(np.ones((20, 20)))
    )
    points = wells_from(blobs(seed=9), cells)
    for grid in geomm.sample(fast, 3, hard_data=points):
        np.testing.assert_array_equal(grid[tuple(cells.T)], points.values)
        assert body_sizes(grid)[tuple(cells.T)].min() > 1


def test_neighbouring_wells_that_differ_are_honoured(model):
    cells = np.argwhere(np.ones((4, 4)))
    points = Points(cells[:, ::-1], np.where(cells.sum(axis=1) % 2, 3, -1))
    assert (
        geomm.sample(model, hard_data=points)[0, :4, :4].ravel().tolist() == points.values.tolist()
    )


def test_world_coordinates_and_spread_far_from_wells(model):
    points = Points([[500_000.3, 6_700_000.0], [500_000.0, 6_700_001.99]], [3, -1])
    grids = geomm.sample(
        model, 8, hard_data=points, origin=(500_000, 6_700_000), spacing=(0.1, 0.2)
    )
    assert (grids[:, 0, 3] == 3).all() and (grids[:, 9, 0] == -1).all()
    assert stats.diversity(grids[:, 20:, 20:], (-1, 3)) > 0.9
    assert (grids == 3).mean() == pytest.approx((geomm.sample(model, 8) == 3).mean(), abs=0.1)


def test_soft_data_pull_but_hard_data_win(model):
    chance = np.tile(np.arange(40) < 20, (40, 1)) * 1.0
    grids = geomm.sample(model, 4, soft_data=chance, hard_data=Points([[35, 20]], [3])) == 3
    assert grids[..., :20].mean() > grids[..., 20:].mean() + 0.3
    assert grids[:, 20, 35].all()
    np.testing.assert_array_equal(
        geomm.sample(model, 2, soft_data=chance * np.nan), geomm.sample(model, 2)
    )


def test_proportions_count_the_active_cells(model):
    mask = np.tri(40)
    grids = geomm.sample(model, 2, proportions=(0.8, 0.2), mask=mask)
    np.testing.assert_array_equal(np.isnan(grids[0]), mask == 0)
    np.testing.assert_allclose(stats.histogram(grids, (-1, 3)), (0.8, 0.2), atol=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hard_data": Points([[1, 1], [2, 2]], [3, 7])}, "row 2: the exemplar has no 7"),
        (
            {"hard_data": Points([[1, 1], [40.1, 2]], [3, 3], lines=(2, 5))},
            "line 5.*outside the grid",
        ),
        ({"hard_data": Points([[1.2, 1], [1.7, 1]], [3, -1])}, "row 1 and row 2.*disagree"),
        ({"hard_data": Points([[1, 1]], [[3, 4]], ("a", "b"))}, "2 column"),
        ({"hard_data": Points([[9, 1]], [3]), "mask": np.tri(40)}, "inactive"),
        ({"proportions": (0.2, 0.3, 0.5)}, "one proportion for each"),
        ({"proportions": (0.6, 0.6)}, "sum to 1.2"),
        ({"soft_data": np.ones((4, 4))}, "has the shape"),
        ({"soft_data": np.full((40, 40), 50)}, r"lie in \[0, 1\]"),
        ({"spacing": 0}, "spacing"),
        ({"mask": np.zeros((40, 40))}, "at least one"),
    ],
)
def test_bad_conditions_name_the_cause(model, options, message):
    with pytest.raises(GeommError, match=message):
        geomm.sample(model, **options)


@pytest.mark.slow
def test_fit_latents_matches_an_observation_and_keeps_the_spread(model):
    def corner_mean(grid):
        return jnp.mean(grid[:12, :12])

    fit = geomm.fit_latents(model, corner_mean, 0.8, 0.02, n=8, steps=100, facies_values=[0, 1])
    assert (fit.realizations[:, :12, :12] == 3).mean(axis=(1, 2)) == pytest.approx(0.8, abs=0.15)
    assert fit.latents.std() == pytest.approx(1, abs=0.1)
    assert stats.diversity(fit.realizations[:, 25:, 25:], (-1, 3)) > 0.85
    np.testing.assert_array_equal(model.decode(fit.latents, hard=True), fit.realizations)
    with pytest.raises(GeommError, match="forward gives the shape"):
        geomm.fit_latents(model, corner_mean, [1, 2], 0.1)


def test_the_generator_meets_the_wells_before_any_correction(model, monkeypatch, rng):
    cells = np.argwhere(rng.random((40, 40)) < 0.015)
    points = wells_from(blobs(seed=9), cells)
    monkeypatch.setattr("geomm.conditioning.wells._bend_to_wells", lambda _, logits, wells: logits)
    assert (geomm.sample(model, 4, hard_data=points)[:, *cells.T] == points.values).mean() > 0.85


@pytest.mark.slow
def test_a_fit_to_no_information_gives_the_realizations_of_sample(model):
    fit = geomm.fit_latents(model, jnp.mean, 0.0, 1e6, n=3, seed=5, steps=2)
    realizations, latents, _ = fit
    assert (realizations == geomm.sample(model, 3, seed=5)).mean() > 0.999
    for member, grid in zip(latents, realizations, strict=True):
        np.testing.assert_array_equal(model.decode(member, hard=True), grid)
    plain = model.decode(np.array(latents), shift=model.shifts(3, seed=5), hard=True)
    np.testing.assert_array_equal(plain, realizations)
    np.testing.assert_array_equal(model.decode(latents, shift=latents.shifts, hard=True), plain)


@pytest.mark.parametrize("codes", [(20_240_101, 20_240_103), (2**40 + 1, 2**40 + 2)])
@pytest.mark.slow
def test_large_codes_keep_their_digits(model, codes):
    spec = dataclasses.replace(
        model.spec, variables=geomm.load_exemplar(blobs(codes=codes)).variables
    )
    large, expected = model.replace(spec=spec), np.where(geomm.sample(model) == 3, *codes[::-1])
    assert geomm.sample(large, mask=np.ones((40, 40))).tolist() == expected.tolist()
    fit = geomm.fit_latents(large, jnp.mean, 0.0, 1e6, n=1, steps=1, facies_values=[0, 1])
    assert set(fit.realizations.ravel().tolist()) == set(codes)
    if codes[0] < 2**31:
        assert large.decode(fit.latents, hard=True).tolist() == fit.realizations.tolist()
    else:
        with pytest.raises(GeommError, match="facies_values"):
            large.decode(fit.latents, hard=True)
