"""pandas, polars and Arrow are read alike, at every entry."""

import datetime
import decimal
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxmtfl as mtfl
from jaxmtfl.pandas import from_frame
from jaxmtfl.sklearn import MTFLRegressor
from tests.table_libraries import every_library

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Column .* is categorical")

VALUES, ONES = [1.0, 0.0, 1.0], np.ones(3)
DAY = datetime.datetime(2020, 1, 1)


def holding(column, **others):
    """A table of the column's own library, with it as "c"."""
    library = pd.DataFrame if isinstance(column, pd.Series) else pl.DataFrame
    library = pa.table if isinstance(column, pa.Array) else library
    return library({"a": [4.0, 5.0, 7.0], "c": column, **others})


def columns_of(values):
    """The same values, of which one may be None, in many types."""
    integers = [v if v is None else int(v) for v in values]
    flags = [v if v is None else bool(v) for v in values]
    decimals = [v if v is None else decimal.Decimal(v) for v in integers]
    pandas_types = ["Float32", "Int8", "boolean", "category", object, "Sparse[float]"]
    return [
        *(pd.Series(values, dtype=float).astype(dtype) for dtype in pandas_types),
        pd.Series(integers, dtype="int64[pyarrow]"),
        pd.Series([pd.NA if v is None else v for v in values], dtype=object),
        pd.Series(decimals),
        *(pl.Series(integers, dtype=dtype) for dtype in (pl.Int8, pl.UInt64, pl.Int128)),
        *map(pl.Series, (values, flags, decimals)),
        *map(pa.array, (values, integers, flags, decimals)),
        pa.array(integers).dictionary_encode(),
    ]


def name_of(column):
    return (
        f"{type(column).__module__.split('.')[0]}-{getattr(column, 'dtype', None) or column.type}"
    )


@pytest.mark.parametrize("column", columns_of(VALUES), ids=name_of)
def test_columns_of_numbers(column):
    expected = np.column_stack([[4, 5, 7], VALUES])
    assert np.array_equal(mtfl.make_tasks(holding(column), column).X, expected)
    twice = holding(column, a=column, t=[0, 0, 0], y=column)
    assert np.array_equal(from_frame(twice, task="t", target="y").tasks.X[0].T, [VALUES] * 2)


@pytest.mark.parametrize("column", columns_of([1.0, None, 0.0]), ids=name_of)
def test_a_missing_value_is_a_missing_label_and_no_feature(column):
    np.testing.assert_array_equal(mtfl.make_tasks(np.eye(3), column).y[:, 0], [1, np.nan, 0])
    both = mtfl.make_tasks(np.eye(3), holding(column, a=column)).y
    np.testing.assert_array_equal(both.T, [[1, np.nan, 0]] * 2)
    with pytest.raises(ValueError, match=r"has nan .*row 1, column 'c'"):
        mtfl.make_tasks(holding(column), ONES)
    with pytest.raises(ValueError, match="'c' has NaN in row 1"):
        MTFLRegressor().fit(holding(column), ONES)


NOT_NUMBERS = [
    *(
        library([value, None, value])
        for library in (pd.Series, pl.Series, pa.array)
        for value in (DAY, DAY.date(), DAY.replace(tzinfo=datetime.UTC), DAY - DAY, [1, 2])
    ),
    pd.Series([DAY, None, DAY], dtype="category"),
    pd.Series([pd.NaT] * 3),
    pd.Series([DAY, None, DAY]).dt.to_period("D"),
    pd.Series([1.0, np.timedelta64(5, "ns"), None], dtype=object),
    pd.Series([1j, None, 1j]),
    pl.Series([DAY.time()] * 3),
]


@pytest.mark.parametrize("column", NOT_NUMBERS, ids=name_of)
def test_dates_and_durations_are_refused_by_name(column):
    long = holding(column, t=[0, 0, 0], y=VALUES)
    for read in (
        lambda: mtfl.make_tasks(holding(column), ONES),
        lambda: from_frame(long, task="t", target="y"),
        lambda: MTFLRegressor().fit(holding(column), ONES),
    ):
        with pytest.raises(ValueError, match=r"^Column 'c' holds .* X must hold real numbers"):
            read()
    for read in (mtfl.make_tasks, MTFLRegressor().fit):
        with pytest.raises(ValueError, match=r"^y must hold real numbers"):
            read(np.eye(3), column)


def test_an_array_of_dates_is_refused():
    dates = np.array([["2020", "NaT"]] * 3, "datetime64[ns]")
    for read in (mtfl.make_tasks, MTFLRegressor().fit):
        for X in (dates, np.ma.masked_array(dates)):
            with pytest.raises(ValueError, match="X must hold real numbers, not datetime"):
                read(X, ONES)


@every_library
def test_text_that_spells_numbers(table):
    frame = table({"code": ["007", "1", "2"], "t": [0, 0, 0], "y": VALUES})
    with pytest.warns(UserWarning, match="Column 'code' of X holds text") as caught:
        assert mtfl.make_tasks(frame, ONES).X[0, 0] == 7
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="Column 'code' holds text"):
        from_frame(frame, task="t", target="y")
    with pytest.warns(UserWarning, match="X holds text"):
        assert mtfl.make_tasks(np.array([["007"]], object), [1.0]).X[0, 0] == 7


@every_library
def test_float32_stays_and_the_table_is_untouched(table):
    frame = table({"a": np.float32(VALUES), "b": np.float32(ONES)})
    assert mtfl.make_tasks(frame, np.float32(ONES)).dtype == np.float32
    assert list(getattr(frame, "column_names", frame.columns)) == ["a", "b"]


def test_odd_tables():
    X = np.arange(6.0).reshape(3, 2)
    for frame in (
        pd.DataFrame(X, columns=["a", "a"]),
        pd.DataFrame(X, columns=[("a", 1), 2]),
        pd.DataFrame(X, columns=pd.MultiIndex.from_product([["a"], [1, 2]])),
        pd.DataFrame(X).astype("Sparse[float]"),
        pa.table(list(X.T), names=["a", "a"]),
        pa.Table.from_pandas(pd.DataFrame(X, index=[5, 1, 2])),
        pa.record_batch(list(X.T), names=["a", "b"]),
    ):
        assert np.array_equal(mtfl.make_tasks(frame, ONES).X, X)
    with pytest.raises(ValueError, match=r"lazy\. Collect"):
        mtfl.make_tasks(pl.DataFrame(X).lazy(), ONES)
    with pytest.raises(ValueError, match="no columns"):
        mtfl.make_tasks(pd.DataFrame(index=range(3)), ONES)


def test_an_index_in_another_order_warns_and_goes_by_position():
    X, y = pd.DataFrame(np.eye(3)), pd.Series([1.0, 2.0, 3.0])
    backwards = y.iloc[::-1]
    for name, arguments in [
        ("y", (X, backwards.to_frame())),
        ("y", ([X, X], [y, backwards])),
        ("y", ({"a": X, "b": X}, {"b": backwards, "a": y})),
        ("sample_weight", (X.to_numpy(), y, backwards)),
        ("offset", (X, y, None, backwards)),
    ]:
        with pytest.warns(UserWarning, match=f"The index of {name} has the same labels"):
            mtfl.make_tasks(*arguments)
    with pytest.warns(UserWarning, match="The index of estimate"):
        assert mtfl.metrics.mse(y, backwards) == pytest.approx(8 / 3)
    with warnings.catch_warnings(action="ignore"):
        assert mtfl.make_tasks(X, backwards).y[:, 0].tolist() == [3, 2, 1]
    assert mtfl.make_tasks(X, y.set_axis([7, 8, 9])).y[:, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pd.Series([("b", 1), ("a", 2), ("b", 1)]), [("a", 2), ("b", 1)]),
        (pd.Series([5, ("b", 1), 5]), [("b", 1), 5]),
        (pd.Series([True, False, True]), [False, True]),
        (pd.Series(pd.Categorical(["a", "z", "a"], ["z", "q", "a"])), ["z", "a"]),
        (pd.Series([DAY.replace(year=2021), DAY, DAY.replace(year=2021)]), None),
        (pl.Series(["a", "z", "a"], dtype=pl.Enum(["z", "q", "a"])), ["z", "a"]),
        (pl.Series(["z", "a", "z"], dtype=pl.Categorical), ["a", "z"]),
        (pl.Series([{"s": "b", "k": 1}, {"s": "a", "k": 2}])[[0, 1, 0]], [("a", 2), ("b", 1)]),
        (pa.array(["z", "a", "z"]).dictionary_encode(), ["a", "z"]),
        (pa.array([2**62 + 1, 2**62, 2**62 + 1]), [2**62, 2**62 + 1]),
    ],
)
def test_task_labels_of_any_type(column, expected):
    frame = holding(column, y=VALUES)
    table = from_frame(frame, task="c", target="y")
    assert list(table.task_names) == (expected or [DAY, DAY.replace(year=2021)])
    assert [x[:, 0].tolist() for x in table.tasks.X] == [[5], [4, 7]]
    model = MTFLRegressor(1e3, model="lasso", task_column="c").fit(holding(column), VALUES)
    np.testing.assert_allclose(model.predict(frame), VALUES, atol=1e-12)


def test_small_integers_with_a_gap_are_not_narrowed():
    y = pl.Series([1, None, 0], dtype=pl.Int8)
    assert mtfl.make_tasks(np.eye(3, dtype=int), y).dtype == np.float64
