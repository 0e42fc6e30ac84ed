"""Data to try the models on."""

from jaxmtfl._tasks.splitting import train_test_split
from jaxmtfl.datasets._hiv import load_hiv
from jaxmtfl.datasets._isolet import load_isolet
from jaxmtfl.datasets._synthetic import Synthetic, synthetic

__all__ = ["Synthetic", "load_hiv", "load_isolet", "synthetic", "train_test_split"]
