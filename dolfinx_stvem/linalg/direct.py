"""Factorisation, by the package that is fastest for the matrix."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_stvem.geometry.clustering.clusters import partition
from dolfinx_stvem.linalg.facet_solver import FacetSolver
from dolfinx_stvem.linalg.matrix import FacetMatrix
from dolfinx_stvem.linalg.options import Options
from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged
from dolfinx_stvem.util.parallel import Comm

_PACKAGE = "pc_factor_mat_solver_type"

_FACTORISATION = {"ksp_type": "preonly", "pc_factor_zeropivot": 0.0, "mat_mumps_icntl_14": 50}

#: A quasi-definite matrix has the factors ``L D Lᵀ`` in any order, but it has no ``L Lᵀ``.
_WITHOUT_PIVOTING = {"mat_mumps_cntl_1": 0.0, "mat_cholmod_factor": "simplicial"}


class DirectSolver(FacetSolver):
    """A solver that factorises the matrix.

    PETSc's own triangular solves take half the time of those of MUMPS. Its factorisation is serial,
    and keeps up only on small systems or with large blocks.

    Args:
        dofmap: The unknowns.
        fixed: Whether each unknown is held at zero.
        options: The user's options for PETSc.
        tolerance: The relative residual at which an iteration ends, if the options ask for one.
        dim: The space dimension.
        dissect: It returns an order of the unknowns, such as their :func:`dissection`.
        symmetric: Whether the caller can make the matrix symmetric and quasi-definite.
        ill_conditioned: Whether even the blocks of the matrix may be ill-conditioned. PETSc's own
            blocked factorisations invert them, and so would square the loss of precision.
    """

    def __init__(
        self,
        dofmap: DofMap,
        fixed: Bools,
        options: Options,
        tolerance: float,
        dim: int,
        dissect: Callable[[], Ints],
        symmetric: bool,
        ill_conditioned: bool,
    ) -> None:
        serial = dofmap.comm.size == 1
        small = dim == 1 or dofmap.num_owned < 1500
        large_blocks = dim == 2 and dofmap.block_size >= (8 if symmetric else 15)
        package = options.given(_PACKAGE)
        prefers_petsc = serial and (small or large_blocks) and not ill_conditioned
        prefers_petsc &= not options.names("mat_mumps_")
        mumps = PETSc.Sys.hasExternalPackage("mumps") and not prefers_petsc
        # The symmetric form of a complex system is indefinite, which many Krylov methods refuse.
        iterates = options.given("ksp_type") and not options.single_application
        prefers_cholesky = symmetric and (mumps or serial) and not (package or iterates)
        method = options.given("pc_type") or ("cholesky" if prefers_cholesky else "lu")
        cholesky = method == "cholesky"

        defaults: dict[str, Any] = _FACTORISATION | {"pc_type": method, "ksp_rtol": tolerance}
        order = None
        if mumps and not package:
            defaults[_PACKAGE] = "mumps"
        elif serial and not package:  # we order the rows, and PETSc keeps them so
            defaults["pc_factor_mat_ordering_type"] = "natural"
            order = dissect()
            if not fixed.all():  # PETSc cannot factorise an empty matrix
                order = order[~fixed[order * dofmap.block_size]]
        if cholesky:
            defaults |= _WITHOUT_PIVOTING if symmetric else {"ksp_type": "gmres"}

        # Other packages, orderings and shifts may need the plain format.
        tuned = set(options.names("pc_")) - {"pc_type", _PACKAGE}
        in_blocks = defaults.get(_PACKAGE, package) != "mumps"
        tuned_or_unstable = tuned or (ill_conditioned and in_blocks)
        if (
            tuned_or_unstable
            or package not in ("", "petsc", "mumps")
            or (cholesky and not symmetric)
        ):
            kind = "aij"
        else:
            kind = "sbaij" if cholesky else "baij"
        matrix = partial(FacetMatrix, dofmap=dofmap, fixed=fixed, kind=kind, order=order)
        super().__init__(dofmap, fixed, options, defaults, matrix, order, cholesky and symmetric)


def can_factorise(comm: Comm) -> bool:
    """Tell whether the direct solver works on some ranks. On several, it needs MUMPS."""
    return comm.size == 1 or bool(PETSc.Sys.hasExternalPackage("mumps"))


def graph_order(dofmap: DofMap) -> Ints:
    """Order the blocks on one rank by the graph of the facets, as a graded mesh needs.

    Straight cuts would run through its smallest cells, and take three times the operations.
    """
    sides = dofmap.cell_facets
    incidence = sparse.csr_matrix((np.ones(len(sides.values)), (sides.values, sides.rows)))
    graph = (incidence @ incidence.T).sorted_indices()
    indices = (array.astype(PETSc.IntType) for array in (graph.indptr, graph.indices))
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=(*indices, graph.data), comm=PETSc.COMM_SELF)
    rows, _ = matrix.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "qmd")
    matrix.destroy()
    return Ragged.consecutive(dofmap.blocks).take(rows.indices.astype(np.int64)).values


def dissection(dofmap: DofMap, centroids: Floats) -> Ints:
    """Order the blocks of unknowns on one rank by nested dissection, to cause little fill.

    The facets between two halves of the cells separate all others, and come after them. On squares
    that needs a quarter fewer operations than the order of METIS.
    """
    sides = dofmap.cell_facets
    weights = np.bincount(sides.rows, dofmap.blocks[sides.values])
    parts = 2 << len(centroids).bit_length()
    # The binary digits of a cell's leaf tell on which side of each cut it lies.
    leaves = partition(centroids, weights, parts)[sides.rows]
    first = np.full_like(dofmap.blocks, parts)
    last = np.zeros_like(dofmap.blocks)
    np.minimum.at(first, sides.values, leaves)
    np.maximum.at(last, sides.values, leaves)
    level_of_the_cut = np.frexp(first ^ last)[1]
    last_leaf_below_it = last | (1 << level_of_the_cut) - 1
    facets = np.lexsort((level_of_the_cut, last_leaf_below_it))
    return Ragged.consecutive(dofmap.blocks).take(facets).values
