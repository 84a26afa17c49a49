"""The efforts, and their one recipe: wrapped windows, warps and drawn contacts."""

import dataclasses
import os
import shutil

import jax
import numpy as np
import pytest
from scipy import ndimage, special
from support import BRIEF, ROOT, blobs, body_sizes, calibrate_briefly, finish, python, smooth_field

import geomm
from experiments.bench import ablation
from geomm import GeommError, loop, training
from geomm.blocks import to_blocks
from geomm.conditioning import proportions
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.correction import finalize
from geomm.conditioning.request import Request
from geomm.config import EFFORTS
from geomm.diffusion import erasing, loss, warping, windows
from geomm.diffusion.contacts import RADIUS, Cells, Contacts
from geomm.exemplars.built_in import channel_network
from geomm.exemplars.variables import to_channels
from geomm.field.target import Target
from geomm.model import layers
from geomm.model.model import calibrated
from geomm.patches import pool
from geomm.training import generator_run, planning
from geomm.training.state import uncalibrated


def test_under_a_seam_every_cell_of_the_exemplar_still_counts_the_same(rng):
    index = np.arange(30 * 41, dtype="f4").reshape(30, 41, 1)
    source = jax.device_put(windows.windows([index], (16, 24), (2, 4), rng))
    found, weights, *_ = jax.vmap(source.draw)(jax.random.split(jax.random.key(0), 20_000))
    weights *= source.taper
    assert weights.mean() == pytest.approx(1, abs=0.02)
    assert not weights[:, [0, -1]].any() and not weights[:, :, [0, 1, -2, -1]].any()
    totals = np.bincount(found.astype(int).ravel(), weights.ravel())
    np.testing.assert_allclose(totals, totals.mean(), rtol=0.25)


def test_a_seamless_window_has_no_step_where_it_wraps_and_keeps_its_inside(rng):
    taper = windows.windows([np.zeros((40, 40, 1), "f4")], (24, 36), (4, 6), rng).taper
    ramps = np.moveaxis(np.indices((24, 36), "f4"), 0, -1)
    ramps[1, 2] = np.nan
    found = np.array(windows.seamless(jax.numpy.array(ramps), taper))
    np.testing.assert_array_equal(found[4:-4, 6:-6], ramps[4:-4, 6:-6])
    np.testing.assert_array_equal(np.isnan(found), np.isnan(ramps))
    for axis, (side, seam) in enumerate([(24, 4), (36, 6)]):
        line = found[(slice(None), 12, 0) if axis == 0 else (12, slice(None), 1)]
        assert np.abs(line - np.roll(line, 1)).max() < side / seam / 2 + 1


def test_block_means_are_spread_over_cells_exactly_where_they_lie_on_a_parabola():
    z, y, x = np.indices((6, 16, 12), "f4")
    cells, block = (z + y * y / 9 - x * y / 5)[None, ..., None], (1, 4, 2)
    found = np.array(layers.spread(pool(cells, block), block))
    np.testing.assert_allclose(found[:, :, 4:-4, 2:-2], cells[:, :, 4:-4, 2:-2], atol=1e-4)
    np.testing.assert_allclose(pool(found, block), pool(cells, block), atol=1e-4)


def test_an_untrained_network_passes_a_continuous_variable_through_under_low_noise(rng):
    values = np.stack([blobs((64, 64)), smooth_field((64, 64))], -1)
    model = planning.design(geomm.Grid(values, ("facies", "value")), 24, None, {}).model
    network, x = model.spec.network, 0.3 * rng.standard_normal((1, 8, 8, 2), np.float32)
    idle = jax.tree.map(lambda leaf: np.zeros(leaf.shape, "f4"), model.weights)
    run = jax.jit(lambda sigma: network.apply(idle, x, sigma, None, None).logits.mean(axis=-1))
    np.testing.assert_allclose(run(1e-3), x * (0, 1.3), atol=1e-4)
    assert np.abs(run(10 * network.middle)).max() < 0.01


def test_a_scale_halves_a_maps_blocks_at_every_effort():
    def block(**settings):
        design = planning.design(channel_network(), 64, None, settings)
        return design.model.spec.network.coarsening

    assert [block(), block(scale=1), block(scale=1, effort="quick")] == [(4, 4), (2, 2), (2, 2)]


def warped(values, shape, rng, chance=0.6, holding=False, block=1, **warps):
    exemplar = geomm.load_exemplar(values, kind="continuous")
    plain = windows.windows(exemplar.pieces, shape, (0,) * len(shape), rng, holding=holding)
    source = windows.warped_windows(plain, exemplar, warping.Warps(block, **warps), 2**30, chance)
    return jax.device_put(source)


def drawn(source, count):
    return jax.device_get(jax.vmap(source.draw)(jax.random.split(jax.random.key(0), count)))


@pytest.mark.parametrize("layers", [(), (3,)])
def test_interpolation_equals_scipys_and_a_gap_spoils_only_its_neighbours(layers, rng):
    cells = rng.normal(size=(*[5] * len(layers), 7, 9, 2)).astype("f4")
    places = rng.uniform(-9, 20, (2, 4, 6)).astype("f4")
    found = warping.interpolated(cells, jax.numpy.array(places), [1] * len(layers), layers)
    for index in np.ndindex(*layers, 2):
        plane = cells[*np.add(index[:-1], 1).astype(int), ..., index[-1]]
        expected = ndimage.map_coordinates(plane, places, order=1, mode="mirror")
        np.testing.assert_allclose(found[*index[:-1], ..., index[-1]], expected, atol=1e-4)
    plane = np.where(np.eye(7, 9)[..., None], np.nan, cells.reshape(-1, 7, 9, 2)[0])
    whole = warping.interpolated(plane, jax.numpy.indices((7, 9), "f4"))
    np.testing.assert_array_equal(whole, plane)


def test_a_window_is_turned_stretched_and_mirrored_as_its_labels_say(rng):
    # Each variable is a coordinate, so a window's slopes are its map into the exemplar.
    places = np.moveaxis(np.indices((200, 200), float), 0, -1)
    source = warped(geomm.Grid(places, ("y", "x")), (24, 24), rng, block=1e-3, bend_blocks=6000)
    images, weights, labels, _ = drawn(source, 40)
    inside = (weights > 0).all(axis=(1, 2, 3))
    assert labels[inside, 2].any() and not labels[inside, 2].all()
    for image, label in zip(images[inside], labels[inside], strict=True):
        slopes = np.array([image[16, 12] - image[8, 12], image[12, 16] - image[12, 8]]).T / 8
        sin, cos, stretch = label[2] / 2, 1 - label[3], np.exp(label[4:] / 3)
        expected = ((1 - 2 * label[:2]) * stretch)[:, None] * [[cos, sin], [-sin, cos]]
        np.testing.assert_allclose(slopes * 199 / 2, expected, atol=0.01)


def test_a_bend_moves_cells_by_up_to_a_block_and_smoothly():
    warps, keys = warping.Warps(4, 0, 0), jax.random.split(jax.random.key(0), 400)
    offsets = np.array(jax.vmap(lambda key: warps.draw(key, (96, 96))[0])(keys))
    bends = offsets - (np.indices((96, 96)) - 47.5)
    assert bends.std() == pytest.approx(4 / 3**0.5, rel=0.1)
    # A Gaussian filter of width w gives slopes of 1 / (√2 w) deviations.
    assert np.diff(bends).std() / bends.std() == pytest.approx(1 / 24 / 2**0.5, rel=0.15)


def test_a_warped_window_has_whole_facies_and_no_weight_in_a_gap(rng):
    values = np.where(smooth_field((60, 60), 9) > 1.5, np.nan, blobs((60, 60), (0, 1, 2)))
    exemplar = geomm.load_exemplar(values)
    plain = windows.windows(exemplar.pieces, (24, 24), (0, 0), rng)
    source = windows.warped_windows(plain, exemplar, warping.Warps(4), 2**30, 1)
    images, weights, *_ = drawn(jax.device_put(source), 800)
    gaps = np.isnan(images[..., 0])
    assert gaps.any() and not weights[gaps].any() and set(images[~gaps].sum(axis=1)) == {-1}
    shares = ((images > 0) * weights).sum(axis=(0, 1, 2)) / weights.sum()
    np.testing.assert_allclose(shares, exemplar.variables[0].proportions, atol=0.02)


@pytest.mark.parametrize(
    "lattice", [(4, 4), (4, 2), pytest.param((2, 2, 2), marks=pytest.mark.slow)]
)
def test_without_weights_each_cell_is_drawn_by_the_unets_odds(lattice, rng):
    network, shape = (
        Contacts((3, 1, 1), (True, True, False), 4, lattice),
        (400, *[8] * len(lattice)),
    )
    logits = np.broadcast_to(np.array([0.5, 0, -0.4, 0.3, 0.2], "f4"), (*shape, 5))
    known = np.zeros(logits.shape, "f4")
    known[:, 3, ..., 3] = 1
    cells = Cells(logits, np.tanh(logits), -known, known)
    idle = jax.tree.map(np.zeros_like, network.init(jax.random.key(0), cells, 0.0, 0))
    noise = rng.standard_normal(logits.shape, np.float32)
    found = np.array(network.bind(idle).simulate(cells, 0.0, noise, np.zeros(5)))
    shares = np.bincount(found[..., :3].argmax(axis=-1).ravel()) / found[..., 0].size
    np.testing.assert_allclose(shares, special.softmax(2 * logits.flat[:3]), atol=0.01)
    drawn = special.ndtr(noise[..., 3]) > special.expit(-0.6)
    np.testing.assert_array_equal(found[..., 3] > 0, drawn & (known[..., 3] == 0))
    sure = network.bind(idle).simulate(cells, 0.0, noise, np.full(5, 0.4))
    np.testing.assert_array_equal(sure[..., 3] > 0, known[..., 3] == 0)
    assert np.corrcoef(np.tanh(found[..., 4]).ravel(), noise[..., 4].ravel())[0, 1] > 0.9999


def test_a_cell_sees_only_those_that_were_drawn_before_it(rng):
    network, zeros = Contacts((1,), (False,), 4, (4, 4)), np.zeros((1, 80, 80, 1), "f4")
    cells, order = Cells(*[zeros] * 4), np.array(network.order((80, 80)))[..., 0]
    bound = network.bind(network.init(jax.random.key(0), cells, 0.0, 0))
    slopes = jax.grad(lambda z: bound.simulate(cells, 0.0, z, np.zeros(1))[0, 41, 41, 0])
    reached = np.argwhere(slopes(rng.standard_normal(zeros.shape, np.float32))[0, ..., 0])
    others = reached[(reached != 41).any(axis=1)]
    assert len(others) > 8 and (order[*others.T] < order[41, 41]).all()
    assert np.abs(reached - 41).max() <= network.reach


@pytest.mark.parametrize("shape", [(96, 32), (8, 64, 16), (16, 32)])
def test_contacts_learn_from_a_strip_whose_wrapped_rim_has_no_weight(shape, model):
    block, factors = (2,) * len(shape), ((2,) * len(shape),) * 2
    network = model.spec.network.clone(coarsening=block, factors=factors).bind({})
    rows = np.indices(shape, "f4")[-2][None, ..., None]
    parts = tuple(to_blocks(a, block) for a in (rows, rows, 0 * rows, rows, 1 + 0 * rows))
    firsts = set()
    for key in jax.random.split(jax.random.key(0), 12):
        start, truth, weights = loss._strip(key, network, parts)
        np.testing.assert_array_equal(start.logits, truth)
        along, weighed = (np.moveaxis(a, -3, 0).reshape(16, -1)[:, 0] for a in (truth, weights))
        rim = RADIUS[len(shape)] * (shape[-2] > 16)
        np.testing.assert_array_equal(along[weighed > 0], along[0] + np.arange(rim, 16 - rim))
        firsts.add(float(along[0]))
    assert len(firsts) > 5 or shape[-2] == 16


def test_erased_discs_fill_about_their_share():
    keys = jax.random.split(jax.random.key(0), 400)
    found = jax.jit(jax.vmap(lambda key: erasing.discs(key, (40, 40), 0.06).mean()))(keys)
    assert 0.04 < found.mean() < 0.065  # The border cuts a few.


@pytest.mark.parametrize("codes", [(0, 1), (1, 0), (2, 0, 1)])
def test_erasing_gives_the_commonest_facies_and_spares_other_variables(codes, rng):
    grid = np.full((8, 9), codes[0])
    grid[:2], grid[2, :3] = codes[1], codes[-1]
    values = np.stack([grid, smooth_field((8, 9))], -1)
    exemplar = geomm.load_exemplar(geomm.Grid(values.copy(), ("facies", "value")))
    chosen = rng.random((8, 9)) < 0.5
    values[chosen, 0] = codes[0]
    found = erasing.erased(exemplar.variables, exemplar.channels, chosen[..., None])
    np.testing.assert_allclose(found, to_channels(exemplar.variables, values), atol=1e-6)


def test_rock_with_teeth_on_its_contacts_is_drawn_against_longer_odds():
    smooth = np.indices((60, 60))[0] // 10 % 2
    toothed = smooth.copy()
    toothed[10, ::12] = 0
    tails = [planning.design(g, 24, None, {}).model.spec.generator.tail for g in (smooth, toothed)]
    assert tails == [0.12, 0.06]


def test_maps_that_vary_from_cell_to_cell_get_a_gentler_solver(rng):
    def solver(exemplar, **settings):
        found = planning.design(exemplar, 24, None, settings).model.spec.generator.solver
        return found.momentum, found.retention

    layers = np.indices((60, 60))[0] // 10 % 2
    speckled = layers ^ (rng.random(layers.shape) < 0.05)
    maps = (layers, speckled, layers + rng.random(layers.shape))
    assert [solver(each) for each in maps] == [(1, 6), (0.5, 2), (0.5, 6)]


@pytest.mark.parametrize("codes", [(0, 1), (0, 1, 2)])
def test_proportions_move_the_contacts_of_drawn_facies_and_make_no_holes(codes, rng):
    grid, variables = blobs((96, 96), codes), geomm.load_exemplar(blobs(codes=codes)).variables
    logits = to_channels(variables, grid[None, ..., None])[0]
    logits *= rng.uniform(1, 6, logits.shape).astype("f4")  # Each cell has its own luck.
    shares, target = np.bincount(grid.ravel()) / grid.size, Target.plain(grid.shape)
    wanted = shares + np.array([0.08, -0.08, 0])[: len(codes)]
    conditions = Request(proportions=wanted).conditions(variables, target)
    found = finalize(variables, conditions, logits, drawn=True)
    np.testing.assert_allclose(np.bincount(found.ravel()) / grid.size, wanted, atol=0.002)
    near = ndimage.maximum_filter(grid, 5) != ndimage.minimum_filter(grid, 5)
    assert near[found != grid].mean() > 0.99 and (body_sizes(found) < 3).mean() < 0.003
    levelled = logits.copy()
    proportions.level(variables, conditions, levelled)
    np.testing.assert_array_equal(finalize(variables, Conditions.none(grid.shape), levelled), grid)


def test_drawn_facies_get_no_bias_from_four_passes_on_and_a_continuous_variable_keeps_its_map(rng):
    values = np.stack([blobs(codes=(0, 1)), smooth_field((47, 53), 5)], axis=-1)
    problem, state = training.init(geomm.Grid(values, ("facies", "poro")), 16, width=8)

    def images(model, n, shape, seed):
        return rng.normal(1, 1, (n, *shape, 2)).astype("f4")

    ladder = calibrated(uncalibrated(problem, state), images).calibration
    for passes, bias in ((1, -1), (2, -1), (4, 0), (10, 0), (20, 0), (32, 0), (99, 0)):
        facies, table = ladder.at(passes).tables
        assert facies == pytest.approx([bias], rel=0.3)
        assert np.median(table[0]) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("quantile", "plain", "share"),
    [(0.25, False, 0.3), (0.95, False, 0.9), (0.25, True, 0), (0.6, True, 0.72)],
)
@pytest.mark.parametrize("ndim", [2, 3])
def test_warps_go_with_the_noise_and_a_volume_stays_upright_and_ends_unmirrored(
    quantile, plain, share, ndim, rng
):
    source = warped(smooth_field([20] * ndim), (4,) * ndim, rng).at(quantile, plain)
    labels = drawn(source, 2000).flips
    assert (labels[:, ndim] != 0).mean() == pytest.approx(share, abs=0.04 * bool(share))
    mirrored = np.array([0, 0.5, 0.5])[-ndim:] * (ndim == 2 or not plain)
    np.testing.assert_allclose(labels[:, :ndim].mean(axis=0), mirrored, atol=0.05)
    assert labels[:, :ndim].any() == (ndim == 2 or not plain)


@pytest.mark.parametrize(("side", "held"), [(300, False), (400, True)])
def test_the_eastern_end_of_a_large_exemplar_is_held_back_from_warped_windows_too(side, held, rng):
    source = warped(np.indices((side, side), float)[1], (32, 32), rng, holding=True, block=4)
    x, weights, *_ = drawn(source, 300)
    assert (weights[(x > 0.86) & (weights != 0)] < 0).all() == held
    assert (weights[x < 0.82] >= 0).all()


def test_the_gap_is_the_ratio_of_the_gains_over_the_early_head(rng):
    truth, weights = rng.normal(size=(2, 50)), np.repeat([[2.0], [-0.5]], 50, axis=1)
    # The held-back rock is three times as hard for both heads, and the last gains less on it.
    heads = truth + np.array([[[0.5], [2.4]], [[1], [3]]])
    errors = loss.tallied(jax.numpy.zeros((2, 2)), *map(jax.numpy.array, (heads, truth, weights)))
    assert loss.gap(errors) == pytest.approx(0.8**2 / 0.5**2, rel=1e-3)
    loss.warn_of_memorisation(np.array([1.5, 1, 1.05]))
    with pytest.warns(UserWarning, match="From step 2 .* 1.60 times"):
        loss.warn_of_memorisation(np.array([1.5, 1, 1.4, 1.6]))


@pytest.mark.slow
def test_training_follows_the_gap_until_the_plain_steps_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "_SPARING", 0)
    monkeypatch.setattr(loss, "_LIMIT", 0)
    monkeypatch.setattr(loop, "SAVE_SECONDS", 0)
    settings = {"effort": "normal", "steps": 100, "width": 8}
    design = planning.design(blobs(), 24, None, settings)
    with pytest.warns(UserWarning, match="learnt the exemplar by heart"):
        whole, curves = generator_run.run_training(design, 0, tmp_path, False, calibrate=False)
        shutil.rmtree(tmp_path / "checkpoints" / "100")
        again = generator_run.run_training(design, 0, tmp_path, False, calibrate=False)[0]
    *_, gaps = curves.values()
    assert len(set(gaps[:88])) > 40 and len(set(gaps[87:])) == 1
    jax.tree.map(np.testing.assert_array_equal, again.weights, whole.weights)


def test_only_the_default_preset_has_efforts():
    for settings in ({"preset": "fast", "effort": "normal"}, {"effort": "utmost"}):
        with pytest.raises(GeommError, match="multipass preset|effort must be one of"):
            geomm.train(blobs(), **settings)


def test_a_term_that_is_asked_for_gets_its_stage_on_whole_realizations(monkeypatch):
    monkeypatch.setattr(planning, "first_state", lambda *arguments: None)
    assert planning.init(blobs(), 24, steps=100)[0].warm_up == 100
    for asked, first in (({"two_point_weight": 1}, 95), ({"kernel": "gaussian"}, 100)):
        assert planning.init(blobs(), 24, steps=100, **asked)[0].warm_up == first


@pytest.mark.parametrize("shape", [(60, 60), (12, 30, 30)])
def test_normal_is_the_default_and_more_effort_has_more_windows_width_and_passes(shape):
    def dials(**settings):
        design = planning.design(blobs(shape), 24, None, settings)
        config, passes = design.config, design.model.spec.generator.schedule.passes
        return config.steps * config.batch, config.width, passes

    quick, normal, high = (np.array(dials(effort=effort)) for effort in EFFORTS)
    assert (dials() == normal).all() and (quick < normal).all() and (normal < high).all()
    assert dials(effort="high", steps=7, width=8) == (56, 8, high[2])


@pytest.mark.slow
def test_the_defaults_channels_on_the_built_in_exemplar_are_like_unseen_ones(tmp_path):
    flags = ("-m", "experiments.gen", "--size=256", "--samples=64", f"--out={tmp_path}")
    finish(python(*flags, env=os.environ | {"XLA_FLAGS": ""}), seconds=1800)
    unseen = np.stack([channel_network(seed=seed) for seed in range(100, 164)])
    found = geomm.evaluate("synthetic", np.load(tmp_path / "realizations.npy"), unseen=unseen)
    most = {"ends": 0.3, "proportion": 0.015, "pattern_fine": 0.005, "pattern_coarse": 0.025}
    assert all(found[name] < bound for name, bound in most.items()), found
    assert 0.75 < found["junctions"] < 1.3 and found["copied"] < 0.1 and found["diversity"] > 0.95
    shares = np.array(geomm.load_exemplar("synthetic").variables[0].proportions)
    for change in (-0.08, 0.08):
        other = geomm.sample(geomm.load_model(tmp_path), 16, proportions=shares + [-change, change])
        assert geomm.evaluate("synthetic", other, unseen=unseen)["ends"] < 0.6


@pytest.mark.slow
def test_each_variant_of_the_ablation_is_another_model(tmp_path, monkeypatch):
    usual, exemplar = planning.generator_config, geomm.load_exemplar(blobs((64, 64)))
    brief = {"steps": 40, "width": 8, "patches": 4}
    monkeypatch.setattr(planning, "generator_config", lambda *a, **k: usual(*a, **k | brief))
    calibrate_briefly(monkeypatch)
    geomm.train(exemplar, 32, out=tmp_path, progress=False)
    names = ["default", "no_momentum", "undrawn", "no_warps", "linear", "no_witness"]
    table, _ = ablation.compare(exemplar, (32, 32), 4, tmp_path, names, None)
    assert len({row["pattern_fine"] for row in table.values()}) == len(names)


def test_autoguidance_acts_between_its_levels_and_an_old_model_has_no_upper_one(model):
    gains, levels = model.spec.generator.gains, 4 * np.array([0.3, 0.5, 1.1, 1.2, 9])
    limited = dataclasses.replace(gains, autoguidance=2.5, guided_above=0.4, guided_below=1.15)
    np.testing.assert_array_equal(limited.away(levels, 4), [0, 2.5, 2.5, 0, 0])
    old = geomm.load_model(ROOT / "tests" / "stored" / "v2_blobs").spec.generator.gains
    np.testing.assert_array_equal(old.away(levels, 4), [0, 1, 1, 1, 1])


@pytest.mark.parametrize(("side", "steps", "levels"), [(250, 8000, 2), (400, 16_000, 3)])
def test_a_small_map_gets_a_narrower_view_and_fewer_steps(side, steps, levels):
    design = planning.design(blobs((side, side)), 64, None, {"effort": "normal"})
    assert (design.config.steps, len(design.model.spec.network.down)) == (steps, levels)


@pytest.mark.parametrize(
    ("settings", "kept"),
    [({}, False), ({"two_point_weight": 1}, True), ({"effort": "quick"}, False)],
)
def test_a_run_leaves_out_terms_that_never_join(settings, kept, monkeypatch):
    monkeypatch.setattr(planning, "first_state", lambda *arguments: None)
    design = planning.design(blobs(), 24, None, BRIEF | settings)
    terms = planning.start(design, 0, measured=False)[0].terms
    assert list(terms) == ["mmd", "entropy", "two_point"] * kept + ["denoising"]
