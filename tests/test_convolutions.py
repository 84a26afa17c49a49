"""Every way of convolving, against SciPy in float64."""

import jax
import numpy as np
import pytest
from scipy import ndimage

from geomm.diffusion import unet
from geomm.model import layers, winograd
from geomm.paper import networks


def check_with_gradients(rng, function, plain, *shapes):
    x, kernel = (rng.normal(size=shape).astype("f4") for shape in shapes)
    seen = rng.normal(size=plain(x, kernel).shape).astype("f4")

    @jax.jit
    def both(x, kernel):
        found, back = jax.vjp(function, x, kernel)
        return found, *back(seen)

    found, by_x, by_kernel = both(x, kernel)
    np.testing.assert_allclose(found, plain(x, kernel), atol=1e-4)
    dx, dk = (rng.normal(size=shape) for shape in shapes)
    assert (by_x * dx).sum() == pytest.approx((plain(dx, kernel) * seen).sum(), rel=1e-3)
    assert (by_kernel * dk).sum() == pytest.approx((plain(x, dk) * seen).sum(), rel=1e-3)


def correlated(x, kernel, **options):
    def one(image, taps):
        pairs = zip(np.moveaxis(image, -1, 0), np.moveaxis(taps, -1, 0), strict=True)
        return sum(ndimage.correlate(a.astype(float), b, **options) for a, b in pairs)

    return np.stack([[one(v, taps) for v in x] for taps in np.moveaxis(kernel, -1, 0)], axis=-1)


@pytest.fixture
def by_tiles(monkeypatch):
    monkeypatch.setattr(winograd, "_FEWEST_CHANNELS", 1)


@pytest.mark.parametrize(
    ("space", "period"),
    [
        ((5, 7), (1, 1)),
        ((4, 5, 3), (1, 1, 1)),
        ((8, 6), (8, 2)),
        ((3, 4), (1, 4)),
        ((2, 1, 8), (2, 1, 4)),
    ],
)
def test_periodic_convolutions_and_their_gradients(rng, by_tiles, space, period):
    layer = layers.spatial(2, period, name="c")
    check_with_gradients(
        rng,
        lambda x, kernel: layer.apply({"params": {"kernel": kernel}}, x),
        lambda x, kernel: correlated(x, kernel, mode="wrap"),
        (2, *space, 3),
        (*[3] * len(space), 3, 2),
    )


def test_a_convolution_that_pads_with_zeros(rng):
    def padded(x, kernel):
        return winograd.convolution(x, kernel, (1, 1), False)

    def plain(x, kernel):
        return correlated(x, kernel, mode="constant")

    check_with_gradients(rng, padded, plain, (2, 5, 7, 3), (3, 3, 3, 2))


@pytest.mark.parametrize("halve", [networks._halving_convolution, winograd.halving_convolution])
def test_the_encoders_halving_convolution(rng, halve):
    def plain(x, kernel):
        return correlated(x, kernel, mode="constant", origin=-1)[:, ::2, ::2]

    check_with_gradients(rng, halve, plain, (2, 8, 16, 3), (4, 4, 3, 2))


def test_even_rounding_reaches_no_further_than_the_unet_says(rng, by_tiles):
    network = unet.UNet(1, (2, 2, 2), (2, 1, 1), (2, 1), ((1, 2), (1, 2)))
    drafts = [rng.normal(size=(1, 1, 64 >> level, 1)).astype("f4") for level in range(3)]
    rest = (None, unet.Embedding(np.ones((1, 1), "f4")))
    weights = network.init(jax.random.key(0), drafts, *rest)
    for draft in drafts:
        draft[:, :, : draft.shape[2] // 16] = np.nan
    felt = np.isnan(jax.jit(lambda drafts: network.apply(weights, drafts, *rest))(drafts)[0])
    reach = network.reach[1]
    assert np.flatnonzero(~felt).tolist() == list(range(4 + reach, 64 - reach))
