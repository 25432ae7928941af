"""The load ``∫ P(t) Π^N v(x(t), t) dt`` of point sources with the powers ``P`` at the places ``x``.

A point value of a projection errs by the projection's order, and gains none from orthogonality as
an integral does. So the sources are tested with ``Π^N v``, the best polynomial that a scheme has.
"""

import zlib
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.polynomials import legendre, legendre_ends
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.data_moments import DataOscillation
from dolfinx_stvem.quadrature.paths import Path, follow, hits, outside
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints, sum_rows
from dolfinx_stvem.util.parallel import check_same, collective, reduce

#: A misfit below this share of the power is round-off.
_ROUND_OFF = 1e-11


class PointTerms(NamedTuple):
    """What the point sources have been on a slab.

    Attributes:
        table: Their load on the modes of ``Π^N v``, per unit volume and time.
        passing: The largest size of a power that has moved through each cell.
        places: Points along their paths, which all ranks know.
    """

    table: Floats
    passing: Floats
    places: Floats


class _Visits(NamedTuple):
    """The points of the rules on all paths, once for each cell of this rank that holds them.

    Attributes:
        points: The position of each in the list of all.
        cells: Its cell.
        elements: Its element.
        within: Its time, as a fraction of that element's step.
        weights: The cell's share of its weight, over the cell's volume.
    """

    points: Ints
    cells: Ints
    elements: Ints
    within: Floats
    weights: Floats


class PointLoad:
    """The point sources of a problem on a space. All methods are collective.

    Args:
        problem: It has the sources.
        quadrature: It has the space, and notes what the rules cannot follow.
    """

    def __init__(self, problem: ProblemData, quadrature: Quadrature) -> None:
        self._sources = problem.point_sources
        self._space = space = quadrature.space
        self._diagnostics = quadrature.diagnostics
        self._modes = space.mask(space.scheme.field)
        self._misfit = DataOscillation(space.zeros(), 0.0, np.inf)

    def __call__(self, span: Span, conductivities: Floats) -> PointTerms:
        """Integrate over a slab. Cells that share a point share it by their ``conductivities``."""
        space = self._space
        paths = self._paths(span)
        whole = Path.joined(paths)
        visits = self._visits(whole, conductivities, span)
        x = whole.positions[visits.points]
        powers = whole.powers[visits.points]

        in_time = space.scheme.time_weights(space.time_degree, visits.within)
        in_space = space.basis.tabulate(visits.cells, x, np.zeros_like(x[:, None]))[..., 0]
        terms = np.einsum("n,jn,na->nja", visits.weights * powers, in_time, in_space)
        table = sum_rows(visits.elements, terms, len(self._modes)) * self._modes
        if span.checked:
            self._misfit = self._misfit_of(paths, visits, whole.jump)

        moves = np.concatenate([np.full(len(path.powers), path.moves) for path in paths])
        passing = np.zeros(space.mesh.num_cells)
        np.maximum.at(passing, visits.cells, np.abs(powers) * moves[visits.points])
        return PointTerms(table, passing, np.unique(whole.positions, axis=0))

    def misfit(self) -> DataOscillation:
        """Return the powers' misfit on the last checked slab, with moments that are a load."""
        return self._misfit

    def _paths(self, span: Span) -> list[Path]:
        """Put a rule on each source. Those that do not depend on time are checked all at once."""
        comm = self._space.mesh.comm
        along = partial(follow, space=self._space, span=span, diagnostics=self._diagnostics)
        with collective(comm):
            paths = [along(source) for source in self._sources if not source.timed]
        values = b"".join(path.powers.tobytes() + path.positions.tobytes() for path in paths)
        check_same(comm, "point_sources", zlib.crc32(values))
        return paths + [along(source) for source in self._sources if source.timed]

    def _visits(self, path: Path, conductivities: Floats, span: Span) -> _Visits:
        """Find the elements of the points of a path, and refuse one that has none."""
        space = self._space
        mesh = space.mesh
        points, cells, shares = hits(mesh, path.positions)
        shares = shares * conductivities[cells]
        totals = reduce(mesh.comm, np.bincount(points, shares, len(path.positions)))
        if not totals.all():  # a source that moves has been refused on its way out
            raise outside(path.positions[np.argmin(totals)], span.t0)
        weights = shares / totals[points] * path.weights[points] / mesh.cells.measures[cells]
        passed = path.fractions[points] * space.substeps[cells]
        steps = np.minimum(passed.astype(np.int64), space.substeps[cells] - 1)
        return _Visits(points, cells, space.element_offsets[cells] + steps, passed - steps, weights)

    def _misfit_of(self, paths: list[Path], visits: _Visits, jump: float) -> DataOscillation:
        """Put the worst misfit of each power into the highest mode, along its path."""
        degree = self._space.time_degree
        worst = np.concatenate([np.full(len(p.powers), _worst_misfit(p, degree)) for p in paths])
        sizes = visits.weights * worst[visits.points] / legendre_ends(degree)[1, -1]
        moments = self._space.zeros()
        moments[:, -1, 0] = np.bincount(visits.elements, sizes, len(moments))
        return DataOscillation(moments, np.inf if worst.any() else 0.0, jump)


def _worst_misfit(path: Path, degree: int) -> float:
    """Return how far a power is from its projection onto the polynomials of a degree in time."""
    table = legendre(degree, path.fractions)
    misfits = np.abs(path.powers - (table * path.weights) @ path.powers @ table)
    return float(misfits.max()) * (misfits.max() > _ROUND_OFF * np.abs(path.powers).max())
