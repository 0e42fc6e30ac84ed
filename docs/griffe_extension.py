"""Let the reference show the signatures and docstrings that are completed at import."""

import inspect

import griffe


class AsImported(griffe.Extension):
    def on_function(self, *, func, **_):
        if (function := self._completed(func)) is not None:
            written = {p.name: p for p in func.parameters}
            parameters = inspect.signature(function).parameters.values()
            func.parameters = griffe.Parameters(
                *(written.get(p.name) or self._keyword(p) for p in parameters)
            )
            if str(func.returns) == "Problem":  # of a `public_model`
                func.returns = func.decorators[0].value.arguments[0]
            # Each option has its own entry by now.
            if "options" in written and "**options:" not in function.__doc__:
                del func.parameters["options"]

    def on_class(self, *, cls, **_):
        self._completed(cls)

    def _completed(self, written):
        decorators = (each.callable_path.rpartition(".")[2] for each in written.decorators)
        if {"documented", "public_model"}.isdisjoint(decorators):
            return None
        imported = griffe.dynamic_import(written.path)
        written.docstring.value = imported.__doc__
        return imported

    def _keyword(self, parameter):
        kind, default = griffe.ParameterKind.keyword_only, repr(parameter.default)
        return griffe.Parameter(parameter.name, kind=kind, default=default)
