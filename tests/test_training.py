"""The generator's objective and its training."""

import jax
import numpy as np
import optax
import pytest
from scipy import ndimage
from scipy.spatial.distance import cdist
from support import PLAIN, TINY, blobs, smooth_field

import geomm
from geomm import stats, training
from geomm.diffusion.muon import muon
from geomm.model import layers
from geomm.model.calibration import Calibration
from geomm.paper import topology, two_point
from geomm.training import planning


@pytest.mark.slow
def test_training_lowers_the_mmd_in_one_trace_and_equals_the_verb(fast):
    problem, state = training.init(blobs(), 40, **TINY)
    traces = []

    @jax.jit
    def step(problem, state):
        traces.append(1)
        return training.train_step(problem, state)

    history = []
    for _ in range(problem.config.steps):
        state, info = step(problem, state)
        history.append(info.mmd2)
    assert len(traces) == 1
    assert np.mean(history[-10:]) < 0.4 * np.mean(history[:3])
    ours = geomm.sample(training.to_model(problem, state), 4)
    assert (ours == geomm.sample(fast, 4)).mean() > 0.99


def test_the_loss_is_mmd_less_entropy_and_entropy_spreads_the_output():
    options = {"optimizer": optax.adam(0.02), "temperature": 1e-2} | TINY | PLAIN
    problem, state = training.init(blobs(), 40, **options)
    infos = []
    for _ in range(10):
        state, info = training.train_step(problem, state)
        infos.append(info)
    assert info.loss == pytest.approx(float(info.mmd2 - 1e-2 * info.entropy), rel=1e-5)
    assert infos[-1].entropy > infos[0].entropy


def test_the_ensemble_mmd_is_zero_for_the_exemplar_and_positive_for_noise(rng):
    values = blobs((128, 128))
    problem, _ = training.init(values, 40, preset="fast", patches=256, **PLAIN)
    images = np.stack([geomm.load_exemplar(values).channels] * 4)
    across = jax.jit(problem.terms["mmd"].comparisons[0].across)
    assert np.mean([across(jax.random.key(i), images) for i in range(8)]) == pytest.approx(
        0, abs=0.005
    )
    assert across(jax.random.key(0), np.sign(rng.normal(size=images.shape)).astype("f4")) > 0.03


def test_median_length_of_a_term_follows_the_samples(rng):
    problem, _ = training.init(
        blobs(), 40, preset="fast", encoder="randproj", patch_size=8, **PLAIN
    )
    x, y = rng.normal(size=(5, 3)), rng.normal(size=(7, 3))
    expected = (1 + cdist(x, y) ** 2 / np.median(cdist(x, y)) ** 2) ** -0.5
    np.testing.assert_allclose(
        problem.terms["mmd"].comparisons[0].kernel_for(x, y)(x, y), expected, rtol=1e-5
    )


def test_3d_convolution_equals_scipy(rng):
    x, kernel = rng.normal(size=(2, 5, 6, 7, 2)), rng.normal(size=(3, 3, 3, 2, 1))
    expected = [sum(ndimage.correlate(v[..., c], kernel[..., c, 0]) for c in range(2)) for v in x]
    np.testing.assert_allclose(
        layers.convolve(x, kernel)[..., 0], np.array(expected)[:, 1:-1, 1:-1, 1:-1], atol=1e-4
    )


def test_periodic_training_sees_the_network_that_samples(fast, rng):
    network, z = fast.spec.network, rng.normal(size=(1, 8, 8, fast.spec.network.latent))
    torus = np.array(jax.jit(network.apply, static_argnames="train")(fast.weights, z, train=True))[
        0, ..., 0
    ]
    plane = np.array(jax.jit(network.apply)(fast.weights, np.tile(z, (1, 3, 3, 1))))[
        0, : len(torus), : torus.shape[1], 0
    ]
    match = np.fft.ifft2(np.fft.fft2(plane) * np.fft.fft2(torus).conj()).real
    shift = np.unravel_index(match.argmax(), match.shape)
    np.testing.assert_allclose(np.roll(torus, shift, (0, 1)), plane, atol=1e-4)


def test_two_point_errors_equal_periodic_products(rng):
    exemplar, images = geomm.load_exemplar(blobs()), rng.normal(size=(3, 12, 10, 1))
    channels = exemplar.channels
    measured = two_point.measure(exemplar.variables, channels, (12, 10))
    np.testing.assert_allclose(measured.correlations[0][0, 0], 1, rtol=1e-5)
    fields = (images - channels.mean()) / channels.std()
    products = [
        (fields * np.roll(fields, -lag, axis)).mean()
        for axis, n in ((1, 6), (2, 5))
        for lag in range(n)
    ]
    expected = [fields.mean(), *(products - np.concatenate(measured.correlations, axis=1)[0])]
    np.testing.assert_allclose(jax.jit(measured.errors)(images)[0], expected, atol=1e-4)


def test_a_continuous_target_is_the_variogram_in_spite_of_a_trend():
    field = (0.6 * np.tanh(3 * smooth_field((30, 40))) + np.linspace(-0.3, 0.3, 40)).astype("f4")
    measured = two_point.measure(geomm.load_exemplar(field).variables, field[..., None], (32, 32))
    half_square = np.square(field[:, 15:] - field[:, :-15]).mean() / 2
    assert measured.correlations[1][0, 15] == pytest.approx(1 - half_square / field.var(), abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_euler_characteristic_is_bodies_less_holes(seed):
    mask = np.pad(smooth_field((40, 50), seed, width=1) > 0, 1)
    holes = ndimage.label(~mask, np.ones((3, 3)))[1] - 1
    assert (
        topology.euler_density(1.0 * mask[None, ..., None]).sum() == ndimage.label(mask)[1] - holes
    )


@pytest.mark.slow
def test_mixed_variables_in_a_thin_3d_grid_with_a_hole():
    shape = (4, 26, 30)
    permeability = np.exp(2 * smooth_field(shape, 7, 2))
    values = np.stack([blobs(shape, codes=(-1, 3, 10)), permeability], axis=-1)
    values[:, :3, :3] = np.nan
    exemplar = geomm.load_exemplar(geomm.Grid(values, ("facies", "k")))
    model = geomm.train(
        exemplar, "21x19x3", progress=False, topology_weight=1, **TINY | {"steps": 4, "width": 8}
    )
    grids = geomm.sample(model, 64)
    assert grids.shape == (64, 3, 19, 21, 2)
    np.testing.assert_allclose(
        stats.histogram(grids[..., 0], (-1, 3, 10)), exemplar.variables[0].proportions, atol=0.04
    )
    assert geomm.evaluate(exemplar, grids)["k"]["histogram_ks"] < 0.06
    wells = geomm.Points([[4.5, 5.5, z] for z in range(3)], [[10, 0.5], [10, 0.7], [-1, np.nan]])
    column = geomm.sample(model, 1, hard_data=wells)[0, :, 5, 4]
    assert column[:, 0].tolist() == [10, 10, -1] and column[:2, 1] == pytest.approx([0.5, 0.7])
    # The checks, and for each variable its grids and its statistics.
    assert len(geomm.report(exemplar, grids[:2]).subfigs) == 1 + 2 * 2


@pytest.mark.parametrize(
    ("values", "size"),
    [
        (np.eye(8), 1),
        (blobs((9, 200)), "300x5"),
        (blobs((2, 20, 20)), "20x20x9"),
        (np.where(np.eye(64), np.nan, blobs((64, 64), codes=range(16))), 30),
        (
            geomm.Grid(np.stack([blobs((6, 26, 30)), smooth_field((6, 26, 30))], -1), ("f", "k")),
            "9x8x7",
        ),
    ],
)
@pytest.mark.slow
@pytest.mark.parametrize("preset", ["multipass", "fast"])
def test_odd_exemplars_and_sizes_fit_every_step(monkeypatch, values, size, preset):
    fresh = planning.first_state
    monkeypatch.setattr(
        planning, "first_state", lambda *arguments: jax.eval_shape(fresh, *arguments)
    )
    monkeypatch.setattr(planning.devices, "place", lambda tree, sharding: tree)
    problem, state = training.init(values, size, preset=preset)
    assert jax.eval_shape(training.train_step, problem, state)[1].loss.shape == ()
    spec = problem.spec
    z = np.zeros(spec.generator.latent_shape(spec.shape), "f4")
    decoded = jax.eval_shape(geomm.Model.decode, geomm.Model(state.weights, Calibration(), spec), z)
    assert decoded.shape[: len(spec.shape)] == spec.shape


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": "8x8x8"}, "exemplar is 2D but the size"),
        ({"size": "12x"}, "A size is"),
        ({"size": 0}, "A size is"),
        ({"steps": 0}, "steps must be"),
        ({"seed": -1}, "seed must be"),
        ({"temperature": float("nan")}, "temperature must be"),
        ({"stepz": 3}, "setting must be one of"),
        ({"preset": "slow"}, "preset must be"),
        ({"preset": "paper", "size": 100}, "power of two"),
        ({"preset": "paper"}, "Patches of 64 cells do not fit"),
        ({"encoder": "vgg", "encoder_weights": "none.npz"}, "none.npz"),
        ({"encoder_weights": "none.npz"}, "for the encoders vgg and resnet"),
        ({"border_weights": "no"}, "True or False"),
        ({"width": 10**6}, "GB of memory"),
    ],
)
def test_bad_requests_are_refused_before_any_folder_is_made(tmp_path, options, message):
    with pytest.raises(geomm.GeommError, match=message):
        geomm.train(blobs(), out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_muon_steps_by_the_newton_schulz_polynomial_of_the_singular_values():
    rng, shapes = np.random.default_rng(0), [(3, 3, 8, 8), (3, 3, 3, 4, 6), (8, 32), (6, 6), (1, 2)]
    weights, first, second = ([rng.normal(size=s).astype("f4") for s in shapes] for _ in range(3))
    # A gradient of rank one, whose other singular values the iterations magnify forty times.
    first[2], second[2] = (np.outer(g[2][:, 0], first[2][0]) for g in (first, second))
    optimizer = muon(lambda step: 0.1 / (1 + step), 0.9, 0.02)
    state = optimizer.update(first, optimizer.init(weights), weights)[1]
    found = jax.jit(optimizer.update)(second, state, weights)[0]
    for step, w, a, b in zip(found, weights, first, second, strict=True):
        matrix = (b + 0.9 * (b + 0.9 * a.astype(float))).reshape(-1, w.shape[-1])
        u, s, v = np.linalg.svd(matrix / np.linalg.norm(matrix), full_matrices=False)
        for _ in range(3):
            s = 3.4445 * s - 4.775 * s**3 + 2.0315 * s**5
        expected = max(1, w.shape[-1] / len(matrix)) ** 0.5 * (u * s @ v).reshape(w.shape)
        np.testing.assert_allclose(step, -0.05 * (expected + 0.02 * w), atol=2e-5)
    still = optimizer.update([0 * w for w in weights], optimizer.init(weights), weights)[0]
    np.testing.assert_allclose(still[0], -0.1 * 0.02 * weights[0], rtol=1e-5)
