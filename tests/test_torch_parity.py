"""The paper's preset against an independent PyTorch version, with the same weights and patches."""

import jax
import numpy as np
import pytest
from support import blobs

import geomm
from geomm import training
from geomm.paper.encoders import Autoencoder
from geomm.patches import random_corners
from geomm.training import algorithm1

torch = pytest.importorskip("torch")
reference = pytest.importorskip("experiments.torch_paper")
SIZE, PATCH, COUNT, WIDTH, TEMPERATURE = 64, 64, 12, 4, 1e-5


def generator_arrays(params):
    """In the order and layout of the PyTorch modules' parameters."""
    arrays = [params["project"].reshape(SIZE, 4, 4, -1).transpose(0, 3, 1, 2)]
    for i in range(5):
        arrays += [params[f"up{i}"].transpose(3, 0, 1, 2)] if i else []
        arrays += [params[f"norm{i}"]["scale"], params[f"norm{i}"]["bias"]]
    return [*arrays, params["last"].transpose(3, 0, 1, 2), params["bias"]]


def encoder_arrays(params):
    arrays = []
    for i in range(4):
        arrays += [
            params[f"down{i}"].transpose(3, 2, 0, 1),
            params[f"norm{i}"]["scale"],
            params[f"norm{i}"]["bias"],
        ]
    return [
        *arrays,
        params["code"]["kernel"].reshape(4, 4, -1, 8).transpose(3, 2, 0, 1),
        params["code"]["bias"],
    ]


def decoder_arrays(params):
    arrays = [params["Dense_0"]["kernel"].reshape(8, 4, 4, -1).transpose(0, 3, 1, 2)]
    for i in range(4):
        folded, norm = params[f"up{i}"][::-1, ::-1], params[f"BatchNorm_{i}"]
        kernel = folded.reshape(*folded.shape[:3], 2, 2, -1).transpose(2, 5, 0, 3, 1, 4)
        arrays += [norm["scale"], norm["bias"], kernel.reshape(*kernel.shape[:2], 4, 4)]
    return [*arrays, params["bias"]]


def load(module, arrays, statistics):
    for parameter, array in zip(module.parameters(), arrays, strict=True):
        parameter.data = torch.tensor(np.array(array, float))
    norms = [layer for layer in module if isinstance(layer, torch.nn.BatchNorm2d)]
    for norm, values in zip(norms, statistics.values(), strict=False):
        norm.running_mean, norm.running_var = (
            torch.tensor(np.array(values[k], float)) for k in ("mean", "var")
        )
    return module


@pytest.mark.slow
def test_outputs_loss_and_gradients_agree(rng):
    exemplar = geomm.load_exemplar(blobs((75, 80)))
    settings = {"width": WIDTH, "patches": COUNT, "encoder_steps": 5, "temperature": TEMPERATURE}
    problem, state = training.init(exemplar, SIZE, preset="paper", border_weights=False, **settings)
    (term,), key, z = (
        problem.terms["mmd"].comparisons,
        jax.random.key(1),
        rng.normal(size=(4, SIZE)).astype("f4"),
    )
    params = state.weights["params"]
    gradient, (info, *_) = jax.jit(jax.grad(algorithm1.loss, has_aux=True))(
        params, problem, state, z, key
    )

    own_key, exemplar_key = jax.random.split(jax.random.split(jax.random.split(key)[0], 1)[0])
    own = [
        random_corners(k, (SIZE + PATCH,) * 2, (PATCH,) * 2, COUNT)
        for k in jax.random.split(own_key, 4)
    ]
    indices = jax.random.randint(exemplar_key, (4 * COUNT,), 0, 12 * 17)
    theirs = np.stack(np.unravel_index(np.array(indices), (12, 17)), axis=1).reshape(4, COUNT, 2)
    g = load(
        reference.generator(SIZE, SIZE, WIDTH),
        generator_arrays(params),
        state.weights["batch_stats"],
    )
    h = load(
        reference.encoder(), encoder_arrays(term.weights["params"]), term.weights["batch_stats"]
    )
    latents = torch.tensor(z).double()[..., None, None]

    sampled = np.tanh(problem.spec.network.apply(state.weights, z))[..., 0]
    np.testing.assert_allclose(sampled, g.eval()(latents).detach()[:, 0], rtol=1e-3, atol=1e-8)
    images, picture = g.train()(latents), torch.tensor(exemplar.channels[..., 0]).double()
    mmd2 = reference.mean_mmd2(
        images, picture, h, torch.tensor(np.array(own)), torch.tensor(theirs), PATCH
    )
    loss = mmd2 - TEMPERATURE * reference.entropy(images)
    loss.backward()
    assert (info.mmd2, info.loss) == pytest.approx((mmd2.item(), loss.item()), rel=1e-4)
    for ours, parameter in zip(generator_arrays(gradient), g.parameters(), strict=True):
        assert np.linalg.norm(ours - parameter.grad.numpy()) < 1e-3 * parameter.grad.norm().item()


@pytest.mark.slow
def test_the_autoencoder_starts_and_trains_as_in_pytorch(rng, monkeypatch):
    monkeypatch.setattr("geomm.paper.encoders._NOISE", 0)
    torch.manual_seed(0)
    trainer, theirs = Autoencoder(PATCH, 1), (reference.encoder(), reference.decoder())
    state, both = trainer.init(jax.random.key(0)), torch.nn.Sequential(*theirs)

    def arrays():
        return encoder_arrays(state["params"][0]) + decoder_arrays(state["params"][1])

    first = arrays()
    for ours, own in zip(first, both.parameters(), strict=True):
        if ours.ndim > 1:
            assert ours.std() == pytest.approx(own.std().item(), rel=0.1)
    load(both, first, {}).double().train().requires_grad_(True)
    optimizer = torch.optim.Adam(both.parameters(), 1e-3, amsgrad=True)
    for step in range(4):
        # Flips leave these patches as they are.
        quarters = rng.uniform(-1, 1, (8, PATCH // 2, PATCH // 2, 1)).astype("f4")
        patches = np.pad(quarters, [(0, 0), *[(0, PATCH // 2)] * 2, (0, 0)], "symmetric")
        state, error = trainer.step(state, patches, jax.random.key(step))
        x = torch.tensor(patches.transpose(0, 3, 1, 2), dtype=torch.float64)
        optimizer.zero_grad()
        (expected := (both(x) - x).square().mean()).backward()
        optimizer.step()
        assert error == pytest.approx(expected.item(), rel=1e-3)
    for start, ours, own in zip(first, arrays(), both.parameters(), strict=True):
        assert np.abs(ours - own.detach().numpy()).mean() < 0.05 * np.abs(ours - start).mean()
    for name, norm in zip(state["stats"], theirs[0][1:12:3], strict=True):
        np.testing.assert_allclose(state["stats"][name]["var"], norm.running_var, rtol=1e-2)
