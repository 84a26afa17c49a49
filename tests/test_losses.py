"""Each loss term does its job with no later correction to help it, and training uses each."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import ndimage
from scipy.spatial.distance import pdist
from support import PLAIN, TINY, blobs, smooth_field

import geomm
from geomm import kernels, pixels, stats, training
from geomm.losses import Term, Terms, as_batch
from geomm.paper import patterns, topology
from geomm.training import algorithm1

EXEMPLAR = blobs((96, 96), codes=(0, 1))


@pytest.fixture(scope="module")
def start():
    return training.init(EXEMPLAR, 40, **TINY)


def facies(logits):
    return 1 * (np.array(logits)[..., 0] > 0)


def pattern_error(logits):
    return stats.pattern_distance(EXEMPLAR, facies(logits), (0, 1))


def variogram_error(logits):
    curves = [stats.variogram(grid, 0, 16) for grid in (EXEMPLAR, *facies(logits))]
    return np.abs(np.mean(curves[1:], axis=0) - curves[0]).mean()


def bodies(logits):
    return sum(ndimage.label(grid == code)[1] for grid in facies(logits) for code in (0, 1))


def likeness(logits):
    return 1 / pdist(np.tanh(logits).reshape(len(logits), -1)).mean()


@pytest.mark.parametrize(
    ("name", "fault", "left"),
    [
        ("mmd", variogram_error, 0.5),
        ("patterns", pattern_error, 0.85),
        ("two_point", variogram_error, 0.5),
        ("topology", bodies, 0.8),
        ("entropy", likeness, 0.8),
    ],
)
@pytest.mark.slow
def test_descending_one_term_alone_mends_its_own_fault(start, name, fault, left):
    problem, _ = start
    term, variables = problem.terms[name], problem.spec.variables
    shape = problem.spec.network.training_shapes[1]
    first = np.stack([smooth_field(shape, seed, 1.2) for seed in range(4)])[..., None].astype("f4")
    adam = optax.adam(0.1, eps=1e-20)

    @jax.jit
    def step(logits, moments, state, key):
        def loss(logits):
            value, after = term.loss(key, as_batch(variables, logits), state)
            return term.weight * value, after

        gradient, state = jax.grad(loss, has_aux=True)(logits)
        updates, moments = adam.update(gradient, moments)
        return logits + updates, moments, state

    carry = (first, adam.init(first), term.init(as_batch(variables, first)))
    for key in jax.random.split(jax.random.key(0), 60):
        carry = step(*carry, key)
    assert fault(carry[0]) < left * fault(first)


@pytest.mark.slow
def test_the_generators_loss_is_the_weighted_sum_of_the_presets_terms(start):
    (problem, state), key = start, jax.random.key(3)
    config, network = problem.config, problem.spec.network
    weights = [1, config.pattern_weight, config.temperature]
    weights += [config.two_point_weight, config.topology_weight]
    assert [term.weight for term in problem.terms.values()] == weights
    z = jax.random.normal(key, (4, *network.training_shapes[0]))
    # Weights of one size, so that no term hides in the rounding of the others.
    gains = dict(zip(problem.terms, (1, 0.5, 1e-5, 2, 3), strict=True))
    terms = Terms((name, term.replace(weight=gains[name])) for name, term in problem.terms.items())

    def by_hand(params):
        batch = as_batch(problem.spec.variables, network.apply({"params": params}, z, train=True))
        pairs = zip(terms.items(), jax.random.split(key, 5), strict=True)
        return sum(gains[n] * term.loss(k, batch, state.terms[n])[0] for (n, term), k in pairs)

    def as_trained(params):
        return algorithm1.loss(params, problem.replace(terms=terms), state, z, key)[0]

    expected, found = (jax.jit(jax.grad(f))(state.weights["params"]) for f in (by_hand, as_trained))
    difference = optax.tree.sub(expected, found)
    assert optax.tree.norm(difference) < 1e-3 * optax.tree.norm(expected)


@pytest.mark.parametrize(("name", "fault"), [("patterns", pattern_error), ("topology", bodies)])
@pytest.mark.slow
def test_each_term_of_the_contact_stage_mends_its_own_fault(name, fault):
    stage = pixels.stages(EXEMPLAR, 40)[-1].replace(steps=60)
    stage = stage.replace(terms=Terms({name: stage.terms[name]}))
    image = (0.3 * smooth_field(stage.shape, 1, 1.2)[..., None]).astype("f4")
    state = pixels.init(stage).replace(pixels=jnp.array(image[None]))

    def finished(stage, state):
        for _ in range(stage.steps):
            state, _ = pixels.train_step(stage, state)
        return fault(state.pixels)

    idle = stage.replace(terms=Terms({name: stage.terms[name].replace(weight=0.0)}))
    assert finished(stage, state) < 0.85 * finished(idle, state)


def test_a_large_exemplars_targets_come_from_all_of_it(monkeypatch):
    values = np.zeros((120, 120), int)
    values[:, :30] = blobs((120, 30), codes=(0, 1))
    exemplar = geomm.load_exemplar(values)

    def targets():
        (found,) = patterns.measure(exemplar.variables, exemplar.channels)
        euler = topology.measure(exemplar.variables, exemplar.channels, (1, 1))
        return found.templates[0].frequencies.max(), euler.target[1]

    whole = targets()
    monkeypatch.setattr("geomm.paper.patterns._MEASURED_PATTERNS", 60 * 60)
    monkeypatch.setattr(topology, "WINDOW_CELLS", 60 * 60)
    assert targets() == pytest.approx(whole, rel=0.1) and whole[0] < 0.9


class Sand(Term):
    share: float

    def loss(self, key, batch, state):
        return jnp.square((batch.sharp[:, :8].mean() + 1) / 2 - self.share), state


@pytest.mark.slow
def test_a_term_and_a_kernel_of_the_users_train_and_name_the_run(tmp_path):
    calls = []

    def kernel(x, y):
        calls.append(x.shape)
        return kernels.gaussian(x, y) + kernels.laplace(x, y)

    options = {"size": 40, "out": tmp_path, "progress": False} | TINY | PLAIN
    model = geomm.train(EXEMPLAR, kernel=kernel, terms=[Sand(0.9, weight=30)], **options)
    network = model.spec.network
    z = jax.random.normal(jax.random.key(0), (8, *network.training_shapes[0]))
    assert (network.apply(model.weights, z, train=True) > 0).mean() > 0.7
    assert (4 * TINY["patches"], 64) in calls
    for kernel_now, terms in (
        (kernel, [Sand(0.8, weight=30)]),
        (kernel, []),
        (functools.partial(kernels.gaussian, length=2.0), [Sand(0.9, weight=30)]),
    ):
        with pytest.raises(geomm.GeommError, match="holds another run"):
            geomm.train(EXEMPLAR, kernel=kernel_now, terms=terms, **options)


def test_a_term_of_the_users_acts_on_the_pixels():
    options = {"preset": "paper", "encoder": "randproj", "patch_size": 8, "learning_rate": 0.2}
    (grid,) = geomm.optimize(
        EXEMPLAR, 1, 24, terms=[Sand(1.0, weight=100)], steps=40, progress=False, **options
    )
    assert grid[:8].mean() > 0.9 > grid[8:].mean()


class NoState(Term):
    def loss(self, key, batch, state):
        return batch.images.mean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": [len]}, "instance of a geomm.losses.Term"),
        ({"terms": [NoState()]}, "a scalar and the next state"),
        ({"terms": [Sand(0.5, weight=np.nan)]}, "finite number"),
        ({"kernel": lambda x, y: x.sum()}, r"\(m, n\) matrix"),
    ],
)
def test_a_bad_term_or_kernel_is_refused_at_once(options, message):
    with pytest.raises(geomm.GeommError, match=message):
        geomm.train(EXEMPLAR, **options)
