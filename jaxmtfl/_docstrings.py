"""Complete `help()` texts from descriptions that are written once.

Python keeps no docstring of a field, and shows none of the keywords behind `**options`.
`editor_stubs.py` loads this file alone to build a wheel, so it imports only the standard library.
"""

import ast
import dataclasses
import functools
import inspect
import itertools
import re
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter, Signature
from typing import Any, TypedDict, TypeVar, Unpack

F = TypeVar("F", bound=Callable[..., Any])

_SECTIONS = "Args", "Attributes", "Returns", "Raises", "Notes", "Examples"
_HEADING = re.compile(rf"^({'|'.join(_SECTIONS)}):\n", re.MULTILINE)
_ENTRY = re.compile(r"^    \*{0,2}(\w+): (.*(?:\n {8}.*)*)", re.MULTILINE)


def documented(*shared: Any) -> Callable[[F], F]:
    """Fill the gaps of a docstring from `shared` texts, or from the docstrings of other functions.

    It takes the descriptions of its own parameters from all, and whole sections from the texts. If
    a parameter is annotated with a dataclass of options, its fields become keywords.
    """

    def complete(function: F) -> F:
        signature, described = _with_keywords(inspect.signature(function))
        if not inspect.isclass(function):
            function.__signature__ = signature  # type: ignore[attr-defined]
        if function.__doc__ is not None:  # it is None under `python -OO`
            stars: dict[Any, str] = {Parameter.VAR_KEYWORD: "**"}
            names = [stars.get(p.kind, "") + p.name for p in signature.parameters.values()]
            texts = [s if isinstance(s, str) else arguments_of(s.__doc__) for s in shared]
            function.__doc__ = completed(function.__doc__, names, texts, described)
        return function

    return complete


def completed(
    docstring: str, names: Sequence[str], texts: Sequence[str], described: Mapping[str, str]
) -> str:
    """The docstring with an entry for each of `names`, and the sections that it lacks."""
    sections: dict[str, str] = {}
    described = dict(described)
    for own in map(_sections, (*texts, docstring)):
        described |= dict(_ENTRY.findall(own.get("Args", "")))
        sections |= own
    entries = {name: described.get(name.lstrip("*")) for name in names}
    return _joined(sections | {"Args": _listed({k: v for k, v in entries.items() if v})})


def arguments_of(docstring: str) -> str:
    """A text with only the descriptions of the arguments."""
    return "\nArgs:\n" + _sections(docstring).get("Args", "")


def with_documented_fields(kind: F) -> F:
    """List a class's fields, and those that it inherits, in its docstring."""
    bases: Any = reversed(inspect.getmro(kind))  # type: ignore[arg-type]
    fields = {name: text for base in bases for name, text in _field_docstrings(base).items()}
    if kind.__doc__ is not None:
        kind.__doc__ = _joined(_sections(kind.__doc__) | {"Attributes": _listed(fields)})
    return kind


def _with_keywords(signature: Signature) -> tuple[Signature, dict[str, str]]:
    """The signature that `help()` shows, and the descriptions of the keywords that it gains.

    It has no annotations, as `ArrayLike` alone would fill a line.
    """
    parameters, described = [], {}
    for p in signature.parameters.values():
        if p.name != "options" or not dataclasses.is_dataclass(p.annotation):
            parameters.append(p.replace(annotation=p.empty))
            continue
        for option in dataclasses.fields(p.annotation):
            parameters.append(Parameter(option.name, p.KEYWORD_ONLY, default=option.default))
        types = {option.name: option.type for option in dataclasses.fields(p.annotation)}
        keywords: Any = TypedDict(p.annotation.__name__, types, total=False)  # type: ignore
        parameters.append(Parameter(p.name, p.VAR_KEYWORD, annotation=Unpack[keywords]))
        described = dict(_field_docstrings(p.annotation))  # type: ignore[arg-type]
    return Signature(parameters), described


def _field_docstrings(kind: type) -> dict[str, str]:
    is_ours = kind.__module__.startswith(__package__)
    return _fields_in(kind.__module__).get(kind.__name__, {}) if is_ours else {}


@functools.cache
def _fields_in(module: str) -> dict[str, dict[str, str]]:
    try:
        return described_fields(ast.parse(inspect.getsource(sys.modules[module])))
    except OSError:  # an application may ship without the source
        return {}


def described_fields(tree: ast.Module) -> dict[str, dict[str, str]]:
    """For each class of a module, the string under each field, its own or of a base there."""
    found: dict[str, dict[str, str]] = {}
    for kind in (node for node in tree.body if isinstance(node, ast.ClassDef)):
        bases = (found.get(ast.unparse(base), {}) for base in kind.bases)
        found[kind.name] = fields = {name: text for base in bases for name, text in base.items()}
        for field, below in itertools.pairwise(kind.body):
            match field, below:
                case (
                    ast.AnnAssign(ast.Name(name)) | ast.Assign([ast.Name(name)]),
                    ast.Expr(ast.Constant(str(text))),
                ):
                    fields[name] = text
    return found


def _sections(docstring: str) -> dict[str, str]:
    """Those of a Google-style docstring. What stands before them has the heading `""`."""
    first, *rest = _HEADING.split(inspect.cleandoc(docstring))
    return {"": first} | dict(zip(rest[::2], rest[1::2], strict=True))


def _listed(entries: Mapping[str, str]) -> str:
    lines = (" ".join([f"{name}:", *text.split()]) for name, text in entries.items())
    indents: Any = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    return "\n".join(textwrap.fill(line, 96, break_on_hyphens=False, **indents) for line in lines)


def _joined(sections: Mapping[str, str]) -> str:
    rest = (f"{name}:\n{sections[name].rstrip()}" for name in _SECTIONS if sections.get(name))
    return "\n\n".join([sections[""].rstrip(), *rest])
