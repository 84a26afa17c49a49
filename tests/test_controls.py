"""Rotation, scale, trends and several exemplars."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    BRIEF,
    MULTIPASS,
    NORTH,
    ROOT,
    STREAKS,
    STREAKS_MODEL,
    blobs,
    direction,
)

import geomm
from experiments import gen, sample
from experiments.bench import controls as bench
from geomm import GeommError, Grid, Points
from geomm.canvas import Canvas
from geomm.conditioning.controls import Controls, control_maps
from geomm.diffusion import tiling, windows
from geomm.diffusion.controlled_windows import controlled_windows
from geomm.exemplars.scales import warn_of_trend
from geomm.field.target import Target
from geomm.model.model import calibrated
from geomm.training import planning


def design(exemplar=STREAKS, size=64, **given):
    return planning.design(geomm.load_exemplar(exemplar), size, None, BRIEF | given)


@pytest.fixture(scope="module")
def model():
    """Trained on STREAKS with a rotation of 30 and the trend y."""
    return geomm.load_model(STREAKS_MODEL)


@pytest.mark.slow
def test_a_model_learns_its_controls(tmp_path, brief_calibration):
    np.save(tmp_path / "streaks.npy", STREAKS)
    flags = [f"--{name}={value}" for name, value in (MULTIPASS | {"steps": 2000}).items()]
    flags += ["--size=64", "--rotation=30", "--trend=y", f"--exemplar={tmp_path}/streaks.npy"]
    assert gen.main([*flags, f"--out={tmp_path}/run"]) == 0
    grids = np.load(tmp_path / "run" / "realizations.npy")
    assert direction(grids) == pytest.approx(30, abs=10)
    assert grids[:, -16:].mean() > grids[:, :16].mean() + 0.3
    other = [f"--run={tmp_path}/run", "--rotation=-45", "--trend=0.7", f"--out={tmp_path}/more"]
    assert sample.main(other) == 0
    assert direction(np.load(tmp_path / "more" / "realizations.npy")) == pytest.approx(-45, abs=10)
    assert gen.main([*flags, "--rotation=31", f"--out={tmp_path}/run"]) == 1


def test_a_map_turns_each_part_its_own_way(model):
    angles = np.where(np.arange(128) < 64, 40.0, -40) + np.zeros((64, 1))
    grids = geomm.sample(model, 16, "128x64", rotation=angles, trend=0.7)
    assert direction(grids[..., :56]) == pytest.approx(40, abs=12)
    assert direction(grids[..., 72:]) == pytest.approx(-40, abs=12)


@pytest.mark.parametrize("axis", ["y", "-y", "x"])
@pytest.mark.slow
def test_the_proportions_follow_the_trend(model, axis):
    grids = geomm.sample(model, 48, 96, trend=axis)
    grids = {"y": grids, "-y": grids[:, ::-1], "x": grids.swapaxes(1, 2)}[axis]
    trend = NORTH + np.zeros(96)
    # A band's share in one realization deviates by 0.1, so the standard error is 0.015.
    assert bench.band_error(STREAKS, trend, (0, 1), trend, grids)["band error"] < 0.12
    assert grids[:, :19].mean() < 0.15 and grids[:, -19:].mean() > 0.6


@pytest.mark.slow
def test_calibration_mends_the_proportions_of_each_class(model):
    model = model.replace(spec=dataclasses.replace(model.spec, shape=(96, 96)))
    model, own = calibrated(model), NORTH + np.zeros(96)
    for trend in (own, own.T):
        grids = geomm.sample(model, 48, 96, trend=trend)
        assert bench.band_error(STREAKS, own, (0, 1), trend, grids)["band error"] < 0.12


def trend_errors(values, **given):
    """What 400 windows are told of their trend, less its true value, where that is not clipped."""
    exemplar, found = geomm.load_exemplar(values), design(values, **given)
    source = jax.device_put(
        controlled_windows(
            exemplar,
            found.brief.planned,
            found.model.controls,
            found.model.spec.generator,
            np.random.default_rng(0),
            seams=(0,) * found.brief.exemplar.grid.ndim,
        )
    )
    keys = jax.random.split(jax.random.key(0), 400)
    told = jax.vmap(source.draw)(keys).maps["trend"][..., 0]
    true = jax.vmap(lambda key: source.cut(*source.place(jax.random.split(key)[0])))(keys)[..., -2]
    assert told.min() >= 0 and told.max() <= len(source.controls.knots) - 1
    return np.array(told - true), np.array(true)


@pytest.mark.slow
def test_a_gentle_trend_is_no_coordinate_but_layers_and_zones_stay_sharp():
    errors, true = trend_errors(STREAKS, trend="y")
    assert 0.8 < errors[np.abs(true - 5.5) < 1].std() < 1.3
    assert np.abs(errors[:, :, -1] - errors[:, :, 0]).mean() > 0.5
    layers = np.arange(96)[:, None] // 8 + np.zeros(96, int)
    assert trend_errors(layers, trend="y")[0].std() < 0.35
    zones = 1.0 * (NORTH > 0.5) + np.zeros(96)
    assert trend_errors(STREAKS, exemplar_trend=zones)[0].std() < 0.03


@pytest.mark.slow
def test_controls_combine_with_wells_and_tiles_and_have_a_gradient(model, monkeypatch):
    model, size = model.with_controls("400x64", rotation=np.indices((64, 400))[1]), "400x64"
    wells = Points([[20, 3], [300, 60]], [1, 0])
    whole, free = geomm.sample(model, 2, size, hard_data=wells), geomm.sample(model, 2, size)
    assert whole[:, 3, 20].all() and not whole[:, 60, 300].any()
    z, shifts = model.latents(2, size), model.shifts(2)
    assert (model.decode(z, size, shift=shifts, hard=True) == free).mean() > 0.999
    monkeypatch.setattr(tiling, "TILE_SIDE", {2: 32})
    assert len(model.spec.generator._tiles((64, 400), 2**26).corners) > 1
    assert (geomm.sample(model, 2, size, hard_data=wells) == whole).mean() > 0.999

    short = model.with_passes(6)  # A long chain is too sensitive for finite differences.

    def sand(step):
        return short.decode(short.latents(1, size)[0] + step, size).mean()

    expected = float(sand(5e-4) - sand(-5e-4)) / 1e-3
    assert float(jax.grad(sand)(0.0)) == pytest.approx(expected, rel=0.1) and expected > 0


@pytest.mark.slow
def test_a_saved_model_keeps_its_maps(model, tmp_path):
    turned = model.with_controls(rotation=-60, trend="x")
    geomm.save_model(tmp_path / "model", turned)
    grids = geomm.sample(geomm.load_model(tmp_path / "model"), 2)
    np.testing.assert_array_equal(grids, geomm.sample(model, 2, rotation=-60, trend="x"))
    assert (grids != geomm.sample(model, 2)).mean() > 0.1


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.slow
def test_a_window_is_the_exemplar_turned_clockwise_and_scaled(ndim):
    # Each variable is a coordinate, so a window's slopes are its map into the exemplar.
    places = np.moveaxis(np.indices((40,) * ndim, float), 0, -1)
    exemplar = geomm.load_exemplar(Grid(places, tuple("zyx"[-ndim:])), kind="continuous")
    found = planning.design(exemplar, 16, None, BRIEF | {"rotation": 0, "scale": 1})
    source = controlled_windows(
        exemplar,
        found.brief.planned,
        found.model.controls,
        found.model.spec.generator,
        np.random.default_rng(0),
        seams=(0,) * found.brief.exemplar.grid.ndim,
    )
    drawn = jax.vmap(jax.device_put(source).draw)(jax.random.split(jax.random.key(0), 6))
    centre = np.array(source.shape) // 2
    for image, _, flips, maps in (
        jax.tree.map(lambda a, i=i: np.array(a[i]), drawn) for i in range(6)
    ):
        slopes = np.array([np.gradient(image, axis=a)[*centre] for a in range(ndim)])[::-1, ::-1].T
        (cos, sin), turn = maps["rotation"][*centre], np.eye(ndim)
        turn[:2, :2] = [[cos, sin], [-sin, cos]]
        forward = turn @ np.diag(2 ** maps["scale"][*centre])
        np.testing.assert_allclose(slopes @ forward * 39 / 2, np.eye(ndim), atol=0.05)
        assert not flips.any()


def test_about_a_third_of_the_windows_take_their_angle_from_the_models_map():
    found = design(blobs((96, 96), (0, 1)), rotation=np.where(np.indices((64, 64))[0] < 16, 0, 90))
    source = controlled_windows(
        geomm.load_exemplar(blobs((96, 96), (0, 1))),
        *(
            found.brief.planned,
            found.model.controls,
            found.model.spec.generator,
            np.random.default_rng(0),
        ),
        seams=(0, 0),
    )
    keys = jax.random.split(jax.random.key(0), 4000)
    cos, sin = jax.vmap(jax.device_put(source)._geometry)(keys)["rotation"].T
    angles = np.degrees(np.arctan2(sin, cos))
    shares = [np.isclose(angles, angle, atol=1e-3).mean() for angle in (0, 90)]
    np.testing.assert_allclose(shares, [0.35 / 4, 0.35 * 3 / 4], atol=0.025)
    assert (angles < -1e-3).mean() == pytest.approx(0.65 / 2, abs=0.025)


def test_features_lie_where_the_map_does_at_any_shift_and_size():
    ramp, shifts = np.arange(20, dtype="f4")[None, :, None], jnp.array([[0, 0], [3, 8]])
    found = Canvas(shifts, (16, 40), (32, 64), (4, 4)).stretched(ramp, (4, 4))[:, 0, :, 0]
    centres = 4 * np.arange(10) + 2
    np.testing.assert_array_equal(found[0, :10], centres // 2)
    np.testing.assert_array_equal(found[1, 2:12], centres // 2)
    np.testing.assert_array_equal(found[1, [1, 0, 12]], [1, 3, 19])


def test_a_2d_map_holds_for_every_layer_and_a_gap_takes_its_neighbour():
    angles = np.array([[0, 90, np.nan]] * 2)
    maps = control_maps(
        Controls(rotation=True), {"rotation": angles}, Target.plain((5, 2, 3)), (1, 1, 1)
    )
    np.testing.assert_allclose(maps["rotation"], [[[[1, 0], [0, 1], [0, 1]]] * 2], atol=1e-6)


@pytest.mark.parametrize(
    ("own", "given", "ends"),
    [
        ("y", "-y", (1, 0)),
        ("y", 500 + 100 * NORTH + np.zeros(96), (0, 1)),
        (10 * NORTH + np.zeros(96), "y", (0, 1)),
        (10 * NORTH + np.zeros(96), 5 + 5 * NORTH + np.zeros(96), (0.5, 1)),
        (-NORTH + np.zeros(96), None, (1, 0)),
    ],
)
def test_the_two_trends_meet_in_one_range(own, given, ends):
    found = design(size=96, exemplar_trend=own, trend=given)
    places = found.model.controls["trend"][[0, -1], 0, 0] / (
        len(found.brief.planned.controls.knots) - 1
    )
    np.testing.assert_allclose(places, ends, atol=0.04)


def test_each_class_has_the_mean_of_its_part_of_the_exemplar():
    pair = [Grid(STREAKS), Grid(blobs((96, 32), (0, 1)))]
    found = design(pair, trend="y", exemplar_map=0.25)
    controls = found.brief.planned.controls
    np.testing.assert_allclose(found.model.controls["exemplar_map"].ravel(), [0.75, 0.25])
    maps = {"trend": controls.laid_trend((120, 1), 0), "exemplar_map": np.tile([1, 0], (120, 1, 1))}
    means = controls.offset(controls.classes(maps))[..., 0] + found.model.spec.network.mean[0]
    wanted = 2 * STREAKS.reshape(4, -1).mean(axis=1) - 1
    np.testing.assert_allclose(means.reshape(4, -1).mean(axis=1), wanted, atol=0.1)


def test_several_exemplars_share_codes_and_no_window_weighs_two(rng):
    first, second = blobs((40, 50), (0, 1)), blobs((30, 20), (2, 7))
    exemplar = geomm.load_exemplar([first, second])
    assert exemplar.variables[0].codes == (0, 1, 2, 7) and "50x40 and 20x30" in exemplar.describe()
    assert "no data" not in exemplar.describe()
    source = jax.device_put(windows.windows(exemplar.pieces, (16, 16), (0, 0), rng))
    images, weights, *_ = jax.vmap(source.draw)(jax.random.split(jax.random.key(0), 2000))
    shares = ((images > 0) * weights).mean(axis=(1, 2))
    assert not (shares[:, :2].any(axis=1) & shares[:, 2:].any(axis=1)).any()
    np.testing.assert_allclose(shares.mean(axis=0), exemplar.variables[0].proportions, atol=0.03)


def test_only_a_small_exemplar_is_mirrored(rng):
    small, large = (np.zeros((side, side, 1), "f4") for side in (500, 600))
    assert windows.windows([small], (16, 16), (0, 0), rng).mirrored.all()
    source = jax.device_put(windows.windows([large], (16, 16), (0, 0), rng))
    assert not jax.vmap(source.place)(jax.random.split(jax.random.key(0), 50))[1].any()


@pytest.mark.filterwarnings("error:The exemplar is not stationary")
def test_a_clear_trend_is_named_and_chance_is_not():
    with pytest.warns(UserWarning, match="not stationary: along x.*trend='x'"):
        design(STREAKS.T)
    with pytest.warns(UserWarning, match="along y"):
        warn_of_trend(geomm.load_exemplar(NORTH + np.zeros(96)))
    for seed in range(20):
        warn_of_trend(geomm.load_exemplar(blobs((64, 64), seed=seed)))


@pytest.mark.parametrize(("name", "axis"), [("trend_discs.txt", "y"), ("herten.txt", "z")])
def test_public_exemplars_with_a_trend_are_noticed(data, name, axis):
    with pytest.warns(UserWarning, match=f"trend={axis!r}"):
        warn_of_trend(geomm.load_exemplar(data / name))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"scale": 3}, "from 0.5 to 2, not 3"),
        ({"scale": (1, 1, 1)}, "one for each of 2 axes"),
        ({"rotation": np.zeros((3, 4))}, r"shape \(3, 4\)"),
        ({"rotation": np.nan}, "finite"),
        ({"rotation": "x"}, "not the axis"),
        ({"rotation": "nowhere.tif"}, "neither a number"),
        ({"rotation": 0, "preset": "fast"}, "multipass preset"),
        ({"trend": np.zeros((64, 64))}, "needs an exemplar_trend"),
        ({"exemplar_trend": np.ones((96, 96))}, "has to change"),
        ({"exemplar_trend": NORTH + np.zeros(96), "trend": 40}, "same units"),
        ({"exemplar_trend": ["x", "y"]}, "one for each of 1"),
        ({"exemplar_map": 0}, "there is one"),
        ({"exemplar": [STREAKS, STREAKS[:50]], "exemplar_map": 2}, "from 0 to 1"),
        ({"exemplar": [STREAKS, blobs((9, 9, 9))]}, "must be alike"),
    ],
)
@pytest.mark.filterwarnings("ignore:The exemplar is not stationary")
def test_bad_controls_are_refused_before_training(given, message):
    with pytest.raises(GeommError, match=message):
        geomm.train(**{"exemplar": STREAKS, "size": 64} | given)


def test_a_model_says_which_control_it_cannot_take(model, tmp_path, capsys):
    with pytest.raises(GeommError, match="takes no scale"):
        geomm.sample(model, scale=2)
    run = ROOT / "tests" / "stored" / "v1_field"
    assert sample.main([f"--run={run}", "--rotation=10", f"--out={tmp_path}/out"]) == 1
    assert "trained without one" in capsys.readouterr().err and not (tmp_path / "out").exists()
