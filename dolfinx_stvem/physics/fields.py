"""The values of DOLFINx functions of any element, on any mesh, at the sites of data."""

from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem

from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.element.polynomials import dimension
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.locate import Locator, PointLocation
from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.mesh.support.curved import cell_pieces
from dolfinx_stvem.mesh.support.forest import Leaves
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, chunks, dot, in_3d
from dolfinx_stvem.util.communicators import require_communicators
from dolfinx_stvem.util.parallel import collective, on_any_rank


class Hits(NamedTuple):
    """The points of any rank that lie in this rank's cells of a function's mesh.

    Attributes:
        x: The points ``(n, dim)``.
        cells: The cell of each.
        probe: The way from the ranks that have the points, or None if they are this rank's own.
        shares: The share of each in the value at its point.
    """

    x: Floats
    cells: Ints
    probe: PointLocation | None
    shares: Floats


class Field:
    """A DOLFINx function in a datum. Its values and its mesh's nodes are read anew each time.

    Attributes:
        function: The function.
    """

    def __init__(self, function: fem.Function) -> None:
        if np.iscomplexobj(function.x.array):
            raise TypeError(f"The Function {function.name} is complex. Data must be real.")
        self.function = function
        self._host = function.function_space.mesh
        #: The locator of the function's mesh, and the checksum of the nodes that it was made for.
        self._search: tuple[int, Locator] | None = None
        #: For each part that DOLFINx cannot evaluate, a discontinuous function to hold a copy.
        self._copies: dict[int, fem.Function] = {}

    @property
    def degree(self) -> int:
        """The degree of the Lagrange elements that hold the function."""
        return max(lagrange_degree(part.ufl_element()) for part in parts_of(self.function))

    def on_background(self, mesh: MeshData) -> bool:
        """Tell whether the cells of the function's mesh are the pieces of some polytopes."""
        host = None if isinstance(mesh.support, Leaves) else mesh.support.host
        return host is not None and bg.same_mesh(self._host, host)

    def in_pieces(self, mesh: MeshData, points: Floats | None) -> tuple[Floats, Bools]:
        """Evaluate the function in each piece, as the limit from within it. This is collective.

        Args:
            mesh: The polytopes.
            points: The points ``(pieces, q, dim)``, or None for the centre of each piece.

        Returns:
            The values ``(pieces, q, k)``, and whether the function's mesh holds all points of each
            piece. In the other pieces, the values are NaN.
        """
        self.function.x.scatter_forward()
        kind, nodes = mesh.cells.pieces.map, mesh.cells.pieces.nodes_of(slice(None))
        centres = kind.push_forward(nodes, kind.corners.mean(axis=0, keepdims=True))
        points = centres if points is None else points
        count, each, dim = points.shape
        x = points.reshape(-1, dim)
        if self.on_background(mesh):
            values = self._evaluate(x, mesh.piece_cells.repeat(each))
            covered = np.ones(count, dtype=bool)
        else:
            probe = PointLocation(self._locator(), x, towards=centres[:, 0].repeat(each, axis=0))
            values = probe.mean(self._evaluate(probe.x, probe.cells))
            covered = probe.sum(np.ones((len(probe.cells), 1))).reshape(count, each).all(axis=1)
        values = values.reshape(count, each, values.shape[1])
        return np.where(covered[:, None, None], values, np.nan), covered

    def sample(self, sites: Sites, name: str, strict: bool) -> Floats:
        """Evaluate the function, to the shape ``(k, N)``. This is collective.

        Args:
            sites: The points.
            name: The name of the datum, for messages.
            strict: Whether a point outside the function's mesh is an error. If not, it gets NaN.
        """
        mesh = sites.mesh
        self.function.x.scatter_forward()
        if self._knows_cells(sites):
            return self._evaluate(sites.x[: mesh.dim].T, sites.cells).T
        if self._host.topology.dim != mesh.dim:
            raise ValueError(
                f"{name} holds a Function on a mesh of dimension {self._host.topology.dim}, but "
                f"the problem has dimension {mesh.dim}. Define it on mesh.background."
            )
        probe, weights = sites.probe(self._locator(), self._host)
        values = self._evaluate(probe.x, probe.cells)
        found = probe.mean(np.column_stack([np.ones(len(values)), values]), weights).T
        with collective(mesh.comm):
            if strict and np.isnan(found[0]).any():
                point = sites.x[: mesh.dim, np.argmax(np.isnan(found[0]))]
                raise ValueError(
                    f"{name} holds a Function whose mesh does not cover the point {point}. "
                    "Define it on mesh.background, or on a mesh of the whole domain."
                )
        return found[1:]

    def hits(self, sites: Sites) -> Hits:
        """Tell where :meth:`sample` evaluates the function. This is collective."""
        if self._knows_cells(sites):
            return Hits(sites.x[: sites.mesh.dim].T, sites.cells, None, np.ones(len(sites)))
        probe, weights = sites.probe(self._locator(), self._host)
        return Hits(probe.x, probe.cells, probe, probe.shares(weights))

    def _knows_cells(self, sites: Sites) -> bool:
        """Tell whether each point belongs to one known cell. On inner facets, both sides count."""
        return self.on_background(sites.mesh) and not sites.between_cells

    def _locator(self) -> Locator:
        """Return the locator of the function's mesh, which is rebuilt if the nodes have moved."""
        host = self._host
        checksum = bg.checksum(host.geometry.x)
        moved = self._search is None or self._search[0] != checksum
        if on_any_rank(host.comm, moved) or self._search is None:
            self._search = checksum, Locator(host.comm, cell_pieces(host), host.geometry.x.dtype)
        return self._search[1]

    def _evaluate(self, points: Floats, cells: Ints) -> Floats:
        """Evaluate the function at points in known cells, with one row for each point."""
        columns = []
        for index, part in enumerate(parts_of(self.function)):
            values = None
            with collective(self._host.comm):
                if index not in self._copies and not part.ufl_element().is_quadrature:
                    values = _by_dolfinx(part, points, cells)
            if on_any_rank(self._host.comm, values is None) or values is None:
                copy = self._copy(index, part)
                values = _by_basix(copy, self._locator().shapes, points, cells)
            columns.append(values)
        return np.hstack(columns)

    def _copy(self, index: int, part: fem.Function) -> fem.Function:
        """Bring a part of the function into a discontinuous Lagrange space."""
        element = part.ufl_element()
        if index not in self._copies:
            require_communicators(self._host.comm)
            space = fem.functionspace(self._host, ("DG", lagrange_degree(element), part.ufl_shape))
            self._copies[index] = fem.Function(space, dtype=part.dtype)
        copy = self._copies[index]
        if not element.is_quadrature:
            copy.interpolate(part)
            return copy
        fit = quadrature_fit(element, copy.function_space.element.basix_element)
        size = copy.function_space.dofmap.bs
        copy.x.array.reshape(-1, size)[copy.function_space.dofmap.list] = fit @ _in_cells(part)
        return copy


def parts_of(function: fem.Function) -> list[fem.Function]:
    """Split a function until no part is mixed."""
    if not function.ufl_element().is_mixed:
        return [function]
    return [part for child in function.split() for part in parts_of(child)]


def _degree(element: Any) -> int:
    """Return the lowest degree of a Lagrange element whose space contains an element's space."""
    return int(element.embedded_superdegree)


def lagrange_degree(element: Any) -> int:
    """Return the degree of the Lagrange element that stands for any element that is not mixed."""
    return _fitted_degree(element) if element.is_quadrature else _degree(element)


def _fitted_degree(element: Any) -> int:
    """Return the highest degree of Lagrange elements that a quadrature element's points fix."""
    points, weights = element.custom_quadrature()

    def is_fixed(degree: int) -> bool:
        family = basix.PolynomialType.legendre
        table = basix.tabulate_polynomials(family, element.cell_type, degree, points.astype(float))
        return bool(np.linalg.eigvalsh((table * weights) @ table.T)[0] > 0.1)

    degree = 0
    while dimension(points.shape[1], degree + 1) <= len(points) and is_fixed(degree + 1):
        degree += 1
    return degree


def _in_cells(function: fem.Function, cells: Ints | slice = slice(None)) -> Floats:
    """Return the values at the nodes of some cells, shape ``(cells, nodes, components)``."""
    dofmap = function.function_space.dofmap
    values = function.x.array.reshape(-1, dofmap.bs)[dofmap.list[cells]]
    size = int(np.prod(function.ufl_shape))
    return values.reshape(len(values), values.shape[1] * dofmap.bs // size, size).astype(float)


def quadrature_fit(element: Any, lagrange: Any) -> Floats:
    """Return the map from the values of a quadrature element to the nodes of a Lagrange element."""
    points, weights = element.custom_quadrature()
    table = shape_functions(lagrange, points)
    return np.linalg.solve((table.T * weights) @ table, table.T * weights)


def shape_functions(element: Any, points: Floats) -> Floats:
    """Tabulate ``(points, nodes)`` a scalar element of Basix, in its own precision."""
    return element.tabulate(0, np.ascontiguousarray(points, dtype=element.dtype))[0, :, :, 0]


def _by_dolfinx(function: fem.Function, points: Floats, cells: Ints) -> Floats | None:
    """Evaluate a function, or return None if DOLFINx cannot find the reference points."""
    size = int(np.prod(function.ufl_shape))
    if len(points) == 0:
        return np.zeros((0, size))
    space = function.function_space
    if _degree(function.ufl_element()) == 0 and space.dofmap.bs == size:  # one value in a cell
        return _in_cells(function, cells)[:, 0]
    nodes = space.mesh.geometry.x
    x = in_3d(points).astype(nodes.dtype, order="C")
    x[:, points.shape[1] :] = nodes[0, points.shape[1] :]
    try:
        values = function.eval(x, cells.astype(np.int32))
    except RuntimeError as error:  # its tolerance is below the round-off of small or distant cells
        if "Newton" not in str(error):
            raise
        return None
    return values.astype(float).reshape(len(points), size)


def _by_basix(function: fem.Function, shapes: Pieces, points: Floats, cells: Ints) -> Floats:
    """Evaluate a discontinuous Lagrange function, with reference points in double precision."""
    values = np.empty((len(points), int(np.prod(function.ufl_shape))))
    for part in chunks(len(points), 16 * len(shapes.map.nodes)):
        reference = shapes.map.pull_back(shapes.nodes_of(cells[part]), points[part])
        table = shape_functions(function.function_space.element.basix_element, reference)
        values[part] = dot(table[:, None], _in_cells(function, cells[part]).swapaxes(1, 2))
    return values
