"""The build hook that gives a wheel its `.pyi` stubs, with the full texts of `help()`.

An editor reads files, so it misses the descriptions and keywords that `documented` adds at import.
JAX is not installed while a wheel is built, so this reads the source too.
"""

import ast
import functools
import runpy
import tempfile
import textwrap
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ROOT = Path(__file__).parent
DOCSTRINGS = runpy.run_path(str(ROOT / "jaxmtfl" / "_docstrings.py"))


class EditorStubs(BuildHookInterface):
    """Adds a stub beside each module that has a `documented` function or class."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Write the stubs to a temporary folder."""
        self.folder = tempfile.TemporaryDirectory()
        for source in (ROOT / "jaxmtfl").rglob("*.py") if version != "editable" else ():
            if text := stub(source):
                name = source.relative_to(ROOT).with_suffix(".pyi")
                file = Path(self.folder.name, ".".join(name.parts))
                file.write_text(text, encoding="utf-8")
                build_data["force_include"][str(file)] = name.as_posix()

    def finalize(self, *_: Any) -> None:
        """Remove that folder."""
        self.folder.cleanup()


def stub(file: Path) -> str | None:
    """The module without its functions' bodies, if any of its docstrings needs completing."""
    module = ast.parse(file.read_bytes())
    nodes = [node for node in module.body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    documented = [node for node in nodes if _shared_texts(file, node)]
    for home in sorted({_options(file, node)[0] for node in documented} - {file}):
        module.body[1:1] = _further_imports(module, _parsed(home))  # for the options' types
    for node in documented:
        indented = textwrap.indent(_docstring(file, node) + "\n", " " * 4).lstrip()
        node.body[0] = ast.Expr(ast.Constant(indented + " " * 4))
        _spell_out_options(file, node)
    for node in nodes:
        if isinstance(node, ast.FunctionDef):
            node.body = node.body[:1] if ast.get_docstring(node) else [ast.Expr(ast.Constant(...))]
    return ast.unparse(module) + "\n" if documented else None


@functools.cache
def _parsed(file: Path) -> ast.Module:
    return ast.parse(file.read_bytes())


def _definition(file: Path, name: str) -> tuple[Path, Any]:
    """The file in which a name of `file` is defined, and its function, class or assigned value."""
    for node in _parsed(file).body:
        match node:
            case ast.ImportFrom(str(module), names) if name in [alias.name for alias in names]:
                source = ROOT.joinpath(*module.split(".")).with_suffix(".py")
                return _definition(source, name) if source.exists() else (file, None)
            case ast.Assign([ast.Name(own)], value) | ast.AnnAssign(ast.Name(own), value=value):
                if own == name:
                    return file, value
            case ast.FunctionDef(own) | ast.ClassDef(own) if own == name:
                return file, node
    return file, None


def _shared_texts(file: Path, node: Any) -> tuple[Path, list[str]] | None:
    """The names that `documented` is given for this node, and the file in which they are known."""
    for call in (each for each in node.decorator_list if isinstance(each, ast.Call)):
        if ast.unparse(call.func) == "documented":
            return file, [name.id for name in call.args]
        if ast.unparse(call.func) == "public_model":
            return _options(file, node)[0], ["MODEL_HELP"]
    return None


def _options(file: Path, node: Any) -> tuple[Path, dict[str, str]]:
    """The file of the class in a model's `options: ...`, and its fields' descriptions."""
    match node.args.kwonlyargs[-1:] if isinstance(node, ast.FunctionDef) else None:
        case [ast.arg("options", ast.Name(name))]:
            home, _ = _definition(file, name)
            return home, DOCSTRINGS["described_fields"](_parsed(home))[name]
    return file, {}


def _parameters(file: Path, node: Any) -> list[str]:
    """A function's, or those of a class's `__init__`, which a base in the same file may define."""
    if isinstance(node, ast.ClassDef):
        kinds = [node, *(_definition(file, ast.unparse(base))[1] for base in node.bases)]
        members = (member for kind in kinds if kind for member in kind.body)
        return _parameters(file, next(m for m in members if getattr(m, "name", "") == "__init__"))
    named = [each.arg for each in (*node.args.args, *node.args.kwonlyargs)]
    if options := _options(file, node)[1]:
        return [*named[:-1], *options]
    return [*named, *([f"**{a.arg}"] if (a := node.args.kwarg) else [])]


def _docstring(file: Path, node: Any) -> str:
    home, shared_names = _shared_texts(file, node)
    texts = [
        shared.value
        if isinstance(shared, ast.Constant)
        else DOCSTRINGS["arguments_of"](_docstring(source, shared))
        for source, shared in (_definition(home, name) for name in shared_names)
    ]
    names, described = _parameters(file, node), _options(file, node)[1]
    return DOCSTRINGS["completed"](ast.get_docstring(node), names, texts, described)


def _spell_out_options(file: Path, node: Any) -> None:
    """Turn a model's `options` into keywords with their types and defaults. It returns a fit."""
    home, names = _options(file, node)
    if not names:
        return
    written = (field for field in ast.walk(_parsed(home)) if isinstance(field, ast.AnnAssign))
    fields = {ast.unparse(field.target): field for field in written}
    node.args.kwonlyargs[-1:] = [ast.arg(name, fields[name].annotation) for name in names]
    node.args.kw_defaults[-1:] = [fields[name].value for name in names]
    node.returns = node.decorator_list.pop().args[0]


def _further_imports(module: ast.Module, other: ast.Module) -> list[ast.stmt]:
    """Those of `other` that `module` lacks. Pyright loses a type alias that is imported twice."""
    known = {alias.name for alias in ast.walk(module) if isinstance(alias, ast.alias)}
    lines = (line for line in other.body if isinstance(line, ast.ImportFrom))
    return [
        ast.ImportFrom(line.module, [alias], 0)
        for line in lines
        for alias in line.names
        if alias.name not in known
    ]
