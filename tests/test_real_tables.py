"""Categories, gaps, codes for a gap, rows that are left out, and survival times."""

import pickle
from contextlib import nullcontext

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso

import jaxmtfl as mtfl
from jaxmtfl.pandas import from_frame
from jaxmtfl.sklearn import MTFLClassifier, MTFLRegressor
from tests.comparisons import reloaded
from tests.problems import assert_close, assert_same_fit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N, RNG = 60, np.random.default_rng(0)
X, CODES = RNG.normal(size=(N, 2)), np.arange(N) % 3
DRUG, SITE = np.array(["b", "a", "c"])[CODES], np.repeat(["x", "y"], N // 2)
INDICATORS = 1.0 * (DRUG[:, None] == np.array(["a", "b", "c"]))
Y = 2 * X[:, 0] + 3 * (DRUG == "a") + 0.1 * RNG.normal(size=N)
FRAME = pd.DataFrame({"u": X[:, 0], "drug": DRUG, "v": X[:, 1]})
BY_HAND = np.column_stack([X[:, 0], INDICATORS, X[:, 1]])
NAMES = "u", "drug=a", "drug=b", "drug=c", "v"
TABLES = {
    "text": FRAME,
    "objects": FRAME.astype({"drug": object}).set_axis(np.arange(N)[::-1]),
    "category": FRAME.astype({"drug": pd.CategoricalDtype(["c", "unused", "a", "b"])}),
    "polars": pl.from_pandas(FRAME),
    "polars category": pl.from_pandas(FRAME).cast({"drug": pl.Categorical}),
    "arrow": pa.Table.from_pandas(FRAME),
}


def fit_of(*arguments, **options):
    return mtfl.lasso(mtfl.make_tasks(*arguments, **options), 0.05, fit_intercept=True)


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_text_becomes_indicators_that_the_fit_remembers(table, tmp_path):
    fit = reloaded(fit_of(table, Y), tmp_path)
    assert fit.feature_names == NAMES
    expected = Lasso(0.025, tol=1e-12).fit(BY_HAND, Y).predict(BY_HAND)
    assert_close(mtfl.predict(fit, table)[:, 0], expected, 1e-6)
    some = FRAME[DRUG != "b"].iloc[:, ::-1]
    for rows in (some, mtfl.make_tasks(some, Y[DRUG != "b"])):
        assert_close(mtfl.predict(fit, rows)[:, 0], expected[DRUG != "b"], 1e-6)


def test_a_new_level_is_an_error_at_every_entry():
    new, long = FRAME.replace("b", "z"), FRAME.assign(site=SITE, y=Y)
    fit, table = fit_of(FRAME, Y), from_frame(long, task="site", target="y")
    adjusted = fit_of(X, Y, covariates=FRAME["drug"])
    for predict in (
        lambda: mtfl.predict(fit, new),
        lambda: mtfl.predict(fit, mtfl.make_tasks(new, Y)),
        lambda: mtfl.predict(adjusted, X, covariates=new["drug"]),
        lambda: table.predict(mtfl.lasso(table.tasks, 0.1), new.assign(site=SITE)),
        lambda: MTFLRegressor().fit(FRAME, Y).predict(new),
    ):
        with pytest.raises(ValueError, match="'drug' has the level 'z'"):
            predict()


def test_tasks_share_the_levels_of_all():
    parts = {"some": FRAME[DRUG == "a"], "others": FRAME[DRUG != "a"]}
    tasks = mtfl.make_tasks(parts, [Y[DRUG == "a"], Y[DRUG != "a"]])
    assert_close(np.concatenate(tasks.X), BY_HAND[np.argsort(DRUG != "a", kind="stable")])


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("make", [pd.Series, lambda own: pd.DataFrame({"batch": own})])
def test_a_category_of_numbers_is_indicators_as_a_covariate(make, stream):
    batch = make(pd.Categorical(CODES + 1))
    fit, expected = (fit_of(X, Y, covariates=own, stream=stream) for own in (batch, INDICATORS))
    assert_close(fit.weights, expected.weights)
    wanted = mtfl.predict(expected, X, covariates=INDICATORS)
    assert_close(mtfl.predict(fit, X, covariates=make(CODES + 1)), wanted)
    assert_close(mtfl.predict(fit, mtfl.make_tasks(X[:2], Y[:2], covariates=batch[:2])), wanted[:2])


def test_as_a_feature_it_stays_a_number_with_a_warning():
    with pytest.warns(UserWarning, match="'g' is categorical.*get_dummies"):
        tasks = mtfl.make_tasks(pd.DataFrame({"g": pd.Categorical(CODES)}), Y)
    assert_close(tasks.X[:, 0], CODES)


@pytest.mark.parametrize(
    ("column", "message"),
    [([*map(str, X[1:, 0]), "?"], r"also the text '\?'"), ([f"p{k}" for k in range(N)], "as ids")],
)
def test_text_that_is_no_category_is_refused(column, message):
    with pytest.raises(ValueError, match=message):
        mtfl.make_tasks(FRAME.assign(drug=column), Y)


@pytest.mark.parametrize("code", [np.nan, -9])
def test_long_tables_and_estimators_take_categories_and_gaps(code):
    has_gap, sex = np.arange(N) % 7 == 0, np.array(["f", "m"])[np.arange(N) % 2]
    frame = FRAME.assign(u=FRAME["u"].mask(has_gap, code), drug=FRAME["drug"].mask(has_gap))
    frame = frame.assign(site=SITE, sex=sex)
    gaps = np.where(has_gap[:, None] & (np.arange(5) < 4), np.nan, BY_HAND).reshape(2, -1, 5)
    Z = (sex[:, None] == np.array(["f", "m"])).reshape(2, -1, 2)
    fit = fit_of(gaps, Y.reshape(2, -1), covariates=Z, missing=np.nan)
    expected = mtfl.predict(fit, gaps, covariates=Z).ravel()

    options = {"task": "site", "target": "y", "covariates": "sex"}
    table = from_frame(frame.assign(y=Y), **options, missing=code)
    tuned = mtfl.cross_validate(mtfl.lasso, table.tasks, {"lam": [0.05]}, fit_intercept=True)
    assert tuple(table.weights(tuned).index) == NAMES
    assert_close(table.predict(tuned, frame[::-1])[::-1], expected, 1e-6)
    estimator = MTFLRegressor(0.05, model="lasso", task_column="site", covariates="sex")
    estimator = pickle.loads(pickle.dumps(estimator.set_params(missing=code).fit(frame, Y)))
    assert_close(estimator.predict(frame[::-1])[::-1], expected, 1e-6)
    assert "drug=a" in estimator.get_feature_names_out(list(frame))
    with pytest.raises(ValueError, match="'sex=f' has NaN in row 0"):
        estimator.predict(frame.assign(sex=frame["sex"].mask(has_gap)))
    with pytest.raises(ValueError, match=r"NaN in row 0.*missing=np\.nan"):
        from_frame(frame.assign(y=Y), **options)


@pytest.mark.parametrize("is_long", [False, True])
def test_an_estimator_fills_the_gaps_of_a_streamed_X(is_long, monkeypatch):
    counts = np.column_stack([RNG.choice([0, 1, 2, -9], (N, 3)), SITE == "x"]).astype(np.int8)
    estimator = MTFLRegressor(0.01, missing=-9, task_column=-1 if is_long else None)
    expected = estimator.fit(counts, Y).predict(counts)
    monkeypatch.setattr("jaxmtfl._data.input_arrays.MAX_DENSE_BYTES", 0)
    assert_close(estimator.fit(counts, Y).predict(counts), expected, 1e-6)


def test_a_code_in_a_trait_is_missing_or_warned_of():
    trait, known = np.where(CODES == 0, -9, 1 + (Y > 0)), CODES != 0
    assert_same_fit(fit_of(X, trait, missing=-9), fit_of(X[known], trait[known]))
    classifier = MTFLClassifier(missing=-9).fit(X, trait)
    assert classifier.classes_.tolist() == [1, 2]
    assert classifier.score(X, trait) == classifier.score(X[known], trait[known])
    assert MTFLRegressor(missing=-9).fit(X, trait).intercept_ > 1
    with pytest.raises(ValueError, match="covariates of all tasks has nan"):
        mtfl.make_tasks(X, Y, covariates=trait, missing=-9)
    for read in (
        lambda: mtfl.make_tasks(X, trait),
        lambda: mtfl.make_tasks(X, Y, covariates=trait),
        lambda: MTFLClassifier().fit(X, trait),
    ):
        with pytest.warns(UserWarning, match="has -9.*missing=-9"):
            read()
    assert mtfl.make_tasks(X, 1 * known, missing=0).n_samples == N
    assert mtfl.make_tasks(X, np.arange(N) - 9).n_samples == N


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("kind", [np.uint8, np.uint16, np.uint32, np.uint64])
def test_the_largest_unsigned_number_is_a_code(kind, stream, dtype):
    counts, code = np.tile(CODES[:, None], 3).astype(kind), np.iinfo(kind).max
    counts[:3] = code
    with pytest.warns(UserWarning, match="among small values"):
        mtfl.make_tasks(counts, Y, stream=stream)
    fit = fit_of(counts, Y, missing=code, stream=stream)
    assert_close(mtfl.predict(fit, counts[:1]), mtfl.predict(fit, np.ones((1, 3))), 1e-5)


@pytest.mark.parametrize("way", ["eager", "jit", "streamed", "sparse", "list"])
@pytest.mark.parametrize("left_out_by", ["y", "sample_weight"])
def test_a_row_that_is_left_out_may_hold_anything(way, left_out_by):
    sound = {
        "X": X,
        "y": Y,
        "sample_weight": 1.0 + CODES,
        "offset": X[:, 1] ** 2,
        "covariates": X[:, 0] ** 2,
    }
    given = {name: np.array(values) for name, values in sound.items()}
    for name, value in zip(given, (np.nan, np.inf, np.nan, -np.inf, np.nan), strict=True):
        given[name][:2] = value
    given[left_out_by][:2] = np.nan if left_out_by == "y" else 0
    given["X"] = scipy.sparse.csr_array(given["X"]) if way == "sparse" else given["X"]
    given = {name: [values] for name, values in given.items()} if way == "list" else given
    call = jax.jit(fit_of) if way == "jit" else fit_of
    fit = call(**given, **{"stream": True} if way in ("streamed", "sparse") else {})
    assert_same_fit(fit, fit_of(**{name: values[2:] for name, values in sound.items()}))


def test_a_row_that_one_task_uses_is_checked():
    gaps, y = np.where(np.arange(N) == 0, np.nan, X.T).T, np.column_stack([Y, Y])
    y[0, 0] = np.nan
    for stream in (False, True):
        with pytest.raises(ValueError, match="row 0"):
            mtfl.make_tasks(gaps, y, stream=stream)


def test_a_blank_row_of_a_table_is_left_out():
    frame = FRAME.assign(site=SITE, y=Y, patient=CODES, exposure=0.1 * CODES)
    blank = frame.reindex(range(-1, N))

    def errors(frame):
        table = from_frame(frame, task="site", target="y", groups="patient", offset="exposure")
        tuned = mtfl.cross_validate(
            mtfl.lasso, table.tasks, {"lam": [0.1]}, n_folds=3, groups=table.groups
        )
        return tuned.error

    assert_close(errors(blank), errors(frame))
    whole, ours = (
        MTFLRegressor(task_column="site").fit(f.drop(columns="y"), f["y"]) for f in (frame, blank)
    )
    assert_close(ours.coef_, whole.coef_)
    tasks = mtfl.make_tasks(blank[["u", "v"]], blank["y"])
    assert mtfl.cross_validate(
        mtfl.lasso, tasks, {"lam": [0.1]}, folds=blank["patient"]
    ).fit.converged


@pytest.mark.parametrize("start", [1_700_000_000, 20_240_000, 1.7e9 + 0.5, 2**60])
def test_only_the_order_of_survival_times_matters(start, dtype):
    ranks, event = np.argsort(np.argsort(-Y)) // 2, CODES > 0

    def weights(time):
        return mtfl.lasso(mtfl.make_tasks(X, time, event=event), 0.1, loss=mtfl.losses.cox).weights

    assert_close(weights(start + ranks), weights(ranks), 1e-5)
    late, early = (mtfl.metrics.concordance(t, event, X[:, 0]) for t in (start + ranks, ranks))
    assert late == early


def test_start_and_stop_are_not_two_tasks_in_silence():
    times = np.column_stack([CODES, CODES + np.exp(X[:, 0])])
    with pytest.warns(UserWarning, match="start times are not supported"):
        mtfl.make_tasks(X, pd.DataFrame(times, columns=["start", "stop"]), event=CODES > 0)
    mtfl.make_tasks(X, np.exp(X), event=CODES > 0)


@pytest.mark.parametrize(
    ("first", "second", "outcome"),
    [
        ("acd", "abcd", pytest.raises(ValueError, match="as a table")),
        ("abd", "abc", pytest.raises(ValueError, match="as a table")),
        ("abcd", "dcba", pytest.warns(UserWarning, match="first one's order")),
        ("abc", "bcd", nullcontext()),
    ],
)
def test_scores_need_one_order_for_a_matrix_without_names(first, second, outcome):
    z = {task: pd.Series(0.5, list(own)) for task, own in enumerate([first, second])}
    with outcome:
        assert mtfl.tasks_from_scores(z, np.eye(4), 100).feature_names == tuple("abcd")
    named = pd.DataFrame(np.eye(4), columns=list("abcd"))
    assert mtfl.tasks_from_scores(z, named, 100).n_features == 4
