"""The public class for the discrete space on one slab."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from dolfinx_stvem.element.vem.schemes import SCHEMES, Scheme
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.checks import (
    MAX_DEGREE,
    MAX_SUBSTEPS,
    MAX_TIME_DEGREE,
    instance_of,
    one_of,
    reraise_user_error,
    whole_number,
)
from dolfinx_stvem.util.facade import Facade, unwrap
from dolfinx_stvem.util.parallel import collective, distinct

PerCell: TypeAlias = npt.ArrayLike | Callable[[Floats], Any]


class SlabSpace(Facade[Discretisation]):
    """Space-time virtual elements on a mesh, for a slab of any length.

    Args:
        mesh: The polytopes.
        degree: The degree ``p``. It is an int, one int for each cell of this rank, or a callable
            that returns these for the centroids ``x`` of shape ``(3, n)``. For the standard and
            the enhanced scheme it is the total degree in space and time, from 1. For the tensor
            scheme it is the degree on the facets, from 0, and the temperature has the degree
            ``p + 1`` in space.
        scheme: ``"standard"`` is the published method. ``"enhanced"`` gains one order in the
            energy error from the same unknowns. ``"tensor"`` is the fastest, and the only one for
            thin cells. The orders of the last two are observed, not proven.
        time_degree: The degree in time of the tensor scheme, from 0 to 8. The default is one more
            than the highest ``degree``, but at most 5. The other schemes take only None.
        substeps: The number of equal time steps that a cell takes within a slab, given as an int,
            one int for each cell of this rank, or a callable of the centroids.

    Example:
        >>> mesh = stvem.mesh.create_voronoi(MPI.COMM_WORLD, 100)
        >>> V = stvem.SlabSpace(mesh, degree=2)
        >>> W = stvem.SlabSpace(mesh, degree=1, scheme="tensor", time_degree=2)
    """

    def __init__(
        self,
        mesh: PolytopalMesh,
        degree: PerCell,
        *,
        scheme: str = "standard",
        time_degree: int | None = None,
        substeps: PerCell = 1,
    ) -> None:
        instance_of("mesh", mesh, PolytopalMesh, "For a DOLFINx mesh, call mesh.from_dolfinx.")
        kind = SCHEMES[one_of("scheme", scheme, SCHEMES)]
        with collective(mesh.comm):
            degrees = _per_cell(mesh, "degree", degree, kind.lowest_degree, MAX_DEGREE[mesh.dim])
            steps = _per_cell(mesh, "substeps", substeps, 1, MAX_SUBSTEPS)
        method = kind(mesh.dim, _time_degree(mesh, kind, time_degree, degrees))
        space = Discretisation(unwrap(mesh), method, degrees, steps)
        entries = max(space.num_entries)
        if max(space.num_facet_dofs, entries) > np.iinfo(PETSc.IntType).max:
            raise ValueError(
                "The system is too large for PETSc's 32-bit indices: it has "
                f"{space.num_facet_dofs:.3g} unknowns and {entries:.3g} matrix entries on one "
                "rank, and the limit of each is 2.1e9. Lower the degree or the substeps, or use "
                "more ranks or a 64-bit PETSc."
            )
        super().__init__(space)
        self._mesh = mesh

    @property
    def mesh(self) -> PolytopalMesh:
        """The polytopal mesh of the space."""
        return self._mesh

    @property
    def scheme(self) -> str:
        """The name of the scheme."""
        return self._record.scheme.name

    @property
    def degree(self) -> int | Ints:
        """The degree: an int if uniform over all ranks, else an array for this rank's cells."""
        space = self._record
        return space.all_degrees[0] if len(space.all_degrees) == 1 else space.degrees.copy()

    @property
    def time_degree(self) -> int | None:
        """The degree in time of the tensor scheme, and None for the other schemes."""
        return self._record.scheme.time_degree

    @property
    def substeps(self) -> int | Ints:
        """The substeps: an int if uniform over all ranks, else an array for this rank's cells."""
        space = self._record
        return space.all_substeps[0] if len(space.all_substeps) == 1 else space.substeps.copy()

    @property
    def num_dofs(self) -> int:
        """The number of moments in one slab, on all ranks.

        A solve adds moments on contacts, and with the tensor scheme around thin cells and on some
        facets that are not flat. The result of the solve includes them in its count.
        """
        return self._record.num_dofs

    def __repr__(self) -> str:
        degree, substeps = (
            values[0] if len(values) == 1 else f"{values[0]} to {values[-1]}"
            for values in (self._record.all_degrees, self._record.all_substeps)
        )
        in_time = "" if self.time_degree is None else f"time degree {self.time_degree}, "
        return (
            f"SlabSpace({self.mesh.num_cells_global} cells, degree {degree}, {self.scheme}, "
            f"{in_time}substeps {substeps}, {self.num_dofs} unknowns per slab)"
        )


def on_mesh(V: SlabSpace, mesh: PolytopalMesh, degree: PerCell, substeps: PerCell = 1) -> SlabSpace:
    """Make a space on a mesh with the scheme and the degree in time of ``V``."""
    return SlabSpace(mesh, degree, scheme=V.scheme, time_degree=V.time_degree, substeps=substeps)


def without_substeps(V: SlabSpace) -> SlabSpace:
    """Return the variant of ``V`` in which each cell takes one step in a slab."""
    return V if unwrap(V).all_substeps == [1] else on_mesh(V, V.mesh, V.degree)


def _time_degree(
    mesh: PolytopalMesh, scheme: type[Scheme], given: int | None, degrees: Ints
) -> int | None:
    """Check the user's degree in time, and put the default in the place of None."""
    with collective(mesh.comm):
        if given is not None and not scheme.product:
            raise ValueError(
                f"The {scheme.name} scheme has one degree for space and time. Leave out "
                'time_degree, or use scheme="tensor".'
            )
        if given is not None:
            whole_number("time_degree", given, 0, MAX_TIME_DEGREE)
    if len(set(mesh.comm.allgather(given))) > 1:
        raise ValueError("time_degree differs between the ranks. Give one number for the mesh.")
    if given is not None:
        return int(given)
    return min(distinct(mesh.comm, degrees)[-1] + 1, 5) if scheme.product else None


def _per_cell(mesh: PolytopalMesh, name: str, value: PerCell, lowest: int, highest: int) -> Ints:
    """Turn an argument into one integer for each cell, within a range."""
    if callable(value):
        try:
            value = value(mesh.centroids.T) if mesh.num_cells else 1
        except Exception as error:
            reraise_user_error(name, error)
    values = np.asarray(value)
    if values.dtype.kind not in "iuf" or (values != np.round(values)).any():
        raise TypeError(f"{name} must be an integer for each cell, not {value!r:.80}.")
    if values.shape not in ((), (mesh.num_cells,)):
        raise ValueError(
            f"{name} must be one integer, or one for each of the {mesh.num_cells} cells of this "
            f"rank, not of shape {values.shape}."
        )
    wrong = values[(values < lowest) | (values > highest)]
    if len(wrong):
        raise ValueError(f"{name} must be at least {lowest} and at most {highest}, not {wrong[0]}.")
    return np.broadcast_to(values, mesh.num_cells).astype(np.int64)
