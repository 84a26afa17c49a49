"""Patches, kernels, MMD and entropy against float64 NumPy, SciPy and closed forms."""

import functools

import jax
import jaxtyping
import numpy as np
import pytest
from scipy import spatial
from scipy.spatial.distance import cdist, pdist

from geomm import GeommError, kernels, patches

ORACLES = [
    (
        functools.partial(kernels.rational_quadratic, length=1.7),
        lambda x, y: (1 + cdist(x, y) ** 2 / 1.7**2) ** -0.5,
    ),
    (
        functools.partial(kernels.rational_quadratic, alpha=2.0),
        lambda x, y: (1 + cdist(x, y) ** 2 / 4) ** -2,
    ),
    (functools.partial(kernels.gaussian, length=2.0), lambda x, y: np.exp(-(cdist(x, y) ** 2) / 8)),
    (functools.partial(kernels.laplace, length=2.0), lambda x, y: np.exp(-cdist(x, y) / 2)),
    (kernels.linear, lambda x, y: x @ y.T),
    (functools.partial(kernels.polynomial, degree=3, offset=1.0), lambda x, y: (x @ y.T + 1) ** 3),
]


def reference_mmd2(x, y, kernel, biased):
    def within(a):
        return kernel(a, a).mean() if biased else kernel(a, a)[~np.eye(len(a), dtype=bool)].mean()

    return within(x) + within(y) - 2 * kernel(x, y).mean()


@pytest.mark.parametrize("reflect", [False, True])
@pytest.mark.parametrize(
    ("space", "shape"), [((13,), (4,)), ((11, 13), (3, 4)), ((7, 5, 11), (2, 3, 5))]
)
def test_patches_equal_numpy_slices(rng, space, shape, reflect):
    image = rng.normal(size=(*space, 2)).astype("f4")
    padded = np.pad(image, [(reflect * (p // 2),) * 2 for p in (*shape, 0)], mode="reflect")
    corners = rng.integers(np.array(padded.shape[:-1]) - shape + 1, size=(9, len(shape)))
    expected = [padded[tuple(map(slice, corner, corner + shape))] for corner in corners]
    np.testing.assert_array_equal(
        patches.gather_patches(image, corners, shape, reflect=reflect), expected
    )


@pytest.mark.parametrize("shape", [(2, 3), (2, 1, 3)])
def test_fold_equals_gathering_a_lattice(rng, shape):
    image = rng.normal(size=(*(6,) * len(shape), 2)).astype("f4")
    corners = np.argwhere(np.ones([6 // p for p in shape])) * shape
    folded = patches.space_to_depth(image[None], shape)
    gathered = patches.gather_patches(image, corners, shape)
    np.testing.assert_array_equal(folded.reshape(gathered.shape), gathered)
    np.testing.assert_array_equal(patches.depth_to_space(folded, shape)[0], image)
    means = gathered.reshape(len(corners), -1, 2).mean(axis=1)
    np.testing.assert_allclose(patches.pool(image[None], shape).reshape(-1, 2), means, atol=1e-6)


def test_sampled_patches_reach_every_place_and_no_other():
    image = np.arange(20.0).reshape(4, 5, 1)
    drawn = patches.sample_patches(jax.random.key(0), image, (2, 3), 300)
    assert set(drawn[:, 0, 0, 0].tolist()) == set(image[:3, :3].ravel())
    with pytest.raises(GeommError, match="do not fit"):
        patches.sample_patches(jax.random.key(0), image, (5, 3), 1)


@pytest.mark.parametrize(("kernel", "oracle"), ORACLES)
def test_kernel_mmd_and_gradient(rng, kernel, oracle):
    x, y, direction = (
        rng.normal(size=(7, 3)),
        rng.normal(0.5, size=(11, 3)),
        rng.normal(size=(7, 3)),
    )
    np.testing.assert_allclose(kernel(x, y), oracle(x, y), rtol=1e-4, atol=1e-5)
    for biased in (False, True):
        loss = jax.jit(
            jax.value_and_grad(functools.partial(kernels.mmd2, kernel=kernel, biased=biased))
        )
        value, gradient = loss(x, y)
        low, middle, high = (
            reference_mmd2(x + h * direction, y, oracle, biased) for h in (-1e-5, 0, 1e-5)
        )
        assert value == pytest.approx(middle, rel=1e-4, abs=1e-5)
        assert np.sum(gradient * direction) == pytest.approx(
            (high - low) / 2e-5, rel=2e-3, abs=1e-5
        )
    value, gradient = loss(np.ones((7, 3)), np.ones((11, 3)))
    assert value == pytest.approx(0, abs=1e-5)
    assert np.isfinite(gradient).all()


def test_unbiased_mmd_averages_to_the_closed_form_for_two_gaussians(rng):
    x, y = rng.normal(size=(4000, 6, 1)), rng.normal(1, size=(4000, 5, 1))
    estimates = jax.vmap(lambda x, y: kernels.mmd2(x, y, kernels.gaussian))(x, y)
    assert estimates.mean() == pytest.approx(2 / 3**0.5 * (1 - np.exp(-1 / 6)), abs=0.012)


def test_distances_survive_a_large_offset(rng):
    x = (1000 + rng.normal(size=(5, 4))).astype("f4")
    np.testing.assert_allclose(kernels.squared_distances(x, x), cdist(x, x) ** 2, atol=1e-4)


@pytest.mark.parametrize("n", [6, 7])
def test_median_heuristic(rng, n):
    x, y = rng.normal(size=(n, 3)), rng.normal(size=(5, 3))
    assert kernels.median_distance(x, y) == pytest.approx(np.median(cdist(x, y)), rel=1e-5)
    assert kernels.median_distance(x) == pytest.approx(np.median(pdist(x)), rel=1e-5)
    assert not jax.grad(kernels.median_distance)(x, y).any()
    assert kernels.median_distance(0 * x, 0 * y) > 0


@pytest.mark.parametrize(("n", "k"), [(2, 1), (4, 2), (13, 4)])
def test_entropy_equals_a_kd_tree(rng, n, k):
    x = rng.normal(size=(n, 3, 5))
    rho = spatial.KDTree(x.reshape(n, -1)).query(x.reshape(n, -1), k + 1)[0][:, -1]
    assert kernels.knn_entropy(x) == pytest.approx(15 * np.log(rho).mean(), rel=1e-5)
    assert kernels.knn_entropy(2 * x) - kernels.knn_entropy(x) == pytest.approx(
        15 * np.log(2), rel=1e-4
    )
    assert np.isfinite(jax.grad(kernels.knn_entropy)(0 * x)).all()


def test_too_few_samples_are_refused():
    with pytest.raises(GeommError, match="k < N"):
        kernels.knn_entropy(np.ones((1, 3)))
    with pytest.raises(GeommError, match="two or more"):
        kernels.mmd2(np.ones((1, 3)), np.ones((4, 3)))


def test_shapes_are_enforced_in_the_tests():
    with pytest.raises(jaxtyping.TypeCheckError):
        kernels.squared_distances(np.ones((2, 3)), np.ones((4, 1)))
