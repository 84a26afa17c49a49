"""What the programs lower to for a TPU, and the products that stand in for its slow operations."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import blobs, smooth_field

import geomm
from geomm import arrays, training
from geomm.conditioning.conditions import Conditions
from geomm.exemplars.variables import activate, to_columns
from geomm.model.calibration import Calibration
from geomm.training.state import uncalibrated

MIXED = geomm.Grid(
    np.stack([blobs((64, 64), (0, 1, 2)), smooth_field((64, 64))], axis=-1), ("rock", "k")
)


def slow_operations(function, *arguments):
    """The searches, the sorts, and the gathers and scatters of many single values."""
    text = function.trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()
    assert "stablehlo.convolution" in text or "stablehlo.dot_general" in text
    found = re.findall(r"@_?searchsorted|@_?interp\b|stablehlo\.sort", text)
    moves = re.findall(r'"stablehlo\.gather"(.*)-> tensor<(\w*)>', text)
    moves += re.findall(r'"stablehlo\.scatter"(.*)[\s\S]*?\}\) : .*tensor<(\w*)>\) ->', text)
    assert len(moves) == len(re.findall(r'"stablehlo\.(gather|scatter)"', text))
    for attributes, tensor in moves:
        shape = [int(n) for n in tensor.split("x")[:-1]]
        window = "".join(re.findall(r"(?:offset|update_window)_dims = \[(.*?)\]", attributes))
        each = math.prod(shape[int(axis)] for axis in re.findall(r"\d+", window))
        if each < 8 and math.prod(shape) > 8 * each:
            found.append(f"{tensor} in pieces of {each}")
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("exemplar", "settings"),
    [
        (MIXED, {"width": 8, "effort": "normal"}),
        (blobs((20, 30, 30), (0, 1)), {"width": 8, "effort": "normal"}),
        (blobs((64, 64)), {"preset": "paper", "width": 4, "patch_size": 8, "encoder_steps": 1}),
    ],
    ids=["default", "3D", "paper"],
)
def test_training_and_sampling_move_whole_patches(exemplar, settings, accelerator):
    problem, state = training.init(exemplar, 32, **settings)
    assert not slow_operations(training.train_step, problem, state)
    model, shape = uncalibrated(problem, state), problem.spec.shape
    table = np.tile(np.linspace(-1, 1, 9, dtype="f4"), (2, 1))
    model = model.replace(calibration=Calibration((np.zeros(1, "f4"), table)))
    given, generator = Conditions.none(shape), model.spec.generator
    if "preset" not in settings:
        given = given.replace(wells=np.zeros((*shape, model.spec.network.channels), "f4"))

    @jax.jit
    def sampler(z, shifts):
        logits = generator.logits(model, z, shifts, given)
        return to_columns(model.spec.variables, activate(model.spec.variables, logits))

    assert not slow_operations(sampler, model.latents(4), model.shifts(4))


def test_the_check_sees_single_values():
    @jax.jit
    def slow(x, places):
        x = jax.lax.conv(x, x, (1, 1), "SAME").ravel()
        return jnp.interp(x.reshape(-1, 2)[places], x, x)

    found = slow_operations(slow, np.ones((1, 1, 8, 8)), np.arange(20))
    assert {"@_interp", "@searchsorted", "20x2xf32 in pieces of 2"} <= set(found)


@pytest.mark.parametrize("size", [1, 2, 49, 50])
def test_products_equal_indexing_and_counting(rng, size):
    table, indices = rng.normal(size=size).astype("f4"), rng.integers(size, size=(3, 40))
    for values in (table, rng.integers(60_000, size=size).astype("u2")):
        found = arrays.take_by_products(jnp.array(values), jnp.array(indices))
        np.testing.assert_array_equal(found, values[indices], strict=True)
    counts = np.bincount(indices.ravel(), minlength=size)
    slope = jax.grad(lambda t: arrays.take_by_products(t, jnp.array(indices)).sum())(table)
    np.testing.assert_array_equal(slope, counts)
    found = arrays.frequencies_by_products(jnp.array(indices.ravel()), size)
    np.testing.assert_allclose(found, counts / indices.size, rtol=1e-6)


def test_an_infinite_entry_spoils_no_other():
    found = arrays.take_by_products(jnp.array([1, np.inf, 3, 4]), jnp.arange(4))
    assert found[::2].tolist() == [1, 3] and found[1] > 1e30


def test_ramps_equal_interpolation(rng):
    knots, values = np.sort(rng.integers(8, size=12)).astype("f4"), rng.normal(size=12)
    x = rng.uniform(-2, 10, (5, 30))
    found = arrays.interpolate_by_ramps(*map(jnp.array, (x, knots, values)))
    np.testing.assert_allclose(found, np.interp(x, knots, values), atol=1e-5)
