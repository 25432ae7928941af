"""A slab whose time modes decouple, as one real or complex system in space for each shift."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from dolfinx_stvem.element.vem.decoupling import Decoupling
from dolfinx_stvem.linalg.facet_solver import Adder, FacetSolver, LinearSolution
from dolfinx_stvem.util.arrays import Array, Complexes, Floats, Ints


class DecoupledSolver:
    """What a :class:`FacetSolver` offers, for the matrix ``Re Σ_s synthesis_s S_s analysis_s``.

    Args:
        time: The shifts, and the maps to them from the time modes.
        modes: The unknowns of each time mode, shape ``(m, N)``.
        create: It makes the solver for a shift. That of a complex one has a real and an imaginary
            part for each of the ``N`` unknowns in space.
    """

    def __init__(
        self, time: Decoupling, modes: Ints, create: Callable[[complex], FacetSolver]
    ) -> None:
        self._time = time
        self._modes = modes
        self._systems: Sequence[_RealSystem | _ComplexSystem] = [
            _ComplexSystem(create(shift), modes.shape[1])
            if shift.imag
            else _RealSystem(create(shift))
            for shift in time.shifts
        ]

    @property
    def iterates(self) -> bool:
        """After the first solve, whether a solve ends at a tolerance and leaves a residual."""
        return self._systems[0].solver.iterates

    @property
    def unused_options(self) -> list[str]:
        """After the first solve, the user's options that it has not read."""
        return self._systems[0].solver.unused_options

    @contextmanager
    def assembly(self, high_contrast: bool) -> Iterator[Adder]:
        """Assemble the matrices, as :meth:`FacetSolver.assembly` does.

        The function takes unknowns in space, and matrices ``(n, s, r, r)`` or ``(n, 1, r, r)``.
        """
        with ExitStack() as stack:
            adders = [stack.enter_context(s.solver.assembly(high_contrast)) for s in self._systems]

            def add(dofs: Ints, matrices: Array) -> None:
                for s, (system, adder) in enumerate(zip(self._systems, adders, strict=True)):
                    adder(*system.contribution(dofs, matrices[:, s % matrices.shape[1]]))

            yield add

    def multiply_transpose(self, x: Floats) -> Floats:
        """Return the transpose times a vector, in the owned entries."""
        parts = zip(self._systems, self._time.synthesis.T @ x[self._modes], strict=True)
        return self._combine(
            self._time.analysis.T, np.array([system.multiply_transpose(z) for system, z in parts])
        )

    def solve(self, b: Floats, transpose: bool = False) -> LinearSolution:
        """Solve as :meth:`FacetSolver.solve` does. The figures are those of the worst shift."""
        time = self._time.transposed() if transpose else self._time
        outcomes = []
        for system, z in zip(self._systems, time.analysis.dot(b[self._modes]), strict=True):
            outcome = system.solve(z, transpose)
            if outcome.failure:
                return outcome._replace(x=np.zeros_like(b))
            outcomes.append(outcome)
        return LinearSolution(
            x=self._combine(time.synthesis, np.array([outcome.x for outcome in outcomes])),
            iterations=max(outcome.iterations for outcome in outcomes),
            failure="",
            residual=max((outcome.residual for outcome in outcomes), key=lambda r: r.relative),
        )

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for system in self._systems:
            system.solver.destroy()

    def _combine(self, weights: Complexes, vectors: Array) -> Floats:
        """Turn one vector in space for each shift into the time modes."""
        x = np.empty(self._modes.size)
        x[self._modes] = weights.dot(vectors).real
        return x


class _RealSystem:
    """The system of a real shift. The imaginary parts that it is given are round-off."""

    def __init__(self, solver: FacetSolver) -> None:
        self.solver = solver

    def contribution(self, dofs: Ints, matrices: Array) -> tuple[Ints, Array]:
        return dofs, matrices.real

    def multiply_transpose(self, z: Complexes) -> Array:
        return self.solver.multiply_transpose(z.real)

    def solve(self, z: Complexes, transpose: bool) -> LinearSolution:
        return self.solver.solve(z.real, transpose)


class _ComplexSystem:
    """A complex system ``R + i J`` in a real PETSc, where each entry is a 2 × 2 block.

    The block ``[[R, -J], [J, R]]`` is positive, which suits an iteration. A solver that reads one
    triangle of a symmetric system gets the conjugate equations, ``[[R, -J], [-J, -R]]``.

    Args:
        solver: The solver for the real form.
        size: The number of complex unknowns. As an index, it stands for padding.
    """

    def __init__(self, solver: FacetSolver, size: int) -> None:
        self.solver = solver
        self._size = size

    def contribution(self, dofs: Ints, matrices: Array) -> tuple[Ints, Array]:
        """Put some matrices into the real form, unless the solver takes them as they are."""
        if self.solver.takes_complex:
            return dofs, matrices
        k, r, _ = matrices.shape
        # In memory, a complex number is its real part and then its imaginary part.
        rows = np.empty((k, r, 2, r), dtype=complex)
        np.conjugate(matrices, out=rows[:, :, 0])
        np.multiply(rows[:, :, 0], -1j if self.solver.symmetric else 1j, out=rows[:, :, 1])
        pairs = np.minimum(2 * dofs[:, :, None] + [0, 1], 2 * self._size)
        return pairs.reshape(len(dofs), 2 * r), rows.view(float).reshape(k, 2 * r, 2 * r)

    def multiply_transpose(self, z: Complexes) -> Array:
        # The transpose of the positive form multiplies by R - i J.
        return self.solver.multiply_transpose(self._rows(z.conj())).view(complex).conj()

    def solve(self, z: Complexes, transpose: bool) -> LinearSolution:
        conjugate = transpose and not self.solver.symmetric
        outcome = self.solver.solve(z.conj().view(float) if conjugate else self._rows(z), transpose)
        x = outcome.x.view(complex)
        return outcome._replace(x=x.conj() if conjugate else x)

    def _rows(self, z: Complexes) -> Floats:
        """Return one number for each row of the real form."""
        return (z.conj() if self.solver.symmetric else z).view(float)
