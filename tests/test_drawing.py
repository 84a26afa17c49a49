"""Beds, rivers, the user's own facies, and training on fresh drawings."""

import shutil

import jax
import numpy as np
import pytest
from support import blobs, direction

import geomm
from geomm import GeommError, loop
from geomm.conditioning.request import Request
from geomm.drawing import drawings
from geomm.exemplars.variables import net_codes
from geomm.field.target import Target
from geomm.place import Place
from geomm.training import fitting, generator_run, steps

ZONES = np.indices((20, 20))[0] // 10


def fit(sources, **options):
    return fitting.fit(sources, (), Request(**options), Target((20, 20), Place((0, 0), (1, 1))))


def chord(body, axis):
    return 2 * np.delete(body, 0, axis).sum() / np.diff(body, axis=axis).sum()


@pytest.mark.parametrize(("kind", "share", "thickness"), [("sheets", 0.3, 2), ("streaks", 0.05, 1)])
def test_flat_bodies_have_their_mean_chords(kind, share, thickness):
    sizes = {"width": 60, "length": 150, "thickness": thickness}
    grid = geomm.draw_exemplar(kind, (10, 5, 0.5), 100, proportions=(1 - share, share), **sizes)
    body = grid.values == 1
    assert body.mean() == pytest.approx(share, abs=1e-3)
    found = [side * chord(body, axis) for axis, side in enumerate((0.5, 5, 10))]
    np.testing.assert_allclose(found, (thickness, 60, 150), rtol=0.1)


def test_a_shoreface_shoals_upward_in_beds_and_its_belts_follow_the_shore():
    given = {"width": 100, "thickness": 8, "angle": 30, "proportions": (0.2, 0.3, 0.5)}
    values = geomm.draw_exemplar("shoreface", (10, 10, 1), **given).values
    np.testing.assert_allclose(
        np.bincount(values.ravel()) / values.size, (0.2, 0.3, 0.5), atol=1e-3
    )
    floodings = (np.diff(values, axis=0) < 0).any(axis=(1, 2))
    assert len(values) / floodings.sum() == pytest.approx(8, rel=0.2)
    assert direction(values) == pytest.approx(30, abs=4)
    plan = geomm.draw_exemplar("shoreface", (10, 10), 900, **given | {"angle": 0}).values
    assert 10 * chord(plan == 2, 0) == pytest.approx(100, rel=0.1)


def test_the_user_names_each_facies_and_overlays_are_further_ones():
    names = ["Floodplain", "Channel", "Crevasse", "Crevasse", "Coal", "Calcite"]
    given = {"sheets": 0.1, "streaks": {"proportion": 0.04, "width": 5}}
    grid = geomm.draw_exemplar("channels", names=names, codes=[0, 1, 2, 2, 5, -3], **given)
    (variable,) = geomm.load_exemplar(grid).variables
    assert variable.codes == (-3, 0, 1, 2, 5)
    assert variable.labels == ("Calcite", "Floodplain", "Channel", "Crevasse", "Coal")
    rest = 0.9 * 0.96
    expected = (0.04, 0.6 * rest, 0.25 * rest, 0.15 * rest, 0.096)
    np.testing.assert_allclose(variable.proportions, expected, atol=0.01)
    assert net_codes((), variable) == [1, 2]
    merged = geomm.Bodies("lobes", proportions=(0.5, 0.3, 0.2), names=["mud", "sand", "sand"])
    assert merged.legend == [(0, "mud"), (1, "sand"), (1, "sand")]


@pytest.mark.parametrize(
    ("kind", "given", "message"),
    [
        ("lobes", {"names": ["a", "b", "c"]}, "2 texts, for shale, lobe"),
        ("lobes", {"names": "ab"}, "2 texts"),
        ("lobes", {"codes": [0, 1.5]}, "2 whole numbers"),
        ("lobes", {"names": ["a", "b"], "codes": [1, 1]}, "one name and one code"),
        ("lobes", {"names": ["a", "a"]}, "two or more facies"),
        ("lobes", {"streaks": 5}, "proportion of up to 0.5"),
        ("lobes", {"sheets": {"proportion": 0.1, "depth": 2}}, "dimension of the sheets"),
        ("belts", {"proportions": (0.5, 0.5)}, "no proportions, but net_to_gross"),
        ("belts", {"net_to_gross": 40}, "from 0.02 to 0.8"),
        ("deltas", {"angle": 20}, "run along x"),
    ],
)
def test_wrong_descriptions_are_refused(kind, given, message):
    with pytest.raises(GeommError, match=message):
        geomm.Bodies(kind, **given)


def test_zones_keep_the_users_codes_or_are_refused():
    lobes = geomm.Bodies("lobes", 8, names=["shale", "fan"], codes=[4, 9])
    sheets = geomm.Bodies("sheets", 8, names=["shale", "coal"], codes=[4, 2])
    assert fit({0: lobes, 1: sheets}, zones=ZONES).exemplar.variables[0].codes == (2, 4, 9)
    clashing = geomm.Bodies("sheets", 8, names=["shale", "coal"], codes=[4, 9])
    with pytest.raises(GeommError, match="give coal the code 9"):
        fit({0: lobes, 1: clashing}, zones=ZONES)


def test_a_zone_may_have_several_samples_and_only_drawn_parts_are_drawn_again():
    samples = geomm.load_exemplar([geomm.Grid(blobs(codes=(0, 7), seed=seed)) for seed in (0, 5)])
    bodies = geomm.Bodies("lobes", 8, proportions=(0.6, 0.4), codes=[0, 3])
    exemplar, _, by_zone, drawn = fit({0: samples, 1: bodies}, zones=ZONES)
    assert list(by_zone.values()) == [0, 1] and len(drawn) == 1
    files, lobes = exemplar.windows
    np.testing.assert_array_equal(exemplar.values[files], samples.values)
    first, second = (grid.values for grid in drawings.redrawn(exemplar.grid, drawn, [1, 2]))
    for values in (first, second):
        np.testing.assert_array_equal(values[files], samples.values)
        assert (values[lobes] == 3).mean() == pytest.approx(0.4, abs=0.01)
    assert (first[lobes] == second[lobes]).mean() == pytest.approx(0.52, abs=0.05)
    np.testing.assert_array_equal(next(drawings.redrawn(exemplar.grid, drawn, [2])).values, second)


@pytest.mark.slow
def test_training_meets_a_fresh_drawing_in_each_stage_and_resumes(
    tmp_path, monkeypatch, brief_calibration
):
    monkeypatch.setattr(generator_run, "_STAGE_STEPS", 4)
    monkeypatch.setattr(loop, "SAVE_SECONDS", 0)
    seen, many_steps = [], steps.many_steps

    def noted(problem, state, count):
        seen.extend([hash(np.asarray(problem.terms["denoising"].windows.cells).tobytes())] * count)
        return many_steps(problem, state, count)

    monkeypatch.setattr(steps, "many_steps", noted)
    options = {"steps": 12, "width": 8, "out": tmp_path, "progress": False}
    whole = geomm.train(geomm.Bodies("lobes", 8), 24, **options)
    assert seen == list(np.repeat(seen[::4], 4)) and len(set(seen)) == 3
    shutil.rmtree(tmp_path / "checkpoints" / "12")
    again = geomm.train(geomm.Bodies("lobes", 8), 24, **options)
    assert set(seen[12:]) == {seen[11]}
    jax.tree.map(np.testing.assert_array_equal, again.weights, whole.weights)
    with pytest.raises(GeommError, match="holds a"):
        geomm.train(geomm.draw_exemplar("lobes", width=8), 24, **options)


@pytest.mark.slow
def test_a_belt_has_its_size_direction_and_net_and_leaves_numpys_seed():
    pytest.importorskip("resmill")
    given = {"width": 300, "thickness": 3, "angle": 40, "net_to_gross": 0.3}
    np.random.seed(3)
    values = geomm.draw_exemplar("belts", (50, 50, 0.5), "64x64x24", **given).values
    assert np.random.random() == np.random.RandomState(3).random()
    assert np.isin(values, (1, 2, 3)).mean() == pytest.approx(0.3, abs=0.1)
    assert direction(1 * (values > 0)) == pytest.approx(40, abs=15)
    # A parabolic section is on average two thirds as thick as at its deepest.
    assert 0.5 * chord(np.isin(values, (1, 4)), 0) == pytest.approx(2, rel=0.35)
    finer = given | {"width": 60, "thickness": 6}
    same = geomm.draw_exemplar("belts", (10, 10, 1), "64x64x24", **finer).values
    np.testing.assert_array_equal(same, values)


@pytest.mark.slow
def test_a_deltas_channels_narrow_downstream_and_it_gets_that_trend():
    pytest.importorskip("resmill")
    exemplar, controls, *_ = fit(geomm.Bodies("deltas", 10))
    assert exemplar.variables[0].labels == ("shale", "channel", "bar") and controls["trend"] == "x"
    upstream, downstream = np.array_split(exemplar.values == 1, 4, axis=1)[::3]
    assert chord(upstream, 0) > 1.5 * chord(downstream, 0)
