"""In every folder the same request resumes and another is refused. Damage gives one line."""

import json
import shutil

import numpy as np
import pytest
from support import BLOBS, ROOT, blobs, contents, finish, python
from test_storage import damage

import geomm
from experiments import evaluate, sample
from geomm import GeommError
from geomm.runs import folders

pytestmark = pytest.mark.filterwarnings("ignore:.*median misfit")


@pytest.mark.slow
def test_no_work_overwrites_the_results_of_another(tmp_path, capsys):
    np.save(tmp_path / "ti.npy", blobs())
    for seed in (0, 1):
        np.save(tmp_path / f"{seed}.npy", [blobs(seed=seed + 2)] * 2)

    def match(out, seed):
        options = {"budget": 10, "jacobian": False, "progress": False, "seed": seed, "out": out}
        try:
            return int(
                not geomm.history_match(geomm.load_model(BLOBS), np.mean, 3, 1, 1, **options)
            )
        except GeommError as error:
            return int("Choose another folder" in str(error))

    def drawn(out, seed):
        return sample.main([f"--run={BLOBS}", "--samples=2", f"--seed={seed}", f"--out={out}"])

    def scored(out, seed):
        files = [f"--exemplar={tmp_path}/ti.npy", f"--realizations={tmp_path}/{seed}.npy"]
        return evaluate.main([*files, f"--out={out}"])

    for first in (works := [match, drawn, scored]):
        assert first(out := tmp_path / first.__name__, 0) == 0
        before = contents(out)
        assert [work(out, int(work is first)) for work in works] == [1, 1, 1]
        assert contents(out) == before and first(out, 0) == 0
    assert capsys.readouterr().err.count("Choose another folder") == 6


def test_other_properties_are_refused_but_another_format_is_added(tmp_path, capsys):
    flags = [f"--run={BLOBS}", "--samples=1", f"--out={tmp_path}"]
    assert sample.main(flags) == 0
    assert sample.main([*flags, "--format=grdecl", "--properties=SATNUM=1,2"]) == 0
    before = contents(tmp_path)
    for other in (["--properties=PERMX=1,2"], []):
        assert sample.main([*flags, "--format=grdecl", *other]) == 1
    assert "properties is" in capsys.readouterr().err and contents(tmp_path) == before


def test_partial_files_go_from_the_formats_folders_but_not_from_another_runs(tmp_path):
    for name in ("vti", "other"):
        (tmp_path / name).mkdir()
        (tmp_path / name / ".a.1.partial").touch()
    (tmp_path / "other" / ".lock").touch()
    with folders.locked(tmp_path):
        assert [file.parent.name for file in tmp_path.glob("*/.*.partial")] == ["other"]


@pytest.mark.parametrize("version", [2, 4])
def test_a_record_that_lacks_any_key_or_has_other_widths_is_named(tmp_path, version):
    if version == 2:
        shutil.copytree(ROOT / "tests" / "stored" / "v2_blobs", tmp_path, dirs_exist_ok=True)
    else:
        geomm.save_model(tmp_path, geomm.load_model(BLOBS))
    text = (file := tmp_path / "run.json").read_text()
    network = ["model", *["generator"] * (version == 4), "network"]
    paths = [["request"], ["format_version"], ["model", "shape"], network, [*network, "groups"]]
    for *parents, key in [*paths, [*network, "widths"]]:
        part = record = json.loads(text)
        for parent in parents:
            part = part[parent]
        part[key] = [width + 1 for width in part[key]] if key == "widths" else None
        part.pop(key * (key != "widths"), None)
        file.write_text(json.dumps(record))
        with pytest.raises(GeommError, match=r"^[^\n]*run.json is damaged[^\n]*$"):
            geomm.load_model(tmp_path)


def test_a_truncated_checkpoint_gives_one_line(tmp_path):
    damage(shutil.copytree(BLOBS, tmp_path / "run"))
    flags = [f"--run={tmp_path}/run", f"--out={tmp_path}/out"]
    (line,) = finish(python("-m", "experiments.sample", *flags), 1).splitlines()
    assert f"{tmp_path}/run/checkpoints/0 is damaged" in line


def test_netcdf_without_room_gives_one_line(tmp_path):
    pytest.importorskip("netCDF4")
    pytest.importorskip("resource")
    program = (
        "import resource, signal, numpy as np, geomm, netCDF4, geomm.io.grids\n"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))\n"
        f"try: geomm.write_grid({str(tmp_path / 'a.nc')!r}, np.random.rand(300, 300))\n"
        "except geomm.GeommError as error: print(error)"
    )
    (line,) = finish(python("-c", program)).splitlines()
    assert line.startswith(f"Cannot write {tmp_path}/a.nc") and not list(tmp_path.iterdir())
