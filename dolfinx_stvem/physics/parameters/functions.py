"""The transpose of the evaluation of a DOLFINx function, or of a derivative of one, at points.

The weights of the values are gathered at the nodes of a Lagrange element in each cell. For a
Lagrange function, those are its coefficients. Anything else equals its interpolant at the nodes,
whose matrix DOLFINx compiles.
"""

import math
from typing import Any
from weakref import WeakKeyDictionary

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_stvem.mesh.support.curved import cell_pieces
from dolfinx_stvem.physics.fields import (
    Field,
    Hits,
    lagrange_degree,
    parts_of,
    quadrature_fit,
    shape_functions,
)
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.util.arrays import Floats, Ints, chunks
from dolfinx_stvem.util.communicators import require_communicators
from dolfinx_stvem.util.parallel import Comm, Halo, reduce


class FunctionWeights:
    """The weights of a function in an expression, or of its derivative. All methods are collective.

    Args:
        field: The function that has the leaf's values.
        leaf: The user's function, or a derivative of it.
    """

    def __init__(self, field: Field, leaf: Any) -> None:
        self._field = field
        (self._function,) = ufl.algorithms.extract_coefficients(leaf)
        self._mesh = mesh = field.function.function_space.mesh
        self._shapes = cell_pieces(mesh)
        if leaf is field.function:
            self._parts = [_Part(part, part, len(self._shapes)) for part in parts_of(leaf)]
        else:
            self._parts = [_Part(field.function, leaf, len(self._shapes))]
        if not self._shapes.affine and any(part.is_mapped for part in self._parts):
            raise ValueError(
                f"gradient has no derivative by the Function {self._function.name!r}, whose vector "
                "element is no polynomial on these curved or distorted cells. Use a Lagrange "
                "element."
            )
        #: For the sites that are still in use: their hits, and the matrix of each part.
        self._known: WeakKeyDictionary[Sites, tuple[Hits, list[Any]]] = WeakKeyDictionary()

    def add(self, sites: Sites, weights: Floats) -> None:
        """Add the weights of the leaf's components, whose last axis is that of some points."""
        if sites not in self._known:
            hits = self._field.hits(sites)
            reference = self._reference_points(hits)
            self._known[sites] = hits, [part.matrix(hits, reference) for part in self._parts]
        hits, matrices = self._known[sites]
        rows = weights.reshape(math.prod(weights.shape[:-1]), len(sites)).T
        rows = hits.probe.deliver(rows) if hits.probe else rows
        ends = np.cumsum([part.weights.shape[2] for part in self._parts])
        columns = np.split(rows, ends[:-1], axis=1)
        for part, matrix, own in zip(self._parts, matrices, columns, strict=True):
            part.weights += (matrix @ own).reshape(part.weights.shape)

    def of_coefficients(self) -> tuple[fem.Function, Floats]:
        """Return the user's function, and this rank's weights of its array."""
        total = np.zeros(len(self._function.x.array))
        for part in self._parts:
            part.add_to(total)
        return self._function, total

    def _reference_points(self, hits: Hits) -> Floats:
        """Map the hits to the reference cell, unless the function is constant in each cell."""
        shapes = self._shapes
        reference = np.zeros((len(hits.cells), shapes.map.dim))
        if all(part.element.dim == 1 for part in self._parts):
            return reference
        if shapes.map.simplex and shapes.map.degree == 1:
            cells, positions = np.unique(hits.cells, return_inverse=True)
            corners = shapes.corners_of(cells)
            inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
            return np.einsum("ni,nij->nj", hits.x - corners[positions, 0], inverses[positions])
        for some in chunks(len(reference), 16 * len(shapes.map.nodes)):
            reference[some] = shapes.map.pull_back(shapes.nodes_of(hits.cells[some]), hits.x[some])
        return reference


class _Part:
    """The weights at the nodes, for a function that is not mixed or for a derivative.

    Args:
        values: The function that is evaluated.
        expression: That function itself, or the derivative that it has been interpolated from.
        count: The number of this rank's cells.

    Attributes:
        element: The scalar element of Basix that has the nodes.
        is_mapped: Whether the values are those of the reference cell times a Jacobian.
        weights: The weights ``(cells, nodes, components)``.
    """

    def __init__(self, values: fem.Function, expression: Any, count: int) -> None:
        self._expression = expression
        (function,) = ufl.algorithms.extract_coefficients(expression)
        self._space = function.function_space
        given, space = values.ufl_element(), values.function_space
        size = math.prod(values.ufl_shape)
        self._quadrature = given if given.is_quadrature else None
        self.is_mapped = not given.is_quadrature and given.map_type != basix.MapType.identity
        self._is_lagrange = (
            expression is values
            and not (self.is_mapped or space.element.needs_dof_transformations)
            and given.block_size == size
        )
        degree = lagrange_degree(given)
        if self._is_lagrange and degree > 0 and not given.is_quadrature:
            self.element = space.element.basix_element
        else:
            self.element = basix.ufl.element("DG", space.mesh.basix_cell(), degree).basix_element
        self.weights = np.zeros((count, self.element.dim, size))

    def matrix(self, hits: Hits, reference: Floats) -> Any:
        """Return the sparse matrix that takes weights at some hits to those at the nodes."""
        count, nodes, _ = self.weights.shape
        entries = hits.shares[:, None] * shape_functions(self.element, reference)
        rows = hits.cells[:, None].astype(np.int64) * nodes + np.arange(nodes)
        offsets = nodes * np.arange(len(rows) + 1)
        shape = count * nodes, len(rows)
        return sparse.csc_array((entries.ravel(), rows.ravel(), offsets), shape=shape)

    def add_to(self, total: Floats) -> None:
        """Add the weights of the function's coefficients to an array. This is collective."""
        cells = np.flatnonzero(self.weights.any(axis=(1, 2)))
        dofmap = self._space.dofmap
        dofs = dofmap.list[cells, :, None].astype(np.int64) * dofmap.bs + np.arange(dofmap.bs)
        if self._quadrature is not None:
            local = quadrature_fit(self._quadrature, self.element).T @ self.weights[cells]
        else:
            local = self.weights[cells] if self._is_lagrange else self._through_interpolation(cells)
        total += np.bincount(dofs.ravel(), local.ravel(), len(total))

    def _through_interpolation(self, cells: Ints) -> Floats:
        """Multiply the weights in some cells by the transpose of the interpolation's matrix."""
        space, mesh = self._space, self._space.mesh
        (function,) = ufl.algorithms.extract_coefficients(self._expression)
        linear = ufl.replace(self._expression, {function: ufl.TrialFunction(space)})
        dtype = mesh.geometry.x.dtype
        compiled = fem.Expression(linear, self.element.points.astype(dtype), dtype=dtype)
        rows = math.prod(self.weights.shape[1:])
        local = np.empty((len(cells), 1, space.dofmap.list.shape[1] * space.dofmap.bs))
        for some in chunks(len(cells), rows * local.shape[2]):
            matrices = compiled.eval(mesh, cells[some].astype(np.int32)).reshape(
                -1, rows, local.shape[2]
            )
            local[some] = self.weights[cells[some]].reshape(-1, 1, rows) @ matrices
        return local


def summed_over_ranks(function: fem.Function, shares: Floats, comm: Comm) -> Floats:
    """Add up each rank's weights of a function's array, such that a ghost has its owner's sum."""
    own = function.function_space.mesh.comm
    if own.size == 1:  # each rank may have a whole copy
        return reduce(comm, shares)
    require_communicators(own)
    return Halo(function.x.index_map, function.x.block_size).add(shares)
