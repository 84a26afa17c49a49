"""The paper's preset against an independent PyTorch version, with the same weights and patches."""

import jax
import numpy as np
import pytest
from support import blobs

import geomm
from geomm import training
from geomm.patches import random_corners
from geomm.training.algorithm1 import generator_loss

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


def load(module, arrays, statistics):
    for parameter, array in zip(module.parameters(), arrays, strict=True):
        parameter.data = torch.tensor(np.array(array, float))
    norms = [layer for layer in module if isinstance(layer, torch.nn.BatchNorm2d)]
    for norm, values in zip(norms, statistics.values(), strict=True):
        norm.running_mean, norm.running_var = (
            torch.tensor(np.array(values[k], float)) for k in ("mean", "var")
        )
    return module


@pytest.mark.slow
def test_outputs_loss_and_gradients_agree(rng):
    exemplar = geomm.load_exemplar(blobs((75, 80)))
    settings = {"width": WIDTH, "patches": COUNT, "encoder_steps": 5, "temperature": TEMPERATURE}
    problem, state = training.init(exemplar, SIZE, preset="paper", **settings)
    (term,), key, z = (
        problem.terms["mmd"].comparisons,
        jax.random.key(1),
        rng.normal(size=(4, SIZE)).astype("f4"),
    )
    params = state.weights["params"]
    gradient, (info, *_) = jax.jit(jax.grad(generator_loss, 2, has_aux=True))(
        problem, state, params, z, key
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
