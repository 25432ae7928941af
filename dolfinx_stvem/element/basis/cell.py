"""Hierarchical bases, orthonormal in the mean over each region. The first function is 1."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_stvem.element.batching import invert_lower, transposed
from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.element.cells.frames import Frames, Polynomials
from dolfinx_stvem.element.cells.regions import Regions, Rule
from dolfinx_stvem.element.polynomials import box_derivatives, dimension, exponents
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, chunks, classify

#: With larger coefficients than this, one pass leaves a basis visibly short of orthonormal.
_WELL_CONDITIONED = 1e3

#: A shift by this share of its trace exceeds the round-off of a Gram matrix. A pass then reduces
#: the condition number by six digits, so that a few passes suffice.
_SHIFT = 1e-14
_MOST_CORRECTIONS = 4


@dataclass(frozen=True)
class Basis:
    """A basis on each of some cells or facets, as series in the Legendre products ``L_b``.

    Function ``a`` of region ``i`` is ``Σ_b series[kinds[i], a, b] L_b`` in that region's frame.

    Attributes:
        degree: The total degree.
        frames: The frame of each region.
        kinds: The kind of each region. Regions of one kind have the same series.
        series: Lower triangular matrices, shape ``(kinds, modes, modes)``.
        hoops: The means of ``m φ_a φ_b / r`` for each kind of revolved cell, and else None. Here
            ``m`` is the power of the symmetry. They give the term ``m q_r / r`` in the divergence
            of a flux.
    """

    degree: int
    frames: Frames
    kinds: Ints
    series: Floats
    hoops: Floats | None = None

    @classmethod
    def orthonormal(cls, regions: Regions, degree: int, wanted: Bools | None = None) -> Basis:
        """Orthonormalise the Legendre products of the frame of each region, or each wanted one."""
        if degree == 0:  # the constant needs no axes, which are dear for the facets of a large mesh
            frames = Frames.trivial(regions.origin, regions.dim)
            return cls(0, frames, regions.kinds, np.ones((len(regions.models), 1, 1)))
        size = dimension(regions.dim, degree)
        series = np.zeros((len(regions.models), size, size))
        models = regions.models if wanted is None else regions.models[wanted[regions.models]]
        for part in chunks(len(models), size**2):
            series[regions.kinds[models[part]]] = _orthonormalise(regions, models[part], degree)
        series[:, 0, 0] = 1
        basis = cls(degree, regions.frames, regions.kinds, series)
        if regions.symmetry and regions.dim == regions.gdim:
            return replace(basis, hoops=_hoop_matrices(basis, regions))
        return basis

    @property
    def size(self) -> int:
        """The number of functions on each region."""
        return self.series.shape[1]

    def take(self, ids: Ints, count: int | None = None) -> Polynomials:
        """Return the functions of some regions, or only the degrees of the first ``count``."""
        frames, kinds = self.frames.take(ids), self.kinds[ids]
        if count is None or count >= self.size:
            return Polynomials(self.degree, frames, self.series, kinds)
        degree = int(exponents(frames.axes.shape[1], self.degree)[count - 1].sum())
        size = dimension(frames.axes.shape[1], degree)
        return Polynomials(degree, frames, self.series[kinds, :size, :size], np.arange(len(ids)))

    def tabulate(self, ids: Ints, base: Floats, offsets: Floats) -> Floats:
        """Evaluate the functions of region ``ids[i]`` at ``base[i] + offsets[i, :]``.

        Returns:
            An array of the shape ``(n, modes, q)``.
        """
        return self.series[self.kinds[ids]] @ self.frames.legendre(self.degree, ids, base, offsets)

    def on_rule(self, regions: Regions, ids: Ints, rule: Rule) -> Floats:
        """Evaluate the basis of the regions ``ids`` at the points of their rule."""
        return self.tabulate(ids, regions.origin[ids], rule.offsets)

    def on_fragments(self, fragments: Fragments) -> Floats:
        """Evaluate the basis at the points of some fragments, to ``(n, modes, q)``."""
        ids = fragments.owners
        return self.tabulate(ids, fragments.regions.origin[ids], fragments.offsets)

    def to_legendre(self, coefficients: Floats, ids: Ints | slice = slice(None)) -> Floats:
        """Turn polynomials ``(n, k, modes)`` on some regions, or all, into Legendre series."""
        kinds = self.kinds[ids]
        series = np.empty_like(coefficients)
        for part in chunks(len(series), self.size**2):
            series[part] = coefficients[part] @ self.series[kinds[part]]
        return series

    @cached_property
    def _derivatives(self) -> Floats:
        """The :meth:`derivatives` of each kind, without the zero columns of the highest degree."""
        _, dim, gdim = self.frames.axes.shape
        models = classify(self.kinds)[0]
        degrees = exponents(dim, self.degree).sum(axis=1)
        lowers_the_degree = degrees[:, None] > degrees
        lower = dimension(dim, self.degree - 1)
        result = np.empty((len(models), gdim, self.size, lower))
        for part in chunks(len(models), gdim * self.size**2):
            series = self.series[part]
            inverse = invert_lower(series)
            axes = self.frames.axes[models[part]]
            box = np.tensordot(axes, box_derivatives(dim, self.degree), (1, 0))
            products = series[:, None] @ box @ inverse[:, None, :, :lower]
            result[part] = products * lowers_the_degree[:, :lower]
        return result

    @property
    def slopes(self) -> Floats:
        """The gradients of the linear functions on each cell, as columns: ``(n, gdim, gdim)``."""
        return self._derivatives[:, :, 1 : self.frames.axes.shape[1] + 1, 0][self.kinds]

    def derivatives(self, ids: Ints) -> Floats:
        """Return ``D`` with ``∂_i φ_a = Σ_b D[n, i, a, b] φ_b`` on the cells ``ids``."""
        _, gdim, size, lower = self._derivatives.shape
        derivatives = np.zeros((len(ids), gdim, size, size))
        derivatives[..., :lower] = self._derivatives[self.kinds[ids]]
        return derivatives

    def gradient(self, coefficients: Floats, ids: Ints) -> Floats:
        """Return the gradients ``(n, ..., gdim, modes)`` of polynomials on the cells ``ids``."""
        gdim = self.frames.axes.shape[2]
        count = int(np.prod(coefficients.shape[1:-1]))
        rows = coefficients.reshape(len(ids), 1, count, self.size)
        gradient = np.empty((len(ids), count, gdim, self.size))
        for part in chunks(len(ids), gdim * self.size**2):
            gradient[part] = (rows[part] @ self.derivatives(ids[part])).swapaxes(1, 2)
        return gradient.reshape(*coefficients.shape[:-1], gdim, self.size)

    def divergence(self, fluxes: Floats, ids: Ints) -> Floats:
        """Project the divergence of polynomials ``(n, k, gdim, modes)`` on the cells ``ids``."""
        divergence = np.einsum("nkiia->nka", self.gradient(fluxes, ids))
        if self.hoops is None:
            return divergence
        return divergence + fluxes[:, :, 0] @ self.hoops[self.kinds[ids]]


def _hoop_matrices(basis: Basis, cells: Regions) -> Floats:
    """Return the means of ``m φ_a φ_b / r``. The weight cancels the pole, so they are exact."""
    hoops = np.empty_like(basis.series)
    for rule in cells.rules(cells.models, 2 * basis.degree, basis.size):
        kinds = rule.batch.members
        ids = cells.models[kinds]
        table = basis.on_rule(cells, ids, rule)
        radii = cells.origin[ids, :1] + rule.offsets[..., 0]
        weights = cells.weight_degree * rule.weights / np.where(radii > 0, radii, np.inf)
        hoops[kinds] = (table * weights[:, None]) @ transposed(table)
    return hoops


def _orthonormalise(regions: Regions, ids: Ints, degree: int) -> Floats:
    """Return the series of the orthonormal functions on some regions, by Cholesky's method.

    A Gram matrix squares the condition number. So a pass that has needed large coefficients is
    followed by another, which corrects its result.
    """
    functions = Polynomials(degree, regions.frames.take(ids))
    series, largest = _inverse_factors(regions.mean_products(ids, functions))
    rows = np.arange(len(ids))
    for _ in range(_MOST_CORRECTIONS):
        rows = rows[largest**2 > _WELL_CONDITIONED]
        if len(rows) == 0:
            break
        some = Polynomials(degree, functions.frames.take(rows), series, rows)
        corrections, largest = _inverse_factors(regions.mean_products(ids[rows], some))
        series[rows] = corrections @ series[rows]
    return series


def _inverse_factors(grams: Floats) -> tuple[Floats, Floats]:
    """Return the inverse Cholesky factors of some Gram matrices, and the largest entry of each.

    If round-off has made a matrix indefinite, all are shifted, and their entries count as infinite.
    """
    with suppress(np.linalg.LinAlgError):
        inverses = invert_lower(np.linalg.cholesky(grams))
        return inverses, np.abs(inverses).max(axis=(1, 2))
    shifts = _SHIFT * np.einsum("kaa->k", grams)[:, None, None] * np.eye(grams.shape[1])
    return invert_lower(np.linalg.cholesky(grams + shifts)), np.full(len(grams), np.inf)
