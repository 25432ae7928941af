"""The smoother of multigrid on the fine level."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.util.arrays import Bools, Ints
from dolfinx_stvem.util.parallel import Halo, on_any_rank


class Smoother:
    """A pass over the unknowns of each rank, and then corrections on two subsets of them.

    The passes of two ranks both correct the error at their border. So the cells there get a second
    pass, in which the ranks overlap.

    Across a layer of thin cells, polynomials of any degree along it are smooth. The coarse space
    lacks them, and a pass moves them by one cell. Incomplete factorisations with more fill break
    down there, and exact solves on subdomains leave such errors at their borders. So the unknowns
    of thin cells are factorised on all ranks together.

    Args:
        dofmap: The unknowns.
        sweeps: The number of symmetric Gauss-Seidel sweeps in a pass, or 0 for ILU(0). A strong
            stabilisation can make ILU break down.
        thin: Whether each facet of the rank belongs to a thin cell, or None if no rank has one.
        dim: The space dimension.
        symmetric: Whether the matrix is symmetric.

    Attributes:
        sweeps: The number of sweeps.
        factorises: Whether the unknowns of some thin cells are factorised.
    """

    def __init__(
        self, dofmap: DofMap, sweeps: int, thin: Bools | None, dim: int, symmetric: bool
    ) -> None:
        self.sweeps = sweeps
        self.factorises = thin is not None
        serial = dofmap.comm.size == 1
        one_pass = {"pc_type": "sor", "pc_sor_lits": sweeps} if sweeps else {"pc_type": "ilu"}
        self._options: dict[str, Any] = (
            dict(one_pass) if sweeps else _on_each_rank("bjacobi", one_pass)
        )
        #: The rows of each correction that this rank owns, by the prefix of its options.
        self._subsets: dict[str, Ints] = {}
        if on_any_rank(dofmap.comm, border := _at_the_border(dofmap)):
            self._subsets["border_"] = _rows(dofmap, border)
            self._options |= _prefixed("border_", _on_each_rank("asm", one_pass))
        if thin is not None:
            self._subsets["thin_"] = _rows(dofmap, thin)
            self._options |= _prefixed("thin_", _factorisation(serial, dim, symmetric))

    def defaults(self) -> dict[str, Any]:
        """Return the options for PETSc."""
        return _prefixed("mg_levels_", self._options)

    def configure(self, pc: PETSc.PC) -> None:
        """Set up what options cannot say, in the preconditioner of the fine level."""
        if self._subsets:
            prefix = pc.getOptionsPrefix()
            pc.setOptionsPrefix(prefix + "corrected_")  # the options of the level go to the pass
            pc.setType("python")
            pc.setPythonContext(_Corrected(self._subsets, prefix))


def _factorisation(serial: bool, dim: int, symmetric: bool) -> dict[str, Any]:
    """Return the options of an exact solve, or of one on each rank if PETSc has no MUMPS.

    PETSc's own triangular solves are faster than those of MUMPS, but in 3D its factorisation is
    much slower.
    """
    if PETSc.Sys.hasExternalPackage("mumps") and not (serial and dim == 2):
        return {"pc_type": "cholesky" if symmetric else "lu", "pc_factor_mat_solver_type": "mumps"}
    ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") and serial else "qmd"
    own = {"pc_type": "lu", "pc_factor_mat_ordering_type": ordering, "pc_factor_zeropivot": 0.0}
    return own if serial else _on_each_rank("asm", own)


def _on_each_rank(method: str, options: dict[str, Any]) -> dict[str, Any]:
    return {"pc_type": method} | _prefixed("sub_", options)


def _prefixed(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in options.items()}


def _at_the_border(dofmap: DofMap) -> Bools:
    """Tell for each facet whether it belongs to a cell that touches another rank."""
    sides, halo = dofmap.cell_facets, Halo(dofmap.facet_map)
    shared = halo.share(halo.add(np.ones(len(dofmap.blocks)))) > 1
    touching = np.bincount(sides.rows, shared[sides.values])
    return np.bincount(sides.values, touching[sides.rows], len(shared)) > 0


def _rows(dofmap: DofMap, facets: Bools) -> Ints:
    """List the owned unknowns on the facets that any rank has marked."""
    marks = facets.repeat(dofmap.blocks * dofmap.block_size) * 1.0
    return np.flatnonzero(dofmap.halo.add(marks)[: dofmap.num_owned])


class _Corrected:
    """The context of a Python ``PC``: a pass, and then one :class:`_Correction` after the other."""

    def __init__(self, subsets: dict[str, Ints], prefix: str) -> None:
        self._subsets = subsets
        self._prefix = prefix
        self._pass = PETSc.PC()
        self._corrections: list[_Correction] = []

    def setUp(self, pc: PETSc.PC) -> None:
        self.destroy(pc)
        matrix = pc.getOperators()[1]
        self._pass = _preconditioner(matrix, self._prefix)
        for name, rows in self._subsets.items():
            self._corrections.append(_Correction(matrix, rows, self._prefix + name))

    def apply(self, _: Any, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._pass.apply(b, x)
        for correction in self._corrections:
            correction.apply(b, x)

    def destroy(self, _: Any) -> None:
        self._pass.destroy()
        while self._corrections:
            self._corrections.pop().destroy()


class _Correction:
    """A preconditioner for the residual in some rows, which changes only their unknowns.

    Args:
        matrix: The whole matrix.
        rows: The local indices of the rows that this rank owns.
        prefix: The prefix of the preconditioner's options.
    """

    def __init__(self, matrix: PETSc.Mat, rows: Ints, prefix: str) -> None:
        self._rows = rows
        first, end = matrix.getOwnershipRange()
        size = matrix.getBlockSize()
        blocks = ((first + rows[::size]) // size).astype(PETSc.IntType)
        chosen = PETSc.IS().createBlock(size, blocks, comm=matrix.comm)
        everything = PETSc.IS().createStride(end - first, first, 1, comm=matrix.comm)
        everything.setBlockSize(size)
        self._band = matrix.createSubMatrix(chosen, everything)
        block = matrix.createSubMatrix(chosen, chosen)
        self._change, self._residual = block.createVecs()
        self._pc = _preconditioner(block, prefix)
        for petsc_object in (block, chosen, everything):
            petsc_object.destroy()

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._band.mult(x, self._residual)
        self._residual.array[:] = b.array_r[self._rows] - self._residual.array_r
        self._pc.apply(self._residual, self._change)
        x.array[self._rows] += self._change.array_r

    def destroy(self) -> None:
        for petsc_object in (self._pc, self._change, self._residual, self._band):
            petsc_object.destroy()


def _preconditioner(matrix: PETSc.Mat, prefix: str) -> PETSc.PC:
    """Set a preconditioner up from the options in PETSc's database."""
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(matrix)
    pc.setFromOptions()
    pc.setUp()
    pc.setUpOnBlocks()
    return pc
