"""The system of a complex shift as two real matrices, with a preconditioner from a real one.

The matrix ``R + i J`` has positive parts, and ``J`` is at most ``tan θ`` times ``R``, where ``θ``
is the angle of the shift. Let ``α = tan(θ / 2)`` and ``H = R + α J``. In the unknowns
``w = u + α v`` and ``v``, the equations ``(R + i J)(u + i v) = f + i g`` are

    H w - (1 + α²) J v = f + α g,        J w + (H - 2 α J) v = g.

The preconditioner drops the two products with ``J v``, which leaves two solves with ``H``. If those
are exact, the eigenvalues lie between ``cos²(θ / 2)`` and 1, for any mesh and step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.linalg.matrix import FacetMatrix
from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.util.arrays import Array, Bools, Floats, Ints
from dolfinx_stvem.util.parallel import Comm

_Map = Callable[[PETSc.Vec, PETSc.Vec], None]


class ComplexShift(NamedTuple):
    """What a solver must know of a complex system.

    Attributes:
        angle: The angle ``θ`` of the shift.
        pairs: The unknowns, with a real and an imaginary part for each.
    """

    angle: float
    pairs: DofMap

    @property
    def weight(self) -> complex:
        """The factor ``1 - i α``, after which the real part of the matrix is ``H``."""
        return complex(1, -math.tan(self.angle / 2))


class ComplexMatrix:
    """What a :class:`FacetMatrix` offers, for complex contributions.

    Args:
        comm: The ranks.
        dofmap: The complex unknowns.
        fixed: Whether each of them is fixed.
        kind: The format of ``H``.
        shift: The shift.
        symmetric: Whether the contributions are symmetric, so that a triangle of ``J`` is enough.

    Attributes:
        mat: The real form, whose vectors hold the real and the imaginary part of each unknown.
        stored: The matrix ``H``.
    """

    def __init__(
        self,
        comm: Comm,
        dofmap: DofMap,
        fixed: Bools,
        kind: str,
        shift: ComplexShift,
        symmetric: bool,
    ) -> None:
        self._parts = (
            FacetMatrix(comm, dofmap, fixed, kind, weight=shift.weight),
            FacetMatrix(comm, dofmap, fixed, "sbaij" if symmetric else kind, weight=-1j),
        )
        self._symmetric = symmetric
        self.stored = self._parts[0].mat
        self._form = _RealForm(self.stored, self._parts[1].mat, alpha=-shift.weight.imag)
        size = 2 * dofmap.num_owned, None
        self.mat = PETSc.Mat().createPython((size, size), self._form, comm=comm)
        self.mat.setUp()

    def clear(self) -> None:
        """Start an assembly."""
        for part in self._parts:
            part.clear()
        self._form.sign = 1

    def add(self, dofs: Ints, matrices: Array) -> None:
        """Add ``matrices`` ``(n, r, r)``, or the only one, at the complex unknowns ``dofs``."""
        for part in self._parts:
            part.add(dofs, matrices)

    def assemble(self) -> None:
        """End an assembly."""
        for part in self._parts:
            part.assemble()
        self.mat.assemble()  # so PETSc knows that the matrix has changed

    def transpose(self) -> None:
        """Transpose the real form in place."""
        if not self._symmetric:
            for part in self._parts:
                part.transpose()
        self._form.sign *= -1
        self.mat.assemble()

    def precondition(self, ksp: PETSc.KSP, real: PETSc.PC) -> None:
        """Give a KSP the preconditioner of the real form, which applies one for ``H`` twice."""
        real.setOperators(self.stored)
        pc = PETSc.PC().createPython(_Triangular(self._form, real), ksp.comm)
        pc.setOperators(self.mat)
        ksp.setPC(pc)
        pc.destroy()

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for part in (self.mat, *self._form.work, *self._parts):
            part.destroy()


class _RealForm:
    """The context of the Python ``Mat`` of ``H - α J ± i J``.

    Attributes:
        sign: The sign. It is -1 in a transposed real form, which belongs to the conjugate matrix.
    """

    def __init__(self, positive: PETSc.Mat, imaginary: PETSc.Mat, alpha: float) -> None:
        self.positive = positive
        self.imaginary = imaginary
        self.alpha = alpha
        self.sign = 1
        self.work = positive.createVecs()

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._multiply(self.positive.mult, self.imaginary.mult, self.sign, x, y)

    def multTranspose(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._multiply(self.positive.multTranspose, self.imaginary.multTranspose, -self.sign, x, y)

    def getDiagonal(self, _: Any, diagonal: PETSc.Vec) -> None:
        """Give the diagonal of ``H``, which has about the size of the complex one."""
        self.positive.getDiagonal(self.work[0])
        diagonal.array[:] = self.work[0].array_r.repeat(2)

    def applied(self, function: _Map, values: Floats) -> Floats:
        """Apply a function of PETSc's real vectors to an array."""
        argument, result = self.work
        argument.array[:] = values
        function(argument, result)
        return np.array(result.array_r)

    def _multiply(self, by_h: _Map, by_j: _Map, sign: int, x: PETSc.Vec, y: PETSc.Vec) -> None:
        u, v = x.array_r.reshape(-1, 2).T
        ju, jv = self.applied(by_j, u), self.applied(by_j, v)
        real, imaginary = y.array.reshape(-1, 2).T
        real[:] = self.applied(by_h, u) - self.alpha * ju - sign * jv
        imaginary[:] = self.applied(by_h, v) - self.alpha * jv + sign * ju


class _Triangular(NamedTuple):
    """The context of the Python ``PC`` for a real form, given a ``PC`` for its ``H``."""

    form: _RealForm
    real: PETSc.PC

    def apply(self, _: Any, b: PETSc.Vec, x: PETSc.Vec) -> None:
        form, solve = self.form, self.real.apply
        f, g = b.array_r[::2], form.sign * b.array_r[1::2]
        w = form.applied(solve, f + form.alpha * g)
        v = form.applied(solve, g - form.applied(form.imaginary.mult, w))
        x.array[::2] = w - form.alpha * v
        x.array[1::2] = form.sign * v

    def view(self, _: Any, viewer: PETSc.Viewer) -> None:
        self.real.view(viewer)
