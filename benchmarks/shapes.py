"""Many shapes in one process, which must not use up its memory maps. Linux only."""

from pathlib import Path

import jax
import numpy as np

import jaxmtfl as mtfl
from benchmarks.calls import draw
from benchmarks.measuring import peak_bytes, resident_bytes, timed

MAX_MAPS = 30_000
_GIVE_UP_MAPS = 50_000  # a process dies at Linux's default of 65,530


def _fit(X, y):
    fit = mtfl.msmtfl_at(mtfl.make_tasks(X, y), 0.04)
    return mtfl.predict(fit, X), fit.converged


def _gradient(X, y):
    def size(lam):
        fit = mtfl.lasso(mtfl.make_tasks(X, y), lam)
        return (fit.weights**2).sum(), fit.converged

    return jax.grad(size, has_aux=True)(0.04)


SHAPES = {"shapes": _fit, "gradient-shapes": _gradient}


def many_shapes(name, n_shapes, patience):
    """Calls with m 5, n from 50 to 150 and d from 100 to 2,000, all different."""
    rng, seconds, n_maps = np.random.default_rng(0), [], []
    for d in rng.choice(np.arange(100, 2001), n_shapes, replace=False):
        X, y = draw([rng.integers(50, 151)] * 5, d, 0.1, seed=d)
        (_, converged), took = timed(lambda X=X, y=y: SHAPES[name](X, y))
        assert converged
        seconds.append(took)
        n_maps.append(len(Path("/proc/self/maps").read_text().splitlines()))
        if n_maps[-1] > _GIVE_UP_MAPS or sum(seconds) > patience:
            break
    stopped = "" if len(seconds) == n_shapes else "STOPPED EARLY after "
    return (
        f"{name}: {stopped}{len(seconds)} shapes in {sum(seconds):.1f} s, the first in "
        f"{seconds[0]:.2f} s; {n_maps[-1]:,} memory maps (at most {max(n_maps):,}; aim below "
        f"{MAX_MAPS:,}); {resident_bytes() / 1e9:.2f} GB (at most {peak_bytes() / 1e9:.2f})"
    )
