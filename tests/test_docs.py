"""The notebook and every code block of the docs run, and the docs match the code."""

import ast
import dataclasses
import importlib
import re
import shlex

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT, finish, python

import geomm
from experiments import cli
from geomm import config
from geomm.diffusion import tilts
from geomm.pixels import planning as pixel_planning
from geomm.training import planning

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A small budget for whatever the docs train. Everything else runs as written.
SMALL_BUDGET = """
import dataclasses
from geomm.diffusion import tilts
from geomm.pixels import planning as pixel_planning
from geomm.training import planning, presets
cuts = dict(steps=12, width=8, patches=16, pattern_weight=0, two_point_weight=0, topology_weight=0)
quick = dict(effort="quick")
def small_scheme(*a, whole=pixel_planning.pixel_scheme, **k):
    scheme = whole(*a, **k)
    return scheme._replace(config=dataclasses.replace(scheme.config, **cuts))
tilts._OWN_CELLS = 0
planning.generator_config = lambda *a, **k: presets.generator_config(*a, **k | cuts | quick)
pixel_planning.pixel_scheme = small_scheme
"""


def blocks(language, page):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "quickstart.ipynb", as_version=4)
    install = notebook.cells[1]
    install.source = install.source.replace('".."', repr(str(ROOT)))
    notebook.cells.insert(2, nbformat.v4.new_code_cell(SMALL_BUDGET))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks("python", page)], ids=lambda page: page.name
)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cut = {planning: "generator_config", pixel_planning: "pixel_scheme", tilts: "_OWN_CELLS"}
    for module, name in cut.items():  # This puts them back afterwards.
        monkeypatch.setattr(module, name, getattr(module, name))
    exec(SMALL_BUDGET, {})
    names = {}
    for block in blocks("python", page):
        exec(compile(block, page.name, "exec"), names)
    assert names["geomm"] is geomm


def test_commands_in_the_docs_parse():
    text = "".join(block for page in PAGES for block in blocks("sh", page)).replace("\\\n", " ")
    commands = re.findall(r"python -m (experiments\.\w+)(.*)", text)
    assert len(commands) > 5
    for name, arguments in commands:
        package = (ROOT / name.replace(".", "/")).is_dir()
        module = importlib.import_module(name + ".__main__" * package)
        words = shlex.split(arguments, comments=True)
        run = "--out=" if name.endswith("gen") else "--run="  # A study gives its folder.
        words = [word.replace("--study=", run) for word in words]
        cli.parse(module.FLAGS, [w for w in words if w[0] == "-" or "inspect" not in name])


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


def test_importing_has_no_side_effects():
    checks = (
        "import sys, jax, matplotlib; from geomm import *; from absl import flags;"
        "assert not flags.FLAGS.is_parsed() and 'matplotlib.pyplot' not in sys.modules;"
        "assert matplotlib.get_backend(auto_select=False) is None;"
        # This is refused once a backend has started.
        "jax.config.update('jax_num_cpu_devices', 3); print(jax.device_count())"
    )
    assert finish(python("-c", checks, "--a-notebook-argument")).endswith("3\n")
