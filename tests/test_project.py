"""The project's promises about itself: its layering, its public surface and its manual."""

import ast
import configparser
import doctest
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import gin
import keras
import numpy as np
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import kerasep
from kerasep import models
from kerasep.__main__ import main
from tools.release import make_api_reference

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TOP_DOWN = [
    {"__init__", "__main__"},
    {"train", "separate", "evaluate", "export", "commands"},
    *({name} for name in ("training", "conversion", "evaluation", "runtime", "models", "config")),
    *({name} for name in ("backends", "losses", "layers")),
    {"importing"},
    {"data"},
    {"audio"},
    {"catalogue"},
    {"host"},
    {"errors", "metadata"},
]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    depth = {name: number for number, names in enumerate(TOP_DOWN) for name in names}
    upward = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in (ROOT / "kerasep").rglob("*.py")
        for name in imported_parts(path)
        if name.startswith("kerasep.")
        and "earlier"
        not in (name.split(".")[1], path.parent.name)  # It mends each part's stored work, at that part's level.
        and depth[name.split(".")[1]] < depth[path.relative_to(ROOT / "kerasep").parts[0].removesuffix(".py")]
    ]
    assert upward == []


def test_the_layers_losses_and_models_import_no_back_end():
    paths = [path for part in ("layers", "losses", "models") for path in (ROOT / "kerasep" / part).rglob("*.py")]
    imported = {name.partition(".")[0] for path in paths for name in imported_parts(path)}
    assert "keras" in imported
    assert not imported & {"tensorflow", "jax", "torch"}


def test_the_public_surface_is_the_pinned_one():
    """Add to it on purpose, with tools/release/make_api_reference.py. What a release had may not be taken away."""
    assert make_api_reference.signatures().splitlines() == (ROOT / "tests" / "public_api.txt").read_text().splitlines()


def test_all_that_the_manual_calls_is_public():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "kerasep").rglob("*.py"))
    ours = {node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    theirs = {
        *dir(keras),
        *dir(keras.Model),
        *dir(keras.ops),
        *dir(keras.layers),
        *dir(keras.optimizers.Adam),
        *dir(np),
        *dir(Path),
    }
    public = {name.rpartition(".")[2] for _, name, _ in make_api_reference.public()}
    blocks = [block for page in PAGES for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)]
    called = set(re.findall(r"\.([A-Za-z]\w*)\(", "".join(blocks)))
    assert {"push", "flush"} <= called
    assert (called & ours) - theirs - public == set()


def test_importing_kerasep_is_enough_to_read_audio_and_loads_no_tensorflow():
    code = "import sys, kerasep; kerasep.audio.read, kerasep.data.Mixing; assert 'tensorflow' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_api_reference_is_up_to_date():
    assert make_api_reference.reference() == (ROOT / "docs" / "api.md").read_text()


def test_the_constraints_pin_an_allowed_version_of_every_requirement():
    pins = dict(line.split("==") for line in (ROOT / "constraints.txt").read_text().splitlines()[1:])
    pins = {canonicalize_name(name): version for name, version in pins.items()}
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    lines = setup["options"]["install_requires"] + setup["options.extras_require"]["test"]
    wanted = [Requirement(line) for line in lines.strip().splitlines()]
    assert len(wanted) > 20
    assert [one.name for one in wanted if pins[canonicalize_name(one.name)] not in one.specifier] == []


def test_links_in_the_manual_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())]
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
    assert {page.resolve() for page in PAGES[1:]} <= {(page.parent / link).resolve() for page, link in links}


@pytest.mark.slow
def test_the_examples_in_docstrings():
    runner = doctest.DocTestRunner()
    for _, name, value in make_api_reference.public():
        names = {"keras": keras, "kerasep": kerasep, **vars(kerasep.layers), **vars(kerasep.losses), **vars(models)}
        runner.run(doctest.DocTestParser().get_doctest(value.__doc__ or "", names, name, None, 0))
    assert runner.tries > 10
    assert runner.failures == 0


@pytest.mark.slow
@pytest.mark.parametrize("page", ["keras.md", "architecture.md"])
def test_the_python_in_the_manual(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "kerasep" / "clips", tmp_path / "speech")
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {"__name__": "manual"})


@pytest.mark.slow
def test_the_page_of_own_parts_from_top_to_bottom(tmp_path, monkeypatch, request):
    shutil.copytree(ROOT / "kerasep" / "clips", tmp_path / "speech")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(gin.config, "_REGISTRY", gin.config._REGISTRY.copy())
    request.addfinalizer(lambda: sys.modules.pop("mine", None))
    names = {"__name__": "manual"}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "own-parts.md").read_text(), re.DOTALL):
        if file := re.match(r"# (\w+\.\w+)\n", block):
            Path(file[1]).write_text(block)
        elif language == "sh":
            assert [main(shlex.split(line)[1:]) for line in block.splitlines()] == [0] * block.count("\n")
        else:
            exec(block, names)
    assert models.load("runs/mine").masker.width == 64


def test_the_gin_file_in_the_manual(tmp_path):
    (tmp_path / "mine.gin").write_text(
        re.search(r"```gin\n(.*?)```", (ROOT / "docs" / "gin.md").read_text(), re.DOTALL)[1]
    )
    assert models.from_gin(tmp_path / "mine.gin").metadata.num_sources == 3
