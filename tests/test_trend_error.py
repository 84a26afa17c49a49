"""Wells move a trend that is out of place."""

import numpy as np
import pytest
from scipy import ndimage
from support import BRIEF, ROOT, STREAKS_MODEL, smooth_field

import geomm
from geomm import sampling
from geomm.conditioning.request import Request
from geomm.diffusion import generator
from geomm.training import planning


def northing(shape):
    return (np.indices(shape)[-2] + 0.5) / shape[-2]


def shore(shape, boundary=0.5, seed=0):
    """Streaks of 1 in 0, and north of a wavy line nothing but 2."""
    is_north = northing(shape) + 0.015 * smooth_field(shape, seed, 7) > boundary
    return np.where(is_north, 2, 1 * (smooth_field(shape, seed + 1) > 0.5))


def wells_in(truth, count, seed=0):
    """Vertical ones."""
    cells = truth.shape[-2] * truth.shape[-1]
    is_well = np.random.default_rng(seed).permutation(cells).reshape(truth.shape[-2:]) < count
    return np.where(is_well, truth, np.nan)


def untrained(exemplar, size, **controls):
    return planning.design(geomm.load_exemplar(exemplar), size, None, BRIEF | controls).model


def trend_given(model, wells):
    request = Request(hard_data=wells)
    target = request.target(None, model.spec.shape, None)
    moved = sampling.given_wells(*sampling.prepare(model, request, target))
    return moved.controls["trend"] / (len(model.spec.network.controls.knots) - 1)


@pytest.mark.parametrize("shape", [(96, 96), (12, 64, 48)])
@pytest.mark.parametrize("is_step", [False, True])
@pytest.mark.parametrize("boundary", [1 / 3, 1 / 2, 2 / 3])
def test_the_trend_moves_to_the_boundary_that_the_wells_show(shape, is_step, boundary):
    trend = 1.0 * (northing(shape) > 0.5) if is_step else "y"
    model = untrained(shore(shape), shape, trend=trend, exemplar_trend=trend)
    moved = trend_given(model, wells_in(shore(shape, boundary, seed=2), 60))
    assert (moved < 0.5).mean() == pytest.approx(boundary, abs=0.05)


def test_each_well_is_judged_by_the_exemplar_of_its_place():
    shape = (96, 96)
    pair = [geomm.load_exemplar(values).grid for values in (shore(shape), shore(shape)[::-1])]
    is_east = np.indices(shape)[1] >= 48
    model = untrained(pair, shape, trend="y", exemplar_map=1.0 * is_east)
    truth = np.where(is_east, shore(shape, 1 / 3, seed=2)[::-1], shore(shape, 2 / 3, seed=2))
    assert (trend_given(model, wells_in(truth, 60)) < 0.5).mean() == pytest.approx(2 / 3, abs=0.05)


def test_cells_side_by_side_count_as_one_well():
    model = untrained(shore((96, 96)), 96, trend="y")
    one, many = np.full((2, 96, 96), np.nan)
    one[54, 0] = many[54, :4] = 0
    np.testing.assert_allclose(trend_given(model, many), trend_given(model, one), atol=0.002)
    assert (trend_given(model, one) < 0.5).mean() > 0.53


def test_a_constant_trend_and_one_without_facies_stay():
    wells = wells_in(np.ones((96, 96)), 30)
    level = geomm.load_model(STREAKS_MODEL).with_controls(trend=0.2)
    ramp = untrained(northing((96, 96)) + smooth_field((96, 96)), 96, trend="y")
    for model in (level, ramp):
        np.testing.assert_array_equal(trend_given(model, wells), trend_given(model, None))


def test_a_model_of_format_3_keeps_its_trend_as_it_did():
    model = geomm.load_model(ROOT / "tests" / "stored" / "v3_trend")
    cells = geomm.sample(model, trend="-y")[0]
    wells = np.where(np.isnan(wells_in(cells[..., 0], 30))[..., None], np.nan, cells)
    np.testing.assert_array_equal(trend_given(model, wells), trend_given(model, None))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*median misfit")
def test_a_fold_moves_the_trend_by_its_own_wells_and_a_match_by_all(monkeypatch):
    model = geomm.load_model(STREAKS_MODEL).with_passes(4)
    counts = []

    def counting(network, maps, conditions, *rest):
        counts.append(len(conditions.cells))
        return maps["trend"]

    monkeypatch.setattr(generator, "moved_trend", counting)
    wells = geomm.Points([[5, 5], [25, 5], [5, 25], [25, 25]], [0, 0, 1, 1])
    quiet = {"size": 32, "hard_data": wells, "progress": False}
    geomm.cross_validate(model, n=2, folds=2, doubt=0.1, **quiet)
    assert counts == [2, 2]
    geomm.history_match(model, np.mean, 0.4, 0.1, 8, budget=96, jacobian=False, **quiet)
    assert counts[2:] == [4, 4]  # For the prior, and for the steps.


@pytest.mark.slow
def test_wells_move_a_sharp_boundary_and_are_no_specks(brief_calibration):
    shape = (128, 128)
    model = geomm.train(shore(shape), trend="y", effort="quick", steps=1500, progress=False)
    for boundary in (1 / 3, 2 / 3):
        truth = shore(shape, boundary, seed=2)
        wells = wells_in(truth, 30)
        is_north = geomm.sample(model, 16, shape, hard_data=wells) == 2
        assert is_north.mean() == pytest.approx(1 - boundary, abs=0.06)
        in_specks = []
        for side in (*is_north, *~is_north):
            bodies = ndimage.label(side)[0]
            is_speck = side & (np.bincount(bodies.ravel())[bodies] < 200)
            in_specks.append(is_speck[~np.isnan(wells)].sum())
        assert sum(in_specks) <= 0.02 * 30 * 16
