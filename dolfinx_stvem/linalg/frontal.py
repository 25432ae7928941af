"""A sparse factorisation on one rank by dense fronts, in real or in complex arithmetic."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dolfinx_stvem.element.vem.decoupling import Decoupling
from dolfinx_stvem.kernels.fronts import FrontMatrix
from dolfinx_stvem.linalg.facet_solver import Adder, LinearSolution
from dolfinx_stvem.linalg.ordering import Fronts
from dolfinx_stvem.util.arrays import Array, Floats, Ints, absolute_sum
from dolfinx_stvem.util.timing import stage


class FrontalSolver:
    """What a :class:`DecoupledSolver` offers, by a factorisation that needs no PETSc.

    It suits all but the largest systems, since PETSc and MUMPS spend more time on their set-up than
    on arithmetic. A complex shift takes half of the operations and memory of its real form.

    Args:
        fronts: The symbolic factorisation, which serves all shifts and all later matrices.
        time: The shifts, and the maps to them from the time modes. None if those are coupled.
        modes: The unknowns of each time mode, shape ``(m, N)``, or all unknowns in one row.
        symmetric: Whether the matrices are symmetric.
    """

    def __init__(
        self, fronts: Fronts, time: Decoupling | None, modes: Ints, symmetric: bool
    ) -> None:
        self._time = time
        self._ordered = modes[:, fronts.order]
        #: The row of each unknown in the factors, or -1. The last one serves the padding.
        self._rows = np.full(modes.shape[1] + 1, -1)
        self._rows[fronts.order] = np.arange(len(fronts.order))
        shifts = np.zeros(1) if time is None else time.shifts
        self._factors = [
            FrontMatrix(fronts.layout, bool(shift.imag), symmetric) for shift in shifts
        ]
        self._factorised = False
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
                for factors in self._factors:
                    factors.factorise()
            self._factorised = True
        time = self._time.transposed() if self._time and transpose else self._time
        with stage("linear solve"):
            z = b[self._ordered]
            if time:
                pairs = zip(self._factors, time.analysis.dot(z), strict=True)
                z = time.synthesis.dot([f.solve(row, transpose) for f, row in pairs]).real
            else:
                z = self._factors[0].solve(z[0], transpose)
            x[self._ordered] = z
        return LinearSolution(x, 1, "" if math.isfinite(absolute_sum(x)) else "NaN")

    def destroy(self) -> None:
        """Release the factors."""
        self._factors = []
