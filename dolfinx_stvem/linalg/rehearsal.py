"""The check of options that a solve has not used, on small matrices and other solvers.

Which options PETSc reads depends on the solver, and so on the size of the mesh and on the ranks. An
option is refused only if none of the solvers that might have been chosen reads it.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_stvem.linalg import multigrid
from dolfinx_stvem.linalg.options import Options
from dolfinx_stvem.util.parallel import Comm, collective

#: GAMG makes several levels for so many unknowns.
_SIZE = 3000

_ONE_ITERATION = {"ksp_max_it": 1, "mg_coarse_ksp_max_it": 1}

_FACTORISATIONS = [
    {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}
    for kind, package in product(("lu", "cholesky"), ("petsc", "mumps"))
]

#: The preconditioners that :mod:`.smoothers` uses on the fine level, and within GAMG.
_SMOOTHERS = [
    {"mg_levels_pc_type": "bjacobi", "mg_coarse_mg_levels_pc_type": "bjacobi"},
    {"mg_levels_pc_type": "sor", "mg_coarse_mg_levels_pc_type": "sor"},
    {"mg_levels_pc_type": "asm"},
    {"mg_levels_pc_type": "asm", "mg_levels_sub_pc_type": "sor"},
]


def refuse_unknown(comm: Comm, options: Options, unused: list[str], solver: str) -> None:
    """Raise an error if no variant of a solver reads some options. This is collective.

    Args:
        comm: The ranks.
        options: The user's options.
        unused: The names of those that the solve has not read.
        solver: The user's choice, ``"direct"``, ``"multigrid"`` or ``"auto"``.
    """
    with collective(comm):
        choices = {key: value for key, value in options.values.items() if key.endswith("_type")}
        for defaults in _variants(solver):
            asked = replace(options, values=choices | {key: options.values[key] for key in unused})
            unused = [key for key in _rehearse(asked, defaults) if key in unused]
            if not unused:
                return
        raise ValueError(
            f"PETSc did not use the petsc_options {unused}. Check their spelling, and that they "
            f"apply to solver={solver!r} and to the types that you have chosen."
        )


def _variants(solver: str) -> Iterator[dict[str, Any]]:
    if solver != "multigrid":
        yield from _FACTORISATIONS
    if solver != "direct":
        for smoother in _SMOOTHERS:
            yield multigrid.DEFAULTS | multigrid.FIRST_GUESS | smoother | _ONE_ITERATION


def _rehearse(options: Options, defaults: dict[str, Any]) -> list[str]:
    """Solve a small system on this rank alone, and return the options that were not read."""
    alone = PETSc.COMM_SELF
    matrix = _as_petsc(sparse.diags([-1.0, 2.1, -1.0], [-1, 0, 1], (_SIZE, _SIZE), "csr"))
    injection = _as_petsc(sparse.identity(_SIZE, format="csr"))
    x, b = matrix.createVecs()
    b.set(1)
    ksp = PETSc.KSP().create(alone)
    ksp.setOptionsPrefix(options.prefix)
    ksp.setOperators(matrix)
    with options.applied(defaults):
        with suppress(PETSc.Error):  # the user's types need not suit this variant
            ksp.setFromOptions()
            if ksp.getPC().getType() == "mg" and ksp.getPC().getMGLevels() == 2:
                ksp.getPC().setMGInterpolation(1, injection)
                ksp.getPC().getMGCoarseSolve().setOperators(matrix)
            ksp.solve(b, x)
        unused = options.unused(alone.tompi4py())
    for owned in (ksp, x, b, matrix, injection):
        owned.destroy()
    return unused


def _as_petsc(matrix: Any) -> PETSc.Mat:
    rows = (np.asarray(array, PETSc.IntType) for array in (matrix.indptr, matrix.indices))
    return PETSc.Mat().createAIJ(matrix.shape, csr=(*rows, matrix.data), comm=PETSc.COMM_SELF)
