"""3D models from 2D sections."""

import json

import numpy as np
import pytest
from support import BRIEF, blobs, calibrate_briefly, smooth_field

import geomm
from experiments import gen
from geomm import GeommError
from geomm.diffusion import volume
from geomm.exemplars.sections import common_mean, load_sections
from geomm.training.section_run import SectionRun

SECTION = blobs((48, 48), (0, 1))


def contacts(grids, axis):
    return np.mean(np.diff(grids, axis=axis) != 0)


@pytest.mark.slow
def test_every_slice_of_the_volume_looks_like_the_sections(model):
    grids = geomm.sample(model, 4, 128)
    (planes,) = load_sections([grids[0]] * 3).sets
    found = volume.make_volume(planes, [model] * 3, (64, 64, 64), 0, False)
    assert np.mean(found == 5) == pytest.approx(np.mean(grids[0] == 5), abs=0.03)
    for axis in range(3):
        assert contacts(found, axis) == pytest.approx(contacts(grids, 1), rel=0.3)
    # A step along a diagonal is √2 as long, unless the axes show as a lattice.
    assert np.mean(found[:, 1:, 1:] != found[:, :-1, :-1]) == pytest.approx(
        2**0.5 * (contacts(found, 1) + contacts(found, 2)) / 2, rel=0.1
    )
    np.testing.assert_array_equal(
        volume.make_volume(planes, [model] * 3, (64, 64, 64), 0, False), found
    )


def test_a_cut_along_the_bodies_counts_for_little_and_the_warning_has_the_figures():
    stripes = np.repeat([1, 0, 1, 1], 12)[:, None] + np.zeros(48, int)
    across = 1 * (smooth_field((48, 48), width=1.5) > 0.5)
    with pytest.warns(UserWarning, match=f"75.0% in section_xy, {across.mean():.1%} in section_yz"):
        sections = load_sections([stripes, None, across])
    assert (1 + common_mean(sections.sets[0])[0]) / 2 == pytest.approx(across.mean(), abs=0.04)
    nz, ny, nx = volume.volume_shape(sections.sets[0], [(8, 8), (16, 8)], None)
    assert nx == 64 < ny and nz % 16 == ny % 8 == 0


def test_one_section_for_all_planes_is_learnt_once_and_a_trend_only_where_it_shows():
    sections = load_sections([SECTION] * 3)
    (same,) = SectionRun(sections, {}, 0)._designs
    assert same[0] is same[1] is same[2] and same[0].config.steps == 6000
    run = SectionRun(sections, {"trend": "-z"}, 0)
    ((flat, xz, yz),) = run._designs
    assert xz is yz and xz.brief.planned.controls.trend_axis == 0 and flat.brief.planned is None
    assert run._shapes[0][0] == 48 and run.stand_in().grid.shape == run._shapes[0]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"section_xz": None}, "two or three"),
        ({"section_xz": blobs((20, 20, 20))}, "section_xz is a 3D grid"),
        ({"section_xz": [SECTION, SECTION[:20]]}, "same number"),
        ({"exemplar": SECTION}, "not both"),
        ({"size": "30x30"}, "NXxNYxNZ"),
        ({"exemplar_trend": np.ones((48, 48))}, "is an axis"),
        ({"scale": 9}, "from 0.5 to 2"),
        ({"stpes": 9}, "stpes"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(given, message, tmp_path):
    request = {"section_xy": SECTION, "section_xz": SECTION, "size": "30x30x30"} | given
    with pytest.raises(GeommError, match=message):
        geomm.train(out=tmp_path / "run", **request)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_the_command_meets_wells_and_resumes_without_its_2d_generators(tmp_path, monkeypatch):
    monkeypatch.setattr(volume, "_CELLS", 24**3)
    calibrate_briefly(monkeypatch)
    np.save(section := tmp_path / "section.npy", smooth_field((32, 32)))
    (wells := tmp_path / "wells.csv").write_text("x,y,z,value\n3,4,5,0.5\n")
    flags = [f"--{name}={value}" for name, value in BRIEF.items()]
    flags += [f"--section_xz={section}", f"--section_yz={section}", "--size=20x18x16", "--trend=z"]
    flags += ["--samples=2", f"--hard_data={wells}", f"--out={tmp_path}/run"]
    assert gen.main(flags) == 0
    grids = np.load(tmp_path / "run" / "realizations.npy")
    assert grids.shape == (2, 16, 18, 20) and (grids[:, 5, 4, 3] == 0.5).all()
    assert "variogram" in json.loads((tmp_path / "run" / "metrics.json").read_text())["section_yz"]
    monkeypatch.setattr("geomm.training.section_run.make_volume", None)
    assert gen.main(flags) == 0
    np.testing.assert_array_equal(np.load(tmp_path / "run" / "realizations.npy"), grids)
    assert gen.main([*flags, "--steps=3"]) == 1
