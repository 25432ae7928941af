"""Exact integrals of tables in time, and of functions of several tables, against polynomials.

An interval is cut at the edges of each table, so that all tables are linear on each panel. Before
that, the whole periods in it are replaced by a few weighted copies of one period. These are the
nodes of the Gauss rule for a sum over equally spaced points, so the work does not grow with the
number of periods. Times are counted from the start of the slab, which keeps their digits.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.physics.time_table import TimeTable, round_off
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints, offsets_of

#: So many panels are worked on at a time.
_AT_A_TIME = 16_384

#: Two periods have a common multiple if their ratio is a fraction with at most this denominator.
_LARGEST_DENOMINATOR = 1000


class Panels(NamedTuple):
    """Parts of some intervals, on each of which some functions of the time are linear.

    The first function is the fraction of the interval or of the slab that has passed, and the
    others are the components of tables.

    Attributes:
        owners: The interval of each panel. They do not decrease.
        starts: A time, from the origin, at which the tables yet to come are as at its start.
        lengths: Its length.
        copies: The number of panels that it stands for, which need not be whole.
        values: The values of the functions at its start, of the shape ``(panels, functions)``.
        slopes: Their slopes.
    """

    owners: Ints
    starts: Floats
    lengths: Floats
    copies: Floats
    values: Floats
    slopes: Floats

    @classmethod
    def of_intervals(cls, starts: Floats, lengths: Floats) -> "Panels":
        """Return one panel for each of some intervals."""
        count = len(lengths)
        zeros = np.zeros((count, 1))
        return cls(np.arange(count), starts, lengths, np.ones(count), zeros, 1 / lengths[:, None])

    @classmethod
    def of_slab(cls, span: Span, knots: Floats) -> "Panels":
        """Return the panels between some fractions of a slab, whose start is the origin."""
        duration = span.t1 - span.t0
        panels = cls.of_intervals(knots[:-1] * duration, np.diff(knots) * duration)
        slopes = np.full(panels.slopes.shape, 1 / duration)
        return panels._replace(values=knots[:-1, None], slopes=slopes)

    @classmethod
    def joined(cls, portions: Iterable["Panels"]) -> "Panels":
        """Concatenate some portions of panels."""
        return cls._make(map(np.concatenate, zip(*portions, strict=True)))

    def cut(self, index: Ints, fractions: Floats) -> "Panels":
        """Cut the panels with some indices at some fractions. Both must be sorted."""
        slots = np.arange(len(self.lengths))
        at = index + 1
        parents = self.take(np.insert(slots, at, index))
        begins = np.insert(np.zeros(len(slots)), at, fractions)
        ends = np.insert(np.ones(len(slots)), index, fractions)
        skipped = begins * parents.lengths
        return parents._replace(
            starts=parents.starts + skipped,
            lengths=(ends - begins) * parents.lengths,
            values=parents.values + parents.slopes * skipped[:, None],
        )

    def take(self, index: Ints) -> "Panels":
        """Return some of the panels."""
        columns: list[Any] = [column.take(index, axis=0) for column in self]
        return Panels(*columns)

    def at(self, fractions: Floats) -> Floats:
        """Evaluate the functions at some fractions of each panel: ``(functions, panels, n)``."""
        return self.values.T[..., None] + (self.slopes.T * self.lengths)[..., None] * fractions


class Polynomials(NamedTuple):
    """Some polynomials in the values of tables.

    Attributes:
        degree: Their total degree.
        evaluate: Takes the values ``(..., n)`` of each component, and returns ``(k, ..., n)``.
    """

    degree: int
    evaluate: Callable[..., Floats]


def table_moments(
    tables: Sequence[TimeTable],
    span: Span,
    degree: int,
    substeps: int = 1,
    of: Polynomials | None = None,
) -> Floats:
    """Average the product of some tables with each Legendre polynomial, over each substep.

    Args:
        tables: The tables.
        span: The slab. If it is steady, the tables are constant at their values at its time.
        degree: The degree of the last Legendre polynomial.
        substeps: The number of equal substeps.
        of: What to average in place of the product.

    Returns:
        The moments, of the shape ``(polynomials, substeps, degree + 1)``.
    """
    return moments_on_slabs(tables, np.array([span.t0, span.t1]), degree, substeps, of)[0]


def moments_on_slabs(
    tables: Sequence[TimeTable],
    knots: Floats,
    degree: int,
    substeps: int = 1,
    of: Polynomials | None = None,
) -> Floats:
    """Return the :func:`table_moments` of each slab between some knots, along a new first axis."""
    if knots[0] == knots[-1]:
        values = np.hstack([table(knots[0]) for table in tables]).T
        products = (of or _product(tables)).evaluate(*values)
        return products[None, ..., None] * np.eye(1, degree + 1).repeat(substeps, axis=0)
    origins = knots[:-1]
    ends = (knots[1:] - origins)[:, None] * (np.arange(substeps + 1) / substeps)
    intervals = Panels.of_intervals(ends[:, :-1].ravel(), (ends[:, 1:] - ends[:, :-1]).ravel())
    moments = panel_moments(tables, origins.repeat(substeps), intervals, degree, of)
    return moments.reshape(-1, len(origins), substeps, degree + 1).swapaxes(0, 1)


def _product(tables: Sequence[TimeTable]) -> Polynomials:
    return Polynomials(len(tables), lambda *values: np.prod(values, axis=0)[None])


def panel_moments(
    tables: Sequence[TimeTable],
    origin: Floats | float,
    intervals: Panels,
    degree: int,
    of: Polynomials | None = None,
) -> Floats:
    """Return :func:`table_moments` for any intervals, whose times are counted from an origin.

    That is one time, or one for each interval.
    """
    of = of or _product(tables)
    points, weights = gauss(degree + of.degree)
    totals = None
    for panels in split_at_edges(tables, origin, intervals, degree + of.degree):
        fractions, *values = panels.at(points)
        weighted = of.evaluate(*values) * ((panels.copies * panels.lengths)[:, None] * weights)
        terms = np.einsum("knq,jnq->kjn", weighted, legendre(degree, fractions))
        if totals is None:
            totals = np.zeros((*terms.shape[:2], len(intervals.owners)))
        firsts = np.concatenate(([True], panels.owners[1:] != panels.owners[:-1])).nonzero()[0]
        totals[..., panels.owners[firsts]] += np.add.reduceat(terms, firsts, axis=2)
    assert totals is not None
    return (totals / intervals.lengths).swapaxes(1, 2)


def split_at_edges(
    tables: Sequence[TimeTable], origin: Floats | float, intervals: Panels, degree: int
) -> Iterator[Panels]:
    """Yield panels that add the tables to the functions of some intervals, a portion at a time.

    Args:
        tables: The tables, whose components are added in this order.
        origin: The time from which the starts of the panels are counted, or one for each interval.
        intervals: The intervals.
        degree: The degree in time up to which integrals over the panels must be exact.
    """
    if not tables:
        yield intervals
        return
    periods = [table.period or np.inf for table in tables]
    slowest = periods.index(max(periods))
    others = [*tables[:slowest], *tables[slowest + 1 :]]
    period = common_period(tables)
    folded = intervals if period is None else fold_periods(intervals, period, degree)
    # The slowest table is added first. Its columns then move behind those of the earlier tables.
    first, widths = intervals.values.shape[1], [table.values.shape[1] for table in tables]
    columns = list(range(first + sum(widths)))
    of_the_slowest = [columns.pop(first) for _ in range(widths[slowest])]
    place = first + sum(widths[:slowest])
    order = [*columns[:place], *of_the_slowest, *columns[place:]]
    for part in cut_at_edges(folded, tables[slowest], origin):
        for panels in split_at_edges(others, origin, part, degree):
            if slowest:
                values, slopes = panels.values[:, order], panels.slopes[:, order]
                panels = panels._replace(values=values, slopes=slopes)
            yield panels


def common_period(tables: Sequence[TimeTable]) -> float | None:
    """Return a time after which all tables repeat, or None if there is none of a moderate size."""
    periods = [table.period for table in tables if table.period]
    if len(periods) < len(tables):
        return None
    common, *others = sorted(periods, reverse=True)
    for period in others:
        ratio = Fraction(common / period).limit_denominator(_LARGEST_DENOMINATOR)
        common *= ratio.denominator
        if abs(ratio.numerator * period - common) > round_off(common):
            return None
    return common


def fold_periods(panels: Panels, period: float, degree: int) -> Panels:
    """Replace the whole periods of each panel by a few weighted ones, and keep what is left."""
    counts, rests = np.divmod(panels.lengths, period)
    size = degree // 2 + 1
    if counts.max() <= size:
        return panels
    distinct, slots = np.unique(counts, return_inverse=True)
    nodes, weights = _rules_for_sums(distinct, size)
    shifts = period * np.column_stack([nodes[slots], counts])
    copies = np.column_stack([weights[slots], rests > 0])
    lengths = np.column_stack([np.full((len(counts), size), period), rests])
    kept = np.nonzero(copies)
    parents = panels.take(kept[0])
    return parents._replace(
        lengths=lengths[kept],
        copies=parents.copies * copies[kept],
        values=parents.values + parents.slopes * shifts[kept][:, None],
    )


def _rules_for_sums(counts: Floats, size: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights of the Gauss rules for sums over ``0, ..., count - 1``.

    They come from the recurrence of the discrete Chebyshev polynomials, as in Golub and Welsch.
    """
    k = np.arange(1, size)
    jacobi = np.zeros((len(counts), size, size))
    jacobi[:, k, k - 1] = k / 2 * np.sqrt((counts[:, None] ** 2 - k**2).clip(0) / (4 * k**2 - 1))
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes + (counts[:, None] - 1) / 2, counts[:, None] * vectors[:, 0] ** 2


def cut_at_edges(panels: Panels, table: TimeTable, origin: Floats | float) -> Iterator[Panels]:
    """Yield the parts of panels between all edges of a table, with the table as last functions."""
    if isinstance(origin, np.ndarray):
        origins = origin[panels.owners]
    else:
        origins = np.full(len(panels.owners), origin)
    if table.period is None:
        bases, starts = origins, panels.starts
        # The sum may have been rounded up to an edge.
        firsts = table.index(np.nextafter(bases + starts, -np.inf))
    else:
        bases = np.zeros(len(origins))
        starts = table.own_time(origins) + np.fmod(panels.starts, table.period)
        firsts = table.index(starts)
    offsets = offsets_of(table.index(bases + starts + panels.lengths) + 1 - firsts)
    for begin in range(0, offsets[-1], _AT_A_TIME):
        numbers = np.arange(begin, min(begin + _AT_A_TIME, offsets[-1]))
        rows = offsets.searchsorted(numbers, side="right") - 1
        parents, base, start = panels.take(rows), bases[rows], starts[rows]
        index = firsts[rows] + numbers - offsets[rows]
        segments = table.segments(index)
        left = segments.starts - base - start
        right = table.starts(index + 1) - base - start
        cut, end = np.minimum(np.maximum((left, right), 0.0), parents.lengths)
        # A segment within a panel keeps its width, which has more digits than that difference.
        lengths = np.where((left >= 0) & (right <= parents.lengths), segments.widths, end - cut)
        values = [
            parents.values + parents.slopes * cut[:, None],
            segments.values + segments.slopes * (cut - left)[:, None],
        ]
        slopes = parents.slopes, segments.slopes
        functions = np.concatenate(values, axis=1), np.concatenate(slopes, axis=1)
        parts = Panels(parents.owners, parents.starts + cut, lengths, parents.copies, *functions)
        (kept,) = (lengths > 0).nonzero()
        if len(kept):
            yield parts if len(kept) == len(lengths) else parts.take(kept)
