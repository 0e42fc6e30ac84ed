"""The real data sets, read from a folder with one subfolder each. See docs/data.md."""

import os
from pathlib import Path

import numpy as np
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


def yeast(folder=FOLDER):
    return _shared(folder, "yeast")


def gdsc(folder=FOLDER):
    return _shared(folder, "gdsc")


def wheat(folder=FOLDER):
    return _shared(folder, "wheat")


def hiv(folder=FOLDER):
    return _shared(folder, "hiv")


def hiv_patients(folder=FOLDER):
    return _arrays(folder, "hiv", "groups")[0].astype(int)


def crc(folder=FOLDER):
    """Cancer or control in five cohorts, from the logarithms of the species' abundances."""
    X, y, cohort = _arrays(folder, "crc", "X", "y", "task")
    return _separate(np.log10(X + 1e-5), y, [cohort == number for number in np.unique(cohort)])


def mhc(folder=FOLDER):
    """Whether a peptide binds under 500 nM, for the alleles with 20 peptides of each class."""
    X, log_ic50, allele = _arrays(folder, "mhc", "X", "y", "task")
    binds = 1.0 * (log_ic50 < np.log10(500))
    masks = [allele == number for number in np.unique(allele)]
    masks = [rows for rows in masks if min(binds[rows].sum(), (1 - binds[rows]).sum()) >= 20]
    return _separate(X, binds, masks)


def ovarian(folder=FOLDER):
    """Survival in four studies, from `debulk` and the genes."""
    X, time, event, study = _arrays(folder, "ovarian", "X", "y", "event", "task")
    masks = [study == number for number in np.unique(study)]
    X, time, event = ([values[rows] for rows in masks] for values in (X, time, event))
    return mtfl.make_tasks(X, time, event=event)


def crime(folder=FOLDER):
    """Violent crimes per head in communities, with a state as a task."""
    X, y, state = _arrays(folder, "crime", "X", "y", "task")
    return _separate(X, y, [state == number for number in np.unique(state)])


def beetle(folder=FOLDER):
    return _shared(folder, "beetle")


def pbc(folder=FOLDER):
    return _shared(folder, "pbc")


def grav(folder=FOLDER):
    return _shared(folder, "grav")


def _arrays(folder, name, *keys):
    with np.load(folder / "npz" / f"{name}.npz") as contents:
        return [contents[key].astype(float) for key in keys]


def _shared(folder, name):
    return mtfl.make_tasks(*_arrays(folder, name, "X", "Y"))


def _separate(X, y, masks):
    return mtfl.make_tasks([X[rows] for rows in masks], [y[rows] for rows in masks])
