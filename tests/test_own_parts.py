"""The paper's method with a reader's own encoder, generator and numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen as nn
from scipy.spatial.distance import cdist
from support import BRIEF, PLAIN, SMALL_PAPER, blobs

import geomm
from geomm import GeommError, losses, pixels, training
from geomm.patches import sample_patches
from geomm.training import algorithm1, planning

EXEMPLAR = blobs((64, 64), (0, 1))
OWN = {"preset": "paper", "patch_size": 4, "patches": 32, "latent": 6}


def row_means(patches):
    return patches.mean(axis=2)


class Encoder(nn.Module):
    @nn.compact
    def __call__(self, patches):
        return nn.tanh(nn.Dense(5)(patches.reshape(len(patches), -1)))


class Generator(nn.Module):
    shape: tuple = (12, 10, 1)
    last: object = nn.tanh

    @nn.compact
    def __call__(self, z, train=False):
        x = nn.relu(nn.BatchNorm(not train)(nn.Dense(16)(z.reshape(len(z), -1))))
        return self.last(nn.Dense(np.prod(self.shape))(x)).reshape(len(z), *self.shape)


def comparison(**settings):
    (stage,) = pixels.stages(EXEMPLAR, 16, preset="paper", patch_size=8, **settings)
    return stage.terms["mmd"].comparisons[0]


def test_the_two_equations_equal_numpys(rng):
    image, exemplar = (rng.normal(size=(side, 11, 1)).astype("f4") for side in (9, 14))
    key, other = jax.random.split(jax.random.key(0))
    x = row_means(sample_patches(key, image, (3, 4), 20, reflect=True))[..., 0]
    y = row_means(sample_patches(other, exemplar, (3, 4), 20))[..., 0]
    length = np.median(cdist(x, y))
    xx, yy, xy = ((1 + cdist(*pair) ** 2 / length**2) ** -0.5 for pair in ((x, x), (y, y), (x, y)))
    expected = (xx.sum() + yy.sum() - 40) / 380 - 2 * xy.mean()
    found = losses.patch_mmd2(jax.random.key(0), image, exemplar, (3, 4), 20, encoder=row_means)
    assert found == pytest.approx(expected, abs=1e-5)
    images = rng.normal(size=(5, 7))
    entropy = 7 * np.log(np.sort(cdist(images, images))[:, 3]).mean()
    found = losses.kl_divergence(np.arange(5.0), images, 0.1, 3)
    assert found == pytest.approx(2 - 0.1 * entropy, rel=1e-5)


def test_an_encoder_is_a_function_or_a_module_with_or_without_weights(rng):
    patches = jnp.array(rng.normal(size=(3, 8, 8, 1)))
    weights = Encoder().init(jax.random.key(4), patches)
    for encoder, seed, expected in (
        (row_means, 0, patches.mean(axis=2)[..., 0]),
        (Encoder().bind(weights), 0, Encoder().apply(weights, patches)),
        (Encoder(), 4, Encoder().apply(weights, patches)),
    ):
        found = comparison(encoder=encoder, seed=seed)
        np.testing.assert_allclose(found.encode(patches), expected, atol=1e-6)
        assert found.codes.shape[1:] == expected.shape[1:]


def test_the_code_size_alpha_and_length_scale_act_as_they_say(rng):
    x, y = rng.normal(size=(5, 3)), rng.normal(size=(7, 3))
    for settings in ({"encoder": "pca"}, {"encoder": "randproj"}, {"encoder_steps": 1}):
        found = comparison(code_size=3, alpha=2, length_scale=1.5, **settings)
        assert found.codes.shape[1] == 3
        expected = (1 + cdist(x, y) ** 2 / (2 * 2 * 1.5**2)) ** -2
        np.testing.assert_allclose(found.kernel_for(x, y)(x, y), expected, rtol=1e-5)


def test_algorithm_1_minimises_the_papers_divergence_for_any_generator(rng):
    given = {"encoder": row_means, "generator": Generator(), "temperature": 0.01, "neighbours": 3}
    problem, state = training.init(EXEMPLAR, "10x12", **OWN, **given)
    z = rng.normal(size=(4, 6)).astype("f4")
    images, _ = Generator().apply(state.weights, z, True, mutable="batch_stats")
    total, (info, _) = jax.jit(algorithm1.loss)(
        state.weights["params"], problem, state, z, state.key
    )
    expected = losses.kl_divergence(jnp.full(4, info.mmd2), images, 0.01, 3)
    assert total == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.slow
def test_own_parts_train_are_announced_resume_and_load(tmp_path, capsys):
    layers = np.indices((64, 64))[0] // 2 % 2
    given = OWN | {"encoder": row_means, "generator": Generator(), "latent": (2, 3), "steps": 400}
    model = geomm.train(layers, "10x12", out=tmp_path, learning_rate=0.01, **given)
    assert "MMD^2 - 1e-08 * entropy, under the rational_quadratic" in capsys.readouterr().out
    grids = geomm.sample(model, 8)
    assert grids.shape == (8, 12, 10) and model.latents(2).shape == (2, 2, 3)
    assert np.abs(np.diff(grids, axis=2)).mean() < 0.1 < 0.4 < np.abs(np.diff(grids, axis=1)).mean()
    np.testing.assert_array_equal(geomm.sample(geomm.load_model(tmp_path, Generator()), 8), grids)
    again = geomm.train(layers, "10x12", out=tmp_path, learning_rate=0.01, **given)
    np.testing.assert_array_equal(geomm.sample(again, 8), grids)
    for module in (None, Generator(last=jnp.sin)):
        with pytest.raises(GeommError, match="Give that module"):
            geomm.load_model(tmp_path, module)
    given["encoder"] = lambda patches: patches.mean(axis=1)
    with pytest.raises(GeommError, match="another run: encoder"):
        geomm.train(layers, "10x12", out=tmp_path, learning_rate=0.01, **given)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"latent": 3}, "preset fast or paper"),
        ({"network": "field"}, "preset fast or paper"),
        ({"patches": 4}, "preset fast or paper"),
        ({"generator": Generator()}, "needs the preset paper"),
        ({"preset": "fast", "network": "unet"}, "multipass"),
        ({"preset": "fast", "patch_size": 8}, "multiscale encoder's patches"),
        ({"preset": "fast", "code_size": 8}, "randproj, pca and autoencoder"),
        ({"preset": "fast", "kernel": "gaussian", "alpha": 1}, "rational_quadratic"),
        ({"preset": "fast", "encoder": "resnet", "kernel": "linear"}, "whose kernel is"),
        ({"preset": "fast", "encoder": "pca", "encoder_steps": 5}, "for the autoencoder"),
        ({"preset": "fast", "neighbours": 4}, "from 1 to 3"),
        ({"preset": "fast", "length_scale": 0}, "above 0"),
        (OWN | {"encoder": "pca", "code_size": 17, "generator": Generator()}, "at most 16"),
        (OWN | {"encoder": jnp.mean, "generator": Generator()}, "n patches to n codes"),
        (OWN | {"encoder": jnp.log, "generator": Generator()}, "not finite"),
        (OWN | {"generator": Generator(), "width": 3}, "not for yours"),
        (OWN | {"generator": Generator((10, 12, 1))}, r"shape \(2, 12, 10, 1\)"),
        (OWN | {"generator": Generator(last=jnp.asarray)}, "End it with a tanh"),
        (OWN | {"generator": row_means}, "flax.linen.Module"),
        (SMALL_PAPER | {"pattern_weight": 1}, "needs the network field"),
    ],
)
def test_a_setting_that_would_not_act_is_refused(settings, message):
    with pytest.raises(GeommError, match=message):
        training.init(EXEMPLAR, "10x12", **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"encoder": "pca"}, "needs the preset paper"),
        ({"preset": "paper", "topology_weight": 1}, "term of the preset fast"),
        ({"neighbours": 1}, "of the generator"),
    ],
)
def test_so_is_one_of_pixel_optimisation(settings, message):
    with pytest.raises(GeommError, match=message):
        pixels.stages(EXEMPLAR, 16, **settings)


def test_no_setting_changes_the_method():
    for settings in ({"encoder": "pca", "patch_size": 8}, {"topology_weight": 1}, PLAIN, BRIEF):
        assert planning.design(EXEMPLAR, 24, None, dict(settings)).config.network == "unet"
