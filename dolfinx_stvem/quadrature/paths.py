"""Rules in time along the path of a point source.

On each panel of these rules, the source is smooth and stays in one cell.

All ranks call the user's functions at the same times, and search their local cells for the same
points. Times are fractions of the slab.
"""

import zlib
from collections.abc import Callable, Sequence
from functools import partial
from math import ulp
from typing import NamedTuple

import numpy as np
from scipy import integrate

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.point_source import PointSourceData, Signal
from dolfinx_stvem.quadrature.crossings import crossings
from dolfinx_stvem.quadrature.diagnostics import QuadratureDiagnostics
from dolfinx_stvem.quadrature.search.in_time import adapted_rule
from dolfinx_stvem.quadrature.table_rules import (
    Panels,
    common_period,
    cut_at_edges,
    fold_periods,
    panel_moments,
    split_at_edges,
)
from dolfinx_stvem.quadrature.time_rules import TimeRule
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import check_same, collective

#: The relative tolerance of the integral of the power, and of the times of crossings in a slab.
_EXACT = 1e-13

#: The degree of the rule of SciPy's ``quad_vec``, and the most halvings that it may take.
_DEGREE = 31
_MOST_HALVINGS = 300


class Path(NamedTuple):
    """The power and the position of a point source at the points of a rule on a slab.

    Attributes:
        fractions: The points in time, as fractions of the slab.
        weights: The quadrature weight of each point.
        powers: The power at each point.
        table_values: The power's table at each point, without its profile, or 1 if it has none.
        positions: The position at each point, shape ``(n, dim)``.
        jump: The time at which the power or the position first jumps, or infinity.
    """

    fractions: Floats
    weights: Floats
    powers: Floats
    table_values: Floats
    positions: Floats
    jump: float

    @classmethod
    def joined(cls, paths: Sequence["Path"]) -> "Path":
        """Concatenate the points of some paths into one path."""
        *columns, jumps = zip(*paths, strict=True)
        fractions, weights, powers, table_values, positions = map(np.concatenate, columns)
        return cls(fractions, weights, powers, table_values, positions, min(jumps))

    @property
    def moves(self) -> bool:
        """Whether the position changes."""
        return bool(np.ptp(self.positions, axis=0).any())


def sample_path(
    source: PointSourceData, space: Discretisation, span: Span, diagnostics: QuadratureDiagnostics
) -> Path:
    """Return a quadrature rule along the path of a point source, with its values there.

    This is collective if the source depends on time.
    """
    mesh = space.mesh
    if span.steady:
        rule = TimeRule(np.array([0.0, 1.0]), 0)
    else:
        substeps = np.concatenate([np.arange(count + 1) / count for count in space.all_substeps])
        rule = TimeRule(np.unique(substeps), space.time_degree + 2)
        if source.has_callables:
            rule = _refined(rule, source, space, span, diagnostics)
        if source.tables:
            return _tabulated_path(rule, source, space, span)
    fractions, weights = rule.points_and_weights
    read = partial(_read if source.timed else _values, mesh, span)
    powers = read(source.power, fractions)[:, 0]
    table = source.power.table  # only a steady state has one here
    table_values = table(span.times(fractions))[:, 0] if table else np.ones(len(powers))
    return Path(
        fractions, weights, powers, table_values, read(source.position, fractions), rule.jump
    )


def _refined(
    plain: TimeRule,
    source: PointSourceData,
    space: Discretisation,
    span: Span,
    diagnostics: QuadratureDiagnostics,
) -> TimeRule:
    """Cut the panels of a rule where the source is not smooth, or passes into another cell."""
    mesh = space.mesh
    knots = plain.knots
    jump = np.inf
    for signal in source:
        series = partial(_series, mesh, span, signal)
        if signal.is_callable and (rule := adapted_rule(series, plain.degree, span, signal)):
            knots = np.union1d(knots, rule.knots)
            jump = min(jump, rule.jump)
            diagnostics.record_time_error(signal.name, span, rule.error)
    if source.position.is_callable:
        knots = np.union1d(knots, _crossings(mesh, span, source.position, knots))
    if source.power.is_callable:
        knots = np.union1d(knots, _halvings(mesh, span, source.power, knots))
    return TimeRule(knots, _DEGREE + space.basis.degree + space.time_degree, jump=jump)


def _halvings(mesh: MeshData, span: Span, power: Signal, knots: Floats) -> Floats:
    """Return the additional knots that make the integral of the power exact to round-off."""
    with collective(mesh.comm):
        *_, report = integrate.quad_vec(
            lambda s: _values(mesh, span, power, np.array([s]))[0, 0],
            0,
            1,
            epsrel=_EXACT,
            limit=len(knots) + _MOST_HALVINGS,
            points=knots[1:-1],
            full_output=True,
        )
    return mesh.comm.bcast(report.intervals[:, 0])


def _tabulated_path(
    rule: TimeRule, source: PointSourceData, space: Discretisation, span: Span
) -> Path:
    """Return the path of a source with tables, given a rule that resolves its callables.

    The table of a power cuts the panels only if it has fewer rows than the path. Otherwise it is
    replaced on each panel by its projection onto polynomials, which puts in the same load.
    """
    mesh = space.mesh
    power, position = source
    degree = rule.degree
    panels = Panels.of_slab(span, rule.knots)
    projected = power.table
    if position.table is not None:
        degree = max(degree, space.time_degree + 3 + space.basis.degree)
        if projected and projected.count_edges(*span[:2]) < position.table.count_edges(*span[:2]):
            parts = split_at_edges([position.table, projected], span.t0, panels, degree)
            projected = None
        else:
            period = None if power.is_callable else common_period(source.tables)
            folded = panels if period is None else fold_periods(panels, period, degree)
            parts = cut_at_edges(folded, position.table, span.t0)
        panels = _cut_at_crossings(mesh, span, position, Panels.joined(parts))

    if projected:  # with a callable for the position, the degree is far higher than this needs
        degree = min(degree, _DEGREE // 2 + space.basis.degree + space.time_degree)
    points, weights = gauss(2 * degree if projected else degree)
    weights = np.outer(panels.copies * panels.lengths / (span.t1 - span.t0), weights).ravel()
    values = panels.at(points).reshape(panels.values.shape[1], -1).T
    fractions, of_the_power = values[:, 0].clip(0, 1), values[:, -1:]
    if projected:
        intervals = Panels.of_intervals(panels.starts, panels.lengths)
        (series,) = panel_moments([projected], span.t0, intervals, degree)
        of_the_power = (series @ legendre(degree, points)).reshape(-1, 1)

    def read(signal: Signal, rows: Floats) -> Floats:
        if signal.table is None:
            return _read(mesh, span, signal, fractions)
        return _from_table(mesh, signal, rows)

    powers, positions = read(power, of_the_power)[:, 0], read(position, values[:, 1:])
    table_values = of_the_power[:, 0] if power.table else np.ones(len(powers))
    return Path(fractions, weights, powers, table_values, positions, rule.jump)


def _from_table(mesh: MeshData, signal: Signal, values: Floats) -> Floats:
    """Return a signal whose table's values are the first columns of an array."""
    assert signal.table is not None
    rows = values[:, : signal.table.values.shape[1]]
    return _same_on_all(mesh, signal, partial(signal.of_rows, rows, mesh))


def _cut_at_crossings(mesh: MeshData, span: Span, position: Signal, panels: Panels) -> Panels:
    """Cut the panels on which a source moves straight, where it passes into other cells."""
    count = len(panels.lengths)

    def locate(parameters: Floats) -> tuple[Floats, Floats]:
        """Follow the panels one after the other, as the parameter goes from 0 to 1."""
        index, within = np.divmod(parameters * count, 1)
        some = panels.take(index.astype(np.int64))
        values = some.values + some.slopes * (within * some.lengths)[:, None]
        return values[:, 0], _from_table(mesh, position, values[:, 1:])

    ends = (np.arange(count)[:, None] + [0, 1]) / count + [_EXACT / 4, -_EXACT / 4]
    index, within = np.divmod(count * crossings(mesh, span, locate, ends.ravel(), _EXACT), 1)
    inside = np.minimum(within, 1 - within) > count * _EXACT / 8
    return panels.cut(index[inside].astype(np.int64), within[inside])


def _crossings(mesh: MeshData, span: Span, position: Signal, knots: Floats) -> Floats:
    """Find the times at which a position passes into other cells, given panels that resolve it."""
    resolution = max(_EXACT, 8 * ulp(max(abs(span.t0), abs(span.t1))) / (span.t1 - span.t0))
    inner = TimeRule(knots, 16).points_and_weights[0]
    first = np.append(inner, [0, 1]).clip(resolution, 1 - resolution)
    return crossings(mesh, span, lambda s: (s, _read(mesh, span, position, s)), first, resolution)


def _series(mesh: MeshData, span: Span, signal: Signal, fractions: Floats) -> Floats:
    """Read a signal in the form that :func:`adapted_rule` takes."""
    values = _read(mesh, span, signal, fractions)
    return np.column_stack([values, np.abs(values).sum(axis=1)])


def _read(mesh: MeshData, span: Span, signal: Signal, fractions: Floats) -> Floats:
    """Evaluate a signal at fractions of the slab, and check that all ranks get the same values."""
    return _same_on_all(mesh, signal, partial(_values, mesh, span, signal, fractions))


def _same_on_all(mesh: MeshData, signal: Signal, evaluate: Callable[[], Floats]) -> Floats:
    """Return some values of a signal, or raise an error if the ranks do not agree on them."""
    with collective(mesh.comm):
        values = evaluate()
    check_same(mesh.comm, signal.name, zlib.crc32(values.tobytes()))
    return values


def _values(mesh: MeshData, span: Span, signal: Signal, fractions: Floats) -> Floats:
    """Evaluate a signal at fractions of the slab, on this rank alone.

    No time rounds to an end of the slab, where the signal may jump or be unbounded.
    """
    first, last = np.nextafter([span.t0, span.t1], [span.t1, span.t0])
    return signal(np.clip(span.times(fractions), first, last).tolist(), mesh)
