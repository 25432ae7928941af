"""The temperature and its gradient at a user's points and times. All functions are collective."""

from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.locate import PointLocation
from dolfinx_stvem.solution.instants import Instants, sort_times
from dolfinx_stvem.solution.limiter import Bounds, limit
from dolfinx_stvem.solution.result import SlabResult, SolutionData
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import CHUNK_SIZE, Floats, chunks
from dolfinx_stvem.util.parallel import collective, on_any_rank, reduce

#: Points are kept for the next call if no rank has more than so many.
_MOST_KEPT = 2**16


class _LocatedPoints:
    """Some points with the cells that hold them. This must not refer to the mesh.

    Attributes:
        x: This rank's points.
        cells: The cells of this rank that hold a point of any rank.
        most: The largest number of points that a rank has given, or has found in its cells.
    """

    def __init__(self, mesh: MeshData, x: Floats) -> None:
        self.x = x.copy()
        self._location = PointLocation(mesh.locator, x, regions=mesh.polytopes)
        self._hit_cells = mesh.polytopes[self._location.cells]
        self.cells, self._positions = np.unique(self._hit_cells, return_inverse=True)
        self.most = int(reduce(mesh.comm, max(len(x), len(self._hit_cells)), MPI.MAX))
        #: The values of the Legendre products at each hit, for the last degree, if they are few.
        self._table: Floats = np.zeros((0, 0, 1))

    def values(self, basis: Basis, fields: Floats, weights: Floats, gradient: bool) -> Floats:
        """Average some fields, or their gradients, over the cells at each point.

        Args:
            basis: The basis of the fields.
            fields: Their coefficients ``(cells, times, modes)`` on the :attr:`cells`.
            weights: The weight ``(cells, times)`` of each polynomial.
            gradient: Whether to take the gradients.

        Returns:
            An array of the shape ``(times, points, components)``.
        """
        count, times, modes = fields.shape
        polynomials = basis.gradient(fields, self.cells) if gradient else fields[:, :, None]
        components = polynomials.shape[2]
        polynomials = polynomials.reshape(count, times * components, modes)
        at_hits = self._evaluate(basis, basis.to_legendre(polynomials, self.cells))
        weights = weights.take(self._positions, axis=0)[..., None]
        rows = weights, weights * at_hits.reshape(len(weights), times, components)
        columns = np.concatenate(rows, axis=2).reshape(len(weights), times * (1 + components))
        means = self._location.mean(columns).reshape(len(self.x), times, 1 + components)
        return (means[..., 1:] / means[..., :1]).swapaxes(0, 1)

    def _evaluate(self, basis: Basis, series: Floats) -> Floats:
        """Sum some Legendre series of each cell at its hits."""
        x = self._location.x[:, None]
        if len(x) * series.shape[1] * basis.size > CHUNK_SIZE:
            return basis.frames.take(self.cells).evaluate(basis.degree, series, self._positions, x)
        if self._table.shape[1] != basis.size:
            base = basis.frames.origin[self._hit_cells]
            offsets = x - base[:, None]
            self._table = basis.frames.legendre(basis.degree, self._hit_cells, base, offsets)
        return series.take(self._positions, axis=0) @ self._table


#: The points that each mesh has been asked for last.
_LOCATED: WeakKeyDictionary[MeshData, _LocatedPoints] = WeakKeyDictionary()


class _Evaluation:
    """One request for values. Its points are searched once for each run of slabs on a mesh."""

    def __init__(self, points: npt.ArrayLike, gradient: bool) -> None:
        self._points = points
        self._gradient = gradient
        self._last: tuple[MeshData, _LocatedPoints] | None = None

    def at_instants(self, instants: Instants) -> Floats:
        """Return the values ``(times, points, components)``."""
        space = instants.slabs[0].space
        located = self._locate(space.mesh)
        results = []
        cost = located.most * max(space.time_degree + 1, space.mesh.dim) * space.basis.size
        for part in chunks(len(instants.times), cost):
            some = instants.part(part)
            sizes = [slab.medium.conductivity.sizes[located.cells] for slab in some.each_slab()]
            fields, weights = some.fields(located.cells), np.array(sizes).T
            results.append(located.values(space.basis, fields, weights, self._gradient))
        return results[0] if len(results) == 1 else np.concatenate(results)

    def in_state(self, state: Snapshot) -> Floats:
        """Return the values ``(points, components)``."""
        located = self._locate(state.space.mesh)
        fields = state.field[located.cells, None]
        weights = state.medium.conductivity.sizes[located.cells, None]
        (values,) = located.values(state.space.basis, fields, weights, self._gradient)
        return values if self._gradient else values.clip(*state.bounds)

    def _locate(self, mesh: MeshData) -> _LocatedPoints:
        if self._last and self._last[0] is mesh:
            return self._last[1]
        with collective(mesh.comm):
            x = as_points(self._points, mesh.dim)
        located = _LOCATED.get(mesh)
        if located is None or on_any_rank(mesh.comm, located.x.tobytes() != x.tobytes()):
            located = _LocatedPoints(mesh, x)
            if located.most <= _MOST_KEPT:
                _LOCATED[mesh] = located
        self._last = mesh, located
        return located


def point_values(
    result: SlabResult | SolutionData,
    points: npt.ArrayLike,
    times: Floats,
    bounds: Bounds,
    gradient: bool,
) -> Floats:
    """Evaluate the temperature, or its gradient, at a user's points and at one time or more.

    Returns:
        An array of the shape ``(times, points)``, or ``(times, points, dim)``.
    """
    evaluation = _Evaluation(points, gradient)
    if bounds is not None:  # the limiter needs the whole field of each time
        values = np.array(
            [evaluation.in_state(limit(result.at(t), bounds)) for t in times.tolist()]
        )
        return values if gradient else values[..., 0]
    by_space, at_start, first = sort_times(result, times)
    parts = [(rows, evaluation.at_instants(instants)) for rows, instants in by_space]
    values = np.empty((len(times), *parts[0][1].shape[1:]))
    for rows, part in parts:
        values[rows] = part
    if len(at_start):
        values[at_start] = evaluation.in_state(first.before)
    return values if gradient else values[..., 0]


def as_points(points: npt.ArrayLike, dim: int) -> Floats:
    """Check the user's points, and return them with the shape ``(n, dim)``."""
    x = np.asarray(points, dtype=float)
    if x.ndim < 2:
        x = x.reshape(-1, dim) if dim == 1 or x.size == 0 else x.reshape(1, -1)
    if x.ndim != 2 or x.shape[1] not in (dim, 3):
        raise ValueError(
            f"points must have one row per point, shape (n, {dim}) or (n, 3), not {x.shape}. "
            "For points x as a callable gets them, pass x.T."
        )
    if not np.isfinite(x).all():
        raise ValueError("points must be finite.")
    return x[:, :dim]
