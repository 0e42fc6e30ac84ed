"""Tables as people and spreadsheets save them give the clean result, or a message that says why."""

import io
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxmtfl as mtfl
from jaxmtfl._data.tables import indicators
from jaxmtfl.sklearn import MTFLRegressor
from tests.comparisons import reloaded
from tests.problems import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG, N = np.random.default_rng(0), 90
CLEAN = pd.DataFrame(
    {"clinic": np.resize(["north", "south", "east"], N), "age": RNG.normal(size=N).round(3)}
)
CLEAN = CLEAN.assign(dose=1000.25 + np.arange(N) % 12, sex=RNG.choice(["female", "male"], N))
CLEAN["y"] = (CLEAN["dose"] - 1000 + 3 * (CLEAN["sex"] == "male")).round(2)
X = CLEAN.drop(columns=["y", "clinic"])
read = partial(mtfl.pandas.from_frame, task="clinic", target="y")
lasso = partial(mtfl.lasso, lam=0.01, fit_intercept=True)


def _message(call, *arguments):
    """That of its error or of its first warning."""
    with pytest.raises((ValueError, UserWarning)) as caught:
        call(*arguments)
    return str(caught.value)


def _through_csv(frame, before="", **options):
    return pd.read_csv(io.StringIO(before + frame.to_csv(**{"index": False} | options)))


NUMBERS = {
    "decimal comma": lambda v: f"{v:.2f}".replace(".", ","),
    "thousands": "{:,.2f}".format,
    "spaces": lambda v: f"{v:,.2f}".replace(",", "\u202f"),
    "apostrophes": lambda v: f"{v:,.2f}".replace(",", "'"),
    "percent": "{:.1f}%".format,
    "dollars": "${:,.2f}".format,
    "euros": "{:.2f} €".format,
    "minus sign": "\u2212{:.2f}".format,
    "accounts": "({:.2f})".format,
    "units": "{:.2f} mg/L".format,
    "limits": "<{:.2f}".format,
}


@pytest.mark.parametrize("column", ["dose", "age", "y"])
@pytest.mark.parametrize("spelling", NUMBERS)
def test_numbers_in_other_spellings_are_named_as_such(spelling, column):
    frame = _through_csv(
        CLEAN.assign(**{column: (CLEAN[column].abs() + 1000).map(NUMBERS[spelling])})
    )
    for call in read, lambda frame: mtfl.make_tasks(frame[[column]], CLEAN["y"]):
        assert f"Column {column!r} holds numbers that are written as text" in _message(call, frame)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%B %d, %Y", "%Y-%m-%dT%H:%M"]
)
def test_dates_as_text_are_named_as_such(form):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(N) % 40, "D")
    assert "Column 'day' holds dates" in _message(read, CLEAN.assign(day=days.strftime(form)))


@pytest.mark.parametrize(
    "levels",
    [
        ["10 mg", "20 mg"],
        ["<50", ">=50"],
        ["10-19", "20-29"],
        ["AA", "Aa", "aa"],
        ["1a", "2b", "3"],
        ["may", "june"],
        ["0/0", "0/1", "1/1"],
    ],
    ids=str,
)
def test_ordinary_levels_get_no_message(levels):
    assert read(CLEAN.assign(sex=np.resize(levels, N))).tasks.n_features == 2 + len(levels)


@pytest.mark.parametrize(
    "twin", ["Cafe\u0301", "café ", "CAFÉ", "café.", "\u200bcafé", "café\xa0"], ids=ascii
)
def test_labels_that_look_alike_are_named(twin):
    labels = np.resize(np.array(["café", twin, "bar"], object), N)
    tasks = mtfl.make_tasks(X, CLEAN["y"])
    for message in (
        _message(read, CLEAN.assign(sex=labels)),
        _message(read, CLEAN.assign(clinic=labels)),
        _message(mtfl.make_tasks, X, pd.DataFrame(np.ones((N, 3)), columns=labels[:3])),
        _message(lambda: mtfl.cross_validate(mtfl.lasso, tasks, groups=labels, n_folds=2)),
    ):
        assert "look alike" in message
        assert repr(twin) in message


def test_a_label_may_be_read_as_a_number_in_one_file_and_as_text_in_another():
    coded = CLEAN.assign(
        clinic=np.resize(["7", "8", "8b"], N), sex=RNG.choice(["01", "2", "3a"], N)
    )
    coded = coded.astype({"sex": "category"})
    plain = _through_csv(coded.query("clinic != '8b' and sex != '3a'"))
    table = read(coded)
    fit = lasso(table.tasks)
    assert plain["sex"].dtype.kind == plain["clinic"].dtype.kind == "i"
    expected = table.predict(fit, coded.query("clinic != '8b' and sex != '3a'"))
    assert_close(table.predict(fit, plain), expected)
    assert_close(
        mtfl.predict(fit, plain)[:, 0], mtfl.predict(fit, coded)[expected.index.to_numpy(), 0]
    )
    both = pd.concat([coded, plain]).astype({"sex": "category"})
    assert "(7, '7'), (8, '8')" in _message(read, both)
    joined = read(both.astype({"clinic": str}))
    assert list(joined.feature_names) == list(table.feature_names)


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (_through_csv(CLEAN, sep=";"), "sep=';'"),
        (_through_csv(CLEAN, sep="\t"), r"sep='\t'"),
        (_through_csv(CLEAN, "Trial of 2024,,,,\n"), "skiprows="),
        (CLEAN.rename(columns=str.title), "The nearest is 'Clinic'"),
        (CLEAN.rename(columns=" {}".format), "The nearest is ' clinic'"),
        (CLEAN.drop(columns="clinic"), "It has 'age', 'dose', 'sex', 'y'"),
        (_through_csv(CLEAN, index=True), "index_col=0"),
        (CLEAN.assign(age=np.where(CLEAN.index == 3, np.inf, 1)), "Column 'age' has inf in row 3"),
        (CLEAN.assign(y=[*CLEAN["y"][1:], "n.d."]), "text such as 'n.d.'"),
    ],
    ids=range(9),
)
def test_a_misread_file_gets_its_cause(frame, cause):
    assert cause in _message(read, frame)


def test_mostly_the_same_ids_in_another_order_get_a_warning():
    ids = [f"p{number}" for number in range(N + 1)]
    rows, y = X.set_axis(ids[:-1]), CLEAN["y"].set_axis(ids[1:])
    for other in y, y[::-1]:
        assert "mostly the same labels" in _message(mtfl.make_tasks, rows, other)
    assert mtfl.make_tasks(rows, y.set_axis(["other", *ids[1:-1]])).n_tasks == 1
    assert mtfl.make_tasks(X[:70], CLEAN["y"].sample(70, random_state=0)).n_tasks == 1


@pytest.mark.parametrize(
    "library",
    [
        lambda frame: frame,
        pa.table,
        lambda frame: pl.from_pandas(frame).cast({"sex": pl.Enum(["female", "male", "rare"])}),
    ],
    ids=["pandas", "arrow", "polars"],
)
def test_a_declared_level_is_known_with_the_weight_zero(library, tmp_path):
    frame = X.assign(sex=pd.Categorical(["rare", *X["sex"][1:]]))
    fit = reloaded(
        lasso(
            mtfl.make_tasks(library(frame[1:].reset_index(drop=True)), CLEAN["y"].to_numpy()[1:])
        ),
        tmp_path,
    )
    assert fit.feature_names == ("age", "dose", "sex=female", "sex=male")
    expected = frame.iloc[:1, :2].to_numpy() @ fit.weights[:2] + fit.intercept[None]
    assert_close(mtfl.predict(fit, frame[:1]), expected)
    assert_close(mtfl.predict(fit, mtfl.make_tasks(frame[:1], [1.0])), expected)
    assert "has not seen" in _message(mtfl.predict, fit, X.assign(sex="other"))
    search = GridSearchCV(MTFLRegressor(), {"lam": [99, 0.01]}, cv=KFold(3)).fit(frame, CLEAN["y"])
    assert search.best_params_ == {"lam": 0.01}


@pytest.mark.parametrize(
    "model", [lasso, mtfl.autofit, mtfl.inclusion], ids=["fit", "auto", "inclusion"]
)
def test_an_offset_that_is_left_out_is_missed(model, tmp_path):
    fit = reloaded(model(mtfl.make_tasks(X, CLEAN["y"], offset=CLEAN["age"])), tmp_path)
    with pytest.warns(UserWarning, match="offset=0"):
        assert_close(mtfl.predict(fit, X), mtfl.predict(fit, X, offset=0))


def test_a_task_column_that_a_transformer_has_moved_is_noticed():
    steps = make_column_transformer((StandardScaler(), ["age"]), remainder="passthrough")
    pipeline = make_pipeline(steps, MTFLRegressor(0.1, task_column=0))
    frame = pd.DataFrame({"site": np.arange(N) % 3, "age": RNG.normal(size=N)})
    assert "90 tasks on 90 rows" in _message(pipeline.fit, frame, CLEAN["y"])


def test_one_row_as_a_series_gets_advice():
    fit, estimator = lasso(mtfl.make_tasks(X, CLEAN["y"])), MTFLRegressor().fit(X, CLEAN["y"])
    for call in partial(mtfl.predict, fit), estimator.predict:
        assert "frame.iloc[[0]]" in _message(call, X.iloc[0])


def test_selectors_that_would_misplace_indicators_are_refused():
    for frame, options in (X, {}), (X[["age", "dose"]].assign(site=1), {"task_column": -1}):
        selector = SelectFromModel(MTFLRegressor(**options))
        with pytest.raises(ValueError, match="its own get_support or transform"):
            selector.fit_transform(frame, CLEAN["y"])
        with pytest.warns(UserWarning, match="its own get_support or transform"):
            selector.fit(frame, CLEAN["y"])

    class TakesTables(RFE):  # as scikit-learn's does from version 1.10
        def fit(self, X, y):
            return self.estimator.fit(X, y)

    assert "RFE drops columns" in _message(TakesTables(MTFLRegressor()).fit, X, CLEAN["y"])


def test_the_levels_of_many_text_columns_are_named_once(monkeypatch):
    sizes, names_of = [], indicators.indicator_names
    monkeypatch.setattr(
        indicators,
        "indicator_names",
        lambda c, levels: sizes.append(len(levels)) or names_of(c, levels),
    )
    tasks = mtfl.make_tasks(pd.DataFrame(RNG.choice(["AA", "AG", "GG"], (N, 200))), CLEAN["y"])
    assert (tasks.n_features, sum(sizes)) == (600, 200)


def test_gaps_under_jit_and_overflow_get_true_messages():
    with jax.enable_x64(False):
        fill = jax.jit(lambda X: mtfl.make_tasks(X, X[:, 1], missing=np.nan).X)
        assert fill(np.array([[np.nan, 1], [3, 2]])).tolist() == [[3, 1], [3, 2]]
        assert "overflows" in _message(mtfl.make_tasks, [[1e300]], [1.0])
    with pytest.warns(mtfl.ConvergenceWarning, match="overflow"):
        lasso(mtfl.make_tasks(5e307 * X[["age"]], CLEAN["y"]))


def test_the_real_data_get_no_warning(data_folder):
    n_read = 0
    for file in sorted(data_folder.glob("npz/*.npz")):
        with np.load(file) as data, warnings.catch_warnings(action="error"):
            if "X" not in data:
                continue
            frame = pd.DataFrame(data["X"].astype(float), columns=data.get("feature_names"))
            if "task" in data:
                frame = frame.assign(clinic=data["task_names"][data["task"]], y=data["y"])
                n_read += read(frame).tasks.n_tasks > 1
            elif "Y" in data:
                y = pd.DataFrame(data["Y"].astype(float), columns=data.get("task_names"))
                n_read += mtfl.make_tasks(frame, y).n_tasks > 0
    frame = pd.read_csv(data_folder / "parkinsons" / "parkinsons_updrs.data")
    assert read(frame, task="subject#", target="total_UPDRS").tasks.n_tasks == 42
    assert n_read > 10
