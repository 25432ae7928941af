"""Lagrange maps of the reference cells, which give each piece of a mesh its shape."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import basix
import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.quadrature import (
    normal_vector,
    probing_rule,
    reference_rule,
    signed_measure,
)
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, dot, lengths, unit_vectors

#: The name of the simplex of each dimension, in Basix and DOLFINx.
SIMPLICES = {0: "point", 1: "interval", 2: "triangle", 3: "tetrahedron"}

_FACETS = {
    "interval": "point",
    "triangle": "interval",
    "quadrilateral": "interval",
    "tetrahedron": "triangle",
    "hexahedron": "quadrilateral",
}

_NEWTON_STEPS = 30

#: A facet twists if its normals leave the line of their mean by more than this share of their size.
_TWIST = 1e-4


@dataclass(frozen=True)
class Map:
    """The maps of a degree from a reference cell, each given by the images of its nodes.

    The nodes are equally spaced and in the order of Basix, so the corners come first. The methods
    take ``nodes`` of the shape ``(n, nodes, gdim)``, and reference points that are either
    ``(q, dim)`` for all maps or ``(n, q, dim)``.
    """

    cell: str
    degree: int = 1

    @property
    def nodes(self) -> Floats:
        """The nodes on the reference cell."""
        return np.zeros((1, 0)) if self.cell == "point" else np.asarray(_element(self).points)

    @cached_property
    def corners(self) -> Floats:
        """The corners of the reference cell."""
        return Map(self.cell).nodes

    @property
    def dim(self) -> int:
        """The dimension of the reference cell."""
        return self.corners.shape[1]

    @property
    def simplex(self) -> bool:
        """Whether the reference cell is a simplex."""
        return len(self.corners) == self.dim + 1

    @property
    def facet(self) -> "Map":
        """The maps of the facets."""
        return Map(_FACETS[self.cell], self.degree)

    @property
    def facet_nodes(self) -> Ints:
        """The nodes of each facet, in the order that :attr:`facet` has them."""
        return _facet_nodes(self)

    def shape_functions(self, points: Floats, derivatives: int = 0) -> Floats:
        """Tabulate the nodes' weights and their derivatives up to an order: ``(k, ..., nodes)``."""
        if self.cell == "point":
            return np.ones((1, *points.shape[:-1], 1))
        rows = np.ascontiguousarray(points.reshape(-1, self.dim), dtype=float)
        some = rows if len(rows) else np.zeros((1, self.dim))  # Basix 0.9 aborts without a point
        table = _element(self).tabulate(derivatives, some)[:, : len(rows)]
        return table.reshape(len(table), *points.shape[:-1], table.shape[2])

    def push_forward(self, nodes: Floats, points: Floats) -> Floats:
        """Map reference points, to the shape ``(n, q, gdim)``."""
        return self.shape_functions(points)[0] @ nodes

    def tangents(self, nodes: Floats, points: Floats) -> Floats:
        """Return the derivatives along the reference axes, of the shape ``(n, q, dim, gdim)``."""
        gradients = self.shape_functions(points, derivatives=1)[1:]
        return np.moveaxis(gradients, 0, -2) @ (nodes - nodes[:, :1])[:, None]

    def rule(
        self, nodes: Floats, degree: int, probing: bool = False
    ) -> tuple[Floats, Floats, Floats | None]:
        """Map the reference rule of a degree, or with ``probing`` the rule with corner probes.

        Where a cell or a flat facet folds over, the weights are negative, so that the overlap
        counts once. A facet that twists does not overlap itself, however far its normal turns.

        Returns:
            Points ``(n, q, gdim)`` and weights ``(n, q)``. For facets also the unit normals that
            go with the order of the nodes, as ``(n, q, gdim)`` or ``(n, 1, gdim)``.
        """
        values, gradients, weights = _tables(self, degree, probing)
        # The results have their short axes first in memory, which makes NumPy far faster on them.
        columns = np.ascontiguousarray(nodes.T)
        points = (transposed(columns) @ values.T).transpose(1, 2, 0)
        tangents = (gradients @ (columns - columns[:, :1])[:, None]).T
        if self.dim == nodes.shape[2]:
            scale = signed_measure(tangents)
            weights = scale * weights
            return points, weights * np.sign(weights.sum(axis=1, keepdims=True)), None
        normals = normal_vector(tangents)
        scale = np.maximum(lengths(normals), np.finfo(float).tiny)
        if normals.shape[1] > 1:
            scale = np.where(_folded(normals, weights), -scale, scale)
        return points, scale * weights, normals / scale[..., None]

    def hull(self, nodes: Floats) -> Floats:
        """Return the Bézier points, in whose convex hull each image lies."""
        return nodes if self.degree == 1 else _to_bezier(self) @ nodes

    def pull_back(self, nodes: Floats, x: Floats) -> Floats:
        """Find the reference point of ``x[i]`` under map ``i``, by Newton's method.

        For a point outside the image, the result is a nearby point on the cell's boundary.
        """
        x = x - nodes[:, 0]
        nodes = nodes - nodes[:, :1]
        points = np.tile(self.corners.mean(axis=0), (len(x), 1))
        active = np.arange(len(x))
        for _ in range(_NEWTON_STEPS):
            guess = points[active]
            table = np.moveaxis(self.shape_functions(guess, derivatives=1), 0, 1)
            images = table @ nodes[active]
            jacobians = images[:, 1:].swapaxes(1, 2)
            jacobians[signed_measure(jacobians) == 0] = np.eye(self.dim)
            step = np.linalg.solve(jacobians, (x[active] - images[:, 0])[..., None])[..., 0]
            points[active] = self._clip(guess + step)
            active = active[lengths(points[active] - guess) > 1e-10]
            if len(active) == 0:
                break
        return points

    def _clip(self, points: Floats) -> Floats:
        """Move points into the reference cell. For a prism or pyramid it is the box around it."""
        points = points.clip(0, None if self.simplex else 1)
        return points / np.maximum(points.sum(axis=1, keepdims=True), 1) if self.simplex else points


@cache
def _element(kind: Map) -> Any:
    variant = basix.LagrangeVariant.equispaced
    cell = basix.CellType[kind.cell]
    return basix.create_element(basix.ElementFamily.P, cell, kind.degree, variant)


@cache
def _tables(kind: Map, degree: int, probing: bool) -> tuple[Floats, Floats, Floats]:
    """Return the shape functions and their derivatives on a rule, and its weights."""
    points, weights = (probing_rule if probing else reference_rule)(kind.cell, degree)
    table = kind.shape_functions(points, derivatives=1)
    affine = kind.simplex and kind.degree == 1
    return table[0], table[1:, :1] if affine else table[1:], weights


@cache
def _facet_nodes(kind: Map) -> Ints:
    vertices = np.array(basix.topology(basix.CellType[kind.cell])[-2])
    places = Map(kind.facet.cell).push_forward(kind.corners[vertices], kind.facet.nodes)
    return lengths(places[:, :, None] - kind.nodes).argmin(axis=2)


@cache
def _to_bezier(kind: Map) -> Floats:
    """Return the matrix that turns the values at the nodes into Bernstein coefficients."""
    nodes = kind.nodes
    # Bernstein polynomials are the monomials in these coordinates, scaled so that they sum to one.
    both = [1 - nodes.sum(axis=1, keepdims=True), nodes] if kind.simplex else [1 - nodes, nodes]
    coordinates = np.hstack(both).clip(0)
    powers = np.rint(kind.degree * coordinates)
    monomials = (coordinates[:, None] ** powers).prod(axis=2)
    return np.linalg.inv(monomials * np.linalg.solve(monomials, np.ones(len(nodes))))


def _folded(normals: Floats, weights: Floats) -> Bools:
    """Mark the points at which flat facets face backwards, given normals ``(n, q, gdim)``."""
    means = (weights @ normals)[:, None]
    folded = dot(normals, means) < 0
    rows = np.flatnonzero(folded.any(axis=1))
    normals, axes = normals[rows], unit_vectors(means[rows])
    across = lengths(normals - dot(normals, axes)[..., None] * axes)
    folded[rows[across.max(axis=1) > _TWIST * lengths(normals).max(axis=1)]] = False
    return folded
