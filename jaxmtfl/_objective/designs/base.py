"""What a solver may ask of the designs of t tasks with n rows each."""

from typing import Any, Protocol

from jax import Array


class Design(Protocol):
    """Centred columns, if there is an intercept. `tasks` is an index, as in `_backend.batch`."""

    @property
    def norm(self) -> Array:
        """`(t, d)` each column's root mean square; 0 if it cannot be selected."""

    @property
    def root(self) -> Array:
        """`(t, n)` the roots of the sample weights."""

    @property
    def max_rank(self) -> Array:
        """`(t,)` a bound on the rank."""

    @property
    def gram(self) -> Array | None:
        """`(t, d, d)` the inner products of `columns`, if they are kept."""

    def matvec(self, weights: Array) -> Array:
        """`(t, n)` each task's X times its row of `(t, d)` weights."""

    def rmatvec(self, values: Array, tasks: Any = ...) -> Array:
        """The transpose of `matvec`, for all tasks or, on the host, for an array of them."""

    def columns(self, tasks: Any, chosen: Array | None = None) -> Array:
        """`(..., k, n)` each task's `chosen` columns, or all, times `root` and of length 1."""
