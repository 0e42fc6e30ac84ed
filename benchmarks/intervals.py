"""How many new rows the prediction intervals cover on the real data sets.

python -m benchmarks.intervals [--sets school hiv] [--seeds 0 1 2]
"""

import argparse
from functools import partial

import numpy as np

import jaxmtfl as mtfl
from benchmarks.splits import RECOMMENDED, REGRESSION, SMALL_TASKS, split, tuned

COVERAGE = 0.9
LEAST_TEST_ROWS = 50  # of a task whose own coverage is looked at
CALLS = {"autofit": mtfl.autofit, "cross_validate": partial(tuned, RECOMMENDED)}


def coverage(call, rows):
    """The share of all test rows, and the mean distance of a task's own share from the target."""
    tasks, tested = rows.tasks(), [len(y) > 0 for y in rows.y_test]
    X = [test if len(test) else train for test, train in zip(rows.X_test, rows.X, strict=True)]
    ends = mtfl.predict_interval(call(tasks, groups=rows.groups), tasks, X, COVERAGE)
    inside = [
        ((np.asarray(lower) <= y) & (y <= np.asarray(upper)))[~np.isnan(y)]
        for lower, upper, y, is_tested in zip(*ends, rows.y_test, tested, strict=True)
        if is_tested
    ]
    misses = [abs(own.mean() - COVERAGE) for own in inside if len(own) >= LEAST_TEST_ROWS]
    return np.concatenate(inside).mean(), np.mean(misses or np.nan)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=[*REGRESSION, *SMALL_TASKS])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    arguments = parser.parse_args()
    print(f"{'':12}" + "".join(f"{name:>16}{'by task':>9}" for name in CALLS))
    for name in arguments.sets:
        splits = [split(name, seed) for seed in arguments.seeds]
        means = [np.mean([coverage(call, rows) for rows in splits], 0) for call in CALLS.values()]
        print(f"{name:12}" + "".join(f"{a:16.3f}{b:9.3f}" for a, b in means), flush=True)


if __name__ == "__main__":
    main()
