"""Data to try the models on, and a reader of genotypes."""

from jaxmtfl._data.genetics.genotypes import read_plink
from jaxmtfl._data.row_splits import train_test_split
from jaxmtfl.datasets._hiv import load_hiv
from jaxmtfl.datasets._isolet import load_isolet
from jaxmtfl.datasets._synthetic import Synthetic, synthetic

__all__ = ["Synthetic", "load_hiv", "load_isolet", "read_plink", "synthetic", "train_test_split"]
