"""Files of wells and maps, and the cells of the grid that they meet."""

import numpy as np
import pytest
from support import blobs, smooth_field

import geomm
from experiments import inspect
from geomm import GeommError, Grid, Points
from geomm.conditioning.request import Request

FACIES = geomm.load_exemplar(blobs(codes=(0, 1, 2))).variables
POROSITY = geomm.load_exemplar(0.2 + 0.05 * smooth_field((20, 20))).variables
LAS = """~Version
VERS. 2.0 :
WRAP. NO :
~Well
NULL. -999.25 :
WELL. A-1 :
XCOORD.m 500000.25 :
YCOORD.m 6700000.75 :
EKB.m 30 :
~Curve
DEPT.m :
FACIES. :
~ASCII
100 1
101 -999.25
102 2
"""
RMS = "1.0\nOil\nA-1 5 7 30\n1\nFacies DISC 1 sand 2 silt\n" + "".join(
    f"500000.25 6700000.75 {depth} {code}\n" for depth, code in ((70, 1), (71, -999), (72, 2))
)


def gathered(variables, shape, **options):
    request = Request(**options)
    return request.conditions(variables, request.target(None, shape))


def located(wells, shape, variables=FACIES, **options):
    found = gathered(variables, shape, hard_data=wells, **options)
    return dict(zip(map(tuple, found.cells.tolist()), found.values[:, 0].tolist(), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        '"X, m","Y, m",Facies\n500000.25,6700000.75,1\n500010,6700020,2\n',
        "WELL X_UTME Y_UTMN CODE\nA 500000.25 6700000.75 1\nB 500010 6700020 2\n",
        "Easting,Northing,Facies\nm,m,-\n500000.25,6700000.75,1\n500010,6700020,2\n",
        'x,y,v\n"500,000.25","6,700,000.75",1\n"500,010.00","6,700,020",2\n',
        "x;y;v\n500.000,25;6.700.000,75;1\n500 010;6 700 020;2\n",
        "500000.25\t6700000.75\t1\n500010\t6700020\t2\n",
        "well,x,y,v\nA,500000.25,6700000.75,1\nB,500010,6700020,2\nTotal,1000010,13400020,3\n",
    ],
)
def test_headers_units_thousands_and_totals(file, text):
    points = geomm.read_points(file(text, "wells.csv"))
    assert points.coordinates.tolist() == [[500000.25, 6700000.75], [500010, 6700020]]
    assert points.values.tolist() == [1, 2]
    assert ("line 4 (Total) is a summary" in points.describe()) == ("Total" in text)


def test_an_excel_sheet(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (["Wells"], [], ["Well", "Y", "X", "Facies"], ["A", 7.5, 3, 2], ["B", 1, 2, -999]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert located(tmp_path / "a.xlsx", (9, 9)) == {(7, 3): 2}
    assert "1 row(s) have no value" in geomm.read_points(tmp_path / "a.xlsx").describe()


def test_facies_by_name_are_never_dropped_for_another_column(file):
    path = file("x,y,lithology,zone\n1,1,Sand,2\n2,2,shale,1\n", "a.csv")
    with pytest.raises(GeommError, match="'Sand' for lithology.*`legend`.*for: sand, shale"):
        geomm.read_points(path)
    with pytest.raises(GeommError, match=r"'shale' for lithology.*for: shale\."):
        geomm.read_points(path, legend={"sand": 1})
    points = geomm.read_points(path, legend={"sand": 1, "Shale": 0})
    assert (points.names, points.values.tolist()) == (("lithology", "zone"), [[1, 2], [0, 1]])
    with pytest.raises(GeommError, match="2 column.*`columns`"):
        located(points, (9, 9))
    points = geomm.read_points(path, legend={"sand": 1, "shale": 0}, columns="x,y,facies,zone")
    with pytest.warns(UserWarning, match="has no zone"):
        assert located(points, (9, 9)) == {(1, 1): 1, (2, 2): 0}


@pytest.mark.parametrize("text", [LAS, RMS])
def test_logs_count_their_depth_downward(file, text):
    if text is LAS:
        pytest.importorskip("lasio")
    found = located(file(text, "a.w"), (9, 2, 2), origin=(500_000, 6_700_000, -75.5))
    assert found == {(5, 0, 0): 1, (3, 0, 0): 2}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:The logs are finer")
def test_intervals_give_each_cell_its_thickest_facies(file, seed):
    rng = np.random.default_rng(seed)
    ends = np.sort(rng.choice(np.arange(1, 400), 12, replace=False))
    codes, sign = rng.integers(3, size=11), 1 if seed % 2 else -1
    body = zip(sign * ends[:-1], sign * ends[1:], codes, strict=True)
    text = "x,y,top,base,facies\n" + "".join(f"0,0,{a},{b},{code}\n" for a, b, code in body)
    found = located(file(text, "a.csv"), (16, 1, 1), origin=(0, 0, -400), spacing=25)
    metres = np.full(400, -1)
    metres[ends[0] : ends[-1]] = codes.repeat(np.diff(ends))
    counts = [np.bincount(layer[layer >= 0], minlength=3) for layer in metres[::-1].reshape(16, 25)]
    assert found == {(k, 0, 0): count.argmax() for k, count in enumerate(counts) if count.any()}


def test_a_fine_log_gives_its_mean_and_the_count():
    log = Points([[0, 0, z] for z in (0.1, 0.5, 0.9, 1.5)], [0.1, 0.2, 0.27, 0.25])
    with pytest.warns(UserWarning, match="1 cell.* hold several values"):
        assert located(log, (2, 1, 1), POROSITY) == pytest.approx(
            {(0, 0, 0): 0.19, (1, 0, 0): 0.25}
        )


def test_the_upper_edge_is_inside_and_the_rest_can_be_skipped():
    wells = Points([[9, 4], [9.1, 0], [-1, 0]], [1, 2, 2])
    with pytest.raises(GeommError, match="row 2.*the 2 outside with `skip_outside`"):
        located(wells, (4, 9))
    with pytest.warns(UserWarning, match="2 row.* outside the grid are skipped"):
        assert located(wells, (4, 9), skip_outside=True) == {(3, 8): 1}


@pytest.mark.parametrize("angle", [30, 90, -135])
def test_wells_meet_a_turned_grid(angle):
    where = 500 + 700j + (2.5 * 10 + 6.5j * 20) * np.exp(1j * np.radians(angle))
    wells, place = Points([[where.real, where.imag]], [2]), {"origin": (500, 700), "angle": angle}
    assert located(wells, (9, 9), spacing=(10, 20), **place) == {(6, 2): 2}
    assert located(wells, (9, 9), like=Grid(np.eye(9), spacing=(10, 20), **place)) == {(6, 2): 2}


def test_a_map_with_its_own_place_is_resampled_or_refused():
    coarse = Grid(np.array([[0, 1, 1], [1, 0, 1]]), origin=(90, 200), spacing=20)
    found = gathered(FACIES, (4, 4), mask=coarse, origin=(100, 200), spacing=10).target
    np.testing.assert_array_equal(found.active, np.kron(coarse.values, np.ones((2, 2)))[:, 1:5])
    with pytest.raises(GeommError, match="x from 90 to 150.*does not cover.*x from 0 to 4"):
        gathered(FACIES, (4, 4), mask=coarse)


def test_soft_data_as_points_hold_near_them(file):
    path = file("soft\n6\nX\nY\nZ\np0\np1\np2\n10 50 0 0.1 0.1 0.8\n50 10 0 0.9 0.1 0\n")
    odds = gathered(FACIES, (64, 64), soft_data=path).odds
    assert (odds[50, 10].argmax(), odds[10, 50].argmax()) == (2, 0)
    assert np.abs(odds[50, 50]).max() < 0.01 * odds.max()


def test_inspect_says_how_it_read_each_file_and_draws_them(file, tmp_path, capsys):
    place = {"origin": (1000, 2000), "spacing": 10, "crs": "EPSG:32632"}
    geomm.write_grid(tmp_path / "ti.gslib", Grid(blobs(), ("rock",), **place))
    wells = file("x,y,rock\n1005,2005,3\n1100,2100,-1\n1200,2200,-999\n", "wells.csv")
    assert inspect.main([f"{tmp_path}/ti.gslib", str(wells), f"--out={tmp_path}"]) == 0
    said = capsys.readouterr().out
    for words in ("53x47 cells, x from 1000 to 1530", "1 row(s) have no value", "in 2 cell(s)"):
        assert words in said
    assert (tmp_path / "inspect.png").read_bytes().startswith(b"\x89PNG")
    assert inspect.main([str(file("x,y\n1", "bad.csv")), f"--out={tmp_path}"]) == 1
