"""A field's grid: its cells, and wells and maps on them."""

import itertools

import numpy as np
import pytest
from fields import (
    DIP,
    DX,
    DY,
    DZ,
    FAULT,
    NX,
    NY,
    NZ,
    PINCH,
    depth,
    log,
    own,
    world,
    write_grid,
    xtgeo,
)
from scipy.sparse import csgraph

import geomm
from geomm import GeommError
from geomm.conditioning.request import Request
from geomm.exemplars.variables import Variable
from geomm.field.links import Links

FACIES = (Variable("facies", (0, 1, 2), (0.5, 0.3, 0.2), labels=("Shale", "Sand", "Silt")),)


def laid(like, variables=FACIES, ndim=3, **options):
    request = Request(like=like, **options)
    return request.conditions(variables, request.target(None, (1,) * ndim))


def data_of(found):
    return dict(zip(map(tuple, found.cells.tolist()), found.values[:, 0].tolist(), strict=True))


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    return geomm.read_field(write_grid(tmp_path_factory.mktemp("field")))


@pytest.mark.parametrize("southward", [True, False])
@pytest.mark.parametrize("form", ["roff", "egrid", "grdecl"])
def test_each_format_and_handedness_gives_the_true_cells(tmp_path, form, southward):
    field = geomm.read_field(write_grid(tmp_path, form, southward))
    assert (field.shape, field.southward) == ((NZ, NY, NX), southward)
    assert field.active.sum() == NX * NY * NZ - 2 * NX - 2 * NZ
    assert not field.active[own(0, 1, PINCH, southward)]
    for i, j, k in ((0, 4, 0), (FAULT, 8, 5), (9, 3, 2)):
        centre = [*world(i + 0.5, j + 0.5, southward), -depth(i + 0.5, k + 0.5)]
        cell = own(i, j, k, southward)
        np.testing.assert_allclose(
            field.centres[cell], centre, atol=0.5 * (form != "grdecl") + 1e-3, rtol=0
        )
        assert tuple(field.locate(np.array([centre]))[0]) == cell
        assert field.volumes[cell] == pytest.approx(DX * DY * DZ, rel=0.02)


def test_a_cell_takes_the_facies_of_the_greatest_length_and_not_of_most_samples(field):
    top = depth(2.5, 0)
    dense, sparse = np.linspace(0.02, 0.6, 40), np.array([0.7, 1.3, 1.9])
    depths = top + np.r_[-30, dense, sparse]
    well = log("A", 2.5, 5.5, depths, facies=np.r_[2, 0 * dense, 1 + 0 * sparse])
    assert data_of(laid(field, hard_data=well)) == {own(2, 5, 0): 1}
    shuffled = np.random.default_rng(0).permutation(len(depths))
    well = log("A", 2.5, 5.5, depths[shuffled], facies=well.values[shuffled, 0])
    assert data_of(laid(field, hard_data=well)) == {own(2, 5, 0): 1}


def test_a_level_well_changes_its_layer_with_the_dip_and_at_the_fault(field):
    i, level = np.arange(0.51, NX, 0.8), 1511.2
    found = data_of(laid(field, hard_data=log("H", i, 5.5, level, facies=1 * (i > 3))))
    fine = np.linspace(i[0], i[-1], 5000)
    layers = np.floor((level - depth(fine, 0)) / DZ).astype(int)
    assert set(found) == {own(int(a), 5, k) for a, k in zip(fine, layers, strict=True) if k >= 0}
    assert {cell[2] for cell, value in found.items() if value == 0} == {0, 1, 2}


def test_intervals_fill_their_cells_and_pass_a_pinch_out(field):
    top = depth(1.5, 0)
    places = np.c_[world([1.5] * 2, [0.5] * 2, True), [-top + 100, -top - 4.5]]
    well = geomm.Points(places, [0, 1], thickness=[104.5, 50])
    expected = {own(1, 0, k): float(k >= 2) for k in range(NZ) if k != PINCH}
    assert data_of(laid(field, hard_data=well)) == expected


def test_a_well_that_misses_the_field_is_named(field):
    wells = [log(name, i, 5.5, [1503, 1504], facies=1) for name, i in (("IN", 1.5), ("OUT", -3))]
    both = geomm.Points(
        np.concatenate([w.coordinates for w in wells]),
        [1] * 4,
        wells=wells[0].wells + wells[1].wells,
    )
    with pytest.raises(GeommError, match="reach no active cell: OUT.*`skip_outside`"):
        laid(field, hard_data=both)
    with pytest.warns(UserWarning, match="OUT reach"):
        assert len(laid(field, hard_data=both, skip_outside=True).cells) == 1


def test_facies_go_by_name_where_both_have_names(field):
    well = log("A", 2.5, 5.5, depth(2.5, np.array([0.5, 4.5])), facies=[0, 7])

    def named(legend, **more):
        points = geomm.Points(
            well.coordinates, well.values, well.names, legends={"facies": legend}, **more
        )
        return laid(field, hard_data=points).values[:, 0].tolist()

    assert named({0: "SAND", 7: "shale", 9: "Coal"}) == [1, 0]
    with pytest.raises(GeommError, match="no facies named Coal.*`legend`"):
        named({0: "Sand", 7: "Coal"})
    with pytest.raises(GeommError, match="has no 7"):
        named({0: "Sand", 7: "Shale"}, recoded=("facies",))
    first, second = (
        geomm.Grid(np.eye(8), legends={"value": legend})
        for legend in ({0: "Shale", 1: "Sand"}, {0: "Coal", 1: "Shale"})
    )
    both = geomm.load_exemplar([first, second])
    assert both.variables[0].labels == ("Shale", "Sand", "Coal")
    np.testing.assert_array_equal(both.grids[1].values, 2 - 2 * np.eye(8))


def test_maps_are_read_at_the_cells_centres(field):
    x = 459_500 + np.arange(1500) + 0.5
    east = geomm.Grid(np.tile(x, (1500, 1)), origin=(459_500, 5_929_300))
    z = -1540 + 0.1 * (np.arange(500) + 0.5)
    cube = geomm.Grid(
        z.reshape(-1, 1, 1), origin=(459_000, 5_929_000, -1540), spacing=(3e3, 3e3, 0.1)
    )
    target = laid(field).target
    for source, axis, step in ((east, 0, 1), (cube, 2, 0.1)):
        found = target.values_of(source, "map")[..., 0]
        assert np.abs(found - field.centres[..., axis])[field.active].max() <= step * 0.501
    with pytest.raises(GeommError, match="does not cover"):
        target.values_of(geomm.Grid(np.ones((9, 9)), origin=(460_000, 5_930_000)), "map")


@pytest.mark.parametrize("form", ["roff", "grdecl"])
def test_a_property_file_lies_on_its_own_cells(tmp_path, field, form):
    values = np.ones((NX, NY, NZ), np.int32)
    values[3, 4, 1] = 0
    xtgeo.GridProperty(field.grid, values=values, name="ON", discrete=True).to_file(
        path := tmp_path / f"mask.{form}", fformat=form
    )
    active = laid(field, mask=path).target.active
    assert np.argwhere(field.active & ~active).tolist() == [list(own(3, 4, 1))]


def test_bodies_join_across_a_fault_by_depth_and_through_a_pinch_out(field, rng):
    target, shape = laid(field).target, field.shape
    graph = np.zeros((field.active.size,) * 2, bool)
    for i, j, k in itertools.product(range(NX), range(NY), range(NZ)):
        others = [(i, j + 1, k), (i, j, k + 1 + (k + 1 == PINCH and j < 2))]
        for edge in (j, j + 1):
            near = np.arange(NZ + 1) - (np.arange(NZ + 1) > PINCH) * (edge <= 2)
            far = near + 2.5 * (i + 1 == FAULT)
            meet = np.minimum(near[k + 1], far[1:]) > np.maximum(near[k], far[:-1])
            others += [(i + 1, j, n) for n in np.flatnonzero(meet)]
        for other in (other for other in others if (np.array(other) < (NX, NY, NZ)).all()):
            graph[tuple(np.ravel_multi_index(own(*c), shape) for c in ((i, j, k), other))] = True
    links = Links(target)
    for _ in range(20):
        sand = (rng.random(shape) < 0.4) & field.active
        labels = csgraph.connected_components(graph & np.outer(sand, sand), directed=False)[1]
        starts = np.argwhere(sand)[rng.integers(sand.sum(), size=2)]
        expected = np.isin(labels, labels.reshape(shape)[*starts.T]).reshape(shape)
        np.testing.assert_array_equal(links.reached(sand, starts), expected)


def horizons():
    y, x = 10 * (np.indices((30, 40)) + 0.5)
    return [
        geomm.Grid(1000 + d, origin=(500, 700), spacing=10)
        for d in (0 * x, 4 + DIP * x, 20 + 0 * y)
    ]


def test_layers_between_horizons_follow_their_rule():
    field = geomm.read_field(
        horizons(), spacing=20, layers=(4, 8), layering=("proportional", "base")
    )
    assert field.shape == (12, 15, 20) and field.zones == (4, 8)
    x = field.centres[0, :, 1:-1, 0] - 500
    np.testing.assert_allclose(field.thickness[-4:, :, 1:-1], [(4 + DIP * x) / 4] * 4, atol=1e-3)
    np.testing.assert_allclose(field.thickness[:5], 15.95 / 8, atol=1e-3)
    np.testing.assert_allclose(field.thickness.sum(axis=0), 20, atol=1e-3)
    assert field.active[7, :-1, 0].all() and not field.active[7, :, -2].any()
    with pytest.raises(GeommError, match="not in order"):
        geomm.read_field([horizons()[i] for i in (1, 0, 2)], layers=2)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("CARFIN\n'A' 1 1 1 1 1 1 2 2 2 /\n", {}, "local refinement"),
        ("RADIAL\n", {}, "radial"),
        ("", {"spacing": 5}, "own cells"),
        ("", {"ndim": 2}, "6 layers, and the exemplar is 2D"),
    ],
)
def test_what_cannot_be_modelled_is_refused_with_the_reason(tmp_path, change, options, message):
    path = write_grid(tmp_path, "grdecl")
    path.write_text(path.read_text() + change)
    with pytest.raises(GeommError, match=message):
        laid(path, **options)


def test_reeks_wells_lie_in_the_cells_that_xtgeo_finds(data):
    grid, wells = data / "reek" / "reek_sim_grid.roff", data / "reek" / "wells"
    variables = geomm.load_exemplar(data / "reek" / "geogrid--facies.roff").variables
    with pytest.warns(UserWarning, match="unused"):
        found = data_of(laid(grid, variables, hard_data=wells))
    expected, theirs = {}, xtgeo.grid_from_file(grid)
    for file in wells.iterdir():
        well = xtgeo.well_from_file(file, lognames=["Facies"])
        well.set_dataframe(well.get_dataframe().dropna().reset_index(drop=True))
        well.make_ijk_from_grid(theirs)
        for (i, j, k), rows in well.get_dataframe().groupby(["ICELL", "JCELL", "KCELL"]):
            expected[14 - k, 64 - j, i - 1] = rows["Facies"].mode().tolist()
    assert set(found) == set(expected) and len(found) == 113
    assert sum(found[cell] not in modes for cell, modes in expected.items()) <= 2


def test_a_large_grid_is_searched_and_measured_patch_by_patch(tmp_path, monkeypatch):
    whole = geomm.read_field(path := write_grid(tmp_path))
    wanted, cells = (whole.centres, whole.volumes), np.argwhere(whole.active)
    monkeypatch.setattr("geomm.io.fields.geometry._PATCH_CELLS", 60)
    parts = geomm.read_field(path)
    np.testing.assert_array_equal(parts.centres, wanted[0])
    np.testing.assert_array_equal(parts.volumes, wanted[1])
    np.testing.assert_array_equal(parts.locate(wanted[0][*cells.T]), cells)
