"""The paper's networks, encoders and figures."""

import json

import jax
import numpy as np
import pytest
import safetensors.numpy
from scipy import ndimage
from scipy.spatial.distance import pdist
from support import blobs

import geomm
from experiments import paper, paper_figures
from geomm import kernels, pixels
from geomm.losses.term import as_batch
from geomm.nets import encoders, vgg
from geomm.nets import paper as networks
from geomm.nets.amsgrad import amsgrad
from geomm.training.presets import Case, generator_config


@pytest.mark.parametrize(
    ("size", "channels", "temperature"),
    [
        (256, [2048, 1024, 512, 256, 128, 64, 64], 1e-8),
        (512, [4096, 2048, 1024, 512, 256, 128, 64, 64], 1e-9),
    ],
)
def test_the_preset_is_the_papers_table(size, channels, temperature):
    config = generator_config("paper", Case((size, size), 1, True))
    assert (config.steps, config.batch, config.latent, config.temperature) == (
        50_000,
        4,
        size,
        temperature,
    )
    network = networks.PaperNetwork(1, size, config.width, config.latent)
    images, weights = jax.eval_shape(
        network.init_with_output, jax.random.key(0), np.zeros((4, size), "f4")
    )
    assert images.shape == (4, size, size, 1)
    assert [norm["mean"].size for norm in weights["batch_stats"].values()] == channels


def test_upsampled_convolution_equals_the_plain_one(rng):
    x, kernel = rng.normal(size=(1, 3, 5, 2)), rng.normal(size=(2, 3, 3, 1))
    large = x[0].repeat(2, 0).repeat(2, 1)
    expected = sum(
        ndimage.correlate(large[..., c], kernel[c, ..., 0], mode="mirror") for c in range(2)
    )
    np.testing.assert_allclose(
        jax.jit(networks.upsampled_convolution)(x, kernel)[0, ..., 0], expected, atol=1e-5
    )


def test_pca_keeps_the_variance_of_an_exact_svd_and_randproj_keeps_distances(rng):
    patches = (
        np.lib.stride_tricks.sliding_window_view(blobs((70, 70)), (20, 20))
        .reshape(-1, 400)
        .astype("f4")
    )
    codes = np.array(encoders.Projection().apply(encoders.principal_components(patches), patches))
    exact = np.linalg.svd(patches - patches.mean(axis=0), compute_uv=False)[:64] ** 2 / len(patches)
    np.testing.assert_allclose(codes.var(axis=0), exact, rtol=0.01)
    codes = encoders.Projection().apply(encoders.random_projection(rng, 400), patches[::100])
    np.testing.assert_allclose(pdist(codes), pdist(patches[::100]), rtol=0.15)


def test_amsgrad_forgets_a_large_first_gradient_as_pytorchs_does(rng):
    optimizer, (mean, square, most) = amsgrad(0.1), np.zeros((3, 4))
    state = optimizer.init(np.zeros(4, "f4"))
    for count, gradient in enumerate(rng.normal(size=(6, 4)) * np.c_[[50, 1, 1, 0, 1, 2]], 1):
        mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient**2
        most = np.maximum(most, square)
        step, state = optimizer.update(gradient.astype("f4"), state)
        expected = -0.1 * mean / (1 - 0.9**count) / np.sqrt(most / (1 - 0.999**count))
        np.testing.assert_allclose(step, expected, rtol=1e-3)


def test_the_autoencoder_learns(rng):
    patches = np.sign(
        np.lib.stride_tricks.sliding_window_view(blobs(), (8, 8)).reshape(-1, 8, 8, 1)
    ).astype("f4")
    trainer, errors = encoders.Autoencoder(8, 1), []
    state = trainer.init(jax.random.key(0))
    for step in range(80):
        state, error = trainer.step(state, rng.choice(patches, 32), jax.random.key(step))
        errors.append(error)
    assert errors[-1] < 0.5 * errors[0]


@pytest.fixture
def vgg_arrays(rng):
    arrays, inputs = {}, 3
    for number in sum(vgg.BLOCKS, ()):
        arrays[f"features.{number}.weight"] = rng.normal(0, 0.25, (5, inputs, 3, 3)).astype("f4")
        arrays[f"features.{number}.bias"] = rng.normal(0, 0.1, 5).astype("f4")
        inputs = 5
    return arrays


@pytest.mark.slow
def test_vgg_mmd_equals_the_gram_loss(tmp_path, rng, vgg_arrays):
    safetensors.numpy.save_file(vgg_arrays, tmp_path / "vgg.safetensors")
    (stage,) = pixels.stages(
        blobs(), 32, preset="paper", encoder="vgg", vgg_weights=tmp_path / "vgg.safetensors"
    )
    term, image = stage.terms["mmd"], rng.uniform(-1, 1, (32, 32, 1)).astype("f4")
    ours, theirs = (
        jax.jit(vgg.features)(term.layers, x)
        for x in (image, geomm.load_exemplar(blobs()).channels)
    )
    mmd2 = sum(
        float(kernels.mmd2(x, y, kernels.polynomial, biased=True))
        for x, y in zip(ours, theirs, strict=True)
    )
    grams = [
        [np.einsum("ni,nj->ij", x, x, dtype=float) / len(x) for x in map(np.array, side)]
        for side in (ours, theirs)
    ]
    assert mmd2 == pytest.approx(np.square(np.subtract(*grams)).sum(), rel=1e-3)
    batch = as_batch(stage.variables, image[None], jax.numpy.array(image[None]))
    assert jax.jit(term.loss)(jax.random.key(0), batch, None)[0] == pytest.approx(
        mmd2 / (4 * 5**2), rel=1e-3
    )
    state, first = pixels.train_step(stage, pixels.init(stage))
    assert pixels.train_step(stage, state)[1] < first


def test_vgg_weights_are_checked(tmp_path, vgg_arrays):
    np.savez(tmp_path / "whole.npz", **vgg_arrays)
    assert [len(block) for block in vgg.read_weights(tmp_path / "whole.npz")] == [2, 2, 4, 4, 1]
    np.savez(tmp_path / "part.npz", **{k: v for k, v in vgg_arrays.items() if ".28." not in k})
    for name, message in (("part.npz", "features.28"), ("vgg.pth", "pickle")):
        with pytest.raises(geomm.GeommError, match=message):
            vgg.read_weights(tmp_path / name)


def test_pad_and_crop_takes_a_window_of_the_mirrored_grid(rng):
    grid = rng.normal(size=(16, 16))
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(grid, 4, "reflect"), (15, 15))
    assert (windows == paper_figures.pad_and_crop(grid, (15, 15), 8, rng)).all(axis=(2, 3)).any()


@pytest.mark.slow
def test_the_command_draws_figures_and_keeps_its_runs(tmp_path, monkeypatch):
    few = {"steps": 3, "patches": 8}
    monkeypatch.setitem(
        paper.BUDGETS,
        "reduced",
        paper.Budget("A test", 8, {"encoder_steps": 3}, few, few | {"width": 2}, 2),
    )
    np.save(tmp_path / "ti.npy", blobs((30, 30)).repeat(8, 0).repeat(8, 1))
    names = ["exemplar", "kernels", "pixels256", "neural256", "walk"]
    assert (
        paper.main(
            [f"--exemplar={tmp_path}/ti.npy", f"--out={tmp_path}", f"--figures={','.join(names)}"]
        )
        == 0
    )
    assert {path.stem for path in (tmp_path / "reduced").glob("*.png")} == set(names)
    assert json.loads((tmp_path / "reduced" / "neural256.json").read_text())["realizations"] == 100
    model = geomm.load_model(tmp_path / "reduced" / "generator_256")
    assert model.latents(2).shape == (2, 256)
    with pytest.raises(geomm.GeommError, match="only the size it was trained for"):
        geomm.sample(model, 1, 64)
