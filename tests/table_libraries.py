"""The libraries of tables, for tests that run on each."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}
every_library = pytest.mark.parametrize("table", LIBRARIES.values(), ids=LIBRARIES)
