import numpy as np
import pytest
from scipy.spatial.distance import jensenshannon
from support import ROOT, blobs, smooth_field

import geomm
from geomm import stats
from geomm.exemplars.built_in import channel_network
from geomm.reporting import evaluation


@pytest.mark.parametrize("shape", [(11, 13), (5, 7, 11)])
def test_lagged_statistics_equal_plain_loops_and_skip_holes(rng, shape):
    grid = np.where(rng.random(shape) < 0.1, np.nan, rng.integers(3, size=shape))
    for axis in range(grid.ndim):
        moved = np.moveaxis(grid, axis, 0)
        for lag in range(4):
            a, b = moved[: len(moved) - lag], moved[lag:]
            known = ~np.isnan(a + b)
            assert stats.two_point(grid, 2, axis, 4)[lag] == pytest.approx(
                ((a == 2) & (b == 2))[known].mean()
            )
            assert stats.variogram(grid, axis, 4)[lag] == pytest.approx(
                np.nanmean((a - b) ** 2) / 2, abs=1e-9
            )
    assert stats.histogram(grid, (0, 1, 2)).sum() == pytest.approx(1)


def test_connectivity_of_stripes_and_of_a_broken_stripe():
    grid = np.zeros((6, 8))
    grid[::2] = 1
    np.testing.assert_array_equal(stats.connectivity(grid, 1, -1, 4), [1, 1, 1, 1])
    np.testing.assert_array_equal(stats.connectivity(grid, 1, -2, 3), [1, 0, 0])
    assert stats.connectivity(np.array([[1, 1, 1, 0, 1]]), 1, -1, 3)[2] == 0.5


def test_pattern_distance_equals_scipy(rng):
    a, b = rng.integers(2, size=(2, 5, 6, 7))

    def histogram(grid):
        windows = np.lib.stride_tricks.sliding_window_view(grid, (2, 2, 2)).reshape(-1, 8)
        return np.bincount(np.packbits(windows, axis=1).ravel(), minlength=256)

    expected = jensenshannon(histogram(a), histogram(b)) ** 2
    assert stats.pattern_distance(a, b[None], (0, 1)) == pytest.approx(expected)


def test_diversity_equals_pairwise_disagreement(rng):
    ensemble = rng.integers(3, size=(5, 7, 9))
    pairs = np.mean([(a != b).mean() for i, a in enumerate(ensemble) for b in ensemble[:i]])
    chance = 1 - sum((ensemble == code).mean() ** 2 for code in range(3))
    assert stats.diversity(ensemble, (0, 1, 2)) == pytest.approx(pairs / chance)
    assert stats.diversity(rng.normal(size=(20, 30, 30))) == pytest.approx(1, abs=0.02)


def test_copies_of_the_exemplar_score_as_perfect_but_copied():
    exemplar = blobs((60, 70))
    scores = geomm.evaluate(exemplar, np.stack([exemplar] * 2))
    ideal = dict.fromkeys(scores, 0) | {"bodies": 1, "copied": 1}
    ideal |= {
        "junctions": 1,
        "through": 1,
        "ends": scores["real_ends"],
        "real_ends": scores["ends"],
    }
    assert scores == pytest.approx(ideal, abs=1e-9)
    assert geomm.evaluate(exemplar, blobs((60, 70), seed=5)[None])["copied"] == 0


def test_continuous_scores():
    field = smooth_field((60, 70))
    scores = geomm.evaluate(field, np.stack([field + 100, field + 100]))
    assert scores == pytest.approx({"histogram_ks": 1, "variogram": 0, "diversity": 0}, abs=1e-6)


def test_wrong_ensembles_are_refused():
    with pytest.raises(geomm.GeommError, match=r"shaped \(n, y, x\)"):
        geomm.evaluate(blobs(), blobs())
    with pytest.raises(geomm.GeommError, match="hold 4, which the exemplar lacks"):
        geomm.evaluate(blobs(), blobs(codes=(3, 4))[None])


def test_copied_sees_no_copy_in_an_independent_thin_grid_and_every_copy_of_a_rare_facies():
    thin = [1 * (smooth_field((3, 80, 80), seed) > 0) for seed in (0, 1)]
    strip = [1 * (smooth_field((8, 600), seed) > 0) for seed in (0, 1)]
    rare = [1 * (smooth_field((200, 200), seed, 1.5) > 2.2) for seed in (0, 1)]
    for exemplar, other in (thin, strip, rare):
        assert stats.copied(exemplar, other[None], (0, 1)) == 0
        assert stats.copied(exemplar, exemplar[None], (0, 1)) == 1


def test_ends_junctions_and_crossings_are_counted():
    real, made = np.zeros((2, 60, 116))
    real[10:15] = real[40:45] = real[10:45, 30:35] = 1
    made[10:15] = made[10:45, 30:35] = made[40:45, 70:100] = 1
    found = geomm.evaluate(real, made[None])
    assert (found["real_ends"], found["ends"]) == (0, pytest.approx(3 * 10_000 / (44 * 100)))
    assert found["junctions"] == 0.5
    assert found["through"] == pytest.approx((580 + 150) / (580 + 150 + 150))
    made[30:, 60:] = made[46:] = np.nan
    assert geomm.evaluate(real, made[None])["ends"] == 0


def test_against_unseen_rock_a_copy_is_no_longer_perfect():
    exemplar, *unseen = (blobs((64, 64), seed=2 * seed) for seed in range(17))
    real, copies = np.array(unseen), np.array([exemplar] * 8)
    assert geomm.evaluate(exemplar, copies)["pattern_coarse"] == 0
    same, other, copied = (
        geomm.evaluate(exemplar, g, unseen=real[:8]) for g in (real[:8], real[8:], copies)
    )
    assert same["pattern_coarse"] == same["two_point"] == same["proportion"] == 0
    assert same["bodies"] == same["junctions"] == 1 and copied["copied"] == 1 > other["copied"]
    assert other["pattern_fine"] < copied["pattern_fine"]
    assert other["proportion"] == pytest.approx(
        abs((real[:8] == 3).mean() - (real[8:] == 3).mean())
    )


@pytest.mark.slow
def test_a_denoisers_features_find_a_broken_channel(tmp_path):
    model = geomm.load_model(ROOT / "tests" / "stored" / "v3_default")
    exemplar, real = (
        geomm.load_exemplar("synthetic"),
        np.array([channel_network(seed=s) for s in (1, 2, 3, 5)]),
    )
    cut = real.copy()
    cut[..., 124:136] = 0
    whole, broken = (evaluation.compare(exemplar, g, model=model)[0] for g in (real, cut))
    ends = (cut == 1) & (np.abs(np.arange(256) - 129.5) < 10)
    assert np.nanmean(broken.unlike[ends]) > 1.5 * np.nanmean(whole.unlike[ends])
    turned = geomm.evaluate(exemplar, real.swapaxes(1, 2), model=model)["feature_mmd"]
    assert turned > 5 * abs(whole.scores["feature_mmd"])
    with pytest.raises(geomm.GeommError, match="other facies"):
        geomm.evaluate(blobs(), blobs()[None], model=model)


def test_flow_through_layers_is_their_arithmetic_and_harmonic_mean(rng):
    layers = rng.uniform(1, 100, (7, 1, 1)) * np.ones((7, 3, 4))
    assert evaluation.effective_permeability(layers) == pytest.approx(1 / (1 / layers).mean())
    assert evaluation.effective_permeability(layers.T) == pytest.approx(layers.mean())
    stripes = np.tile(np.arange(40) % 2, (40, 1))
    expected = np.log(101 / 2 / (2 / 1.01))
    assert geomm.evaluate(stripes, stripes.T[None])["flow"] == pytest.approx(expected)
