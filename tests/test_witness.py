"""The default generator's witness: its gradient, its features, and its fit."""

import dataclasses

import numpy as np
import pytest
from support import BLOBS_EXEMPLAR, BRIEF, STREAKS, blobs

import geomm
from geomm import GeommError
from geomm.conditioning.conditions import Conditions
from geomm.diffusion import embedding, survey, witness
from geomm.guidance import Denoised
from geomm.model.calibration import Calibration
from geomm.model.model import calibrated, with_generator
from geomm.training import planning


def total_of_witness(image, landmarks, lengths, weights):
    """Over all blocks. A patch in every second row and column stands for those between."""
    total = 0
    for factor, patches, length, factors in zip(
        (1, 2, 4), landmarks, lengths, weights, strict=True
    ):
        rows, columns, channels = image.shape
        pooled = image.reshape(rows // factor, factor, -1, factor, channels).mean(axis=(1, 3))
        for y, x in np.ndindex(len(pooled) // 2, pooled.shape[1] // 2):
            patch = np.roll(pooled, (-2 * y, -2 * x), (0, 1))[:4, :4].ravel()
            kernel = (1 + np.square(patch - patches).sum(axis=1) / length**2) ** -0.5
            total += (2 * factor) ** 2 * kernel @ factors
    return total


def test_the_tilt_is_the_gradient_of_the_witness(rng):
    image, change = rng.normal(size=(2, 16, 24, 2)).astype("f4")
    parts = rng.normal(size=(3, 5, 32)), np.array([3.0, 2, 4]), rng.normal(size=(3, 5))
    linear = np.array([0.3, -0.1], "f4")
    guidance = witness.Witness(0, 1, 1, linear, witness.Landmarks(*parts[:2]), parts[2], (8, 8))
    field = guidance.after(Denoised(image[None])).field[0]
    ahead, behind = (
        total_of_witness(image + h * change.astype(float), *parts) for h in (1e-4, -1e-4)
    )
    assert ((field - linear) * change).sum() == pytest.approx((ahead - behind) / 2e-4, rel=1e-3)


def embedded(exemplar=BLOBS_EXEMPLAR, **settings):
    design = planning.design(exemplar, 32, "multipass", BRIEF | settings)
    return planning._terms(design, 0, False)[1].parts


def test_the_features_give_the_kernel_that_they_are_made_for(model, rng):
    network, channels = model.spec.network, geomm.load_exemplar(BLOBS_EXEMPLAR).channels

    def gram(centres):
        patches = np.asarray(embedding.block_patches(network, channels, centres)[0])
        return np.exp(-np.square(patches[:, None] - patches).sum(axis=-1) / 20)

    parts = embedding.embedding(network, channels, gram, rng)
    centres = rng.integers(200, size=(1024, 2))
    landmarks = witness.Landmarks(parts["landmarks"], parts["lengths"])
    similarities = embedding.similarities_to(
        landmarks, embedding.block_patches(network, channels, centres)
    )
    features = similarities @ parts["basis"] - parts["embedding"]
    centring = np.eye(1024) - 1 / 1024
    wanted = centring @ gram(centres) @ centring
    found = np.asarray(features @ features.T)
    assert np.corrcoef(found.ravel(), wanted.ravel())[0, 1] > 0.9
    assert np.sum(found * wanted) == pytest.approx(np.sum(found * found), rel=0.1)


def test_the_witness_takes_the_users_kernel_and_encoder_or_refuses_them():
    usual = embedded()["basis"]
    for settings in ({"kernel": lambda x, y: 4 * x @ y.T}, {"encoder": "pca", "patch_size": 16}):
        assert not np.allclose(embedded(**settings)["basis"], usual, atol=1e-3)
    several = blobs((96, 96), (0, 1, 2))
    assert not embedded(several) and "basis" in embedded(several, kernel="gaussian")
    with pytest.raises(GeommError, match="only without controls"):
        planning.design(STREAKS, 32, None, {"kernel": "linear", "trend": "y"})


def solved(gap, response, turns=10, temperature=0.0, noise=0.0, **limits):
    rng = np.random.default_rng(0)

    def measure(weights, turn):
        return gap(weights) + noise * rng.normal(size=weights.shape), np.diag(response)

    start = np.zeros((1, len(response)))
    longest = np.full(len(response), 0.25)
    return survey.newton(measure, start, turns, temperature, longest, **limits)[0]


@pytest.mark.parametrize("response", [0.5, 2, 8])
def test_the_fit_ends_at_the_gap_over_the_temperature_whatever_response_it_is_told(response):
    slopes, first = np.array([2, 3.0]), np.array([0.3, -0.2])
    found = solved(lambda w: first - slopes * w, [response] * 2, temperature=1, noise=0.002)
    np.testing.assert_allclose(found, first / (slopes + 1), atol=0.004)


@pytest.mark.parametrize("response", [0.5, 3, 14, 60])
def test_the_fit_mends_proportions_that_are_far_off(response):
    def gap(weights):  # Half of the cells have the wrong facies at first.
        return -0.54 - np.tanh(0.45 + 6 * weights)

    assert gap(solved(gap, [response])) == pytest.approx(0, abs=0.02)


def test_the_fit_finds_the_weight_of_a_facies_that_answers_steeply():
    found = solved(lambda w: 0.05 - 0.01 * np.exp(20 * w), [0.05])
    assert found == pytest.approx(np.log(5) / 20, abs=0.03)


def test_the_fit_recovers_from_a_response_that_is_far_too_low():
    assert 0.9 * solved(lambda w: 0.03 - 0.9 * w, [0.12]) == pytest.approx(0.03, abs=0.002)


def test_a_weight_that_nothing_answers_stays_small():
    found = solved(
        lambda w: np.array([[0.3, -0.3]]), [1.0] * 2, largest=survey.Surveyor.largest_at_knot
    )
    np.testing.assert_allclose(found, [0.5, -0.5])


def test_the_fit_keeps_its_steps_short_where_the_proportions_are_out_of_reach():
    assert solved(lambda w: 0.5 - 0.2 * np.tanh(w), [1.0], turns=3) == pytest.approx(3 * 0.25)


def test_each_exemplar_is_fitted_by_itself_at_each_scale_and_the_bar_knows_its_total(rng):
    pair = [geomm.Grid(STREAKS[:48]), geomm.Grid(blobs((96, 32), (0, 1)))]
    model = planning.design(pair, 64, None, BRIEF | {"exemplar_map": 0.25, "scale": 1}).model
    means, made = np.array([2 * each.values.mean() - 1 for each in pair]), []

    def tilt(model):
        shifts = np.zeros((1, 2), int)
        lasting, _ = model.spec.generator.guidance(model, Conditions.none((8, 8)), shifts)
        return float(lasting[-1].field.mean())

    def images(model, n, shape, seed):
        """The second exemplar, and each doubling of the scale, add 0.1 to the mean."""
        chosen = model.controls["exemplar_map"].ravel()
        assert set(chosen) == {0, 1}
        mean = means @ chosen + 0.1 * (chosen[1] + model.controls["scale"].mean()) + tilt(model)
        made.append(n)
        logits = rng.permutation(np.linspace(-1, 1, np.prod(shape), dtype="f4")) + mean
        return n * [logits.reshape(*shape, 1)]

    model = calibrated(model, images)
    assert sum(made) == model.spec.generator.calibration_images(model)
    for scale, chosen in ((0.5, 0), (0.8, 1), (1, 0.5), (2, 1)):
        found = tilt(model.with_controls(64, scale=scale, exemplar_map=chosen))
        assert found == pytest.approx(-0.1 * (chosen + np.log2(scale)), abs=0.01)


@pytest.mark.slow
def test_the_fit_moves_a_models_proportions_to_those_that_it_is_given(model, monkeypatch):
    cases = survey.Surveyor._each_case
    monkeypatch.setattr(
        survey.Surveyor, "_each_case", lambda s: [(m, x + 0.1) for m, x in cases(s)]
    )
    generator = dataclasses.replace(model.spec.generator, survey=survey.Survey(0.01, 2**27))
    found = calibrated(with_generator(model, generator).replace(calibration=Calibration()))
    # The mean channel of one image deviates by 0.08, so two means of 128 differ by 0.01.
    gained = (geomm.sample(found, 128, 128) == 5).mean() - (BLOBS_EXEMPLAR == 5).mean()
    assert 2 * gained == pytest.approx(0.1, abs=0.04)


@pytest.mark.slow
def test_zones_with_their_own_exemplars_keep_their_shares_unasked():
    shares = {1: (0.6, 0.25, 0.1, 0.05), 2: (0.7, 0.3), 3: (0.5, 0.35, 0.1, 0.05)}
    kinds = {1: ("channels", 150), 2: ("lobes", 400), 3: ("channels", 200)}
    exemplars = {
        zone: geomm.draw_exemplar(kind, (25, 25), width=width, proportions=shares[zone])
        for zone, (kind, width) in kinds.items()
    }
    zones = 1 + np.indices((384, 128))[0] // 128
    model = geomm.train(exemplars, zones.shape, zones=zones, effort="quick", steps=800, width=24)
    grids = geomm.sample(model, 32, zones=zones)
    # The facies are shale, channel, levee, splay and lobe.
    for zone, wanted in ((1, (*shares[1], 0)), (2, (0.7, 0, 0, 0, 0.3)), (3, (*shares[3], 0))):
        assert (exemplars[zone].values == 0).mean() == pytest.approx(wanted[0], abs=0.01)
        found = np.bincount(grids[:, zones == zone].ravel(), minlength=5) / (32 * 128**2)
        np.testing.assert_allclose(found, wanted, atol=0.04)


def test_a_trend_rises_falls_or_runs_across_by_its_angle_on_the_grid():
    y, x = np.indices((8, 16, 1), "f4")[:2]
    for trend, shape, expected in (
        (y, (80, 16), (1, 0, 0)),
        (-y[:, :1], (8, 16), (0, 1, 0)),
        (x - y, (16, 16), (0, 0.2, 0.8)),
        (np.minimum(x, 5), (8, 16), (0, 0, 1)),
        (0 * x, (8, 16), (1, 0, 0)),
    ):
        found = witness.directions(trend, shape, 0)
        np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=1e-5)
