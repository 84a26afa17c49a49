"""Columns go by their names and units: in logs, surveys, curves and soft data."""

import fields
import numpy as np
import pytest
from support import BLOBS

import geomm
from experiments import inspect, sample
from geomm import GeommError, Points
from geomm.conditioning.request import Request
from geomm.exemplars.variables import Variable
from geomm.field.target import FieldPlace, Target
from geomm.io import units
from geomm.io.fields.geometry import Field, from_corners
from geomm.properties import logs, rock

THREE = (Variable("facies", (0, 1, 2), (0.5, 0.3, 0.2)),)
LEGEND = {"shale": 0, "silt": 1, "sand": 2}


@pytest.mark.parametrize(
    ("unit", "wanted", "factor"),
    [
        ("D", "mD", 1000),
        ("M/S", "m/days", 86400),
        ("cm s-1", "ft/d", 864 / 0.3048),
        ("PU", "v/v", 0.01),
        ("m³/m³", "%", 100),
        ("MSCF/STB", "SM3/SM3", 178.1076),
        ("psia", "BARSA", 0.06894757),
        ("mD.m", "mD", None),
        ("%", "mD", None),
    ],
)
def test_units_have_their_published_factors(unit, wanted, factor):
    assert units.factor(unit, wanted) == (factor and pytest.approx(factor, rel=1e-6))


def las(file, name, curves, rows, head=("X.M 5", "Y.M 8", "EKB.M 40")):
    parts = {
        "V": ["VERS. 2.0", "WRAP. NO"],
        "W": [f"WELL. {name}", *head],
        "C": ["DEPT.M", *curves],
    }
    text = "".join(f"~{key}\n" + "".join(f"{i} :\n" for i in items) for key, items in parts.items())
    pytest.importorskip("lasio")
    return file(text + "~A\n" + "\n".join(" ".join(map(str, row)) for row in rows), f"{name}.las")


def test_a_log_has_one_name_and_one_unit_in_all_files(file, tmp_path):
    las(file, "A", ["Facies.", "PERM.mD", "PHIE.V/V"], [[10, 1, 200, 0.2], [11, 1, 300, 0.3]])
    las(file, "B", ["FACIES.", "perm.D", "PHIE."], [[10, 0, 0.4, 15], [11, 0, 0.5, 25]])
    expected = [[1, 200, 0.2], [1, 300, 0.3], [0, 400, 0.15], [0, 500, 0.25]]
    np.testing.assert_allclose(geomm.read_points(tmp_path).values, expected)
    las(file, "B", ["PERM.m/s"], [[10, 1e-4], [11, 1e-5]])
    with pytest.raises(GeommError, match="PERM in mD and in m/s"):
        geomm.read_points(tmp_path)


def test_resistivity_and_a_dipmeter_are_logs_and_the_holes_angles_its_path(file):
    rows = [[20, 1, 155, 10, 200, 30, 90], [60, 0, 3, 25, 10, 30, 90]]
    curves = ["FACIES.", "RT.OHMM", "DIP.DEG", "AZIM.DEG", "DEVI.DEG", "HAZI.DEG"]
    vertical = geomm.read_points(las(file, "A", curves[:4], [row[:5] for row in rows]))
    assert vertical.coordinates.tolist() == [[5, 8, 20], [5, 8, -20]] and len(vertical.names) == 4
    slanted = geomm.read_points(las(file, "A", curves, rows)).coordinates
    np.testing.assert_allclose(slanted, [[15, 8, 22.6795], [35, 8, -11.9615]], atol=1e-4)


@pytest.mark.parametrize(
    ("survey", "has_head"),
    [
        ("MD X Y TVDSS\n0 5 8 -40\n100 55 8 46.6025", False),
        (
            "MD,X,Y,Z,TVD,Azimuth,Inclination\n0,5,8,40,0,90,30\n100,55,8,-46.6025,86.6025,90,30",
            False,
        ),
        ("MD,X,Y,TVDSS,DLS\n0,5,8,40,0\n100,55,8,-46.6025,0", True),
        ("MD,TVD,North,East\n0,0,0,0\n100,86.6025,0,50", True),
        ("MD,TVD,DX,DY\n0,0,0,0\n100,86.6025,50,0", True),
    ],
)
@pytest.mark.parametrize("log", ["MD,facies\n20,1\n60,0", "TVD,facies\n17.3205,1\n51.9615,0"])
def test_a_survey_with_coordinates_gives_the_path(file, tmp_path, survey, has_head, log):
    file(survey, "A.dev"), file(log, "A.csv")
    if has_head:
        file("well,x,y,KB\nA,5,8,40", "heads.csv")
    found = geomm.read_points(tmp_path).coordinates
    np.testing.assert_allclose(found, [[15, 8, 22.6795], [35, 8, -11.9615]], atol=1e-3)


@pytest.mark.parametrize("last", ["20,6,Average,0.5", "60,18,Total,2", "20.0,6.0,Total,0.67"])
def test_a_last_row_of_means_or_sums_is_left_out(file, last):
    points = geomm.read_points(file(f"x,y,well,f\n10,5,A,1\n15,6,B,0\n35,7,C,1\n{last}", "a.csv"))
    assert points.wells == ("A", "B", "C") and any("is a summary" in n for n in points.notes)


def wells_with(*names):
    return Points([[0, 0]], [[1] * (1 + len(names))], ("facies", *names))


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        (["K", "PERM"], "PERM"),
        (["KH (mD.m)", "KLOGH"], "KLOGH"),
        (["K (%)"], None),
        (["K_mD"], "K_mD"),
    ],
)
def test_the_specific_name_whose_unit_fits_is_the_permeability(names, chosen):
    assert logs.log_name("PERMX", None, wells_with(*names)) == chosen


@pytest.mark.parametrize(("name", "names"), [("PERMX", ["K"]), ("PORO", ["PHIT", "PHIE"])])
def test_two_readings_of_a_log_are_refused(name, names):
    with pytest.raises(GeommError, match="not plain whether the log"):
        logs.log_name(name, None, wells_with(*names))


def column_of(depths, kind="corner-point", **options):
    """A field of 3×2 columns of 10 by 10."""
    pillars = 10.0 * np.moveaxis(np.indices((4, 3)), 0, -1)
    grid = from_corners(pillars, np.reshape(depths, (-1, 1, 1)), np.ones((3, 2, len(depths) - 1)))
    field = Field(grid, kind, **options)
    return Target(field.shape, FieldPlace.on(field, 3))


def blocked(points, target, name):
    variables = (Variable("facies", (0, 1), (0.5, 0.5)),)
    tables = rock.chosen(
        {name: {"mean": 0.2, "deviation": 0.1, "range": 9}}, points, variables, target
    )
    given = rock.for_facies(Request(hard_data=points), tables).conditions(variables, target)
    log = rock.Rock(tables, variables, target, None, points, (given.cells, given.values)).logs[name]
    return log.values[np.argsort(-log.cells[:, 0])]


def test_shale_gets_none_of_the_sands_permeability(file, tmp_path):
    file("well,x,y,top,base,facies\nA,5,5,0,3,0\nA,5,5,3,8,1", "facies.csv")
    rows = [f"A,5,5,{depth},{1 if depth < 3 else 1000}" for depth in np.arange(0.25, 8, 0.5)]
    file("\n".join(["well,x,y,depth,perm", *rows]), "perm.csv")
    assert blocked(geomm.read_points(tmp_path), column_of([0, 4, 8]), "PERMX").tolist() == [1, 1000]


def test_a_facies_without_a_log_borrows_no_other_facies_law(model):
    wells = Points([[x, 3] for x in range(9)], [[2, x + 1] for x in range(9)], ("facies", "perm"))
    with pytest.raises(GeommError, match="PERMX of facies 5 needs a mean"):
        geomm.sample_properties(model, geomm.sample(model), hard_data=wells)


def test_a_blocked_well_keeps_its_cells_and_values(file):
    head = "1.0\nUndefined\nA 15 5\n5\ni_index UNK lin\nj_index UNK lin\nk_index UNK lin\n"
    rows = "15 5 0.5 2 1 1 0 0.05\n15 5 3.5 2 1 2 0 0.3\n15 5 6.5 2 1 3 0 -999\n"
    points = geomm.read_points(
        file(f"{head}Facies DISC 0 shale 1 sand\nPORO UNK lin\n{rows}", "a.bw")
    )
    assert blocked(points, column_of([0, 1, 6, 7]), "PORO").tolist() == [0.05, 0.3]


def test_a_conductivity_gets_the_models_units_and_a_bare_array_its_rows(file):
    points = geomm.read_points(file("x,y,z,facies,K (m/s)\n5,5,-1,0,1e-4", "a.csv"))
    target = column_of([0, 2, 4], "modflow", unit="ft", time_unit="days")
    assert blocked(points, target, "K") == pytest.approx(8.64 / 0.3048)
    with pytest.raises(GeommError, match="the model states no units"):
        blocked(points, column_of([0, 2, 4], "modflow"), "K")
    zones = Request(zones=file("2 2 2\n1 1 2\n" * 2, "zones.txt")).zones_on(target)
    assert zones.cells.tolist() == [[[0, 0, 1], [1, 1, 1]]] * 2


def curve_of(path, legend=None):
    request = Request(curve=path, legend=legend)
    given = request.conditions(THREE, request.target(None, (4, 2, 2)))
    return given.proportions[given.zones[::-1, 0, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "sand,silt,shale\n70,20,10\n70,20,10\n30,20,50\n30,20,50\nMean,20,30",
        "layer,P_shale,P_silt,P_sand\n4,.5,.2,.3\n3,.5,.2,.3\n2,.1,.2,.7\n1,.1,.2,.7",
        "Depth (m);Sand (%);Shale (%);Silt (%);Sum\n1510;30;50;20;100\n1500;70;10;20;100",
        "z,facies2,facies1,facies0\n-20,.3,.2,.5\n-10,.7,.2,.1",
        ",0,1,2\n0,.1,.2,.7\n1,.5,.2,.3",
        "0,1,2\n.1,.2,.7\n.5,.2,.3",
        "4 .5 .2 .3\n3 .5 .2 .3\n2 .1 .2 .7\n1 .1 .2 .7",
        "layer,shale,silt,sand\n-,%,%,%\n1,10,20,70\n2,50,20,30\nAverage,30,20,50",
    ],
)
def test_a_curve_goes_by_its_names_layers_and_depths(file, text):
    expected = np.repeat([[0.1, 0.2, 0.7], [0.5, 0.2, 0.3]], 2, axis=0)
    np.testing.assert_allclose(curve_of(file(text, "a.csv"), LEGEND), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [("sand,silt,shale\n70,20,10", "column sand is no facies"), ("0,1\n.3,.7", "may be a header")],
)
def test_a_curves_header_is_never_passed_over(file, text, message):
    with pytest.raises(GeommError, match=message):
        curve_of(file(text, "a.csv"))


def odds_of(soft_data):
    request = Request(soft_data=soft_data, legend=LEGEND)
    return request.conditions(THREE, request.target(None, (40, 40))).odds


def test_soft_data_go_by_name_may_cover_a_part_and_add_up(file):
    rows = [f"{x + 0.5},{y + 0.5},{z},.8,.1,.1" for x in range(3) for y in range(3) for z in (1, 2)]
    points = file("\n".join(["x,y,z,sand,silt,shale", *rows]), "a.csv")
    cells = file("\n".join(["x,y,z,sand,silt,shale", *rows[::2]]), "b.csv")
    for odds in (odds_of(points), odds_of(cells)):
        assert odds[1, 1].argmax() == 2 and not odds[30:, 30:].any()
    np.testing.assert_allclose(odds_of([points, cells]), odds_of(points) + odds_of(cells))


def test_a_legend_names_the_net_facies(model, tmp_path):
    study = geomm.Study.of_run(BLOBS, samples=1, legend={"sand, fine": 2, "shale": 5})
    for name, net in (("a", None), ("b", ["sand, fine"])):
        (grid,) = study.replace(net=net).sample(tmp_path / name).realizations
        row = (tmp_path / name / "volumes.csv").read_text().splitlines()[1].split(",")
        assert float(row[1]) == pytest.approx((grid == 2).mean())
    with pytest.raises(GeommError, match="holds another run: net"):
        study.replace(net=[5], format="gslib").sample(tmp_path / "a")


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--properties=PORO=5,15", "PORO is a number from 0 to 1"),
        ("--properties=PERMX=-1,5", "PERMX is a number from 0"),
        ("--hard_data=", "hard_data is empty"),
        ("--hard_data=~nobody_of_this_name/w.csv", "Cannot read"),
        ("--size=1000000x1000000", "GB of memory"),
        ("--zones={folder}/smooth.npy", "is continuous"),
    ],
)
def test_options_that_cannot_be_meant_are_refused(tmp_path, capsys, rng, flag, message):
    np.save(tmp_path / "smooth.npy", rng.random((32, 32)))
    flags = [f"--run={BLOBS}", flag.format(folder=tmp_path), f"--out={tmp_path / 'out'}"]
    assert sample.main(flags) == 1 and message in capsys.readouterr().err


def test_a_well_under_the_mask_can_be_passed_over(model):
    given = {"hard_data": Points([[1, 30], [30, 1]], [2, 5]), "mask": np.tri(32)}
    (grid,) = geomm.sample(model, skip_outside=True, **given)
    assert grid[30, 1] == 2 and np.isnan(grid[1, 30])


def test_inspect_shows_wells_on_a_grid_that_has_no_values(tmp_path, capsys):
    wells = fields.write_wells(tmp_path / "w.csv", fields.log("A", 2.5, 5.5, [1503, 1505], f=1))
    assert inspect.main([str(fields.write_grid(tmp_path)), str(wells), f"--out={tmp_path}"]) == 0
    assert "684 active" in capsys.readouterr().out and (tmp_path / "inspect.png").exists()
