"""History matching: that it fits, that it gives a posterior, and that it survives simulators."""

import functools
import itertools
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import MIXED

import geomm
from experiments.bench import history
from geomm import GeommError
from geomm.conditioning.conditions import Conditions
from geomm.diffusion.generator import guidance_for
from geomm.diffusion.solver import Solver
from geomm.matching import members, plan, simulator, slopes

pytestmark = pytest.mark.filterwarnings("ignore:.*median misfit")


@pytest.fixture(scope="module")
def truth(model):
    return geomm.sample(model, seed=99)[0]


@pytest.fixture(scope="module")
def prior(model):
    return geomm.sample(model, 10_000, seed=1)


def squares(grid):
    """The mean of each 8×8 square."""
    return grid.reshape(4, 8, 4, 8, *grid.shape[2:]).mean(axis=(1, 3))


def numpy_squares(grid):
    return squares(np.asarray(grid))


def squares_jacobian(grid):
    return squares(np.eye(1024).reshape(32, 32, -1)).reshape(4, 4, 32, 32)


def match(model, truth, forward=numpy_squares, n=3, **options):
    options = {"budget": 12 * n, "progress": False, "jacobian": False} | options
    return geomm.history_match(model, forward, squares(truth), 0.1, n, **options)


@pytest.mark.parametrize(
    ("forward", "jacobian", "budget", "limit"),
    [(numpy_squares, None, 600, 1.8), (numpy_squares, squares_jacobian, 160, 1.4)],
    ids=["black box", "adjoint"],
)
@pytest.mark.slow
def test_it_fits_within_its_budget_and_keeps_the_wells(
    model, truth, forward, jacobian, budget, limit
):
    known, seen = np.full(truth.shape, np.nan), []
    known[5::9, 3::8] = truth[5::9, 3::8]
    with ThreadPoolExecutor(1) as pool:
        found = match(
            model,
            truth,
            lambda grid: seen.append(grid) or forward(grid),
            4,
            jacobian=jacobian or False,
            budget=budget,
            hard_data=known,
            executor=pool,
        )
    assert len(seen) == found.runs <= budget and np.isin(seen, (2, 5)).all()
    assert (np.array(seen)[:, 5::9, 3::8] == truth[5::9, 3::8]).all()
    predicted = np.array([squares(grid) for grid in found.realizations])
    misfit = np.sqrt(np.square(predicted - squares(truth)).mean(axis=(1, 2))) / 0.1
    np.testing.assert_allclose(found.misfit, misfit, rtol=1e-4)
    np.testing.assert_allclose(found.predicted, predicted, atol=1e-4)
    np.testing.assert_array_equal(found.prior, geomm.sample(model, 4, hard_data=known))
    assert np.median(misfit) < limit and np.median(found.history[0]) > 6
    contacts = [
        sum(np.mean(np.diff(grids, axis=axis) != 0) for axis in (-2, -1))
        for grids in (found.realizations, truth)
    ]
    assert contacts[0] == pytest.approx(contacts[1], rel=0.3)


def test_jax_gives_the_same_jacobian_and_other_code_gives_none(truth):
    case = simulator.Case(truth, {})
    found = simulator.automatic_jacobian(lambda grid: squares(jnp.asarray(grid)), case)
    np.testing.assert_allclose(found(truth), squares_jacobian(truth))
    for forward in (numpy_squares, lambda grid: squares(jnp.where(grid > 3, 1.0, 0.0))):
        assert simulator.automatic_jacobian(forward, case) is None


@pytest.mark.slow
def test_a_continuous_variable_is_matched_through_jax_beside_facies():
    model = geomm.load_model(MIXED)

    def forward(grid):
        return jnp.stack([grid[:8, :, 1].mean(), grid[8:, :, 1].mean(), grid[..., 0].mean()])

    options = {"budget": 80, "facies_values": [0, 10, 1], "progress": False}
    found = geomm.history_match(model, forward, [0.6, -0.6, 5], [0.03, 0.03, 0.3], 2, **options)
    assert found.misfit.max() < found.history[0].min() / 5
    assert set(np.unique(found.realizations[..., 0])) <= {0, 1, 2}


@pytest.mark.slow
@pytest.mark.parametrize("derivatives", [False, True])
@pytest.mark.parametrize("noise", [0.1, 0.4])
def test_the_ensemble_is_that_of_rejection_sampling(model, prior, derivatives, noise, rng):
    weights = np.zeros((2, 32, 32))
    weights[0, 4:16, 4:16] = weights[1, 16:28, 10:22] = 1 / 144
    forward, observed = functools.partial(np.tensordot, weights), np.array([4.2, 3.0])
    errors = (np.array([forward(grid) for grid in prior]) - observed) / noise
    exact = prior[rng.random(len(prior)) < np.exp(-np.square(errors).sum(axis=1) / 2)]
    options = {"jacobian": derivatives and (lambda grid: weights), "progress": False}
    budget = 6000 if derivatives else 10_000  # Enough for a second attempt.
    found = geomm.history_match(model, forward, observed, noise, 100, budget=budget, **options)
    for region in (np.s_[4:16, 4:16], np.s_[0:12, 14:26]):  # Observed, and held out.
        ours, theirs = (
            grids[:, *region].mean(axis=(1, 2)) for grids in (found.realizations, exact)
        )
        assert stats.wasserstein_distance(ours, theirs) < 0.4 * theirs.std()
        # The deviation of 100 members has a standard error of 7%.
        assert ours.std() == pytest.approx(theirs.std(), rel=0.3)
    maps = [grids.mean(axis=0) for grids in (found.realizations, exact, prior)]
    assert np.abs(maps[0] - maps[1]).mean() < 0.75 * np.abs(maps[2] - maps[1]).mean()


@pytest.mark.slow
def test_the_call_with_a_tracer_counts_within_the_budget(model, truth):
    calls = []
    found = match(model, truth, lambda g: calls.append(g) or numpy_squares(g), jacobian=None)
    assert len(calls) == found.runs == 36 and np.isfinite(found.misfit).all()


@pytest.mark.slow
def test_noise_has_a_covariance_and_data_without_a_value_are_forecast(model, truth):
    covariance = 0.04 * 0.7 ** np.abs(np.subtract.outer(*[np.arange(16)] * 2))
    observed, options = squares(truth), {"budget": 24, "jacobian": False, "progress": False}
    observed[-1] = np.nan
    found = geomm.history_match(model, numpy_squares, observed, covariance, 2, **options)
    for grids, data in (
        (found.prior, found.prior_predicted),
        (found.realizations, found.predicted),
    ):
        np.testing.assert_allclose(data, [squares(grid) for grid in grids], atol=1e-4)
    errors = (found.predicted - observed)[:, :-1].reshape(2, 12)
    chi2 = (errors * np.linalg.solve(covariance[:12, :12], errors.T).T).sum(axis=1)
    np.testing.assert_allclose(found.misfit, np.sqrt(chi2 / 12), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("derivatives", [False, True])
def test_a_parameter_gets_the_posterior_of_importance_sampling(quick, derivatives, rng):
    model, prior = quick, geomm.sample(quick, 20_000, seed=1)
    calls, priors = [], {"sand": (0, 0.5), "idle": (3, 1)}

    def shares(grids):
        return ((grids - 2) / 3).reshape(-1, 2, 16, 2, 16).mean(axis=(2, 4)).reshape(-1, 4)

    def forward(grid, sand, idle):
        calls.append(grid)
        return shares(grid)[0] * jnp.exp(sand)

    observed, logs = np.array([1.3, 0.7, 0.9, 1.1]), rng.normal(0, 0.5, (40, len(prior)))
    errors = (shares(prior) * np.exp(logs)[..., None] - observed) / 0.1
    weights = np.exp(-np.square(errors).sum(axis=-1) / 2)
    mean = np.average(logs, weights=weights)
    deviation = np.sqrt(np.average(np.square(logs - mean), weights=weights))
    options = {"budget": 2400, "jacobian": None if derivatives else False, "progress": False}
    found = geomm.history_match(model, forward, observed, 0.1, 40, parameters=priors, **options)
    assert derivatives or len(calls) == found.runs <= 2400
    sand = found.parameters["sand"]
    assert mean > 3 * deviation and sand.mean() == pytest.approx(mean, abs=0.5 * deviation)
    assert sand.std() == pytest.approx(deviation, rel=0.4)
    np.testing.assert_allclose(found.parameters["idle"], found.prior_parameters["idle"])
    np.testing.assert_allclose(
        found.predicted[0], forward(found.realizations[0], sand[0], 0), atol=1e-4
    )


def test_rock_properties_follow_each_members_facies(model, truth):
    rock = {"PORO": {"mean": [0.1, 0.3], "deviation": 0.02, "range": 8}}
    found = match(model, truth, lambda grid, PORO: squares(15 * PORO + 0.5), rock=rock)
    porosity = geomm.sample_properties(model, found.realizations, rock)["PORO"]
    np.testing.assert_allclose(
        found.predicted, [squares(15 * p + 0.5) for p in porosity], atol=1e-4
    )


def test_a_run_that_fails_costs_its_member_one_round(model, truth):
    calls = iter(range(100))

    def flaky(grid):
        call = next(calls)
        if call == 4:
            raise RuntimeError("no convergence")
        return numpy_squares(grid) * (np.nan if call in (0, 11) else 1)

    with pytest.warns(UserWarning) as caught:
        found = match(model, truth, flaky)
    text = "\n".join(str(warning.message) for warning in caught)
    assert "member 1, which sits out round 1: RuntimeError: no convergence" in text
    assert "3 of 36 runs failed" in text
    assert np.flatnonzero(np.isnan(found.history)).tolist() == [0, 4, 11]
    assert np.isfinite(found.misfit).all()


def test_an_absurd_a_cancelled_and_an_endless_run_each_cost_one_round(model, truth, tmp_path):
    calls, submitted, ended = itertools.count(), itertools.count(), threading.Event()

    class Cancelling(ThreadPoolExecutor):
        def submit(self, *arguments):
            if next(submitted) == 13:
                (future := Future()).cancel()
                return future
            return super().submit(*arguments)

    def unruly(grid):
        if (call := next(calls)) == 7:
            ended.wait()
        return numpy_squares(grid) + 1e10 * (call in (1, 10))

    with pytest.warns(UserWarning) as caught, Cancelling(1) as pool:
        found = match(model, truth, unruly, executor=pool, timeout=2, out=tmp_path)
    ended.set()
    text = "\n".join(str(warning.message) for warning in caught)
    assert "1e+11 times the noise" in text and "more than 2 s" in text and "4 of 36" in text
    assert np.flatnonzero(np.isnan(found.history)).tolist() == [1, 7, 10, 13]
    assert found.misfit.max() < np.nanmin(found.history[0])


def test_a_truncated_run_is_named_and_made_again(model, truth, tmp_path):
    calls = iter(range(8))
    with pytest.raises(KeyboardInterrupt):
        match(
            model,
            truth,
            lambda g: numpy_squares(g) if next(calls) < 7 else interrupt(),
            out=tmp_path,
        )
    (file,) = tmp_path.glob("runs/1_0_*.npz")
    file.write_bytes(file.read_bytes()[:90])
    with pytest.warns(UserWarning, match=f"{file.name} is damaged"):
        resumed = match(model, truth, out=tmp_path)
    np.testing.assert_array_equal(resumed.history, match(model, truth).history)


def interrupt():
    raise KeyboardInterrupt


def test_a_killed_match_resumes_without_repeating_a_run(model, truth, tmp_path, monkeypatch):
    monkeypatch.setattr("geomm.loop.SAVE_SECONDS", 0)
    calls = []

    def killed_once(grid):
        calls.append(grid)
        if len(calls) == 26:
            raise KeyboardInterrupt
        return numpy_squares(grid)

    with pytest.raises(KeyboardInterrupt):
        match(model, truth, killed_once, out=tmp_path)
    resumed, whole = match(model, truth, killed_once, out=tmp_path), match(model, truth)
    assert len(calls) == whole.runs + 1
    np.testing.assert_array_equal(resumed.history, whole.history)
    np.testing.assert_array_equal(np.load(tmp_path / "realizations.npy"), whole.realizations)
    assert (tmp_path / "report.png").stat().st_size > 20_000
    with pytest.raises(GeommError, match="holds another run: observed"):
        match(model, truth[::-1], out=tmp_path)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_ensemble(model, truth):
    distributed = pytest.importorskip("distributed")

    def forward(grid):
        if not distributed.get_worker() or grid[:2].std() == 0:
            raise ValueError("flat")
        return grid.reshape(4, 8, 4, 8).mean(axis=(1, 3))

    def here(grid):
        return numpy_squares(grid) * (1 if grid[:2].std() else np.nan)

    settings = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(n_workers=2, **settings) as cluster,
        cluster.get_client() as client,
    ):
        found = [match(model, truth, forward, executor=e) for e in (client, client.get_executor())]
    for each in found:
        np.testing.assert_array_equal(each.history, match(model, truth, here).history)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 5}, "budget for 3 members"),
        ({"noise": 0}, "above 0"),
        ({"noise": [1, 2, 3]}, "does not fit"),
        ({"observed": [np.nan]}, "finite"),
        ({"noise": np.ones((16, 16))}, "positive definite"),
        ({"noise": np.tri(16)}, "symmetric"),
        ({"parameters": {"k": 3}}, "k is a mean, and a deviation"),
        ({"observed": "heads.csv"}, "must be numbers"),
        ({"facies_values": [1]}, "one value for each"),
        ({"places": [[1, 2]]}, "each of 16 data"),
        ({"places": np.full((16, 2), 5e5)}, "far outside"),
        ({"radius": 3}, "needs places"),
        ({"timeout": 0}, "seconds above 0"),
        ({"executor": 4}, "Executor"),
        ({"forward": lambda grid: 1 / 0}, "every member, last with ZeroDivisionError"),
        ({"forward": np.ravel}, r"shape \(1024,\), and observed has \(4, 4\)"),
        ({"jacobian": np.ravel}, r"jacobian must give the shape \(4, 4, 32, 32\)"),
        ({"model": None}, "default preset"),
    ],
)
@pytest.mark.filterwarnings("ignore:forward failed")
def test_bad_requests_are_refused(model, truth, options, message):
    request = {"model": model, "forward": numpy_squares, "observed": squares(truth), "noise": 1}
    with pytest.raises(GeommError, match=message):
        geomm.history_match(**request | options, n=3, progress=False)


def test_a_datum_with_a_place_has_slopes_only_near_it(rng):
    true, secants = rng.normal(size=(2, 12)), slopes.Secants.none(20, 60, 12, 2)
    for member in list(range(20)) * 60:
        blocks = rng.normal(size=12)
        secants.add(member, blocks, -true @ blocks)
    secants.fit_shared(60, None)
    np.testing.assert_allclose(secants.slopes(3, None), true, atol=0.02)
    tapers = slopes.tapers(np.array([[0.5, 0.5], [np.nan, np.nan]]), np.ones(2), (3, 4), 1)
    np.testing.assert_allclose(tapers[:, [0, 1, 5]], np.exp([[0, -1, -2], [0, 0, 0]]))
    secants.fit_shared(60, tapers)
    assert np.abs(secants.slopes(3, tapers)[0, [3, 7, 11]]).max() < 1e-3


@pytest.mark.parametrize("shape", [(3, 8), (8, 3)])
def test_the_implicit_step_solves_its_system(rng, shape):
    matrix, residual = rng.normal(size=shape), rng.normal(size=shape[0])
    found = slopes.solve(matrix, 0.7, residual)
    np.testing.assert_allclose(0.7 * matrix @ matrix.T @ found + found, residual)


@pytest.mark.parametrize("own", [plan.BLACK_BOX, plan.DERIVATIVES])
def test_every_plan_spends_its_rounds_and_ends_cold(own):
    for rounds in range(10, 700, 7):
        stages = own.stages(rounds)
        assert len(stages) == rounds - 1 and stages[0].cooling and stages[-1] == (0, 0)


@pytest.mark.parametrize("own", [plan.BLACK_BOX, plan.DERIVATIVES])
def test_a_rounds_steps_join_its_two_levels_and_only_the_first_is_eager(own, rng):
    counts = set()
    for quantile, fall in zip(rng.uniform(0.05, 0.7, 200), rng.uniform(0, 0.04, 200), strict=True):
        steps = own.steps(quantile, quantile - fall)
        levels = [quantile, *(step.after for step in steps)]
        assert [step.quantile for step in steps] == levels[:-1] and levels[-1] == quantile - fall
        assert steps[0].eager > 0 and not any(step.eager for step in steps[1:])
        counts.add(len(steps))
    assert counts == {1, 2, 3, 4, 5, 6}


@pytest.mark.slow
def test_a_member_that_lags_starts_again_from_one_that_fits(model, truth):
    # No grid fits both copies of the data, so no member rests.
    seen, unfit = [], np.reshape([-0.2, 0.2], (2, 1, 1))
    end = 1 + next(i for i, stage in enumerate(plan.BLACK_BOX.stages(100)) if not stage.left)

    def misleading(grid):  # It shows the first member the opposite rock, in its first attempt.
        seen.append(grid)
        turn, member = divmod(len(seen) - 1, 3)
        return numpy_squares(7 - grid if member == 0 and turn <= end else grid) + unfit

    with ThreadPoolExecutor(1) as pool:
        observed = np.stack([squares(truth)] * 2)
        options = {"budget": 300, "jacobian": False, "progress": False, "executor": pool}
        found = geomm.history_match(model, misleading, observed, 0.1, 3, seed=2, **options)
    before, after = (np.array(seen[3 * turn : 3 * turn + 3]) for turn in (end, end + 1))
    assert len(seen) == 300 and found.history[end, 0] > 1.5 * found.history[end, 1:].max()
    leader = 1 + found.history[end, 1:].argmin()
    assert (after[0] == before[leader]).mean() > 0.2 + (after[0] == before[0]).mean()


def test_an_anchor_pulls_on_proportions_beyond_a_deviation_until_the_data_fit(model):
    prior = geomm.sample(model, 8)
    task = SimpleNamespace(model=model, prior=prior, shape=(32, 32), plausible=3)
    held, shares = slopes.Anchor.of(task), (prior == 5).mean(axis=(1, 2))
    rows, residual = held.data(0, np.full((32, 32), 5), 5, 64)
    deviations = (1 - shares[0]) / shares.std(ddof=1)
    np.testing.assert_allclose(residual, [-20 * (deviations - 1)], rtol=1e-4)
    # A block's mean is 2 higher for each unit of the share.
    np.testing.assert_allclose(rows @ np.full(64, 2 * shares.std(ddof=1)), [20], rtol=1e-4)
    for grid, misfit in ((prior[0], 5), (np.full((32, 32), 5), 3)):
        assert not any(part.any() for part in held.data(0, grid, misfit, 64))


@pytest.mark.slow
def test_data_that_ask_for_unusual_proportions_get_them(model):
    means = geomm.sample(model, 100).mean(axis=(1, 2))
    wanted, noise = means.mean() + 2.5 * means.std(), 0.1 * means.std()
    options = {"budget": 180, "jacobian": False, "progress": False}
    found = geomm.history_match(model, lambda grid: [grid.mean()], [wanted], noise, 3, **options)
    assert np.median(found.history[0]) > 15 and found.misfit.max() < 3


def test_the_aquifer_conserves_water_and_its_adjoint_is_exact(rng):
    grid, cells = rng.random((9, 11)), np.argwhere(np.ones((9, 9))) + [0, 1]
    heads, k = history.heads(cells, grid).reshape(9, 9), 1e-4 * 100**grid
    ends = [(10 - heads[:, 0], k[:, :2]), (9 - heads[:, -1], k[:, -2:])]
    assert sum(drop @ stats.hmean(pair, axis=1) for drop, pair in ends) == pytest.approx(1e-3)
    change = 1e-6 * rng.normal(size=grid.shape)
    difference = history.heads(cells, grid + change) - history.heads(cells, grid - change)
    found = np.tensordot(history.jacobian(cells, grid), 2 * change)
    np.testing.assert_allclose(found, difference, atol=1e-11)


def test_the_simulator_sees_the_image_that_a_step_moves_toward(model, rng):
    network, shift = model.spec.network, np.zeros(2, np.int32)
    guidance = sum(guidance_for(model, Conditions.none((32, 32)).fields, shift[None]), ())
    member = members.Member(shift, guidance, None, None, (32, 32))
    levels = np.array([network.middle, 0], np.float32)
    layer = model.spec.generator.latent_shape((32, 32))[1:]
    x = levels[0] * network.unit_noise * rng.standard_normal((1, *layer), np.float32)
    seen = members.blocks(model, member, x, levels[0])
    silent = 0 * seen, 0 * seen[None], np.zeros(1, np.float32)
    denoised = members.step(Solver(0, 1), model, member, x, levels, 0 * x, *silent).x
    rows, columns = members.blocks_of((32, 32), network.coarsening)
    np.testing.assert_allclose(
        seen, denoised[0, :rows, :columns].ravel() + network.mean[0], atol=1e-4
    )
