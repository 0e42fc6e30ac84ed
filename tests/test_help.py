"""What `help()` and an editor show of everything public. The examples run as doctests."""

import ast
import dataclasses
import inspect
import pydoc
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import jaxmtfl as mtfl
from tests.problems import assert_same_fit, draw
from tests.public_surface import MODULES, parameters, public_objects

PUBLIC = dict(public_objects())
CALLS = [name for name, value in PUBLIC.items() if not inspect.isclass(value) or "sklearn" in name]
RESULTS = [name for name, value in PUBLIC.items() if dataclasses.is_dataclass(value)]


def _shown(value):
    return pydoc.render_doc(value, renderer=pydoc.plaintext)


@pytest.mark.parametrize("name", CALLS)
def test_help_describes_each_parameter_and_the_result_and_has_an_example(name):
    shown, names = _shown(PUBLIC[name]), {p.split()[0] for p in parameters(PUBLIC[name])} - {"*"}
    assert [n for n in names if not re.search(rf"  {n}: \S", shown)] == []
    assert name == "jaxmtfl.save" or re.search("Returns:|Attributes:", shown)
    assert ">>> " in shown.partition("Examples:")[2]


@pytest.mark.parametrize("name", [name for name in RESULTS if name not in CALLS])
def test_help_describes_each_field(name):
    fields = [f.name for f in dataclasses.fields(PUBLIC[name]) if not f.name.startswith("_")]
    assert [n for n in fields if f"  {n}: " not in _shown(PUBLIC[name])] == []


@pytest.mark.parametrize("name", [name for name in RESULTS if name not in CALLS])
def test_each_method_of_a_result_has_an_example(name):
    methods = inspect.getmembers(PUBLIC[name], inspect.isfunction)
    public = {n: method.__doc__ for n, method in methods if not n.startswith("_")}
    assert [n for n, text in public.items() if f".{n}(" not in text.partition("Examples:")[2]] == []


def test_the_defaults_that_help_shows_are_those_in_use():
    tasks, signature = mtfl.make_tasks(*draw()[:2]), inspect.signature(mtfl.msmtfl_at)
    shown = {n: p.default for n, p in signature.parameters.items() if p.default is not p.empty}
    assert {"fit_intercept", "bounds", "common_ridge", "released_factor"} < set(shown)
    assert_same_fit(mtfl.msmtfl_at(tasks, 0.05, **shown), mtfl.msmtfl_at(tasks, 0.05))


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as archive:
        yield archive


@pytest.mark.parametrize("name", CALLS)
def test_the_wheels_stubs_show_an_editor_what_help_shows(name, wheel):
    value = PUBLIC[name]
    stub = ast.parse(wheel.read(value.__module__.replace(".", "/") + ".pyi"))
    *_, node = (node for node in stub.body if getattr(node, "name", "") == value.__name__)
    assert ast.get_docstring(node) == inspect.getdoc(value)
    if not inspect.isclass(value):
        namespace = vars(sys.modules[value.__module__]) | {"losses": mtfl.losses}
        pairs = zip(node.args.kwonlyargs, node.args.kw_defaults, strict=True)
        shown = {k.arg: eval(ast.unparse(v), namespace) for k, v in pairs if v is not None}
        taken = inspect.signature(value).parameters.values()
        keywords = [p for p in taken if p.kind is p.KEYWORD_ONLY and p.default is not p.empty]
        assert shown == {p.name: p.default for p in keywords}


def test_an_editor_sees_the_modules_that_are_imported_on_first_use():
    imports = (n for n in ast.walk(ast.parse(inspect.getsource(mtfl))) if hasattr(n, "module"))
    seen = {alias.name for line in imports if line.module == "jaxmtfl" for alias in line.names}
    assert set(MODULES) <= seen
