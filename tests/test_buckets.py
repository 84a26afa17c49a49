"""gs:// paths, against a stand-in server on this machine."""

import http.server
import socket
import threading

import numpy as np
import pytest
from support import PLAIN, TINY, blobs

import geomm
from experiments import gen, sample
from geomm import GeommError
from geomm.io.files import as_path, entries, open_npy

create_server = pytest.importorskip("gcp_storage_emulator.server").create_server


@pytest.fixture
def serve(monkeypatch):
    """Point gcsfs at a local port, with none of its own look-ups of Google's services."""
    monkeypatch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
    monkeypatch.setenv("NO_GCE_CHECK", "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", "http://127.0.0.1:1")
    gcsfs = pytest.importorskip("gcsfs")
    assert gcsfs.GCSFileSystem is gcsfs.core.GCSFileSystem
    gcsfs.GCSFileSystem.clear_instance_cache()
    return lambda port: monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{port}")


@pytest.fixture
def bucket(serve):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    serve(port)
    with create_server("127.0.0.1", port, in_memory=True, default_bucket="rocks"):
        yield "gs://rocks"


def test_inputs_and_a_saved_model_go_through_a_bucket(bucket, model):
    geomm.write_grid(f"{bucket}/in/ti.gslib", blobs())
    assert (geomm.load_exemplar(f"{bucket}/in/ti.gslib").values == blobs()).all()
    as_path(f"{bucket}/in/wells/a.csv").write_text("x,y,facies\n3,4,3\n")
    geomm.save_model(f"{bucket}/model", model)
    assert (geomm.sample(geomm.load_model(f"{bucket}/model"), 2) == geomm.sample(model, 2)).all()
    assert geomm.read_points(f"{bucket}/in/wells").coordinates.tolist() == [[3, 4]]
    with pytest.raises(GeommError, match="already holds"):
        geomm.save_model(f"{bucket}/model", model)
    with pytest.raises(GeommError, match=f"Cannot read {bucket}/in/ti.gslib"):
        geomm.read_grid(f"{bucket}/in/ti.gslib", flip="z")
    with pytest.raises(GeommError, match="no such file"):
        geomm.read_grid(f"{bucket}/in/absent.npy")


def test_a_listing_shows_what_another_host_has_just_written(bucket):
    folder = as_path(f"{bucket}/run")
    (folder / "a").write_text("")
    assert len(entries(folder)) == 1
    type(folder.fs)(token="anon", skip_instance_cache=True).pipe("rocks/run/b", b"x")
    assert len(entries(folder)) == 2


@pytest.mark.slow
def test_a_run_in_a_bucket_prunes_resumes_and_equals_a_local_one(bucket, tmp_path, monkeypatch):
    monkeypatch.setattr("geomm.loop.SAVE_SECONDS", 0)
    geomm.write_grid(f"{bucket}/ti.npy", blobs())
    flags = [f"--{name}={value}" for name, value in (TINY | PLAIN).items()]
    flags += [f"--exemplar={bucket}/ti.npy", "--size=24", "--samples=2", "--format=gslib"]
    for out in (f"{bucket}/run", f"{bucket}/run", tmp_path):
        assert gen.main([*flags, f"--out={out}"]) == 0
    assert len(entries(as_path(f"{bucket}/run/checkpoints"))) == 2
    assert sample.main([f"--run={bucket}/run", "--samples=2", f"--out={bucket}/more"]) == 0
    for name in ("run", "more"):
        found = open_npy(f"{bucket}/{name}/realizations.npy")
        np.testing.assert_array_equal(found, np.load(tmp_path / "realizations.npy"))


def test_a_refusal_is_one_line(serve, capsys):
    class Refusing(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(401)

    with http.server.HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        serve(server.server_port)
        assert sample.main(["--run=gs://rocks/run"]) == gen.main(["--out=gs://rocks/run"]) == 1
        server.shutdown()
    assert capsys.readouterr().err.count("Error: Cannot reach gs://rocks/run") == 2
