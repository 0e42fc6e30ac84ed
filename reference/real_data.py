"""The real data sets, read from a folder with one subfolder each. See docs/data.md."""

import os
from pathlib import Path

import pandas as pd
import scipy.io

import jaxmtfl as mtfl

FOLDER = Path(os.environ.get("JAXMTFL_DATA", Path(__file__).parents[2] / "shared" / "data"))


def isolet(folder=FOLDER):
    return mtfl.datasets.load_isolet(folder / "isolet")


def school(folder=FOLDER):
    contents = scipy.io.loadmat(folder / "school" / "school.mat")
    return mtfl.make_tasks(contents["X"][0], contents["Y"][0])


def parkinsons(folder=FOLDER):
    """The 16 voice measures as features, total_UPDRS as the target, a subject as a task."""
    frame = pd.read_csv(folder / "parkinsons" / "parkinsons_updrs.data")
    subjects = [rows for _, rows in frame.groupby("subject#")]
    return mtfl.make_tasks(
        [rows.iloc[:, -16:] for rows in subjects], [rows["total_UPDRS"] for rows in subjects]
    )


def corn(folder=FOLDER):
    contents = scipy.io.loadmat(folder / "corn" / "corn.mat")
    return mtfl.make_tasks(contents["X"], contents["Y"])
