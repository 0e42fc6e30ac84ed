"""Survival curves and the concordance of one task: by plain loops, and by R's survival package."""

import functools
import io
import shutil
import subprocess

import numpy as np

_CURVES = """
rows <- data.frame(time, event, weight, known, x = X)
fit <- coxph(reformulate(c(names(rows)[-(1:4)], "offset(known)"), "Surv(time, event)"), rows,
             weight, ties = "breslow", init = beta, iter.max = 0, timefix = FALSE)
curves <- survfit(fit, data.frame(known = new_known, x = new_X), se.fit = FALSE)
found <- t(summary(curves, times = times, extend = TRUE)$surv)
"""
_CONCORDANCE = """
found <- concordance(Surv(time, event) ~ risk + strata(fold), weights = weight, reverse = TRUE,
                     timefix = FALSE)$concordance
"""


def curves(time, event, weight, X, known, beta, new_X, new_known, times):
    """`(rows, times)` by Breslow's estimate. `known` is the offset."""
    centre = X.mean(axis=0)
    risk = weight * np.exp((X - centre) @ beta + known)
    jumps = np.array(
        [
            w * died and w / risk[time >= t].sum()
            for t, died, w in zip(time, event, weight, strict=True)
        ]
    )
    hazard = [jumps[time <= t].sum() for t in times]
    return np.exp(-np.outer(np.exp((new_X - centre) @ beta + new_known), hazard))


def concordance(time, event, weight, risk, fold):
    """Over the pairs within each fold."""
    right = total = 0
    for i in np.flatnonzero(event):
        later = (fold == fold[i]) & ((time > time[i]) | (time == time[i]) & (event == 0))
        right += (
            weight[i] * weight[later] @ ((risk[i] > risk[later]) + (risk[i] == risk[later]) / 2)
        )
        total += weight[i] * weight[later].sum()
    return right / total


def r_curves(**arguments):
    return _run(_CURVES, arguments)


def r_concordance(**arguments):
    return _run(_CONCORDANCE, arguments).item()


@functools.cache
def has_r():
    command = [shutil.which("Rscript"), "-e", "library(survival)"]
    return bool(command[0]) and subprocess.run(command, capture_output=True).returncode == 0


def _run(code, arguments):
    lines = ["library(survival)"]
    for name, values in arguments.items():
        text = "c(" + ",\n".join(map(repr, np.ravel(values).astype(float).tolist())) + ")"
        is_matrix = np.ndim(values) == 2
        lines.append(
            f"{name} <- " + (f"matrix({text}, {len(values)}, byrow = TRUE)" if is_matrix else text)
        )
    lines += [code, "write.table(found, row.names = FALSE, col.names = FALSE)"]
    done = subprocess.run(
        ["Rscript", "-"], input="\n".join(lines), text=True, stdout=subprocess.PIPE, check=True
    )
    return np.loadtxt(io.StringIO(done.stdout))
