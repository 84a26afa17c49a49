"""Exemplars that are drawn from dimensions, or resampled to a grid's cells."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import measure, morphology
from support import blobs

import geomm
from geomm import GeommError
from geomm.conditioning.request import Request
from geomm.drawing.bodies import Bodies
from geomm.field.target import Target
from geomm.place import Place
from geomm.training import fitting


def fit(source, spacing, cell, shape=(20, 20), **options):
    target = Target(shape, Place((0.0,) * len(cell), cell))
    return fitting.fit(source, spacing, Request(**options), target)[:2]


@pytest.mark.parametrize("sinuosity", [1.1, 1.8])
def test_a_channel_has_its_width_wavelength_and_sinuosity(sinuosity):
    found = []
    for seed in range(8):
        given = {"width": 60, "wavelength": 1000, "sinuosity": sinuosity, "seed": seed}
        share = 60 * sinuosity / 6000
        sand = geomm.draw_exemplar(
            "channels", (10, 10), 600, proportions=(1 - share, share), **given
        )
        sand = sand.values == 1
        if ndimage.label(sand)[1] == 1 and sand.any(axis=0).all():
            length = 10 * measure.perimeter_crofton(sand) / 2
            line = ndimage.center_of_mass(sand, np.indices(sand.shape)[1], range(600))
            power = np.abs(np.fft.rfft((y := np.array(line)[:, 0]) - y.mean(), 6000))
            found.append((100 * sand.sum() / length, 60_000 / power.argmax(), length / 6000))
    assert len(found) > 2
    np.testing.assert_allclose(np.median(found, axis=0), (60, 1000, sinuosity), rtol=0.12)


def test_levees_line_the_channels_and_the_proportions_hold():
    shares = (0.7, 0.15, 0.1, 0.05)
    grid = geomm.draw_exemplar(
        "channels", (25, 25, 1), "90x90x40", width=150, thickness=6, proportions=shares
    )
    np.testing.assert_allclose(
        np.bincount(grid.values.ravel()) / grid.values.size, shares, atol=0.003
    )
    assert geomm.load_exemplar(grid).variables[0].labels == ("shale", "channel", "levee", "splay")
    away = ndimage.distance_transform_edt(grid.values != 1, (25, 25, 25))
    levee, shale = (np.median(away[grid.values == code]) for code in (2, 0))
    assert levee < 75 < shale
    plan = geomm.draw_exemplar("channels", size=300).values
    splays, count = ndimage.label(plan == 3)
    assert len(np.unique(splays[ndimage.binary_dilation(plan == 2)])) > 0.9 * count > 9
    thickest = [
        part[0].stop - part[0].start
        for part in ndimage.find_objects(ndimage.label(grid.values[:, :, 45] == 1)[0])
    ]
    assert np.median(thickest) == pytest.approx(6, abs=1)


def test_lobes_have_their_length_width_and_direction():
    grid = geomm.draw_exemplar(
        "lobes", (5, 5), 700, width=100, length=300, angle=30, proportions=(0.95, 0.05)
    )
    lobes = measure.regionprops(measure.label(morphology.erosion(grid.values)))
    length, width = np.median([(b.axis_major_length, b.axis_minor_length) for b in lobes], axis=0)
    assert (5 * length + 10, 5 * width + 10) == pytest.approx((300, 100), rel=0.15)
    assert np.degrees(np.median([b.orientation for b in lobes])) == pytest.approx(-60, abs=6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"width": -1}, "above 0"),
        ({"sinuosity": 0.5}, "from 1 to"),
        ({"length": 5}, "have no length"),
        ({"breadth": 5}, "A dimension"),
        ({"proportions": (0.5, 0.2)}, "sum to 1"),
        ({"width": 0.5}, "smaller than a cell"),
    ],
)
def test_wrong_dimensions_are_refused(given, message):
    with pytest.raises(GeommError, match=message):
        geomm.draw_exemplar(**given)


def test_resampling_keeps_the_bodies_in_place_and_a_rare_facies_share(rng):
    values = np.where(rng.random((120, 90)) < 0.04, 7, blobs((120, 90), (0, 1)))
    with pytest.warns(UserWarning, match="fall below a cell: 7 along x"):
        found, _ = fit(geomm.load_exemplar(values), (2, 1), (6, 2))
    assert found.values.shape == (60, 30)
    shares = [(values == code).mean() for code in (0, 1, 7)]
    np.testing.assert_allclose(found.variables[0].proportions, shares, atol=0.002)
    assert (found.values == values[::2, 1::3]).mean() > 0.8


@pytest.mark.parametrize("factor", [2.5, 0.4])
def test_a_plane_is_resampled_exactly(factor):
    y, x = np.indices((40, 50)) + 0.5
    found, _ = fit(geomm.load_exemplar(3 * x + y + 0.1), 1, (factor, factor))
    y, x = factor * (np.indices(found.values.shape) + 0.5)
    np.testing.assert_allclose(found.values[2:-2, 2:-2], (3 * x + y + 0.1)[2:-2, 2:-2], atol=0.21)


def test_each_zone_gets_its_own_exemplar():
    zones, sand = np.indices((20, 20))[0] // 7, Bodies("lobes", 8, proportions=(0.5, 0.5))
    sources = {0: sand, 1: Bodies("channels", 4), 2: sand}
    found, controls = fit(sources, (), (1, 1), zones=zones)
    assert found.variables[0].labels == ("shale", "lobe", "levee", "splay", "channel")
    assert len(found.parts) == 2 and (found.grids[0].values == 1).mean() == pytest.approx(
        0.5, abs=0.01
    )
    np.testing.assert_array_equal(controls["exemplar_map"].values[:, 0, 0], zones[:, 0] == 1)
    with pytest.raises(GeommError, match="zone 2 has no exemplar"):
        fit({0: sand, 1: sand}, (), (1, 1), zones=zones)
