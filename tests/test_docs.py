"""The notebook and every code block of the docs run, and the docs match the code."""

import ast
import dataclasses
import graphlib
import importlib
import inspect
import re
import shlex
import shutil

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT, finish, python

import geomm
from experiments import cli
from geomm import config
from geomm.conditioning.request import Request
from geomm.pixels import planning as pixel_planning
from geomm.training import planning

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A small budget for whatever the docs train. Everything else runs as written.
SMALL_BUDGET = """
import dataclasses
import functools
from geomm.diffusion import generator
from geomm.pixels import planning as pixel_planning
from geomm.training import planning, presets
generator.Surveyor = functools.partial(generator.Surveyor, other_passes=(), unfitted_passes=())
cuts = dict(steps=12, width=8, patches=16, pattern_weight=0, two_point_weight=0, topology_weight=0)
cuts["encoder_steps"] = 2
def small_scheme(*a, whole=pixel_planning.pixel_scheme, **k):
    scheme = whole(*a, **k)
    return scheme._replace(config=dataclasses.replace(scheme.config, **cuts))
planning.generator_config = lambda *a, **k: presets.generator_config(*a, **k | cuts)
pixel_planning.pixel_scheme = small_scheme
"""


def blocks(language, text):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


TEXTS = {page.name: page.read_text() for page in PAGES}
_, *RELEASED = (ROOT / "tests" / "stored" / "examples.md").read_text().split("\n## ")
TEXTS |= {f"released {text.split()[0]}": text for text in RELEASED}
# Each page's blocks are one program. A released one that today's page repeats is run once.
PROGRAMS = {"".join(blocks("python", text)): name for name, text in reversed(TEXTS.items())}
# docs/changelog.md has the upgrade steps for these commands.
REMOVED = ("experiments.history_match", "experiments.waterflood")


def pictures_of(name, tmp_path):
    notebook = nbformat.read(ROOT / "docs" / name, as_version=4)
    install = notebook.cells[1]
    install.source = install.source.replace('".."', repr(str(ROOT)))
    notebook.cells.insert(2, nbformat.v4.new_code_cell(SMALL_BUDGET))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    assert pictures_of("quickstart.ipynb", tmp_path) == 6


@pytest.mark.slow
def test_the_papers_notebook_runs(tmp_path, data):
    assert pictures_of("paper.ipynb", tmp_path) == 6


@pytest.mark.slow
@pytest.mark.parametrize("program", [p for p in PROGRAMS if p], ids=PROGRAMS.get)
def test_python_blocks_run(program, tmp_path, monkeypatch, brief_calibration):
    if "geomm.reek" in program:
        pytest.skip("test_field_studies.py runs the tutorial, which needs its data and OPM Flow")
    if "flopy" in re.findall(r"import (\w+)", program):
        pytest.importorskip("flopy")
        if not shutil.which("mf6"):
            pytest.skip("MODFLOW 6 is not installed")
        program = program.replace("members=8, budget=800", "members=2, budget=24")
    monkeypatch.chdir(tmp_path)
    for module, name in ((planning, "generator_config"), (pixel_planning, "pixel_scheme")):
        monkeypatch.setattr(module, name, getattr(module, name))  # This puts it back afterwards.
    exec(SMALL_BUDGET, {})
    exec(program, names := {})
    assert names["geomm"] is geomm


def test_the_commands_and_studies_of_these_docs_and_of_the_last_releases_are_understood(file):
    text = "".join(blocks("sh", "".join(TEXTS.values()))).replace("\\\n", " ")
    commands = re.findall(r"python -m (experiments\.\w+)(.*)", text)
    assert len(commands) > 5 and all(name in TEXTS["changelog.md"] for name in REMOVED)
    for name, arguments in (command for command in commands if command[0] not in REMOVED):
        package = (ROOT / name.replace(".", "/")).is_dir()
        module = importlib.import_module(name + ".__main__" * package)
        words = shlex.split(arguments, comments=True)
        values = cli.parse(module.FLAGS, [w for w in words if w[0] == "-" or "inspect" not in name])
        if name not in ("experiments.bench", "experiments.paper"):  # These two are no studies.
            geomm.Study(**cli.given_keys(values))
    for study in blocks("toml", "".join(TEXTS.values())):
        assert geomm.Study.read(file(study, "study.toml")).given()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_and_setting_is_documented():
    api, settings = ((ROOT / "docs" / name).read_text() for name in ("api.md", "settings.md"))
    for name in geomm.__all__:
        for public in getattr(getattr(geomm, name), "__all__", [name]):
            assert f"`{public}`" in api
    assert all(f"`{field.name}`" in settings for field in dataclasses.fields(config.Config))


def test_imports_run_down_the_architecture_table():
    rows = re.findall(
        r"^\| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE
    )
    order = re.findall(r"`(\w+)(?:/|\.py)`", " ".join(rows))
    for file in (ROOT / "geomm").rglob("[a-z]*.py"):
        own = order.index(file.relative_to(ROOT / "geomm").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(
                ("geomm", "experiments")
            ):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert order.index(name) <= own, (file.name, name)


def test_no_modules_import_each_other_in_a_circle():
    files = [*(ROOT / "geomm").rglob("[a-z]*.py"), *(ROOT / "experiments").rglob("[a-z]*.py")]
    graph = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in files}
    for module, file in graph.items():
        nodes = [n for n in ast.walk(ast.parse(file.read_text())) if isinstance(n, ast.ImportFrom)]
        graph[module] = {node.module for node in nodes}
        graph[module] |= {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_every_public_argument_is_documented():
    publics = [getattr(geomm, name) for name in geomm.__all__]
    publics += [getattr(each, name) for each in publics for name in getattr(each, "__all__", ())]
    publics += [getattr(geomm.Model, name) for name in vars(geomm.Model) if name[0] != "_"]
    publics += [getattr(geomm.Study, name) for name in vars(geomm.Study) if name[0] != "_"]
    lacking = {}
    for public in filter(callable, publics):
        if public in (geomm.GeommError, geomm.Model, geomm.Model.replace):
            continue
        labels = re.findall(r"^ +([\w*, ]+):", inspect.getdoc(public), re.MULTILINE)
        listed = set(re.findall(r"\w+", " ".join(labels))) | {"self", "study_file", "from_file"}
        if listed & {"conditions", "settings"}:
            listed |= {field.name for field in dataclasses.fields(Request)}
        lacking[public.__name__] = set(inspect.signature(public).parameters) - listed
    assert {name: names for name, names in lacking.items() if names} == {}


def test_importing_has_no_side_effects():
    checks = (
        "import sys, jax, matplotlib; from geomm import *; from absl import flags;"
        "assert not flags.FLAGS.is_parsed() and 'matplotlib.pyplot' not in sys.modules;"
        "assert matplotlib.get_backend(auto_select=False) is None;"
        # This is refused once a backend has started.
        "jax.config.update('jax_num_cpu_devices', 3); print(jax.device_count())"
    )
    assert finish(python("-c", checks, "--a-notebook-argument")).endswith("3\n")
