"""Finding a structure's parameters by a compass search on its validation error."""

from jaxmtfl._autofit.validation import Setting, Trial, Validator

# A structure is walked in coarse and in fine strides only if its error is within these factors of
# the best structure's.
_COARSE_WITHIN, _FINE_WITHIN = 30, 1.04
_LEAST_GAIN = 1e-3  # relative; below it a plateau is not worth walking


def tune(validator: Validator, start: Setting, near: Trial | None, best_error: float) -> Trial:
    """Walk each axis while the error falls. The first fits start from those of `near`."""
    best = validator.trial(start, near)
    seen = {tuple(start.position.values())}

    def sweep(best: Trial, is_fine: bool) -> Trial:
        for name, axis in start.structure.axes.items():
            for sign in (-1, 1):
                best = _walk(validator, best, name, sign * axis.strides[is_fine], seen)
        return best

    before = None
    # This ends, as no point of the bounded lattice is visited twice.
    while best is not before and best.error <= _COARSE_WITHIN * best_error:
        before, best = best, sweep(best, is_fine=False)
    return sweep(best, is_fine=True) if best.error <= _FINE_WITHIN * best_error else best


def _walk(
    validator: Validator, best: Trial, name: str, step: float, seen: set[tuple[float, ...]]
) -> Trial:
    axis = best.setting.structure.axes[name]
    while axis.low <= (place := best.setting.position[name] + step) <= axis.high:
        position = {**best.setting.position, name: place}
        if tuple(position.values()) in seen:
            break
        seen.add(tuple(position.values()))
        trial = validator.trial(best.setting._replace(position=position), best, rival=best)
        gains = trial.rank < (best.n_failed > 0, best.error * (1 - _LEAST_GAIN))
        if len(trial.fits) < len(best.fits) or not gains:
            break
        best = trial
    return best
