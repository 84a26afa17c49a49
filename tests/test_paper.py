"""The paper's networks, encoders and figures."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.distance import pdist
from support import BLOBS, BRIEF, ROOT, blobs, smooth_field

import geomm
from experiments import gen, optimize, paper, paper_figures
from geomm import pixels
from geomm.paper import encoders, networks
from geomm.paper.networks import amsgrad
from geomm.pixels import planning as pixel_presets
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


@pytest.mark.parametrize("clipped", [False, True])
def test_the_autoencoder_sees_the_papers_noise(clipped, monkeypatch):
    seen, apply = [], networks.PatchEncoder.apply

    def watched(self, weights, patches, **options):
        jax.debug.callback(seen.append, patches)
        return apply(self, weights, patches, **options)

    trainer = encoders.Autoencoder(8, 2, clipped)
    state = trainer.init(jax.random.key(0))
    monkeypatch.setattr(networks.PatchEncoder, "apply", watched)
    jax.block_until_ready(trainer.step(state, np.ones((32, 8, 8, 2), "f4"), jax.random.key(1)))
    # A normal variable cut at its mean keeps this share of its deviation.
    kept = np.sqrt(1 / 2 - 1 / (2 * np.pi)) if clipped else 1
    assert np.std(seen[0]) == pytest.approx(0.05 * kept, rel=0.05)


def test_border_weights_give_the_patches_the_exemplars_share():
    exemplar = blobs((110, 110), (0, 1))
    exemplar[:10] = 0
    inside = np.lib.stride_tricks.sliding_window_view(exemplar, (20, 20)).mean()
    assert inside > exemplar.mean() + 0.025
    for weights, share in ((False, inside), (True, exemplar.mean())):
        settings = {"encoder": "randproj", "patch_size": 20, "border_weights": weights}
        settings["preset"] = "paper"
        (found,) = pixels.stages(exemplar, 20, **settings)[0].terms["mmd"].comparisons
        patches = found.codes @ np.linalg.pinv(found.weights["params"]["matrix"])
        assert (patches.mean() + 1) / 2 == pytest.approx(share, abs=0.012)


@pytest.mark.slow
def test_a_models_features_tell_its_rock_from_the_same_rock_turned():
    model = geomm.load_model(BLOBS)
    rock, other = (1 * (smooth_field((128, 128), i, (1.5, 8)) > 0.4) for i in (1, 2))
    side = 2 * max(model.spec.network.stride)
    (stage,) = pixels.stages(rock, 128, preset="paper", encoder=model, patch_size=side)
    loss, logits = jax.jit(stage.loss), 20 * (other[..., None] - np.float32(0.5))
    alike, unlike = (loss(jax.random.key(0), x) for x in (logits, logits.swapaxes(0, 1)))
    assert abs(alike) < unlike / 3
    (found,) = stage.terms["mmd"].comparisons
    # Far from a patch's centre, only the U-Net sees a change.
    patches = np.ones((2, side, side, 1), "f4")
    patches[1, : side // 4] = -1
    assert np.abs(np.subtract(*found.encode(jax.numpy.array(patches)))).max() > 1e-3
    for settings, message in (({"patch_size": side + 1}, "multiple of"), ({}, "other facies")):
        with pytest.raises(geomm.GeommError, match=message):
            exemplar = rock if settings else blobs((64, 64), (0, 1, 2))
            pixels.stages(exemplar, 64, preset="paper", encoder=model, **settings)


@pytest.mark.slow
def test_a_run_folder_is_an_encoder_for_pixels_and_the_papers_generator(tmp_path, capsys):
    np.save(tmp_path / "ti.npy", 1 * (smooth_field((64, 64), 1, (1.5, 8)) > 0.4))
    flags = [f"--exemplar={tmp_path}/ti.npy", "--preset=paper", "--size=32", "--patch_size=32"]
    flags += ["--steps=2", "--patches=4", "--samples=2"]
    encoder = f"--encoder={BLOBS}"
    assert optimize.main([*flags, encoder, f"--out={tmp_path}/pixels"]) == 0
    assert gen.main([*flags, encoder, "--width=2", f"--out={tmp_path}/run"]) == 0
    assert np.load(tmp_path / "run" / "realizations.npy").shape == (2, 32, 32)
    other = f"--encoder={ROOT}/tests/stored/v3_default"
    assert optimize.main([*flags, other, f"--out={tmp_path}/pixels"]) == 1
    assert "holds another run: encoder" in capsys.readouterr().err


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
        paper.Budget("A test", 8, {"encoder_steps": 3}, few, few | {"width": 2}, 2, 1, 2, BRIEF),
    )
    monkeypatch.setattr(pixel_presets, "_BY_ENCODER", {})
    scheme = pixel_presets.PRESETS["paper"]
    brief = scheme._replace(config=dataclasses.replace(scheme.config, **few))
    monkeypatch.setitem(pixel_presets.PRESETS, "paper", brief)
    monkeypatch.setattr(paper, "_SWEEP", (0,))
    np.save(tmp_path / "ti.npy", blobs((30, 30)).repeat(8, 0).repeat(8, 1))
    names = ["exemplar", "kernels", "pixels256", "neural256", "entropy", "walk"]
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
