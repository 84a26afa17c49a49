"""Rock properties, against GSTools and closed forms."""

import dataclasses

import numpy as np
import pytest
from scipy import special, stats
from support import blobs, recoded

import geomm
from geomm import GeommError
from geomm.properties import gaussian
from geomm.properties.gaussian import GaussianField, Variogram

gstools = pytest.importorskip("gstools")
SPACING, NONE = (10.0, 8.0, 1.0), np.zeros((0, 3), int)
THEIRS = {
    "spherical": ("Spherical", 1),
    "exponential": ("Exponential", 3),
    "gaussian": ("Gaussian", 3**0.5),
}


def oracle(own):
    name, rescale = THEIRS[own.model]
    options = {"len_scale": list(own.ranges), "angles": [-np.radians(own.angle), 0, 0]}
    return getattr(gstools, name)(3, 1 - own.nugget, nugget=own.nugget, rescale=rescale, **options)


@pytest.fixture(scope="module")
def model(model):
    return recoded(model, (-1, 3), (40, 40))


def places(cells):
    return (cells[:, ::-1] * SPACING).T


@pytest.mark.parametrize("model", THEIRS)
def test_a_field_has_gstools_covariance(model, rng):
    own, shape = Variogram(model, (90, 40, 5), 0.2, 30), (12, 30, 30)
    field = GaussianField(own, shape, SPACING, NONE)
    fields = np.array([field.draw(rng, np.zeros(0)) for _ in range(150)])
    assert fields.var() == pytest.approx(1, abs=0.03)
    for lag in ((0, 0, 2), (0, 2, 2), (0, 2, -2), (2, 0, 0), (0, 0, 29), (11, 0, 0)):
        first = (slice(max(-h, 0), n - max(h, 0)) for h, n in zip(lag, shape, strict=True))
        found = (fields * np.roll(fields, np.negative(lag), (1, 2, 3)))[:, *first].mean()
        assert found == pytest.approx(oracle(own).cov_spatial(places(np.array([lag])))[0], abs=0.03)


def test_with_data_it_has_the_mean_and_variance_of_simple_kriging(rng):
    own, shape = Variogram("spherical", (120, 80, 6), 0.05), (8, 14, 14)
    every = np.argwhere(np.ones(shape))
    cells = rng.permutation(every)[:150]
    data = GaussianField(own, shape, SPACING, NONE).draw(rng, np.zeros(0))[*cells.T]
    field = GaussianField(own, shape, SPACING, cells)
    fields = np.array([field.draw(rng, data) for _ in range(400)]).reshape(400, -1)
    mean, variance = gstools.krige.Simple(oracle(own), places(cells), data, exact=True)(
        places(every)
    )
    assert np.sqrt(np.square(fields.mean(axis=0) - mean).mean()) < 0.04
    assert np.abs(fields.var(axis=0) - variance).mean() < 0.03


def test_ranges_are_found_again_from_wells(rng):
    own, shape = Variogram("spherical", (150, 150, 12), 0.05), (40, 60, 60)
    field = GaussianField(own, shape, SPACING, NONE).draw(rng, np.zeros(0))
    cells = np.array([(z, y, x) for y, x in rng.integers(60, size=(25, 2)) for z in range(40)])
    cells, prior = np.unique(cells, axis=0), Variogram("spherical", (60, 60, 4), 0.1)
    found = gaussian.fitted([(cells, field[*cells.T], SPACING)], prior, 1)
    np.testing.assert_allclose(found.ranges, own.ranges, rtol=0.3)


@pytest.fixture(scope="module")
def grids():
    return np.array([blobs((60, 70), seed=2 * seed) for seed in range(12)])


def test_each_facies_has_its_distribution_and_correlation(model, grids):
    rock = {
        "PORO": {"mean": {-1: 0.1, 3: 0.25}, "deviation": 0.02, "range": 5},
        "PERMX": {"mean": [5, 400], "deviation": [2, 300], "correlation": [0, 0.8]},
        "PERMZ": {"copy": "PERMX", "factor": 0.1},
    }
    found = geomm.sample_properties(model, grids, rock)
    poro, perm, sand = found["PORO"], found["PERMX"], grids == 3
    assert stats.kstest(poro[~sand], stats.norm(0.1, 0.02).cdf).statistic < 0.02
    assert (perm[sand].mean(), perm[sand].std()) == pytest.approx((400, 300), rel=0.05)
    assert abs(stats.skew(np.log(perm[sand]))) < 0.1
    for cells, rho in ((sand, 0.8), (~sand, 0)):
        assert np.corrcoef(poro[cells], np.log(perm[cells]))[0, 1] == pytest.approx(rho, abs=0.04)
    np.testing.assert_allclose(found["PERMZ"], perm / 10, rtol=1e-6)
    again = geomm.sample_properties(model, grids[:2], rock)["PERMX"]
    np.testing.assert_array_equal(again, perm[:2])


def test_logs_are_met_and_give_the_laws(model, grids, rng):
    truth, cells = grids[0], np.unique(rng.integers(60, size=(500, 2)), axis=0)
    rock = {"PORO": {"mean": [0.1, 0.25], "deviation": 0.03, "range": 12}}
    rock["PERMX"] = {"mean": [5, 400], "deviation": [3, 300], "correlation": 0.7}
    real = {k: v[0] for k, v in geomm.sample_properties(model, truth[None], rock, seed=5).items()}
    logs = np.column_stack([part[*cells.T] for part in (truth, 100 * real["PORO"], real["PERMX"])])
    logs[::7, 0], logs[::5, 2] = np.nan, np.nan
    wells = geomm.Points(cells[:, ::-1] + 0.5, logs, ("facies", "PHIE (%)", "Perm"))
    found = geomm.sample_properties(model, np.array([truth] * 8), hard_data=wells)
    np.testing.assert_allclose(found["PORO"][:, *cells.T], [logs[:, 1] / 100] * 8, rtol=1e-5)
    known, sand = ~np.isnan(logs[:, 2]), truth == 3
    np.testing.assert_allclose(found["PERMX"][3][*cells[known].T], logs[known, 2], rtol=1e-5)
    pairs = [(found[name][:, sand].ravel(), real[name][sand]) for name in ("PORO", "PERMX")]
    assert all(stats.ks_2samp(*pair).statistic < 0.08 for pair in pairs)
    scores = [[special.ndtri(stats.rankdata(v) / (len(v) + 1)) for v in pair] for pair in pairs]
    made, true = (np.corrcoef(a, b)[0, 1] for a, b in zip(*scores, strict=True))
    assert made == pytest.approx(true, abs=0.1)
    assert np.corrcoef(found["PORO"].mean(axis=0)[sand], real["PORO"][sand])[0, 1] > 0.7


def test_a_zone_has_its_own_settings_and_inactive_cells_none(model, grids):
    zones, masked = 1 + (np.indices((60, 70))[1] > 30), np.where(np.eye(60, 70), np.nan, grids[:3])
    rock = {"PORO": {"mean": 0.1, "deviation": 0.01, "range": 3, "zone": {2: {"mean": 0.3}}}}
    found = geomm.sample_properties(model, masked, rock, zones=zones)["PORO"]
    np.testing.assert_array_equal(np.isnan(found), np.isnan(masked))
    means = [np.nanmean(found[:, zones == zone]) for zone in (1, 2)]
    assert means == pytest.approx([0.1, 0.3], abs=0.002)


@pytest.mark.parametrize(
    ("rock", "message"),
    [
        (None, "Give rock, or hard_data"),
        ({"PORO": {"mean": 0.2}}, "needs a mean and a deviation"),
        ({"PORO": {"mean": 0.2, "deviation": 0.1}}, "needs a range"),
        ({"PORO": {"mean": 20, "deviation": 1, "range": 3}}, "has no mean of 20"),
        ({"PORO": {"mean": [1, 2, 3]}}, "one for each facies"),
        ({"PORO": {"mean": {"sand": 1}}}, "no facies sand"),
        ({"PORO": {"sill": 1}}, "A setting of PORO"),
        ({"PORO": {"range": [0, 1]}}, "lengths above 0"),
        ({"PORO": {"log": "phi"}}, "no log phi"),
        ({"PORO": {"zone": {1: {}}}}, "the grid has none"),
        ({"PERMZ": {"copy": "PERMX"}}, "names an earlier property"),
        ({"../a": {}}, "a word such as PORO"),
    ],
)
def test_faults_in_the_settings_are_named(model, grids, rock, message):
    with pytest.raises(GeommError, match=message):
        geomm.sample_properties(model, grids[:1], rock)


def test_a_continuous_exemplar_has_no_facies_to_fill(model, grids):
    plain = dataclasses.replace(model.spec.variables[0], codes=())
    model = model.replace(spec=dataclasses.replace(model.spec, variables=(plain,)))
    with pytest.raises(GeommError, match="categorical"):
        geomm.sample_properties(model, grids, {"PORO": {"mean": 0.2, "deviation": 0}})
