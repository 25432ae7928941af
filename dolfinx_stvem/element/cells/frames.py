"""The frames that map regions into the unit box, and polynomials in their coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.polynomials import box_legendre, dimension
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, chunks, dot


@dataclass(frozen=True)
class Frames:
    """Affine maps ``s = axes (x - origin) + shift`` that put each region into the unit box.

    Attributes:
        origin: A corner of each region, shape ``(n, gdim)``.
        axes: The principal axes of each region over its extents along them: ``(n, dim, gdim)``.
        shift: The image of the origin, shape ``(n, dim)``.
    """

    origin: Floats
    axes: Floats
    shift: Floats

    @classmethod
    def trivial(cls, origin: Floats, dim: int) -> Frames:
        """Make frames that take no memory and map all points to 0. They serve constants."""
        count, gdim = origin.shape
        shapes = (count, dim, gdim), (count, dim)
        return cls(origin, *(np.broadcast_to(0.0, shape) for shape in shapes))

    def take(self, ids: Ints | slice) -> Frames:
        """Select some of the frames."""
        return Frames(self.origin[ids], self.axes[ids], self.shift[ids])

    def pack(self) -> Floats:
        """Pack each frame into one row of numbers, to send it to another rank."""
        n, dim, gdim = self.axes.shape
        return np.hstack([self.origin, self.axes.reshape(n, dim * gdim), self.shift])

    @classmethod
    def unpack(cls, rows: Floats, dim: int, gdim: int) -> Frames:
        """Make frames from the result of :meth:`pack`."""
        origin, axes, shift = np.split(rows, [gdim, gdim + dim * gdim], axis=1)
        return cls(origin, axes.reshape(len(rows), dim, gdim), shift)

    def offsets(self, s: Floats) -> Floats:
        """Return the points with the coordinates ``(n, q, dim)``, measured from the origins."""
        return (s - self.shift[:, None]) @ (self.axes / (self.axes**2).sum(axis=2, keepdims=True))

    def legendre(self, degree: int, ids: Ints, base: Floats, offsets: Floats) -> Floats:
        """Evaluate the Legendre products of frame ``ids[i]`` at ``base[i] + offsets[i, :]``.

        Points come in two parts so that no digits are lost in small cells far from the origin.

        Returns:
            An array of the shape ``(n, modes, q)``.
        """
        axes = self.axes[ids]
        s = axes @ transposed(offsets)
        s += (dot(axes, (base - self.origin[ids])[:, None]) + self.shift[ids])[..., None]
        return box_legendre(degree, s)

    def evaluate(self, degree: int, series: Floats, ids: Ints, points: Floats) -> Floats:
        """Sum the Legendre series ``series[ids[i], k]`` at ``points[i, q]``, to ``(n, k, q)``."""
        values = np.empty((len(ids), series.shape[1], points.shape[1]))
        for part in chunks(len(ids), series.shape[2] * max(values.shape[1:])):
            base = self.origin[ids[part]]
            table = self.legendre(degree, ids[part], base, points[part] - base[:, None])
            values[part] = series[ids[part]] @ table
        return values


class Polynomials(NamedTuple):
    """A list of polynomials in each of some frames.

    Attributes:
        degree: Their total degree.
        frames: The frames.
        series: Lower triangular matrices that make the polynomials from the Legendre products. None
            stands for those products themselves.
        kinds: With series, the one of each frame.
    """

    degree: int
    frames: Frames
    series: Floats | None = None
    kinds: Ints = NO_INDICES

    @property
    def size(self) -> int:
        """The number of polynomials in each frame."""
        return dimension(self.frames.axes.shape[1], self.degree)

    def take(self, ids: Ints) -> Polynomials:
        """Select some of the frames."""
        kinds = self.kinds if self.series is None else self.kinds[ids]
        return Polynomials(self.degree, self.frames.take(ids), self.series, kinds)

    def tabulate(self, ids: Ints, base: Floats, offsets: Floats) -> Floats:
        """Evaluate those of frame ``ids[i]`` at ``base[i] + offsets[i]``, to ``(n, size, q)``."""
        table = self.frames.legendre(self.degree, ids, base, offsets)
        return table if self.series is None else self.series[self.kinds[ids]] @ table
