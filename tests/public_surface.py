"""The public names, signatures and fields as plain data.

At a release: python -m tests.public_surface > tests/stored/VERSION.json
"""

import dataclasses
import enum
import importlib
import inspect
import json
import typing

MODULES = [
    "datasets",
    "losses",
    "metrics",
    "optax",
    "pandas",
    "penalties",
    "plots",
    "sklearn",
    "thresholds",
]


def public_objects():
    for name in ["jaxmtfl", *(f"jaxmtfl.{name}" for name in MODULES)]:
        module = importlib.import_module(name)
        for member in module.__all__:
            if not inspect.ismodule(getattr(module, member)):
                yield f"{name}.{member}", getattr(module, member)


def _default(value):
    return getattr(value, "__name__", None) or repr(value)


def parameters(function):
    """Each parameter as "name KIND default". Options in a TypedDict count as keywords."""
    found = []
    for p in inspect.signature(function).parameters.values():
        default = "required" if p.default is p.empty else _default(p.default)
        if p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
            found.append(f"* {p.kind.name} any")
        elif not p.name.startswith("_"):
            found.append(f"{p.name} {p.kind.name} {default}")
        if typing.get_origin(p.annotation) is typing.Unpack:
            options = typing.get_args(p.annotation)[0].__annotations__
            found += [f"{name} KEYWORD_ONLY option" for name in options]
    return found


def _members(kind):
    if issubclass(kind, enum.Enum):
        return {f"{member.name}={member.value}": [] for member in kind}
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxmtfl")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    # scikit-learn writes the set_*_request methods, and they change with its version.
    names = [n for n in sorted(names) if not n.startswith("_") and not n.endswith("_request")]
    members = {name: getattr(kind, name, None) for name in names}
    return {k: parameters(v) if inspect.isfunction(v) else [] for k, v in members.items()}


def surface():
    """The parameters of everything public; none for a field or a property."""
    found = {}
    for name, value in public_objects():
        is_class = inspect.isclass(value)
        found[name] = (
            [] if is_class and issubclass(value, enum.Enum | Warning) else parameters(value)
        )
        if is_class:
            found |= {f"{name}.{member}": taken for member, taken in _members(value).items()}
    return found


def pickled_names():
    """The module and name by which pickle refers to each public class and function."""
    return {
        name: f"{value.__module__} {name.rpartition('.')[2]}" for name, value in public_objects()
    }


if __name__ == "__main__":
    sections = {"surface": surface(), "pickled": pickled_names()}
    blocks = [
        f'"{title}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for title, rows in sections.items()
    ]
    print("{" + ",\n".join(blocks) + "}")
