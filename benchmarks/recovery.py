"""The error of the weights on the paper's problems: of `autofit`, and by `released_factor`.

python -m benchmarks.recovery [autofit factors] [--first-seed 1000] [--draws 10]
"""

import argparse
import itertools
from functools import partial

import jax
import numpy as np

import jaxmtfl as mtfl
from benchmarks.splits import RECOMMENDED
from reference.oracle import oracle
from reference.random_problems import PAPER_SETTINGS

VARIANTS = {"paper": (0.0, 1), "noisy": (0.0, 10), "correlated": (0.9, 1)}  # ρ, and σ's multiple
ALPHAS = np.geomspace(6.4e-3, 1e-4, 7)


def autofit_beside_the_oracle(seeds):
    for variant, (m, n, d, noise) in itertools.product(VARIANTS, PAPER_SETTINGS):
        (correlation, louder), errors = VARIANTS[variant], []
        for seed in seeds:
            tasks, truth = mtfl.datasets.synthetic(
                seed, m, n, d, noise * louder, correlation=correlation
            )
            found = mtfl.autofit(tasks, progress=False).weights, oracle(tasks, truth)
            errors.append([mtfl.metrics.l21_error(truth, weights) for weights in found])
        ours, best = np.mean(errors, axis=0)
        print(f"{m}, {n}, {d}, {noise}, {variant}: {ours:.3g}, {ours / best:.2f} of the oracle's")


def least_error(model, setting, seeds):
    """The mean ‖Ŵ − W‖₂,₁ at the best λ."""
    (m, n, d, _), errors = setting, []
    for seed in seeds:
        tasks, truth = mtfl.datasets.synthetic(seed, *setting)
        weights = mtfl.path(model, tasks, ALPHAS * np.sqrt(np.log(d * m) / n)).weights
        errors.append(np.linalg.norm(np.asarray(weights) - np.asarray(truth), axis=2).sum(axis=1))
    return np.mean(errors, axis=0).min()


def by_released_factor(seeds):
    models = {
        f"released_factor {factor}": partial(mtfl.msmtfl_at, released_factor=factor)
        for factor in (0, 0.1, 0.25, 0.65, 1)
    }
    for label, model in (models | {"recommended": RECOMMENDED}).items():
        errors = (least_error(model, setting, seeds) for setting in PAPER_SETTINGS)
        print(label, *(f"{error:.3g}" for error in errors), flush=True)


PARTS = {"autofit": autofit_beside_the_oracle, "factors": by_released_factor}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=10)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for part in options.parts:
        PARTS[part](range(options.first_seed, options.first_seed + options.draws))


if __name__ == "__main__":
    main()
