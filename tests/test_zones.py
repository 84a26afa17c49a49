"""Zones that bodies do not cross, their own settings, and vertical proportion curves."""

import numpy as np
import pytest
from support import ROOT, blobs

import geomm
from geomm import GeommError
from geomm.conditioning.request import Request
from geomm.exemplars.variables import Variable

FACIES = (Variable("facies", (0, 1, 2), (0.5, 0.3, 0.2), labels=("shale", "sand", "silt")),)
SHAPE = (12, 5, 4)
LAYERS = geomm.Grid(
    np.broadcast_to(np.repeat([2, 1], [4, 8])[:, None, None], SHAPE),
    legends={"value": {1: "Upper", 2: "Lower"}},
)


@pytest.fixture(scope="module")
def streaks():
    return geomm.load_model(ROOT / "tests" / "models" / "streaks").with_passes(4)


def by_layer(**options):
    request = Request(**options)
    found = request.conditions(FACIES, request.target(None, SHAPE))
    rows = found.zones[:, 0, 0]
    return np.where(rows[:, None] < 0, np.nan, found.proportions[rows])


def test_no_body_crosses_a_boundary_unless_it_may(model):
    zones = np.indices((24, 60))[0] // 12

    def agreement(row, **options):
        grids = geomm.sample(model, 128, (24, 60), zones=zones, **options)
        return np.corrcoef(grids[:, row].ravel(), grids[:, row + 1].ravel())[0, 1]

    assert abs(agreement(11)) < 0.15 and agreement(10) > 0.6 and agreement(12) > 0.6
    assert agreement(11, cross_zones=True) > 0.6


def test_zones_take_their_own_angles_and_proportions_and_all_wells(streaks):
    y, x = np.indices((64, 128))
    zones, wells = 1 + (x + y / 4 > 70), geomm.Points([[20, 3], [66, 20], [67, 20]], [1, 0, 1])
    options = {"rotation": {2: 90}, "proportions": {1: (0.7, 0.3)}, "hard_data": wells}
    grids = geomm.sample(streaks, 3, (64, 128), zones=zones, **options)
    assert (grids[:, [3, 20, 20], [20, 66, 67]] == [1, 0, 1]).all()
    np.testing.assert_allclose(grids[:, zones == 1].mean(axis=1), 0.3, atol=0.005)
    for part, across in ((grids[..., :50], 1), (grids[..., 75:], 2)):
        contacts = [np.abs(np.diff(part, axis=axis)).mean() for axis in (across, 3 - across)]
        assert contacts[0] > 1.5 * contacts[1]


def test_a_curve_runs_from_the_top_and_is_stretched_over_its_zone(file):
    path = file("layer,Sand,silt,shale\n1,80,0,20\n2,20,20,60\n", "curve.csv")
    found = by_layer(zones=LAYERS, curve={"upper": path})
    np.testing.assert_allclose(found[4:], [[0.6, 0.2, 0.2]] * 4 + [[0.2, 0.8, 0]] * 4, atol=1e-6)
    assert np.isnan(found[:4]).all()


@pytest.mark.parametrize(
    "text",
    ["shale\n80\n30", "Curve\nlayer,sand,note\n1,0.2,top\n2,0.7,base", "k,1,0\n1,.2,.8\n2,.7,.3"],
)
def test_a_curves_columns_go_by_their_names(file, text):
    two = Variable("facies", (0, 1), (0.5, 0.5), labels=("shale", "sand"))
    request = Request(curve=file(text, "curve.csv"))
    found = request.conditions((two,), request.target(None, (2, 3, 3)))
    np.testing.assert_allclose(found.proportions[found.zones[:, 0, 0], 1], (0.7, 0.2), atol=1e-6)


def test_a_curve_keeps_its_odds_under_a_zones_proportions():
    curve = np.array([[0.2, 0.7, 0.1], [0.6, 0.2, 0.2]])
    found = by_layer(zones=LAYERS, curve=curve, proportions={"Lower": (0.7, 0.2, 0.1)})[:4]
    np.testing.assert_allclose(found.mean(axis=0), (0.7, 0.2, 0.1), atol=1e-5)
    ratios = found[[3, 0]] / curve
    np.testing.assert_allclose(ratios[0] / ratios[0, 0], ratios[1] / ratios[1, 0], rtol=1e-4)


def test_a_curve_from_the_wells_follows_them():
    known = np.broadcast_to((np.arange(12) >= 8)[:, None, None], SHAPE) * 1.0
    with pytest.warns(UserWarning, match="The wells win"):
        found = by_layer(curve="wells", hard_data=known)
    assert (found[:6, 0] > 0.9).all() and (found[10:, 1] > 0.9).all() and (found > 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"curve": "wells"}, "needs hard data"),
        ({"curve": [[0.5, 0.2, 0.1]]}, "sum to 1"),
        ({"proportions": {"Upper": (0.5, 0.3, 0.2)}}, "the grid has none"),
        ({"zones": LAYERS, "proportions": {"Middle": (1, 0, 0)}}, "no zone Middle, only Upper"),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(GeommError, match=message):
        by_layer(**options)


def test_what_cannot_keep_zones_apart_says_so():
    with pytest.raises(GeommError, match="cross_zones"):
        geomm.optimize(blobs(), 1, 32, zones=np.indices((32, 32))[0] // 16)
