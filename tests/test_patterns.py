"""The loss on pattern histograms, and the corrections that move contacts."""

import collections

import jax
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from support import blobs, smooth_field

import geomm
from geomm.paper import patterns
from geomm.pixels import pyramid

KEY = np.zeros(2, np.uint32)


def measured(values):
    exemplar = geomm.load_exemplar(values)
    return patterns.measure(exemplar.variables, exemplar.channels)


def windows(facies, template):
    """Every pattern of a periodic image, as a row."""
    wrapped = np.pad(facies, [(0, n) for n in template.reach], mode="wrap")
    views = sliding_window_view(wrapped, template.reach + 1)
    return views[..., *(slice(None, None, g) for g in template.spacing)].reshape(facies.size, -1)


@pytest.mark.parametrize("shape", [(60, 70), (8, 20, 22)])
def test_histograms_equal_counted_patterns(monkeypatch, shape):
    monkeypatch.setattr(patterns, "_COUNTED_ONE_IN", 1)
    values = np.pad(blobs(shape, codes=(0, 1)), 13)
    (term,) = measured(values)
    found = term.histograms(KEY, 2.0 * values[..., None] - 1)
    for template, shares in zip(term.templates, found, strict=True):
        counts = sorted(collections.Counter(map(bytes, windows(values, template))).values())
        assert shares[0] == 0 and template.frequencies.sum() == pytest.approx(1)
        # A few rare patterns share a hash.
        assert len(shares) - 1 >= 0.98 * len(counts)
        np.testing.assert_allclose(np.sort(shares)[-8:] * values.size, counts[-8:], rtol=0.01)


@pytest.mark.parametrize("count", [2, 3])
def test_the_gradient_is_the_slope_under_a_random_bias(monkeypatch, count):
    """Raising one facies everywhere changes the witness by what the gradient sums to."""
    monkeypatch.setattr(patterns, "_COUNTED_ONE_IN", 1)
    monkeypatch.setattr(patterns._probe, "__defaults__", (0.5 if count == 2 else 0.1,))
    (term,) = measured(blobs((80, 80), codes=range(count)))
    term = term.replace(probed_one_in=1)
    width = 1 if count == 2 else count
    logits = np.stack([smooth_field((96, 96), seed, 3) for seed in range(width)], axis=-1)
    logits = (2 * logits / logits.std() - 2 * (np.arange(width) == 0)).astype("f4")
    histograms, first = jax.jit(lambda x: term.histograms(KEY, x)), np.eye(width, dtype="f4")[0]
    found = histograms(logits)
    witnesses = [t.witness(shares) for t, shares in zip(term.templates, found, strict=True)]

    def value(bias):
        return sum(w @ h for w, h in zip(witnesses, histograms(logits + bias * first), strict=True))

    # The bias has a Laplace distribution, so the slope is a mean of central differences.
    scale = 0.5
    biases = -scale * np.log((np.arange(24) + 0.5) / 24)
    expected = np.mean([value(b) - value(-b) for b in biases]) / (2 * scale)
    loss, gradient = jax.jit(jax.value_and_grad(term.loss, 1))(KEY, logits, found)
    assert loss == pytest.approx(float(value(0)), rel=1e-4)
    assert expected < -0.05 and gradient[..., 0].sum() == pytest.approx(expected, rel=0.15)


def test_the_witness_is_zero_at_a_match_and_one_for_a_stranger():
    template = measured(blobs())[0].templates[0]
    witness = template.witness(template.frequencies)
    assert witness[0] == 1 and np.abs(witness[1:]).max() < 1e-5


def test_templates_shrink_when_patterns_are_too_many_and_skip_holes(rng):
    assert {t.side for t in measured(blobs((200, 200)))[0].templates} == {4}
    assert {t.side for t in measured(rng.integers(6, size=(60, 60)))[0].templates} == {2}
    stripes = np.tile(np.arange(64) // 32, (64, 1)).astype(float)
    holed = np.where(rng.random(stripes.shape) < 0.01, np.nan, stripes)
    assert len(measured(holed)[0].templates[0].frequencies) == 1 + 5


def test_a_continuous_variable_is_cut_at_its_quartiles():
    exemplar = geomm.load_exemplar(smooth_field((60, 60)))
    terms = patterns.measure(exemplar.variables, exemplar.channels)
    below = [(exemplar.channels < np.tanh(term.level)).mean() for term in terms]
    assert below == pytest.approx([0.25, 0.75], abs=0.01)


def test_a_correction_is_the_sum_of_interpolated_levels(rng):
    pools = ((1, 1), (1, 2), (2, 4))
    levels = [
        rng.normal(size=a.shape) for a in pyramid.no_correction(np.ones((1, 8, 16, 1)), pools)
    ]
    total = levels[2]
    for gain, level, zoom in ((0.4, levels[1], (1, 2, 2, 1)), (0.1, levels[0], (1, 1, 2, 1))):
        total = gain * level + ndimage.zoom(total, zoom, order=1, mode="grid-wrap", grid_mode=True)
    np.testing.assert_allclose(pyramid.collapse(levels), total, atol=1e-5)
