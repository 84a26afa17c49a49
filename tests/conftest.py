import gc
import locale
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from support import BLOBS, ROOT, TINY, blobs, calibrate_briefly

import geomm
from geomm import devices

LOCALE = locale.setlocale(locale.LC_CTYPE)
# The tests' programs are tiny, so compiling them well would take longer than running them.
QUICK_COMPILING = [
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",
]
HARDLY_COMPUTING = ("buckets", "commands", "devices", "docs", "folders", "lowering", "training")
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know.
    os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_COMPILING))


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Let the test processes and their children reuse each other's compiled programs."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    settings = {
        "jax_compilation_cache_dir": os.environ.get("JAX_COMPILATION_CACHE_DIR", str(folder)),
        "jax_persistent_cache_min_compile_time_secs": 0.3,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            jax.config.update(name, value)
            patch.setenv(name.upper(), str(value))
        yield


@pytest.fixture(scope="module", autouse=True)
def optimisation(request):
    """None where models are hardly trained, and their programs hardly run.

    JAX would reuse programs of the other kind. They round otherwise, which training amplifies.
    """
    is_off = request.path.stem.removeprefix("test_") in HARDLY_COMPUTING
    if is_off != jax.config.read("jax_disable_most_optimizations"):
        jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", is_off)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(is_off))
        yield


@pytest.fixture(autouse=True)
def own_locale():
    """Among the lowest versions a library resets it to C, in which UTF-8 cannot be read."""
    locale.setlocale(locale.LC_CTYPE, LOCALE)


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled program holds memory maps, and XLA crashes at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("GEOMM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("GEOMM_DATA does not name the folder of public training images")
    return Path(folder)


@pytest.fixture(scope="session")
def model():
    """Today's default generator, trained on blobs of the codes 2 and 5, for 32×32 cells."""
    return geomm.load_model(BLOBS)


@pytest.fixture(scope="session")
def quick():
    """The same of format 2, whose last pass draws no facies."""
    return geomm.load_model(ROOT / "tests" / "stored" / "v2_blobs")


@pytest.fixture(scope="module")
def fast(optimisation):
    """A generator of the preset fast, with the codes -1 and 3, for 40×40 cells."""
    return geomm.train(blobs(), 40, progress=False, **TINY)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def file(tmp_path):
    """Write text or bytes to a file of a name, and give its path."""

    def write(content, name="grid.gslib"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture
def brief_calibration(monkeypatch):
    calibrate_briefly(monkeypatch)


@pytest.fixture
def accelerator(monkeypatch):
    """The code that a GPU or TPU runs, on the CPU. JAX's programs of the other kind are dropped."""
    jax.clear_caches()
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    yield
    jax.clear_caches()
