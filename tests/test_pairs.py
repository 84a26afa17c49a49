"""Every pair of features, together in some request: each has its effect, or the request is refused.

A trained model shows that each effect is the right one. It cannot take every feature, so untrained
networks cover the rest. There an effect is exact where a condition is, and else any change.
"""

import itertools

import jax
import numpy as np
import pytest
from support import BRIEF, STREAKS_MODEL, calibrate_briefly, direction, smooth_field

import geomm
from geomm import GeommError, training
from geomm.diffusion import tiling
from geomm.training import planning

CONTROLS = ("rotation", "scale", "trend", "exemplar_map")
FEATURES = {
    "ndim": (2, 3),
    "rock": ("two", "several", "continuous"),
    **dict.fromkeys(CONTROLS, (None, "number", "map")),
    "proportions": (None, "whole", "zones"),
    "passes": (1, 3),
    "effort": ("quick", "normal"),
    **dict.fromkeys(("wells", "soft_data", "mask", "tiles", "oblong"), (False, True)),
}
# Two values of each control, between which its maps run.
ENDS = {"rotation": (10, 70), "scale": (0.7, 1.6), "trend": (0.1, 0.9), "exemplar_map": (0, 1)}


def is_possible(case):
    return case.get("rock") != "continuous" or not (case["soft_data"] or case["proportions"])


def pairs_of(case):
    return set(itertools.combinations(case.items(), 2))


def covering(features):
    """Few possible cases that hold every pair which any possible case does."""
    rng, chosen = np.random.default_rng(0), []
    drawn = ({k: v[rng.integers(len(v))] for k, v in features.items()} for _ in range(4000))
    cases = [(case, pairs_of(case)) for case in drawn if is_possible(case)]
    left = set().union(*(pairs for _, pairs in cases))
    while left:
        case, pairs = max(cases, key=lambda each: len(each[1] & left))
        chosen, left = [*chosen, case], left - pairs
    return chosen


CASES = covering(FEATURES)


def test_only_facies_data_on_a_continuous_variable_are_left_out_and_they_are_refused():
    values = [(name, value) for name, each in FEATURES.items() for value in each]
    every = {(a, b) for a, b in itertools.combinations(values, 2) if a[0] != b[0]}
    others = [("soft_data", True), ("proportions", "whole"), ("proportions", "zones")]
    assert every - set().union(*map(pairs_of, CASES)) == {
        (("rock", "continuous"), o) for o in others
    }
    untrained = planning.design(smooth_field((32, 32)), 16, None, BRIEF).model
    for given in ({"soft_data": np.ones((16, 16))}, {"proportions": [0.5, 0.5]}):
        with pytest.raises(GeommError, match="exactly one categorical variable"):
            geomm.sample(untrained, **given)


def exemplar_of(case, seed):
    shape = (12, 16, 20)[-case["ndim"] :]
    codes = (0, 1) if case["rock"] == "two" else (0, 1, 2)
    field = smooth_field(shape, seed, 1.5)
    return geomm.Grid(
        field if case["rock"] == "continuous" else np.digitize(field, (-0.3, 0.6)[: len(codes) - 1])
    )


def control(case, name, shape, flipped):
    low, high = ENDS[name][:: -1 if flipped else 1]
    return low if case[name] == "number" else np.linspace(low, high, shape[-1]) + np.zeros(shape)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(contradict the exemplar|not stationary)")
@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case.values())))
def test_each_feature_has_its_effect_beside_the_others(case, monkeypatch, rng):
    shape = ((6, 9, 14) if case["oblong"] else (8, 8, 8))[-case["ndim"] :]
    if case["tiles"]:  # There has to be room for a halo.
        shape = (
            (*shape[:-1], 96) if case["oblong"] else (224 if len(shape) == 2 else 56,) * len(shape)
        )
    sources = [exemplar_of(case, seed) for seed in range(1 + bool(case["exemplar_map"]))]
    controls = {name: control(case, name, shape, False) for name in CONTROLS if case[name]}
    settings = (
        BRIEF
        | controls
        | {"effort": case["effort"]}
        | ({"exemplar_trend": "y"} if case["trend"] else {})
    )
    design = planning.design(sources, shape, None, settings)

    calibrate_briefly(monkeypatch)
    model, first = design.rehearse(), planning.first_state
    with monkeypatch.context() as patch:
        patch.setattr(planning, "first_state", lambda *arguments: jax.eval_shape(first, *arguments))
        patch.setattr(planning.devices, "place", lambda tree, sharding: tree)
        assert jax.eval_shape(training.train_step, *planning.start(design, 0))[1].loss.shape == ()

    def at_random(like):
        return rng.normal(0, np.prod(like.shape[:-1]) ** -0.5 / 2, like.shape).astype("f4")

    calibration = jax.tree.map(lambda a: a / 20, model.calibration.replace(tables=(), passes=None))
    model = model.replace(weights=jax.tree.map(at_random, model.weights), calibration=calibration)
    (variable,), given = model.spec.variables, {"passes": case["passes"]}
    count, active = len(variable.codes), np.ones(shape, bool)
    if case["mask"]:
        given["mask"] = active = rng.random(shape) < 0.8
    if case["wells"]:
        data = rng.choice(sources[0].values.ravel(), shape).astype("f4")
        given["hard_data"] = known = np.where(active & (rng.random(shape) < 0.04), data, np.nan)
    if case["soft_data"]:
        # Chances that change from cell to cell would cancel within each block.
        odds = np.exp(3 * np.stack([smooth_field(shape, seed) for seed in range(count)], -1))
        given["soft_data"] = odds / odds.sum(axis=-1, keepdims=True)
    zones = np.indices(shape)[-1] * (1 + (case["proportions"] == "zones")) // shape[-1]
    if case["proportions"]:
        given["proportions"] = table = rng.dirichlet(np.full(count, 20), zones.max() + 1)
        given["zones"] = zones if zones.any() else None

    whole = geomm.sample(model, **given)[0] if case["tiles"] else None
    if case["tiles"]:
        monkeypatch.setattr(tiling, "TILE_SIDE", {2: 16, 3: 12})
        assert len(model.spec.generator._tiles(shape, 2**26).corners) > 1
    (grid,) = geomm.sample(model, **given)
    assert grid.shape == shape and (np.isnan(grid) != active).all()
    if case["tiles"]:
        assert np.isclose(grid, whole, atol=1e-3, equal_nan=True).mean() > 0.995
    if case["wells"]:
        np.testing.assert_array_equal(grid[~np.isnan(known)], known[~np.isnan(known)])
    for zone, shares in enumerate(table if case["proportions"] else ()):
        cells = grid[active & (zones == zone)]
        found = (cells[:, None] == variable.codes).sum(axis=0)
        np.testing.assert_allclose(found, shares * len(cells), atol=2 + len(cells) / 500)
    changes = {name: control(case, name, shape, True) for name in controls}
    changes |= {"soft_data": given["soft_data"][..., ::-1]} if case["soft_data"] else {}
    # A change need not reach any of the few cells of one small grid.
    usual = grid[None] if case["tiles"] else geomm.sample(model, 8, **given)
    for name, value in changes.items():
        other = geomm.sample(model, len(usual), **given | {name: value})
        assert not np.allclose(other, usual, atol=1e-4, equal_nan=True), name


TRAINED = {
    "rotation": (30, -60),
    "trend": ("y", "-y"),
    "passes": (8, 24),
    "proportions": (None, 0.35, 0.6),
    "soft_data": (None, "west", "east"),
    **dict.fromkeys(("wells", "mask", "tiles"), (False, True)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*contradict the exemplar")
@pytest.mark.parametrize("case", covering(TRAINED), ids=lambda c: "-".join(map(str, c.values())))
def test_each_feature_has_the_right_effect_on_a_trained_model(case, monkeypatch, rng):
    """Its streaks crowd towards the top of the trend, and lie along x before they are turned."""
    model = geomm.load_model(STREAKS_MODEL)
    half = 208 if case["tiles"] else 96
    y, x = np.indices(shape := (96, 2 * half))
    given = {name: case[name] for name in ("rotation", "trend", "passes")}
    active = (abs(x - half) > 8) | (abs(y - 48) > 16) if case["mask"] else np.ones(shape, bool)
    known = np.full(shape, np.nan)
    if case["wells"]:
        logged = active & (rng.random(shape) < 0.001)
        known[logged] = geomm.sample(model, 1, shape, seed=9, **given)[0, logged]
        given["hard_data"] = known
    if case["soft_data"]:
        given["soft_data"] = np.where((x < half) == (case["soft_data"] == "west"), 0.7, 0.3)
    if share := case["proportions"]:
        given["proportions"] = (1 - share, share)
    if case["tiles"]:
        monkeypatch.setitem(tiling.TILE_SIDE, 2, 80)
        assert len(model.spec.generator._tiles(shape, 2**26).corners) > 1
    grids = geomm.sample(model, 10, shape, mask=active if case["mask"] else None, **given)

    assert (np.isnan(grids) != active).all()
    assert (grids == known)[:, ~np.isnan(known)].all()
    assert direction(grids) == pytest.approx(case["rotation"], abs=10)
    northward = np.nanmean(grids[:, 64:]) - np.nanmean(grids[:, :32])
    assert northward * (1 if case["trend"] == "y" else -1) > 0.2
    westward = np.nanmean(grids[..., :half]) - np.nanmean(grids[..., half:])
    if case["soft_data"]:
        assert westward * (1 if case["soft_data"] == "west" else -1) > 0.1
    else:
        assert abs(westward) < 0.1
    if share:
        np.testing.assert_allclose(np.nanmean(grids, axis=(1, 2)), share, atol=0.002)
