"""A sparse factorisation on one rank by dense fronts, in real or in complex arithmetic."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from dolfinx_stvem.element.vem.decoupling import Decoupling
from dolfinx_stvem.kernels.add_to_fronts import add_to_fronts
from dolfinx_stvem.linalg.facet_solver import Adder, LinearSolution
from dolfinx_stvem.linalg.fronts import Fronts
from dolfinx_stvem.util.arrays import Array, Floats, Ints
from dolfinx_stvem.util.timing import stage


class FrontalSolver:
    """What a :class:`DecoupledSolver` offers, by a factorisation that needs no PETSc.

    It suits a few hundred cells, where PETSc and MUMPS spend more time on their set-up than on
    arithmetic. A complex shift takes half of the operations and of the memory of its real form.

    Args:
        fronts: The symbolic factorisation, which serves all shifts and all later matrices.
        time: The shifts, and the maps to them from the time modes. None if those are coupled.
        modes: The unknowns of each time mode, shape ``(m, N)``, or all unknowns in one row.
        symmetric: Whether the matrices are symmetric.
    """

    iterates = False

    def __init__(
        self, fronts: Fronts, time: Decoupling | None, modes: Ints, symmetric: bool
    ) -> None:
        self._time = time
        self._ordered = modes[:, fronts.order]
        #: The row of each unknown in the factors, or -1. The last one serves the padding.
        self._rows = np.full(modes.shape[1] + 1, -1)
        self._rows[fronts.order] = np.arange(len(fronts.order))
        shifts = np.zeros(1) if time is None else time.shifts
        self._factors = [_Factors(fronts, bool(shift.imag), symmetric) for shift in shifts]
        self._factorised = self._singular = False
        self.unused_options: list[str] = []

    @contextmanager
    def assembly(self, high_contrast: bool) -> Iterator[Adder]:
        """Assemble the matrices, as :meth:`DecoupledSolver.assembly` does."""

        def add(dofs: Ints, matrices: Array) -> None:
            rows = self._rows[dofs]
            for s, factors in enumerate(self._factors):
                factors.add(rows, matrices[:, s % matrices.shape[1]] if self._time else matrices)

        self._factorised = False
        for factors in self._factors:
            factors.clear()
        yield add

    @np.errstate(all="ignore")  # the result is checked
    def solve(self, b: Floats, transpose: bool = False) -> LinearSolution:
        """Solve with the matrix or its transpose."""
        x = np.zeros(len(b))
        if not self._factorised:
            with stage("solver set-up"):
                self._singular = not all(factors.factorise() for factors in self._factors)
            self._factorised = True
        if self._singular:
            return LinearSolution(x, 0, "a singular matrix")
        time = self._time.transposed() if self._time and transpose else self._time
        with stage("linear solve"):
            z = time.analysis.dot(b[self._ordered]) if time else b[self._ordered]
            for factors, row in zip(self._factors, z, strict=True):
                factors.solve(row, transpose)
            x[self._ordered] = time.synthesis.dot(z).real if time else z
        return LinearSolution(x, 1, "" if np.isfinite(x.sum()) else "NaN")

    def multiply_transpose(self, x: Floats) -> Floats:
        """Refuse a product, which only the correction after an iteration needs."""
        raise NotImplementedError("The factors have overwritten the matrix.")

    def destroy(self) -> None:
        """Release the factors."""
        self._factors = []


class _Front(NamedTuple):
    """The rows ``[P, B]`` of a front, which the factorisation replaces by ``[P⁻¹, -P⁻¹ B]``.

    Attributes:
        pivots: The unknowns that the front eliminates.
        later: The later unknowns that those couple to.
        columns: The two together.
        rows: The rows.
        block: Their part ``P``, in the columns of the pivots.
        coupling: Their part ``B``.
    """

    pivots: slice
    later: Ints
    columns: Ints
    rows: Array
    block: Array
    coupling: Array


def _views(entries: Array, fronts: Fronts) -> list[_Front]:
    """Cut the entries of a triangle into its fronts."""
    layout = fronts.layout
    starts, offsets = fronts.starts.tolist(), layout.column_offsets.tolist()
    views = []
    for (start, end), (first, last) in zip(pairwise(starts), pairwise(offsets), strict=True):
        size, columns = end - start, layout.columns[first:last]
        rows = entries[layout.row_starts[start] : layout.row_starts[end]].reshape(size, -1)
        parts = rows, rows[:, :size], rows[:, size:]
        views.append(_Front(slice(start, end), columns[size:], columns, *parts))
    return views


class _Factors:
    """A sparse matrix, which is overwritten by its block LU factors. Only the blocks pivot.

    The lower triangle is stored as the upper one of the transpose, unless the two are the same.
    """

    def __init__(self, fronts: Fronts, is_complex: bool, symmetric: bool) -> None:
        self._layout = fronts.layout
        self._is_complex = is_complex
        shape = 1 if symmetric else 2, fronts.layout.row_starts[-1]
        self._entries = np.empty(shape, complex if is_complex else float)
        self._upper = _views(self._entries[0], fronts)
        self._lower = self._upper if symmetric else _views(self._entries[1], fronts)

    def clear(self) -> None:
        self._entries.fill(0)

    def add(self, unknowns: Ints, matrices: Array) -> None:
        values = matrices if self._is_complex else matrices.real
        add_to_fronts(self._entries, self._layout, unknowns, values)

    def factorise(self) -> bool:
        """Eliminate front after front, and tell whether all blocks had an inverse."""
        getrf, getri = get_lapack_funcs(("getrf", "getri"), (self._entries,))
        for upper, lower in zip(self._upper, self._lower, strict=True):
            lu, swaps, zero_pivot = getrf(upper.block.T)  # LAPACK stores columns
            if zero_pivot:
                return False
            inverse = getri(lu, swaps, overwrite_lu=True)[0].T
            extension = -inverse @ upper.coupling
            self.add(upper.later[None], (lower.coupling.T @ extension)[None])
            if lower is not upper:
                lower.block[:], lower.coupling[:] = inverse.T, -inverse.T @ lower.coupling
            upper.block[:], upper.coupling[:] = inverse, extension
        return True

    def solve(self, z: Array, transpose: bool) -> None:
        """Overwrite a right-hand side with the solution."""
        x = z if self._is_complex else np.ascontiguousarray(z.real)
        lower, upper = (self._upper, self._lower) if transpose else (self._lower, self._upper)
        for front in lower:
            x[front.later] += x[front.pivots] @ front.coupling
        for front in reversed(upper):
            x[front.pivots] = front.rows.dot(x[front.columns])
        z[:] = x
