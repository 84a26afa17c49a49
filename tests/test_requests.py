"""The target grid, the files that meet it, and the conditions that every verb takes."""

import ast
import dataclasses
import inspect

import numpy as np
import pytest
from support import BLOBS, BRIEF, ROOT, blobs, calibrate_briefly, smooth_field

import geomm
from experiments import cross_validate
from geomm import GeommError, Grid, Points
from geomm.conditioning.request import Request
from geomm.diffusion.generator import Diffusion
from geomm.field.target import Target
from geomm.guidance import Tilt
from geomm.io import maps
from geomm.place import Place
from geomm.training import planning, steps

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*contradict the exemplar", "ignore:.*median misfit"
)


def known_cells(truth, count, seed=0):
    known = np.full(truth.shape, np.nan)
    cells = np.random.default_rng(seed).choice(truth.size, count, replace=False)
    known.flat[cells] = truth.flat[cells]
    return known


class Dipping(Place):
    """Layers that rise by half a cell for each cell to the east."""

    is_plain = False

    def to_cells(self, points):
        return super().to_cells(points - points[:, :1] * (0, 0, 0.5))

    def to_world(self, cells):
        return (points := super().to_world(cells)) + points[:, :1] * (0, 0, 0.5)


def test_wells_and_maps_meet_any_geometry_through_its_two_methods():
    target = Target((4, 1, 8), Dipping((0, 0, 0), (1, 1, 1)))
    log = Points([[6.5, 0.5, 6.25], [0.5, 0.5, 3.5]], [3, -1], thickness=np.array([2.0, 0]))
    heights = Grid(np.arange(0.25, 10, 0.5).reshape(-1, 1, 1), spacing=(8, 1, 0.5))
    found = Request(hard_data=log).conditions(geomm.load_exemplar(blobs()).variables, target)
    assert found.cells.tolist() == [[1, 0, 6], [2, 0, 6], [3, 0, 0]]
    k, _, i = np.indices(target.shape) + 0.5
    np.testing.assert_allclose(target.values_of(heights, "map")[..., 0], k + i / 2)


def test_each_file_is_read_once_and_nothing_below_the_request_reads_one(
    model, tmp_path, monkeypatch
):
    columns = {"active": np.tri(32), "zone": np.eye(32), "p": np.full((32, 32), 0.4)}
    columns["rock"] = np.where(np.eye(32), 5, np.nan)
    file = tmp_path / "maps.gslib"
    geomm.write_grid(file, Grid(np.stack(list(columns.values()), -1), tuple(columns)))
    reads, read = [], maps.read_as
    monkeypatch.setattr(maps, "read_as", lambda *arguments: reads.append(0) or read(*arguments))
    names = {"mask": "active", "zones": "zone", "soft_data": "p", "hard_data": "rock"}
    shares = {"proportions": [0.5, 0.5, 0, 1]}
    found = geomm.sample(model, like=file, **shares, **{k: f"{file}:{v}" for k, v in names.items()})
    expected = geomm.sample(model, **shares, **{k: columns[v] for k, v in names.items()})
    np.testing.assert_array_equal(found, expected)
    assert len(reads) == 5
    with pytest.raises(GeommError, match="has no variable 'porosity', only active, zone, p, rock"):
        geomm.sample(model, mask=f"{file}:porosity")
    for package in ("field", "diffusion", "model", "guidance.py"):
        for source in (ROOT / "geomm").glob(package + "/*.py" * ("." not in package)):
            nodes = ast.walk(ast.parse(source.read_text()))
            assert not [n.name for n in nodes if isinstance(n, ast.alias) and "read_" in n.name]


def test_a_trend_can_be_a_variable_of_the_exemplars_own_file(tmp_path):
    rock, trend = blobs((40, 50), (0, 1)), smooth_field((40, 50), 9, 9).round(3)
    geomm.write_grid(
        file := tmp_path / "ti.gslib", Grid(np.stack([rock, trend], -1), ("rock", "aux"))
    )
    plain, *others = (
        planning.design(source, 24, None, BRIEF | {"exemplar_trend": given}).model
        for source, given in (
            (Grid(rock, ("rock",)), trend),
            (file, "aux"),
            (geomm.load_exemplar(file, variable="rock"), f"{file}:aux"),
        )
    )
    for found in others:
        assert found.spec == plain.spec
        np.testing.assert_array_equal(found.controls["trend"], plain.controls["trend"])


@pytest.mark.parametrize("verb", ["sample", "cross_validate", "sample_properties", "optimize"])
def test_every_verb_that_samples_takes_the_same_conditions(verb):
    taken = inspect.signature(getattr(geomm, verb)).parameters
    assert {field.name for field in dataclasses.fields(Request)} <= set(taken)


def test_pixels_refuse_what_only_a_generator_takes():
    for given in ({"passes": 2}, {"trend": "x"}, {"zones": "x", "proportions": [0.5] * 48}):
        with pytest.raises(GeommError, match="multipass preset"):
            geomm.optimize(blobs(), 1, 24, **given)


def test_soft_data_act_on_a_single_pass(model):
    chance = np.tile(np.where(np.arange(32) < 16, 0.9, 0.1), (32, 1))
    sand = geomm.sample(model, 16, soft_data=chance, passes=1) == 5
    assert sand[..., :16].mean() > sand[..., 16:].mean() + 0.3


@pytest.mark.parametrize("passes", [1, 10])
def test_many_wells_leave_the_proportions_exact(model, passes):
    known = known_cells(geomm.sample(model, 1, 128, seed=3)[0], 500)
    grids = geomm.sample(model, 3, 128, hard_data=known, proportions=(0.8, 0.2), passes=passes)
    assert (grids == known)[:, ~np.isnan(known)].all()
    np.testing.assert_allclose((grids == 5).sum(axis=(1, 2)), 0.2 * 128**2, atol=1.5)


def test_wells_that_forbid_the_proportions_say_by_how_much(model):
    known = np.full((32, 32), np.nan)
    known[:8] = 5
    with pytest.warns(UserWarning, match="hold 0.25 of the grid as facies 5, which is 0.15 more"):
        (grid,) = geomm.sample(model, hard_data=known, proportions=(0.9, 0.1))
    assert (grid[:8] == 5).all() and (grid[8:] == 5).sum() <= 1


def test_a_model_of_one_pass_is_matched(model):
    def forward(grid):
        return np.mean(grid[:16] == 5)

    options = {"n": 2, "budget": 200, "jacobian": False, "progress": False}
    found = geomm.history_match(model.with_passes(1), forward, 0.3, 0.001, **options)
    assert found.misfit.max() < 10 < found.history[0].min()


@pytest.mark.slow
def test_a_match_keeps_a_mask_soft_data_and_proportions(model, tmp_path):
    seen, mask, chance = [], np.tri(32, 32, 16), np.tile(np.linspace(0.1, 0.9, 32), (32, 1))

    def forward(grid):
        seen.append(grid)
        return np.nanmean(grid[:12])

    given = {"mask": mask, "soft_data": chance, "proportions": (0.6, 0.4)}
    options = {"n": 2, "budget": 60, "jacobian": False, "progress": False, "out": tmp_path}
    found = geomm.history_match(model, forward, 0.7, 0.03, facies_values=[0, 1], **options, **given)
    np.testing.assert_array_equal(found.prior, geomm.sample(model, 2, **given))
    assert (np.isnan(seen) == (mask == 0)).all() and found.misfit.max() < found.history[0].min() / 2
    np.testing.assert_allclose(np.nanmean(seen, axis=(1, 2)), 0.4, atol=0.002)
    assert np.nanmean(np.array(seen)[..., 20:]) > np.nanmean(np.array(seen)[..., :12]) + 0.2
    with pytest.raises(GeommError, match="holds another run: conditions"):
        geomm.history_match(model, forward, 0.7, 0.03, facies_values=[0, 1], **options)


def test_cross_validation_takes_other_data_and_folds_of_the_users_own(model, tmp_path):
    truth = geomm.sample(model, 1, seed=8)[0]
    cells = np.argwhere(~np.isnan(known_cells(truth, 120)))
    points, halves = Points(cells[:, ::-1] + 0.5, truth[*cells.T]), cells[:, 1] // 16

    def brier(**options):
        found = geomm.cross_validate(model, points, n=16, progress=False, **options)
        return found.scores["model 1"]["brier"]

    apart = brier(folds=halves)
    assert brier(folds=np.arange(120) % 2) < 0.7 * apart
    assert (soft := brier(folds=halves, soft_data=0.05 + 0.9 * (truth == 5))) < 0.5 * apart
    with pytest.raises(GeommError, match="the mask makes inactive"):
        brier(mask=np.eye(32))
    with pytest.raises(GeommError, match="a label for each datum"):
        brier(folds=[0, 1])
    rows = np.column_stack([points.coordinates, halves, points.values])
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="x,y,part,facies", comments="")
    np.save(tmp_path / "p.npy", 0.05 + 0.9 * (truth == 5))
    flags = [f"--hard_data={tmp_path}/a.csv", f"--soft_data={tmp_path}/p.npy", "--fold_column=part"]
    flags += [f"--runs={BLOBS}", "--samples=16", f"--out={tmp_path}/cv"]
    assert cross_validate.main(flags) == 0
    assert f'"brier": {soft}' in (tmp_path / "cv" / "metrics.json").read_text()


def test_a_fault_in_the_calibration_shows_before_the_first_step(monkeypatch):
    monkeypatch.setattr(Diffusion, "own_tilt", lambda *_: (Tilt(np.zeros((3, 3)), 1, 1),))
    monkeypatch.setattr(planning, "start", None)
    with pytest.raises((TypeError, ValueError), match="broadcast"):
        geomm.train(blobs(), 27, **BRIEF)


@pytest.mark.slow
def test_the_last_weights_are_saved_before_the_calibration(tmp_path, monkeypatch):
    calibrate_briefly(monkeypatch)
    options = BRIEF | {"trend": "y", "rotation": np.indices((70, 110))[1], "progress": False}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("geomm.runs.saving.calibrated", lambda model, **_: 1 / 0)
        geomm.train(blobs(), (70, 110), out=tmp_path, **options)
    monkeypatch.setattr(steps, "train_step_in_place", None)
    model = geomm.train(blobs(), (70, 110), out=tmp_path, **options)
    monkeypatch.setattr("geomm.runs.saving.calibrated", None)
    np.testing.assert_array_equal(geomm.sample(geomm.load_model(tmp_path)), geomm.sample(model))
