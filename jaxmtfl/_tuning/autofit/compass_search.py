"""Finding a structure's parameters by a compass search on its validation error."""

from jaxmtfl._tuning.autofit.trials import Setting, Trial, Validator

_FINE_WITHIN = 1.04  # only a structure within this factor of the best error takes fine strides
_ANOTHER_SWEEP = 0.01  # the relative gain after which the axes are walked again
_LEAST_GAIN = 1.5e-3  # relative; below it a plateau is not worth walking


def tune(
    validator: Validator, start: Setting, near: Trial | None, best_error: float, reach: float
) -> Trial:
    """Walk each axis while the error falls, unless it is above `reach` at the start.

    The first fits start from those of `near`.
    """
    best = validator.trial(start, near)
    seen = {tuple(start.position.values())}

    def sweep(best: Trial, is_fine: bool) -> Trial:
        for name, axis in start.structure.axes.items():
            for sign in (-1, 1):
                best = _walk(validator, best, name, sign * axis.strides[is_fine], seen)
        return best

    while best.error <= reach:  # ends, as no point of the bounded lattice is visited twice
        before, best = best, sweep(best, is_fine=False)
        if not best.rank < (before.n_failed > 0, before.error * (1 - _ANOTHER_SWEEP)):
            break
    if best.error > reach:
        return best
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
