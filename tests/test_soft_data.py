"""Soft data in lone cells and boreholes, which an ensemble honours in its mean."""

import numpy as np
import pytest
from support import BLOBS_EXEMPLAR, blobs, body_sizes, smooth_field

import geomm
from geomm import Points
from geomm.conditioning.request import Request
from geomm.conditioning.soft_data import with_lone_cells_drawn
from geomm.diffusion import tiling
from geomm.field.target import Target

CELLS, CHANCES = np.array([[8, 9], [24, 40], [40, 12]]), np.array([0.05, 0.6, 0.9])
PRIOR = np.mean(BLOBS_EXEMPLAR == 5)


def lone_cells(form):
    if form == "points":
        return Points(CELLS[:, ::-1] + 0.5, CHANCES)
    chances = np.full(
        (48, 48), {"alone": np.nan, "among the prior": PRIOR, "among others": 0.3}[form]
    )
    chances[*CELLS.T] = CHANCES
    return chances


def gathered(exemplar, shape, **data):
    variables = geomm.load_exemplar(exemplar).variables
    return variables, Request(**data).conditions(variables, Target.plain(shape))


@pytest.mark.parametrize("form", ["points", "alone", "among the prior", "among others"])
def test_lone_cells_are_the_same_data_in_every_form(form):
    lone = gathered(BLOBS_EXEMPLAR, (48, 48), soft_data=lone_cells(form))[1].lone
    np.testing.assert_array_equal(lone.cells, CELLS)
    np.testing.assert_allclose(lone.chances[:, 1], CHANCES, atol=1e-3)
    others = 0 if lone.other_odds is None else lone.other_odds
    odds = np.log((0.31 / 0.71) / ((PRIOR + 0.01) / (1.01 - PRIOR))) / 2
    np.testing.assert_allclose(others, odds * (form == "among others"), atol=1e-4)


def test_lone_cells_have_their_chances_in_the_ensemble_and_lie_in_bodies(model):
    grids = geomm.sample(model, 400, 48, soft_data=lone_cells("alone"))
    np.testing.assert_allclose(np.mean(grids[:, *CELLS.T] == 5, axis=0), CHANCES, atol=0.07)
    assert np.mean([body_sizes(grid)[*CELLS.T] < 5 for grid in grids[:50]]) < 0.03


def test_a_borehole_keeps_its_chances_in_runs_and_gives_way_to_a_well(rng):
    table = np.repeat([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]], 10, axis=0)
    chances, known = np.full((20, 30, 30, 3), np.nan), np.full((20, 30, 30), np.nan)
    chances[:, 5, 5], known[3, 5, 5:7] = table, 2
    exemplar = blobs((20, 30, 30), (0, 1, 2))

    def logs(**data):
        variables, given = gathered(exemplar, (20, 30, 30), soft_data=chances, **data)
        draws = (with_lone_cells_drawn(given, variables, np.full(3, 5), rng) for _ in range(600))
        return np.array([draw.wells[:, 5, 5].argmax(axis=-1) for draw in draws])

    alone, beside = logs(), logs(hard_data=known)
    np.testing.assert_allclose((alone[..., None] == range(3)).mean(axis=0), table, atol=0.07)
    assert np.mean(alone[:, 1:10] != alone[:, :9]) < 0.15  # Independent draws would give 0.46.
    assert (beside[:, 3] == 2).all() and 0.45 < np.mean(beside[:, 4] == 2) < 1


@pytest.mark.parametrize("step", [1, 4])
def test_a_map_is_no_lone_data_on_any_lattice_or_part_of_the_grid(step):
    chances = np.full((96, 96), np.nan)
    part = np.s_[:20, :20] if step == 1 else np.s_[::step, ::step]
    chances[part] = 0.8 + 0.03 * smooth_field((96, 96))[part]
    given = gathered(BLOBS_EXEMPLAR, (96, 96), soft_data=chances)[1]
    odds = np.log((0.81 / 0.21) / ((PRIOR + 0.01) / (1.01 - PRIOR))) / 2
    assert given.lone is None and given.odds[:20, :20].mean() == pytest.approx(odds, abs=0.1)


def test_lone_cells_work_by_tiles(model, monkeypatch):
    whole = geomm.sample(model, 2, "400x48", soft_data=lone_cells("points"))
    monkeypatch.setattr(tiling, "TILE_SIDE", {2: 32})
    assert len(model.spec.generator._tiles((48, 400), 2**26).corners) > 1
    assert (
        geomm.sample(model, 2, "400x48", soft_data=lone_cells("points")) == whole
    ).mean() > 0.999
