"""What we assume of the JAX interfaces that carry no promise, and what happens without them."""

import ast
import re
import warnings
from importlib.metadata import requires

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmtfl as mtfl
from jaxmtfl._backend import compat
from jaxmtfl._backend.dispatch import is_eager, is_staging, is_traced
from tests.problems import LAM, ROOT, assert_same_fit, draw, output_of, python

TASKS = mtfl.make_tasks(*draw()[:2])
UNPROMISED = re.compile(
    r"jax\.(_|core|extend|experimental|interpreters|lib\b|custom_batching|custom_derivatives|"
    r"config\.values|make_jaxpr|typeof|sharding\.[a-z])"
)


def names_in(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)


def test_only_one_file_uses_them():
    files = (ROOT / "jaxmtfl").rglob("*.py")
    assert [f.name for f in files if any(map(UNPROMISED.match, names_in(f)))] == ["compat.py"]


def test_the_versions_in_the_message_are_those_of_the_readme_and_the_requirement():
    assert f"jax>={compat.OLDEST_JAX}" in requires("jaxmtfl")
    readme = (ROOT / "README.md").read_text("utf-8")
    assert all(f"JAX {each}" in readme for each in (compat.OLDEST_JAX, compat.NEWEST_JAX))


def test_without_them_the_import_works_and_a_call_names_the_versions():
    script = """
import jax, jax.extend.core
for module, name in [(jax.core, "Tracer"), (jax.core, "eval_context"),
                     (jax.extend.core, "get_opaque_trace_state")]:
    delattr(module, name)
import jaxmtfl as mtfl
try:
    mtfl.lasso(mtfl.make_tasks([[1.0]], [[1.0]]), 0.1)
except RuntimeError as error:
    print(error)
"""
    assert f"JAX {compat.OLDEST_JAX} to {compat.NEWEST_JAX}" in output_of(python("-c", script))


def test_an_interface_that_behaves_otherwise_names_the_versions(monkeypatch):
    def broken():
        raise AssertionError

    monkeypatch.setattr(compat, "trace_state", broken)
    with pytest.raises(RuntimeError, match="works with JAX"):
        compat.untransformed_state.__wrapped__()


@pytest.mark.parametrize(
    ("transform", "staging"),
    [(jax.jit, True), (jax.grad, False), (lambda f: lambda x: jax.vmap(f)(x[None]), False)],
)
def test_transformations_show_and_can_be_left(transform, staging):
    seen = []

    def look(x):
        seen.append((is_traced(x), is_eager(), is_staging()))
        with compat.outside_transformations():
            seen.append((is_traced(jax.device_put(1)), is_eager(), is_staging()))
        return x

    transform(look)(np.array(1.0))
    assert seen == [(True, False, staging), (False, True, False)]
    assert is_eager()


def test_an_input_that_does_not_vary_has_a_symbolic_zero():
    seen, add = [], jax.custom_jvp(lambda a, b: a + b)

    def rule(primals, tangents):
        seen.extend(map(compat.is_symbolic_zero, tangents))
        return sum(primals), tangents[0]

    add.defjvp(rule, symbolic_zeros=True)
    jax.grad(add)(1.0, 2.0)
    assert seen == [False, True]


def test_the_flags_are_read():
    with jax.ensure_compile_time_eval():
        assert compat.folds_constants()
    assert not compat.folds_constants()
    assert compat.has_partitionable_keys()
    short, long = (jax.random.uniform(jax.random.key(0), (n,)) for n in (3, 8))
    assert np.array_equal(short, long[:3])


def test_a_shard_map_shows():
    seen, mesh = [], jax.sharding.Mesh(jax.devices()[:1], ("x",))
    look = jax.shard_map(
        lambda x: seen.append(compat.is_in_shard_map()) or x,
        mesh=mesh,
        in_specs=jax.P("x"),
        out_specs=jax.P("x"),
    )
    jax.eval_shape(look, np.ones(2))
    assert (seen, compat.is_in_shard_map()) == ([True], False)


def test_members_run_in_turn_or_else_side_by_side(monkeypatch):
    def has_loop():
        return "scan" in str(jax.make_jaxpr(jax.vmap(compat.sequential_vmap(jnp.sin)))(np.ones(2)))

    assert has_loop()
    monkeypatch.setattr(compat, "_find", compat._find.__wrapped__)
    monkeypatch.delattr(jax.custom_batching, "sequential_vmap")
    assert not has_loop()


# Each gives a function that depends on a number in another part of its trace.
DEPENDENCES = {
    "literal": lambda a: lambda x: x * a,
    "numpy": lambda a: lambda x: x * np.full(3, a),
    "jax": lambda a: (lambda values: lambda x: x * values)(jnp.full(3, a)),
    "key": lambda a: (lambda k: lambda x: jax.random.normal(k, (3,)))(jax.random.key(int(a))),
    "parameter": lambda a: lambda x: x ** int(a + 1),
    "operation": lambda a: jnp.sin if a == 1 else jnp.cos,
    "wiring": lambda a: lambda x: (x - (y := 2 * x)) if a == 1 else ((y := 2 * x) - x),  # noqa: F841
    "outputs": lambda a: lambda x: {str(a): x},
    "branch": lambda a: lambda x: jax.lax.cond(x[0] > 0, lambda: x * a, lambda: x),
    "loop": lambda a: lambda x: jax.lax.fori_loop(0, 3, lambda _, x: x * a, x),
    "inner jit": lambda a: lambda x: jax.jit(lambda x: x * np.full(3, a))(x),
    "checkpoint": lambda a: lambda x: jax.checkpoint(lambda x: jax.nn.relu(x * a))(x),
}


@pytest.mark.parametrize("name", DEPENDENCES)
def test_fingerprints_are_equal_just_if_the_computations_are(name):
    first, again, other = (
        compat.trace(DEPENDENCES[name](a), np.ones(3)).fingerprint for a in (1.0, 1.0, 2.0)
    )
    assert first == again
    assert first != other


def test_only_a_users_own_derivative_rules_are_noted():
    own = jax.custom_vjp(jnp.sin)
    own.defvjp(lambda x: (jnp.sin(x), None), lambda _, g: (g,))
    straight_through = jax.custom_jvp(jnp.floor)
    straight_through.defjvps(lambda tangent, *_: tangent)
    functions = own, straight_through, jax.nn.relu, lambda x: mtfl.lasso(TASKS, x[0])
    found = [compat.trace(f, np.ones(3)).has_custom_derivatives for f in functions]
    assert found == [True, True, False, False]


@pytest.mark.on_host
def test_a_trace_that_cannot_be_read_is_compiled_anew(monkeypatch, compilations):
    def fit():
        return mtfl.lasso(TASKS, LAM, loss=loss)

    def loss(prediction, target):
        return (prediction - target) ** 2

    monkeypatch.setattr(compat, "_describe", lambda jaxpr, _: jaxpr.renamed_attribute)
    fit()
    compilations.clear()
    assert_same_fit(fit(), mtfl.lasso(TASKS, LAM))
    assert len(compilations) == 1


def test_a_deprecation_in_our_code_fails_a_test():
    with pytest.raises(DeprecationWarning):
        warnings.warn_explicit("old", DeprecationWarning, "any.py", 1, "jaxmtfl._arguments")
