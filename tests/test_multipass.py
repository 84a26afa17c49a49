"""The default generator: its losses, its passes, its tiles, and what it is told."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, special, stats
from support import BLOBS_EXEMPLAR, MULTIPASS, blobs, body_sizes, recoded, smooth_field

import geomm
from experiments import cross_validate, gen, sample
from geomm import GeommError, Points
from geomm.conditioning import correction
from geomm.conditioning.wells import Wells
from geomm.diffusion import loss, windows
from geomm.exemplars import scales
from geomm.model.calibration import Calibration
from geomm.reporting import cross_validation
from geomm.training import generator_run, planning

EXEMPLAR = 1 * (BLOBS_EXEMPLAR == 5)
OF_QUICK = blobs((150, 150), codes=(0, 1))
TRUTH = blobs((64, 64), codes=(0, 1), seed=20)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("multipass")
    design = planning.design(geomm.load_exemplar(OF_QUICK), 64, None, MULTIPASS)
    return folder, *generator_run.run_training(design, 0, folder, False)


@pytest.fixture(scope="module")
def model(model):
    return recoded(model, (0, 1), (64, 64))


def known_at(truth, share, seed=0):
    return np.where(np.random.default_rng(seed).random(truth.shape) < share, truth, np.nan)


@pytest.mark.slow
def test_the_quick_effort_learns_the_exemplar(run):
    folder, model, curves = run
    assert model.spec.generator.schedule.passes == 12
    assert all(curve[-20:].mean() < 0.8 * curve[:5].mean() for curve in curves.values())
    # One realization's share deviates by 0.08, so the mean of 200 has a standard error of 0.006.
    scores = geomm.evaluate(OF_QUICK, grids := geomm.sample(model, 200))
    assert scores["proportion"] < 0.03 and scores["two_point"] < 0.05 and scores["diversity"] > 0.95
    for lag in (1, 4):
        ours, theirs = (np.mean(g[..., lag:] != g[..., :-lag]) for g in (grids, OF_QUICK))
        assert ours == pytest.approx(theirs, rel=0.15)
    np.testing.assert_array_equal(geomm.sample(geomm.load_model(folder), 3), grids[:3])


def test_one_pass_reaches_no_further_than_its_halo(model, rng):
    network = model.spec.network
    x, denoiser = rng.normal(size=(1, 16, 256, 1)), model.spec.generator.denoiser(model.weights, ())
    slope = jax.jit(jax.grad(lambda x: denoiser(x, 3.0).mean[0, :, 128:136].sum()))(x)
    felt = np.flatnonzero(np.abs(slope).sum(axis=(0, 1, 3)))
    assert 128 - network.halo[1] <= felt.min() < 120 and 144 < felt.max() < 136 + network.halo[1]


def test_any_number_of_passes_keeps_the_proportions(model):
    for count in (1, 4, 30):
        grids = geomm.sample(model, 24, passes=count)
        assert grids.mean() == pytest.approx(EXEMPLAR.mean(), abs=0.05)
        assert model.with_passes(count).latents().shape[1] == count + model.spec.network.latent
    with pytest.raises(GeommError, match="passes must be"):
        geomm.sample(model, passes=0)


def test_every_cell_of_the_exemplar_counts_the_same_and_no_gap_does(rng):
    index = np.arange(30 * 41.0).reshape(30, 41, 1)
    index[10:13, 20:24] = np.nan
    source = windows.windows([index.astype("f4")], (16, 24), (0, 0), rng)
    keys = jax.random.split(jax.random.key(0), 20_000)
    found, weights, *_ = jax.vmap(jax.device_put(source).draw)(keys)
    assert weights.mean() == pytest.approx(1, abs=0.02) and not weights[np.isnan(found)].any()
    totals = np.bincount(np.nan_to_num(found).astype(int).ravel(), weights.ravel())
    totals = totals[~np.isnan(index.ravel())]
    np.testing.assert_allclose(totals, totals.mean(), rtol=0.25)


def test_the_scores_of_one_pass_equal_closed_forms(rng):
    variables = geomm.load_exemplar(blobs(codes=(0, 1, 2))).variables
    logits, classes = rng.normal(size=(2, 3, 4, 5, 3)), rng.integers(3, size=(2, 3, 4, 5))
    truth = jnp.array(2.0 * np.eye(3)[classes] - 1)
    expected = -np.take_along_axis(
        special.log_softmax(2 * logits, -1), classes[..., None], -1
    ).mean()
    logits, truth = jnp.array(logits).swapaxes(-1, -2), truth.swapaxes(-1, -2)
    found, slope = jax.value_and_grad(loss.log_loss, 1)(
        variables, logits, truth, jnp.ones_like(truth)
    )
    plain = jax.grad(lambda x: -(jax.nn.log_softmax(2 * x, -2) * (truth + 1) / 2).sum(-2).mean())
    np.testing.assert_allclose(slope, plain(logits), atol=1e-6)
    assert found == pytest.approx(expected, rel=1e-5)


def test_the_levels_of_noise_grow_with_the_bodies():
    small = np.sign(smooth_field((128, 128), width=2))[..., None]
    large = np.sign(smooth_field((384, 384), width=6))[..., None]
    assert scales.noise_levels(large)[1] / scales.noise_levels(small)[1] == pytest.approx(
        3, rel=0.25
    )


@pytest.mark.slow
def test_a_run_resumes_to_the_same_bytes(run, tmp_path, monkeypatch):
    write = geomm.runs.store.Store.write

    def interrupting(self, step, items):
        write(self, step, items)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(geomm.runs.store.Store, "write", interrupting)
        patch.setattr("geomm.loop.SAVE_SECONDS", 2)
        geomm.train(OF_QUICK, 64, out=tmp_path, progress=False, **MULTIPASS)
    np.save(tmp_path / ".ti.npy", OF_QUICK)
    flags = [f"--{name}={value}" for name, value in MULTIPASS.items()]
    flags += [f"--exemplar={tmp_path}/.ti.npy", "--size=64", "--samples=3", "--passes=4"]
    assert gen.main([*flags, f"--out={tmp_path}"]) == 0
    expected = geomm.sample(run[1], 3, passes=4)
    np.testing.assert_array_equal(np.load(tmp_path / "realizations.npy"), expected)


def test_the_network_itself_meets_wells_and_forecasts_between_them(model, monkeypatch):
    known = known_at(TRUTH, 0.03)
    wells = ~np.isnan(known)
    grids = geomm.sample(model, 16, hard_data=known)
    assert (grids[:, wells] == known[wells]).all()
    assert np.mean([body_sizes(grid)[wells] < 3 for grid in grids]) < 0.02
    found = cross_validation.scores(model.spec.variables[0], grids[:, ~wells], TRUTH[~wells])
    assert found["brier"] < 0.75 * found["brier_of_histogram"] and 0.6 < found["spread"] < 1.4
    monkeypatch.setattr("geomm.conditioning.wells._bend_to_wells", lambda _, logits, wells: logits)
    assert (geomm.sample(model, 8, hard_data=known)[:, wells] == known[wells]).mean() > 0.9


@pytest.mark.slow
def test_wells_and_a_section_of_one_variable_in_3d_with_a_deviated_log():
    values = np.stack([blobs((12, 26, 30), (0, 1)), smooth_field((12, 26, 30))], axis=-1)
    spec = planning.design(
        geomm.load_exemplar(geomm.Grid(values, ("rock", "k"))), "14x12x9", None, {"width": 8}
    ).model.spec
    fresh = geomm.Model(jax.jit(spec.generator.init)(jax.random.key(0)), Calibration(), spec)
    known, truth = np.full((9, 12, 14, 2), np.nan), values[:9, :12, :14]
    known[:, 3, :, 0] = truth[:, 3, :, 0]
    log = (range(9), range(2, 11), range(9))
    known[log] = truth[log]
    (grid,) = geomm.sample(fresh, hard_data=known, passes=2)
    np.testing.assert_allclose(grid[~np.isnan(known)], known[~np.isnan(known)], rtol=1e-6)


def test_a_pass_adds_what_it_lacks_at_a_well(model):
    network, x = model.spec.network, jnp.zeros((1, 16, 16, 1))
    known = np.full((1, *np.multiply(16, network.coarsening), 1), np.nan, "f4")
    known[0, *np.multiply(8, network.coarsening)] = 1
    # With no weights its logits are 0, so all of the estimate is what it lacks.
    idle = jax.tree.map(np.zeros_like, model.weights)
    wells = Wells.of(network.bind(idle).encode_images(known), 0.125)
    expected = np.zeros((16, 16))
    expected[7:10, 7:10] = [[0.5, 1, 0.5], [1, 1, 1], [0.5, 1, 0.5]]
    found = model.spec.generator.denoiser(idle, (wells,))(x, 3.0).mean + network.mean[0]
    np.testing.assert_allclose(found[0, ..., 0], expected, atol=1e-6)


def test_a_well_changes_nothing_far_away(model):
    free = geomm.sample(model, 2, "400x70", seed=4)
    told = geomm.sample(
        model, 2, "400x70", seed=4, hard_data=Points([[20, 30]], [1 - free[0, 30, 20]])
    )
    assert (told != free)[..., :60].any() and (told != free)[..., 150:300].mean() < 1e-3


@pytest.mark.filterwarnings("error:.*contradict the exemplar")
@pytest.mark.slow
def test_a_gap_is_filled_and_the_rest_is_kept(model, tmp_path):
    known = 1.0 * TRUTH
    known[20:32, 24:36] = np.nan
    geomm.write_grid(tmp_path / "gap.gslib", known)
    grids = geomm.sample(model, 8, hard_data=tmp_path / "gap.gslib")
    assert (grids == known)[:, ~np.isnan(known)].all()
    seams = [grids[:, a, 24:36] != grids[:, b, 24:36] for a, b in ((19, 20), (31, 32))]
    seams += [grids[:, 20:32, a] != grids[:, 20:32, b] for a, b in ((23, 24), (35, 36))]
    assert np.mean(seams) < 2 * np.mean(EXEMPLAR[1:] != EXEMPLAR[:-1])
    # The share that is right deviates by 0.15 between gaps, so the standard error is 0.027.
    truths, right = [blobs((64, 64), (0, 1), seed) for seed in range(20, 84, 2)], []
    for seed, truth in enumerate(truths):
        (grid,) = geomm.sample(model, hard_data=truth + 0 * known, seed=seed)
        right.append((grid == truth)[np.isnan(known)].mean())
    assert np.mean(right) > 0.65


def test_wells_that_contradict_the_exemplar_are_met_and_named(model):
    known = np.full((64, 64), np.nan)
    known[28:35, 38:45] = 0
    known[31, 41] = 1
    with pytest.warns(UserWarning, match=r"contradict the exemplar: \(41, 31\)"):
        assert geomm.sample(model, 4, hard_data=known)[:, 31, 41].all()


@pytest.mark.slow
def test_soft_data_give_a_forecast_as_good_as_the_map(model):
    # On one truth, the ratio of the two scores from 32 realizations deviates by 0.04.
    truths = np.array([blobs((64, 64), (0, 1), seed) for seed in (20, 22, 24, 26)])
    chances = ndimage.gaussian_filter(1.0 * truths, 4, axes=(1, 2))
    grids = np.stack([geomm.sample(model, 256, soft_data=chance) for chance in chances], axis=1)
    brier = np.mean(np.square(grids.mean(axis=0) - truths) - grids.var(axis=0, ddof=1) / len(grids))
    assert brier < 1.1 * np.square(chances - truths).mean()
    assert 1.1 * np.square(chances[0] - truths[0]).mean() < 0.5 * truths[0].var()  # A useful map.


BY_ZONE = {
    "zones": np.tile(np.arange(64) // 32 * 7, (64, 1)),
    "proportions": [[0.75, 0.25], [0.3, 0.7]],
}


@pytest.mark.slow
def test_the_passes_come_near_the_proportions_by_themselves(model, monkeypatch):
    monkeypatch.setattr(correction, "meet_proportions", lambda *arguments: None)
    unforced = geomm.sample(model, 32, **BY_ZONE).reshape(32, 64, 2, 32).mean(axis=(0, 1, 3))
    np.testing.assert_allclose(unforced, [0.25, 0.7], atol=0.08)


def test_proportions_are_met_by_zone(model):
    grids = geomm.sample(model, 8, **BY_ZONE)
    np.testing.assert_allclose(
        grids.reshape(8, 64, 2, 32).mean(axis=(1, 3)), [[0.25, 0.7]] * 8, atol=0.002
    )
    layers = geomm.sample(model, 1, zones="y", proportions=[0.75, 0.25] * 64)
    np.testing.assert_allclose(layers.mean(axis=2), 0.25, atol=0.02)
    with pytest.raises(GeommError, match="in each of 2 zones"):
        geomm.sample(model, **BY_ZONE | {"proportions": [0.5, 0.5]})


def test_cross_validation_ranks_the_right_geology_first_and_keeps_wells_whole(model, tmp_path):
    geomm.save_model(run := tmp_path / "run", model)
    cells = np.argwhere(~np.isnan(known_at(TRUTH, 0.05)))
    points = Points(cells[:, ::-1] + 0.5, TRUTH[*cells.T])
    weights, generator = jax.tree.map(np.array, model.weights), model.spec.generator
    weights["params"]["told"]["kernel"][:] = 0
    gains = dataclasses.replace(generator.gains, few_known=np.inf)
    spec = dataclasses.replace(model.spec, generator=dataclasses.replace(generator, gains=gains))
    models = {"deaf": model.replace(weights=weights, spec=spec), "right": model}
    result = geomm.cross_validate(models, points, folds=3, n=8, progress=False)
    assert list(result.scores) == ["right", "deaf"]
    assert result.scores["right"]["brier"] < 0.7 * result.scores["right"]["brier_of_histogram"]
    # With all of one half as one well, nothing near a point is left to forecast it from.
    halves = Points(points.coordinates, points.values, wells=tuple(cells[:, 1] // 32))
    (apart,) = geomm.cross_validate(model, halves, n=8, progress=False).scores.values()
    assert apart["brier"] > 0.85 * apart["brier_of_histogram"]
    rows = "".join(f"{x},{y},{TRUTH[y, x]}\n" for y, x in cells)
    (tmp_path / "wells.csv").write_text("x,y,facies\n" + rows)
    flags = [f"--hard_data={tmp_path}/wells.csv", "--samples=8"]
    assert cross_validate.main([f"--runs={run}", "--folds=3", f"--out={tmp_path}/cv", *flags]) == 0
    assert json.loads((tmp_path / "cv/metrics.json").read_text()) == {
        str(run): result.scores["right"]
    }
    assert sample.main([f"--run={run}", f"--out={tmp_path}/more", *flags]) == 0


def test_forecast_scores_equal_their_definitions(rng):
    members, truth = rng.normal(size=(7, 50)), rng.normal(size=50)
    expected = np.mean(
        [stats.energy_distance(m, [t]) ** 2 / 2 for m, t in zip(members.T, truth, strict=True)]
    )
    assert cross_validation.crps(members, truth) == pytest.approx(expected)
    (variable,), chance = geomm.load_exemplar(EXEMPLAR).variables, rng.random(20_000)
    draws = 1 * (rng.random((6, 20_000)) < chance)
    found = cross_validation.scores(variable, draws[1:], draws[0])
    assert found["spread"] == pytest.approx(1, abs=0.03)
    assert found["brier"] == pytest.approx((1 + 1 / 5) / 3, abs=0.01)
    many = 1 * (rng.random((200, 20_000)) < chance)
    curve = cross_validation.reliability(variable, many, draws[0])
    np.testing.assert_allclose(curve.observed, curve.stated, atol=0.03)
