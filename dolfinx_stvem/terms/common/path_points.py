"""The points of the rules on the paths of point sources, in the cells of a rank."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.quadrature.crossings import locate_points, outside_mesh_error
from dolfinx_stvem.quadrature.paths import Path
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats, Ints, chunks, sum_rows
from dolfinx_stvem.util.parallel import reduce


class PathPoints:
    """The points of a path, once for each cell of this rank that holds them.

    Making them is collective, and refuses a point that lies in no cell.

    Args:
        space: The space.
        path: The points of all sources.
        conductivities: The size of each cell's conductivity, by which cells share a point.
        t: The time to name in an error.

    Attributes:
        points: The position of each in the path.
        cells: Its cell.
        elements: Its element.
        densities: The cell's share of it, over the cell's volume.
    """

    def __init__(self, space: Discretisation, path: Path, conductivities: Floats, t: float) -> None:
        mesh = space.mesh
        self._space, self._path, self._conductivities = space, path, conductivities
        points, cells, shares = locate_points(mesh, path.positions)
        self.points, self.cells = points, cells
        shares = shares * conductivities[cells]
        totals = reduce(mesh.comm, np.bincount(points, shares, len(path.positions)))
        if not totals.all():  # a source that moves has been refused on its way out
            raise outside_mesh_error(path.positions[np.argmin(totals)], t)
        self.densities = shares / totals[points] / mesh.cells.measures[cells]
        passed = path.fractions[points] * space.substeps[cells]
        steps = np.minimum(passed.astype(np.int64), space.substeps[cells] - 1)
        self.elements = space.element_offsets[cells] + steps
        #: The time of each, as a fraction of its element's step.
        self._within = passed - steps

    def basis_at(self, some: Ints | slice) -> Floats:
        """Evaluate the basis of their cells at some of the points."""
        x = self._path.positions[self.points[some]]
        return self._space.basis.tabulate(self.cells[some], x, np.zeros_like(x[:, None]))[..., 0]

    def load(self, powers: Floats) -> Floats:
        """Return the table of the load per volume, given a power for each point of the path."""
        table = self._space.zeros()
        heats = self.densities * powers[self.points]
        for part, in_time, in_space in self._modes():
            terms = np.einsum("n,jn,na->nja", heats[part], in_time, in_space)
            table += sum_rows(self.elements[part], terms, len(table))
        return table

    def tested(self, polynomials: Floats) -> Floats:
        """Multiply the :meth:`load` of a unit power at each point by a polynomial for each."""
        values = np.empty(len(polynomials))
        for part, in_time, in_space in self._modes():
            values[part] = np.einsum("nja,jn,na->n", polynomials[part], in_time, in_space)
        return values * self.densities

    def lies_between(self, labels: Ints) -> bool:
        """Tell whether the cells of any point differ in their labels. This is collective."""
        bounds = np.full((2, len(self._path.positions)), -np.inf)
        for row, sign in zip(bounds, (1, -1), strict=True):
            np.maximum.at(row, self.points, sign * labels[self.cells])
        return bool(reduce(self._space.mesh.comm, bounds, MPI.MAX).sum(axis=0).any())

    def conductivity_weights(self, loads: Floats) -> Floats:
        """Differentiate a sum of loads by the conductivities that share them out, collectively."""
        mesh = self._space.mesh
        sums = reduce(mesh.comm, np.bincount(self.points, loads, len(self._path.positions)))
        excess = loads - self.densities * mesh.cells.measures[self.cells] * sums[self.points]
        return np.bincount(self.cells, excess, mesh.num_cells) / self._conductivities

    def _modes(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield some of the points, and the test functions there in time and in space."""
        space = self._space
        for part in chunks(len(self.points), (space.time_degree + 1) * space.basis.size):
            in_time = space.scheme.time_weights(space.time_degree, self._within[part])
            yield part, in_time, self.basis_at(part)
