"""The Isolet spoken-letter data."""

import os
from pathlib import Path

import numpy as np

from jaxmtfl._data.container import Tasks
from jaxmtfl._data.make_tasks import make_tasks
from jaxmtfl._docstrings import documented
from jaxmtfl.datasets._download import download

_URL = (
    "https://raw.githubusercontent.com/ma-xu/L21FS/b9d4e8eb7f6d7b5ccc62f9e638bdaef798b62e5e/data/"
)
_SHA256 = {
    "Isolet1.mat": "f643c3cbd2669e1e9a6110943fcf538cfc209db384f3387d33acbbe550376765",
    "Isolet2.mat": "f69ca6b76d196a5778d1883ec7f18a2b97c620507675cd229c4e65fbb28c9037",
    "Isolet3.mat": "1d1f991f0a1b9e9decd73779ff595d7f66e4da47cac655f71fd350d2028106b7",
    "Isolet4.mat": "c676e6d11ef3b6ca17cd38c3cd9a44299fb5681a5ed8460adf821074d0af4fcd",
    "isolet5.mat": "a3849f6c0a9d0e0ed55dde15eb8ae8f4ba94df79b9fc260d00c28b8695d48600",
}


@documented()
def load_isolet(folder: str | os.PathLike[str] | None = None) -> Tasks:
    """Five groups of speakers as tasks: 617 features, and the letter (1 to 26) as the target.

    The rows are in the files' order, which follows the letters; `train_test_split` shuffles.
    Data by R. Cole and M. Fanty (1991), UCI Machine Learning Repository, doi:10.24432/C51G69,
    CC BY 4.0.

    Args:
        folder: Holds `Isolet1.mat` to `Isolet4.mat` and `isolet5.mat`, in any letter case.
            Without it the files (18 MB) are downloaded once, checked against their checksums,
            and kept in the user's cache folder or in `$JAXMTFL_CACHE`. A failed download is
            tried twice more.

    Returns:
        Five tasks, each with its own rows.

    Raises:
        OSError: If a file is missing or cannot be downloaded.
        ValueError: If a file is not an Isolet group.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks = mtfl.datasets.load_isolet()  # doctest: +SKIP
    """
    if folder is None:
        paths = download("Isolet", _URL, _SHA256, _how_to_supply())
    else:
        paths = _find(Path(folder).expanduser())
    X, y = zip(*map(_read, paths), strict=True)
    return make_tasks(X, y)


def _how_to_supply() -> str:
    return f"Put {', '.join(_SHA256)} from {_URL} in a folder, and call load_isolet(folder)."


def _find(folder: Path) -> list[Path]:
    present = {path.name.lower(): path for path in folder.glob("*")}
    missing = [name for name in _SHA256 if name.lower() not in present]
    if missing:
        raise FileNotFoundError(f"{folder} lacks {', '.join(missing)}. {_how_to_supply()}")
    return [present[name.lower()] for name in _SHA256]


def _read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    import scipy.io  # slow to import, and seldom needed

    try:
        contents = scipy.io.loadmat(path)
        return contents["fea"].astype(float), contents["gnd"].astype(float).ravel()
    except Exception as error:  # SciPy's errors for a damaged file share no narrower base
        raise ValueError(
            f"{path} is not a MATLAB file with the arrays fea and gnd ({error!r}). "
            + _how_to_supply()
        ) from error
