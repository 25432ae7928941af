"""The checks of the values that a user gives for a datum, or that a callable returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfinx_stvem.physics.data.kinds import Kind, admissible
from dolfinx_stvem.util.arrays import Floats


class ValueFormat(NamedTuple):
    """The shapes and the values that one input allows.

    Attributes:
        name: The name of the input, for messages.
        kind: The values that are allowed.
        hint: What to append to the message if a value has the wrong form.
    """

    name: str
    kind: Kind
    hint: str

    def components(self, dim: int) -> int:
        """Count the numbers at each point."""
        return dim * dim if self.kind is Kind.DEFINITE else dim if self.kind is Kind.VECTOR else 1

    def real(self, answer: Any) -> Floats:
        """Convert what the user gave or returned to an array of real numbers."""
        try:
            if isinstance(answer, list | tuple) and self.kind is Kind.VECTOR:
                answer = np.broadcast_arrays(*answer)  # as in (2 * x[0], 0)
            return np.asarray(answer).astype(float, casting="same_kind", copy=False)
        except (TypeError, ValueError):
            raise TypeError(
                f"{self.name} must be or return real numbers in one array, not {answer!r:.80}."
                + self.hint
            ) from None

    def shaped(self, answer: Any, dim: int, count: int) -> Floats:
        """Bring an answer for ``count`` points into the shape ``(components, count)``."""
        values = self.real(answer)
        size = self.components(dim)
        if size == 1 and values.shape == (count,):
            return values[None]
        scalar = values.shape in ((), (count,), (1, count))
        if self.kind is Kind.VECTOR:
            expected = f"({dim}, n) or (3, n)"
            vector = values.shape in ((dim,), (3,), (dim, count), (3, count))
            if vector and not (scalar and dim == 1):
                return np.broadcast_to(values[:dim].reshape(dim, -1), (dim, count))
            scalar &= dim == 1 or values.ndim == 0
        elif self.kind is Kind.DEFINITE:
            expected = f"(), (n,), ({dim}, {dim}) or ({dim}, {dim}, n)"
            if values.shape in ((dim, dim), (dim, dim, count), (size, count)):
                return np.broadcast_to(values.reshape(size, values.size // size), (size, count))
            if scalar:
                return np.eye(dim).reshape(size, 1) * np.broadcast_to(values, (1, count))
        else:
            expected = "() or (n,)"
        if not scalar:
            raise ValueError(
                f"{self.name} has values of shape {values.shape} at n = {count} points in {dim}D. "
                f"The shape must be {expected}; x has shape (3, n).{self.hint}"
            )
        return np.broadcast_to(values, (size, count))

    def shaped_transpose(self, weights: Floats, size: int) -> Floats:
        """Turn weights ``(m, k, N)`` of :meth:`shaped` into those of ``size`` given components.

        A problem has only scalars and conductivities. A matrix must stay symmetric, so the weights
        of its entries are made so.
        """
        if self.kind is not Kind.DEFINITE:
            return weights
        count, components, points = weights.shape
        dim = round(components**0.5)
        matrices = weights.reshape(count, dim, dim, points)
        if size == 1:
            return np.einsum("miin->mn", matrices)[:, None]
        return (matrices + matrices.swapaxes(1, 2)).reshape(weights.shape) / 2

    def checked(self, values: Floats, x: Floats | None, times: Sequence[float] | None) -> Floats:
        """Return the values, or raise an error that gives the first wrong one and its place."""
        valid = np.isfinite(values)
        requirement = "finite"
        if valid.all():
            if self.kind in (Kind.SCALAR, Kind.VECTOR):
                return values
            valid = np.array([admissible(row, self.kind)[None] for row in values])
            requirement = self.kind.value
            if valid.all():
                return values
        time, point = np.argwhere(~valid.all(axis=1))[0]
        place = "" if x is None else f" at x = {x[:, point].tolist()}"
        place += "" if times is None else f", t = {times[time]:g}"
        value = values[time, :, point].squeeze().tolist()
        raise ValueError(f"{self.name} must be {requirement}, but is {value}{place}.")
