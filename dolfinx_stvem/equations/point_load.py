"""The load ``∫ P(t) Π^N v(x(t), t) dt`` of point sources with the powers ``P`` at the places ``x``.

A point value of a projection errs by the projection's order, and gains none from orthogonality as
an integral does. So the sources are tested with ``Π^N v``, the best polynomial that a scheme has.
"""

import zlib
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.polynomials import legendre, legendre_ends
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.space.data_moments import Misfit
from dolfinx_stvem.space.paths import Path, follow, hits, outside
from dolfinx_stvem.space.sampling import Sampling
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


class PointLoad:
    """The point sources of a problem on a space. All methods are collective.

    Args:
        problem: It has the sources.
        sampling: It has the space, and notes what the rules cannot follow.
    """

    def __init__(self, problem: ProblemData, sampling: Sampling) -> None:
        self._sources = problem.point_sources
        self._space = space = sampling.space
        self._findings = sampling.findings
        self._modes = space.mask(space.scheme.field)
        self._misfit = Misfit(space.zeros(), 0.0, np.inf)

    def __call__(self, span: Span, conductivities: Floats) -> PointTerms:
        """Integrate over a slab. Cells that share a point share it by their ``conductivities``."""
        space = self._space
        mesh = space.mesh
        paths = self._paths(span)
        fractions, weights, powers, x = (np.concatenate([p[i] for p in paths]) for i in range(4))
        points, cells, shares = hits(mesh, x)
        shares = shares * conductivities[cells]
        totals = reduce(mesh.comm, np.bincount(points, shares, len(x)))
        if not totals.all():
            raise outside(x[np.argmin(totals)], span.t0)

        steps, within = np.divmod(fractions[points] * space.substeps[cells], 1)
        elements = space.element_offsets[cells] + steps.astype(np.int64)
        densities = shares / totals[points] * weights[points] / mesh.cells.measures[cells]
        in_time = space.scheme.time_weights(space.time_degree, within).T
        in_space = space.basis.tabulate(cells, x[points], np.zeros((len(cells), 1, mesh.dim)))
        terms = (
            (densities * powers[points])[:, None, None]
            * in_time[..., None]
            * in_space.swapaxes(1, 2)
        )
        table = sum_rows(elements, terms, len(space.element_cells)) * self._modes
        if span.checked:
            self._note_misfit(paths, points, elements, densities)
        moving = np.concatenate(
            [np.abs(p.powers) * np.ptp(p.positions, axis=0).any() for p in paths]
        )
        passing = np.zeros(mesh.num_cells)
        np.maximum.at(passing, cells, moving[points])
        return PointTerms(table, passing, np.unique(x, axis=0))

    def misfit(self) -> Misfit:
        """Return the powers' misfit on the last checked slab, with moments that are a load."""
        return self._misfit

    def _paths(self, span: Span) -> list[Path]:
        """Put a rule on each source. Those that do not depend on time are checked all at once."""
        comm = self._space.mesh.comm
        timed = [own for own in self._sources if own.power.timed or own.position.timed]
        with collective(comm):
            others = (own for own in self._sources if not (own.power.timed or own.position.timed))
            paths = [follow(own, self._space, span, self._findings) for own in others]
        values = b"".join(own.powers.tobytes() + own.positions.tobytes() for own in paths)
        check_same(comm, "point_sources", (len(timed), zlib.crc32(values)))
        return paths + [follow(own, self._space, span, self._findings) for own in timed]

    def _note_misfit(
        self, paths: list[Path], points: Ints, elements: Ints, densities: Floats
    ) -> None:
        """Put the worst misfit of each power into the highest mode, along its path."""
        degree = self._space.time_degree
        worst = np.concatenate([np.full(len(p.powers), _worst_misfit(p, degree)) for p in paths])
        moments = self._space.zeros()
        moments[:, -1, 0] = np.bincount(elements, densities * worst[points], len(moments))
        moments /= legendre_ends(degree)[1, -1]
        self._misfit = Misfit(moments, np.inf if worst.any() else 0.0, min(p.jump for p in paths))


def _worst_misfit(path: Path, degree: int) -> float:
    """Return how far a power is from its projection onto the polynomials of a degree in time."""
    table = legendre(degree, path.fractions)
    misfits = np.abs(path.powers - (table * path.weights) @ path.powers @ table)
    return float(misfits.max()) * (misfits.max() > _ROUND_OFF * np.abs(path.powers).max())
