"""Decks are read as OPM reads them, and a field keeps its units, its gaps and its horizons."""

import numpy as np
import pytest

import geomm
from geomm import GeommError
from geomm.field.links import Links
from geomm.field.target import FieldPlace, Target
from geomm.io import grdecl

xtgeo = pytest.importorskip("xtgeo")
SIZES = "DX\n24*10 /\nDY\n24*20 /\nDZ\n24*2 /\nTOPS\n12*1000 /\n"
PERMX = "PERMX\n" + " ".join(map(str, range(1, 25))) + " /\n"


def deck(*keywords):
    return (
        "RUNSPEC\nDIMENS\n4 3 2 /\nOIL\nGRID ======\n" + "\n".join(keywords) + "\nPORO\n24*0.2 /\n"
    )


def by_opm(path):
    parser, state = (pytest.importorskip(f"opm.io.{name}") for name in ("parser", "ecl_state"))
    return state.EclipseState(parser.Parser().parse(str(path)))


@pytest.mark.parametrize(
    "keywords",
    [
        [SIZES, "ACTNUM  without the cap / top\n12*0 12*1 /"],
        [SIZES, "SKIP\nACTNUM\n12*0 12*1 /\nENDSKIP"],
        [SIZES, "INCLUDE  the flags\n'flags.inc' / It's short."],
        [SIZES, "BOX\n1 2 1 3 1 1 /\nEQUALS\nACTNUM 0 /\n'ACTNUM' 0 4 4 1* 1* 2 2 /\n/\nENDBOX"],
        [SIZES.replace("12*1000", "12*1000 12*1002"), "RPTGRID\nACTNUM\nDX /"],
        [SIZES.replace("DX\n24*10", "DX\n4*10 8*20 4*10 8*20")],
        [SIZES.replace("DZ\n24*2", "DZ\n12*3"), PERMX, "MULTIREG\nPERMX 2 1 M /\n/"],
        [SIZES, "MULTIPLY\nDZ 2 4* 2 2 /\n/"],
    ],
)
def test_cells_are_those_of_opm(file, keywords, request):
    file("ACTNUM\n5*0 19*1 /\nENDINC\nACTNUM\n24*0 /\n", "flags.inc")
    field = geomm.read_field(path := file(deck(*keywords), "a.DATA"))
    if "MULTIPLY" in keywords[-1]:  # OPM passes over edits of the sizes, and Eclipse applies them.
        return np.testing.assert_allclose(field.volumes[:, 0, 0], [800, 400])
    theirs = by_opm(path).grid()
    assert field.active.sum() == theirs.nactive
    np.testing.assert_allclose(field.volumes[::-1].ravel(), theirs.getCellVolume(), rtol=1e-5)
    np.testing.assert_allclose(-field.centres[::-1, ..., 2].ravel(), theirs.getCellDepth())


@pytest.mark.parametrize("seed", range(6))
def test_random_edits_give_the_arrays_of_opm(file, seed):
    rng = np.random.default_rng(seed)

    def box():
        return " ".join(f"{a} {b}" for a, b in np.sort(rng.integers(1, [[5], [4], [3]], (3, 2))))

    def edit():
        name, other = rng.permutation(["PERMX", "PERMY"])
        within = rng.choice(["", box()])
        keyword = rng.choice(["EQUALS", "ADD", "MULTIPLY", "COPY", "BOX", "ENDBOX"])
        records = {"COPY": f"{other} {name} {within} /\n/", "BOX": f"{box()} /", "ENDBOX": ""}
        usual = f"{name} {rng.integers(2, 9)} {within} /\n{other} 2 /\n/"
        return f"{keyword} -- a remark\n{records.get(keyword, usual)}"

    text = deck(SIZES, PERMX, "COPY\nPERMX PERMY /\n/", *(edit() for _ in range(12)), "ENDBOX")
    ours = grdecl.parse_deck(text, None, path := file(text, "a.DATA"))
    for name in ("PERMX", "PERMY"):
        theirs = by_opm(path).field_props()[name] / 9.869233e-16
        np.testing.assert_allclose(ours.array(name).ravel(), theirs, rtol=1e-6)


def test_a_file_of_one_keyword_is_known_by_its_text(file):
    path = file("-- three facies\n\nFACIES\n2000000000 1 2\n3*0\n/\n", "facies.txt")
    np.testing.assert_array_equal(
        geomm.read_grid(path, size="3x2").values, [[np.nan, 1, 2], [0] * 3]
    )


def test_gaps_between_layers_hold_no_rock_and_join_nothing(file, tmp_path):
    tops = "TOPS\n12*1000 1002 11*1005"
    field = geomm.read_field(file(deck(SIZES.replace("TOPS\n12*1000", tops)), "a.DATA"))
    assert (
        field.shape == (2, 3, 4) and (field.volumes == 400).all() and (field.thickness == 2).all()
    )
    places = np.array([[25, 30, -depth] for depth in (1001, 1003.5, 1006)])
    assert field.locate(places).tolist() == [[1, 1, 2], [-1, -1, -1], [0, 1, 2]]
    links, rock = Links(Target(field.shape, FieldPlace.on(field, 3))), np.ones(field.shape, bool)
    assert links.reached(rock, np.array([[1, 1, 2]])).sum() == 13


def test_an_egrid_in_feet_has_one_unit_on_all_axes(tmp_path):
    resfo, path = pytest.importorskip("resfo"), tmp_path / "a.EGRID"
    xtgeo.create_box_grid((4, 3, 2), origin=(0, 0, 900), increment=(50, 50, 5), rotation=0).to_file(
        path, "egrid"
    )
    first, *rest = (
        e for e in resfo.read(path) if e[0].strip() not in ("GRIDUNIT", "MAPUNITS", "MAPAXES")
    )
    resfo.write(path, [first, ("GRIDUNIT", ["FEET    ", " " * 8]), *rest])
    field = geomm.read_field(path)
    assert (field.unit, field.spacing, field.bounds[1, 2]) == ("ft", (50, 50, 5), -900)


def horizons(folder, **depths):
    for name, values in depths.items():
        masked = np.ma.masked_invalid(np.broadcast_to(values, (4, 5)).T * 1.0)
        xtgeo.RegularSurface(5, 4, 10, 10, values=masked).to_file(folder / f"{name}.gri")
    return geomm.read_field(folder, layers=2)


@pytest.mark.parametrize(
    ("depths", "top"),
    [
        ({"top": 1000, "base": 1030}, -1000),
        ({"top": 1030, "base": 1000}, 1030),
        ({"top_a": 1000, "top_b": 1010, "base_b": 1030}, -1000),
        ({"h1": 1000, "h2": [1010, 1010, np.nan, np.nan, np.nan], "h3": 1030}, -1000),
        ({"h1": 1000, "h2": 1000, "h3": 1030}, -1000),
    ],
)
def test_horizons_in_a_folder_keep_the_whole_volume(tmp_path, depths, top):
    field = horizons(tmp_path, **depths)
    assert field.volumes[field.active].sum() == pytest.approx(30 * 40 * 30)
    assert field.bounds[1, 2] == top


def test_horizons_whose_names_give_no_order_are_refused(tmp_path):
    with pytest.raises(GeommError, match="do not give their order"):
        horizons(tmp_path, Ness=1000, Etive=1030)
