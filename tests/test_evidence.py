"""Sets, limits, doubtful wells, blocks, connections and functions, against rejection sampling."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, sparse, stats
from support import BLOBS, MIXED, ROOT, blobs

import geomm
from experiments import sample
from geomm import GeommError
from geomm.conditioning.evidence import _least_residual, uncertain_cells
from geomm.conditioning.request import Request
from geomm.diffusion import attempts
from geomm.evidence import Allowed, Block, Connection, Measured, Seismic
from geomm.evidence.connection import least_costs
from geomm.exemplars.variables import Variable, to_channels

STORED = ROOT / "tests" / "stored"
ROCK = Variable("rock", (0, 1, 2), (0.5, 0.3, 0.2), labels=("shale", "sand", "gravel"))
K = Variable("k", quantiles=(1.0, 5.0, 9.0), scores=(-1.0, 0.0, 1.0))
WELLS = geomm.Points([[1.5, 1.5], [6.5, 3.5]], [1, 0], wells=("A", "B"))


@pytest.fixture(scope="module")
def prior(model):
    return geomm.sample(model, 4000, seed=1) == 5


def laid(variables=(ROCK,), shape=(6, 8), **options):
    request = Request(**options)
    return request.conditions(variables, request.target(None, shape))


def check_like(found, exact, prior, region):
    """In a region's share, and in a map that is far nearer to the exact one than the prior's is."""
    ours, theirs = (grids[:, *region].mean(axis=(1, 2)) for grids in (found, exact))
    assert stats.wasserstein_distance(ours, theirs) < 0.35 * theirs.std()
    maps = [ndimage.gaussian_filter(grids.mean(axis=0), 1) for grids in (found, exact, prior)]
    assert np.square(maps[0] - maps[1]).sum() < 0.35 * np.square(maps[2] - maps[1]).sum()


def joined(grid, first, second):
    labels = ndimage.label(grid)[0]
    return bool(labels[first]) and labels[first] == labels[second]


@pytest.mark.slow
def test_a_block_is_that_of_rejection_sampling(model, prior):
    exact = prior[np.abs(prior[:, 4:20, 6:22].mean(axis=(1, 2)) - 0.7) <= 0.05]
    block = Block({"x": (6, 22), "y": (4, 20)}, 0.7, 0.05)
    found = geomm.sample(model, 200, evidence=block) == 5
    assert len(exact) / len(prior) == pytest.approx(0.1, abs=0.03)
    assert (np.abs(found[:, 4:20, 6:22].mean(axis=(1, 2)) - 0.7).round(9) <= 0.05).all()
    check_like(found, exact, prior, np.s_[10:26, 14:30])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:After")
@pytest.mark.parametrize("patience", [24, 0], ids=["by rejection", "by guidance"])
def test_a_connection_is_that_of_rejection_sampling(model, prior, patience, monkeypatch):
    monkeypatch.setattr("geomm.evidence.connection._PATIENCE", patience)
    ends = (12, 6), (20, 25)
    exact = prior[[joined(grid, *ends) for grid in prior]]
    found = geomm.sample(model, 250, evidence=Connection([6.5, 12.5], [25.5, 20.5])) == 5
    assert len(exact) / len(prior) == pytest.approx(0.1, abs=0.03)
    assert np.mean([joined(g, *ends) for g in found]) >= 0.95
    check_like(found, exact, prior, np.s_[8:22, 4:24])


@pytest.mark.slow
def test_wells_that_are_mostly_joined_are_kept_apart(model, monkeypatch):
    wells, ends = geomm.Points([[12, 16], [17, 16]], [5, 5], wells=("A", "B")), ((16, 12), (16, 17))
    assert np.mean([joined(g == 5, *ends) for g in geomm.sample(model, 100, hard_data=wells)]) > 0.8
    monkeypatch.setattr("geomm.evidence.connection._PATIENCE", 0)
    monkeypatch.setattr(attempts, "ATTEMPTS", 16)  # Those that are left after the unguided ones.
    found = geomm.sample(model, 20, hard_data=wells, evidence=Connection("A", "B", False)) == 5
    assert found[:, 16, [12, 17]].all() and not any(joined(grid, *ends) for grid in found)


@pytest.mark.slow
def test_a_function_gives_the_posterior(model, rng):
    model = model.with_passes(32)  # The shared model makes fewer than the default.
    prior = geomm.sample(model, 3000, seed=1) == 5

    def forward(grid):
        return jnp.stack([grid[4:16, 4:16].mean(), jnp.square(grid[16:28, 10:22].mean())])

    means = (prior[:, 4:16, 4:16].mean(axis=(1, 2)), prior[:, 16:28, 10:22].mean(axis=(1, 2)) ** 2)
    errors = (np.column_stack(means) - (0.75, 0.08)) / (0.1, 0.06)
    exact = prior[rng.random(len(prior)) < np.exp(-np.square(errors).sum(axis=1) / 2)]
    datum = Measured(forward, (0.75, 0.08), (0.1, 0.06), facies_values=(0, 1))
    found = geomm.sample(model, 200, evidence=datum) == 5
    for region in (np.s_[4:16, 4:16], np.s_[0:12, 12:24]):
        check_like(found, exact, prior, region)


@pytest.mark.slow
def test_a_doubtful_log_is_weighed_against_its_neighbours():
    model = geomm.load_model(ROOT / "tests" / "models" / "streaks").with_controls(trend=0.7)
    cells, logs = np.array([[4, 4], [4, 6], [4, 2], [5, 4], [20, 20]]), np.array([0, 1, 1, 1, 1])
    windows = np.lib.stride_tricks.sliding_window_view(
        geomm.sample(model, 8, 256), (21, 21), (1, 2)
    )
    prior = windows[..., *cells.T].reshape(-1, 5)
    exact = np.average(prior, axis=0, weights=np.where(prior == logs, 0.9, 0.1).prod(axis=1))
    wells = geomm.Points(cells[:, ::-1] + 0.5, logs)
    found = geomm.sample(model, 100, 32, hard_data=wells, doubt=0.1)[:, *cells.T]
    assert exact[0] > 0.6
    np.testing.assert_allclose(found.mean(axis=0), exact, atol=0.12)


@pytest.mark.slow
def test_sets_and_limits_are_those_of_rejection_sampling():
    model = geomm.load_model(MIXED)
    prior, data = geomm.sample(model, 4000), [Allowed([5, 5], (1, 2)), Allowed([14, 9], low=0.7)]
    exact = prior[(prior[:, 5, 5, 0] > 0) & (prior[:, 9, 14, 1] >= 0.7)]
    found = geomm.sample(model, 400, evidence=data)
    assert (found[:, 5, 5, 0] > 0).all() and (found[:, 9, 14, 1] >= np.float32(0.7)).all()
    assert (found[:, 5, 5, 0] == 1).mean() == pytest.approx(
        (exact[:, 5, 5, 0] == 1).mean(), abs=0.13
    )
    ours, theirs = found[:, 9, 14, 1], exact[:, 9, 14, 1]
    assert stats.wasserstein_distance(ours, theirs) < 0.35 * theirs.std()


def traces(grid, wavelet):
    """By NumPy's convolution, from the top down."""
    logs = np.log(np.asarray(grid, float))[::-1]
    reflectivity = np.diff(logs, axis=0, prepend=logs[:1]) / 2
    return np.apply_along_axis(np.convolve, 0, reflectivity, wavelet, "same")[::-1]


def test_seismic_is_the_wavelet_on_the_reflectivity(rng):
    grid, impedance = rng.integers(3, size=(12, 3, 4)), np.array([6.0, 4.5, 5.0])
    cube = traces(impedance[grid], wavelet := [0.1, -0.4, 1, -0.2, 0]) - 0.02
    cube[3, 1] = np.nan
    named = dict(zip(ROCK.labels, impedance, strict=True))
    (datum,) = laid(shape=grid.shape, evidence=Seismic(cube, wavelet, 0.01, named)).evidence
    found = datum.misfits(to_channels((ROCK,), grid[..., None])).reshape(grid.shape)
    np.testing.assert_allclose(found, np.where(np.isnan(cube), 0, 2), atol=1e-4)


@pytest.mark.slow
def test_seismic_finds_the_truth_at_the_quick_effort(quick, rng):
    model = quick
    truth, phase = geomm.sample(model, seed=9)[0], np.square(np.pi * np.arange(-15, 16) / 16)
    cube = traces(truth, (1 - 2 * phase) * np.exp(-phase)) + rng.normal(0, 0.1, truth.shape)
    found = geomm.sample(model, 8, evidence=Seismic(cube, 16, 0.1, (2, 5)), passes=24)
    assert (found == truth).mean() > 0.85 > 0.6 > (geomm.sample(model, 8) == truth).mean()


def test_least_costs_are_dijkstras(rng):
    costs = rng.random((4, 6, 7)).astype("f4") ** 4 * 5
    cells = np.argwhere(np.ones(costs.shape))
    graph = (np.abs(cells[:, None] - cells).sum(axis=-1) == 1) * (costs.ravel() + 1e-9)
    exact = sparse.csgraph.dijkstra(sparse.csr_array(graph), indices=0) + costs.flat[0]
    np.testing.assert_allclose(least_costs(costs, cells[:1]).ravel(), exact, atol=0.02)


def test_the_step_solves_its_system(rng):
    matrix, moves, wanted = (jnp.array(rng.normal(size=s)) for s in ((4, 4), (6, 4), 4))
    found = _least_residual(lambda w: (moves @ w, matrix @ w), wanted, jnp.ones(6), 4)
    np.testing.assert_allclose(
        found, moves @ np.linalg.solve(np.eye(4) + matrix, wanted), atol=1e-3
    )


def test_statements_on_one_cell_combine():
    data = [Allowed({"y": (0, 2), "x": (0, 2)}, ("sand", "gravel")), Allowed([0.5, 0.5], (0, 2))]
    (found,) = uncertain_cells((ROCK,), laid(hard_data=WELLS, evidence=data))
    assert found.cells.tolist() == [[0, 0], [0, 1], [1, 0]]
    np.testing.assert_allclose(found.allowed, [[0, 0, 1], [0, 1, 1], [0, 1, 1]], 1e-6)


def test_limits_come_from_a_table(file):
    table = file("x,y,least\n1,2,4\n5,2,6\n", "limits.csv")
    data = [Allowed(table, low="least"), Allowed([[5, 2], [7, 0]], high=[8, np.nan])]
    (found,) = uncertain_cells((ROCK, K), laid((ROCK, K), evidence=data))
    assert found.variable == 1 and found.cells.tolist() == [[0, 7], [2, 1], [2, 5]]
    assert found.allowed.tolist() == [[-np.inf, np.inf], [4, np.inf], [6, 8]]


def test_a_connection_follows_the_fault_of_a_field(tmp_path):
    import fields  # It skips this without xtgeo.

    field, depths = geomm.read_field(fields.write_grid(tmp_path)), np.arange(0.5, 6)
    ends = [fields.log(i, i, 5.5, fields.depth(i, depths), facies=0) for i in (2.5, 9.5)]
    given = laid(shape=field.shape, like=field, evidence=Connection(*ends))
    missed, grid = attempts.missing(given), np.zeros(field.shape)
    grid[2] = 1
    assert missed(grid) == ["1 (Connection)"]
    grid[5, :, fields.FAULT :] = 2
    assert not missed(grid)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"evidence": 3}, "those of geomm.evidence"),
        ({"evidence": Allowed("C", 1)}, r"1 \(Allowed\): C is neither a file nor a well"),
        ({"evidence": Allowed("B", "sand")}, r"no value for the cell \(6, 3\)"),
        ({"evidence": Allowed("A", "mud")}, "no facies mud"),
        ({"evidence": Allowed("A", low=3)}, "0 continuous variables"),
        ({"evidence": Allowed("A")}, "either facies"),
        ({"evidence": Block({"x": (50, 60)}, 0.3, 0.1)}, "no active cell"),
        ({"evidence": Block({"z": (0, 1)}, 0.3, 0.1)}, "one of x, y, well, zone"),
        ({"evidence": Block("A", 30, 5)}, "from 0 to 1"),
        ({"evidence": Block("A", 0.3, 0)}, "tolerance must be one number above 0"),
        ({"evidence": Block(np.ones((8, 6)), 0.3, 0.1)}, r"map of the shape \(6, 8\)"),
        ({"evidence": Connection("A", [90, 90])}, "outside"),
        ({"evidence": Connection("A", "B", "no")}, "true or false"),
        ({"evidence": Measured(lambda g: np.array(g), 0, 1)}, "cannot differentiate"),
        ({"evidence": Measured(jnp.ravel, [0, 1], 1)}, r"gives the shape \(48,\)"),
        ({"evidence": Seismic(np.ones((6, 8)), 4, 1)}, "impedance of each"),
        ({"evidence": Seismic(np.ones((6, 8)), [1, 2], 1, (1, 2, 3))}, "odd number"),
        ({"doubt": 1}, "below 1"),
        ({"doubt": {"C": 0.1}}, "no well C"),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(GeommError, match=message):
        laid(hard_data=WELLS, **options)


def test_other_methods_refuse_it():
    block = Block({"x": (0, 8)}, 0.5, 0.1)
    with pytest.raises(GeommError, match="multipass preset"):
        geomm.optimize(blobs(), 1, 32, evidence=block)
    with pytest.raises(GeommError, match="multipass preset"):
        geomm.sample(geomm.load_model(STORED / "v1_field"), evidence=Allowed([1, 1], 3))


@pytest.mark.slow
def test_what_cannot_be_met_is_counted(model, monkeypatch):
    monkeypatch.setattr(attempts, "ATTEMPTS", 2)
    with pytest.warns(UserWarning, match=r"of 2 realization\(s\) 2 miss 1 \(Block\)"):
        geomm.sample(
            model, 2, hard_data=geomm.Points([[3, 3]], [2]), evidence=Block([3, 3], 1, 0.1)
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*median misfit")
def test_all_of_it_holds_together_in_every_verb_at_the_quick_effort(quick):
    model = quick
    zones, mask = np.indices((32, 32))[0] // 16, np.indices((32, 32))[1] < 30
    wells = geomm.Points([[4, 6], [16, 9], [20, 25]], [5, 5, 2], wells=("A", "B", "C"))
    data = [Connection("A", "B"), Block({"zone": 1, "x": (0, 16)}, 0.6, 0.1), Allowed([25, 3], 2)]
    data.append(Measured(lambda grid: grid[:8, 20:28].mean(), 2.6, 0.2))
    given = {"evidence": data, "doubt": {"C": 0.3}, "zones": zones, "mask": mask}
    given |= {"proportions": {1: (0.55, 0.45)}, "soft_data": np.full((32, 32), 0.5)}
    grids = geomm.sample(model, 3, hard_data=wells, **given)

    def forward(grid):
        return np.array([grid[8:16, 18:30].mean(), grid[16:24, 16:28].mean()])

    options = {"budget": 120, "jacobian": False, "progress": False, "hard_data": wells}
    match = geomm.history_match(model, forward, [4.2, 2.8], 0.15, 3, **options, **given)
    np.testing.assert_array_equal(match.prior, grids)
    assert np.median(match.misfit) < np.median(match.history[0]) / 2  # And none is NaN.
    assert match.misfit.min() < match.history[0].min() / 2
    for grid in (*grids, *match.realizations):
        assert (
            joined(grid == 5, (6, 4), (9, 16)) and grid[3, 25] == 2 and np.isnan(grid[~mask]).all()
        )
        assert (
            abs((grid[16:, :16] == 5).mean() - 0.6) <= 0.1
            and abs(grid[:8, 20:28].mean() - 2.6) < 0.52
        )
        assert (grid[16:, :30] == 5).mean() == pytest.approx(0.45, abs=0.01)
    scores = geomm.cross_validate(model, wells, folds=3, n=4, progress=False, **given).scores
    assert scores["model 1"]["brier"] < 0.5  # The connection gives two of three wells away.


@pytest.mark.slow
def test_a_study_holds_evidence_and_one_realization_comes_alone(tmp_path):
    (tmp_path / "wells.csv").write_text("well,x,y,facies\nA,4,6,5\nB,16,9,5\n")
    np.save(tmp_path / "area.npy", np.indices((32, 32))[0] > 20)
    (tmp_path / "study.toml").write_text(
        'hard_data = "wells.csv"\ndoubt = { B = 0.01 }\n'
        '[[evidence.connection]]\nfirst = "A"\nsecond = "B"\n'
        '[[evidence.block]]\nwhere = "area.npy"\nvalue = 0.2\ntolerance = 0.05\n'
    )
    flags = [f"--run={BLOBS}", f"--study={tmp_path / 'study.toml'}"]
    assert sample.main([*flags, "--samples=3", f"--out={tmp_path / 'all'}"]) == 0
    assert sample.main([*flags, "--realization=2", f"--out={tmp_path / 'one'}"]) == 0
    grids, (alone,) = (np.load(tmp_path / name / "realizations.npy") for name in ("all", "one"))
    np.testing.assert_array_equal(alone, grids[2])
    assert joined(alone == 5, (6, 4), (9, 16)) and abs((alone[21:] == 5).mean() - 0.2) <= 0.05
