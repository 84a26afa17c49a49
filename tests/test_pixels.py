import jax
import numpy as np
import pytest
from support import blobs, body_sizes, smooth_field

import geomm
from geomm import pixels
from geomm.conditioning import correction
from geomm.runs import store

SMALL = {"steps": 120, "patches": 128, "progress": False}


@pytest.mark.slow
def test_pixels_reproduce_patterns_and_the_parts_equal_the_verb():
    exemplar = blobs(codes=(-1, 3, 10))
    grids = geomm.optimize(exemplar, 10, "50x41", patches=128, progress=False)
    scores = geomm.evaluate(exemplar, grids)
    assert grids.shape == (10, 41, 50)
    assert (
        scores["proportion"] < 0.005
        and scores["pattern_fine"] < 0.06
        and scores["diversity"] > 0.95
    )
    state = None
    for stage in pixels.stages(exemplar, "50x41", patches=128):
        state = pixels.init(stage, state, members=[2])
        for _ in range(stage.steps):
            state, _ = pixels.train_step(stage, state)
    np.testing.assert_array_equal(pixels.realizations(stage, state)[0], grids[2])


def test_skewed_values_in_3d_keep_their_histogram_and_wells():
    exemplar = np.exp(2 * smooth_field((6, 14, 15), width=1.5))
    wells = geomm.Points([[3, 4, z] for z in range(4)], [0.3, 0.5, 1, 2])
    grids = geomm.optimize(exemplar, 1, "13x12x4", hard_data=wells, **SMALL)
    assert grids[0, :, 4, 3] == pytest.approx(wells.values)
    assert geomm.evaluate(exemplar, grids)["histogram_ks"] < 0.05


@pytest.mark.parametrize("stop", [3, 9])
@pytest.mark.slow
def test_an_interrupted_conditional_run_resumes_to_the_same_bytes(tmp_path, monkeypatch, rng, stop):
    cells = np.argwhere(rng.random((40, 40)) < 0.01)
    wells = geomm.Points(cells[:, ::-1], blobs(seed=9)[tuple(cells.T)])
    options = {"exemplar": blobs(), "n": 3, "size": 40, "hard_data": wells} | SMALL
    unbroken = geomm.optimize(**options)
    assert (unbroken[:, *cells.T] == wells.values).all()
    assert min(body_sizes(grid)[tuple(cells.T)].min() for grid in unbroken) > 1
    write, calls = store.Store.write, []

    def interrupting(self, step, items):
        calls.append(write(self, step, items))
        if len(calls) == stop:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(store.Store, "write", interrupting)
        patch.setattr("geomm.loop.SAVE_SECONDS", 0)
        geomm.optimize(out=tmp_path, **options)
    for _ in range(2):
        np.testing.assert_array_equal(geomm.optimize(out=tmp_path, **options), unbroken)
    with pytest.raises(geomm.GeommError, match="holds no generator"):
        geomm.load_model(tmp_path)


def test_speck_removal_changes_only_small_bodies():
    variables = geomm.load_exemplar(blobs()).variables
    clean = np.where(np.arange(20) < 10, 1.0, -1.0) * np.ones((20, 1))
    specked = clean.copy()
    specked[3, 3], specked[8:10, 15] = -1, 1
    np.testing.assert_array_equal(
        correction.remove_specks(variables, specked[..., None], 3)[..., 0], clean
    )
    np.testing.assert_array_equal(
        correction.remove_specks(variables, specked[..., None], 0)[..., 0], specked
    )


def test_the_patch_lattices_treat_every_cell_of_an_uneven_image_alike(rng):
    term = pixels.stages(blobs(), 40)[0].terms["mmd"].comparisons[0]
    image = rng.normal(size=(term.shape[0] * 2 + 5, term.shape[1] * 2 + 3, 1)).astype("f4")
    slope = jax.jit(
        jax.grad(lambda key, image: term.replace(count=9).covering(key, image[None])[0], 1)
    )
    assert all((slope(jax.random.key(seed), image) != 0).all() for seed in range(4))
    # On a uniform image, no row or column feels more than another.
    mean = np.mean([slope(jax.random.key(seed), 0 * image + 2) for seed in range(300)], axis=0)
    for profile in (mean.mean(axis=0), mean.mean(axis=1)):
        np.testing.assert_allclose(profile, mean.mean(), rtol=0.15)


@pytest.mark.parametrize(
    "options", [{}, {"preset": "paper", "encoder": "randproj", "patch_size": 8}]
)
def test_the_pixels_meet_the_wells_before_any_correction(monkeypatch, rng, options):
    cells = np.argwhere(rng.random((40, 40)) < 0.03)
    wells = geomm.Points(cells[:, ::-1], blobs(seed=9)[tuple(cells.T)])
    monkeypatch.setattr("geomm.conditioning.wells._bend_to_wells", lambda _, logits, wells: logits)
    (grid,) = geomm.optimize(blobs(), 1, 40, hard_data=wells, **SMALL | options)
    assert (grid[tuple(cells.T)] == wells.values).mean() > 0.9
