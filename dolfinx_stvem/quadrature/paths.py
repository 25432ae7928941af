"""Rules in time along the path of a point source.

On each panel of these rules, the source is smooth and stays in one cell.

All ranks call the user's functions at the same times, and search their local cells for the same
points. Times are fractions of the slab.
"""

import zlib
from collections.abc import Sequence
from functools import partial
from math import ulp
from typing import NamedTuple

import numpy as np
from scipy import integrate

from dolfinx_stvem.element.batching import mixed
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.locate import REACH
from dolfinx_stvem.physics.point_source import PointSourceData, Signal
from dolfinx_stvem.quadrature.diagnostics import QuadratureDiagnostics
from dolfinx_stvem.quadrature.time_rules import TimeRule, adapted_rule
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints, classify, least_in_class, lengths, sum_rows
from dolfinx_stvem.util.checks import coordinates
from dolfinx_stvem.util.parallel import check_same, collective, reduce

#: The relative tolerance of the integral of the power, and of the times of crossings in a slab.
_EXACT = 1e-13

#: The degree of the rule of SciPy's ``quad_vec``, and the most halvings that it may take.
_DEGREE = 31
_MOST_HALVINGS = 300

#: The path is probed at places that are at most this share of their cells apart.
_STRIDE = 0.25

#: The number of parts into which a gap between two probes is cut, and the limit on the probes.
_CUTS = 8
_MOST_PROBES = 300_000


class Path(NamedTuple):
    """The power and the position of a point source at the points of a rule on a slab.

    Attributes:
        fractions: The points in time, as fractions of the slab.
        weights: The quadrature weight of each point.
        powers: The power at each point.
        positions: The position at each point, shape ``(n, dim)``.
        jump: The time at which the power or the position first jumps, or infinity.
    """

    fractions: Floats
    weights: Floats
    powers: Floats
    positions: Floats
    jump: float

    @classmethod
    def joined(cls, paths: Sequence["Path"]) -> "Path":
        """Concatenate the points of some paths into one path."""
        *columns, jumps = zip(*paths, strict=True)
        fractions, weights, powers, positions = map(np.concatenate, columns)
        return cls(fractions, weights, powers, positions, min(jumps))

    @property
    def moves(self) -> bool:
        """Whether the position changes."""
        return bool(np.ptp(self.positions, axis=0).any())


class Hits(NamedTuple):
    """The pairs of a point and a cell of this rank that holds it, and a weight for each."""

    points: Ints
    cells: Ints
    weights: Floats


def sample_path(
    source: PointSourceData, space: Discretisation, span: Span, diagnostics: QuadratureDiagnostics
) -> Path:
    """Return a quadrature rule along the path of a point source, with its values there.

    This is collective if the source depends on time.
    """
    mesh = space.mesh
    if span.t0 == span.t1:
        rule = TimeRule(np.array([0.0, 1.0]), 0)
    else:
        substeps = np.concatenate([np.arange(count + 1) / count for count in space.all_substeps])
        rule = TimeRule(np.unique(substeps), space.time_degree + 2)
        rule = _refined(rule, source, space, span, diagnostics) if source.timed else rule
    fractions, weights = rule.points_and_weights
    read = partial(_read if source.timed else _values, mesh, span)
    powers = read(source.power, fractions)[:, 0]
    return Path(fractions, weights, powers, read(source.position, fractions), rule.jump)


def locate_points(mesh: MeshData, points: Floats, reach: float = REACH) -> Hits:
    """Find the cells of this rank that hold some points, with the weights of the locator."""
    rows, pieces, weights = mesh.locator.containing(points, False, reach)
    cells = mesh.polytopes[pieces]
    once = least_in_class(classify(rows, cells)[1], -weights)
    return Hits(rows[once], cells[once], weights[once])


def outside_mesh_error(point: Floats, t: float) -> ValueError:
    """Return the error for a source that is in no cell."""
    return ValueError(
        f"PointSource position is {coordinates(point)} at t = {t:g}, which lies outside the mesh. "
        "Keep it inside at all times, also while its power is 0, and check its unit of length."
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
        if signal.timed and (rule := adapted_rule(series, plain.degree, span, signal)):
            knots = np.union1d(knots, rule.knots)
            jump = min(jump, rule.jump)
            diagnostics.record_time_error(signal.name, span, rule.error)
    if source.position.timed:
        knots = np.union1d(knots, _crossings(mesh, span, source.position, knots))
    if source.power.timed:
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


def _crossings(mesh: MeshData, span: Span, position: Signal, knots: Floats) -> Floats:
    """Find the times at which a position passes into other cells, given panels that resolve it."""
    resolution = max(_EXACT, 8 * ulp(max(abs(span.t0), abs(span.t1))) / (span.t1 - span.t0))
    probe = partial(_probe, mesh, span, position)
    inner = TimeRule(knots, 2 * _CUTS).points_and_weights[0]
    probes = probe(np.append(inner, [0, 1]).clip(resolution, 1 - resolution))
    while True:
        probes = probes[np.argsort(probes[:, 0])]
        s, keys, sizes = probes[:, :3].T
        gaps = np.diff(s)
        crossed = np.diff(keys) != 0
        far = lengths(np.diff(probes[:, 3:], axis=0)) > _STRIDE * np.minimum(sizes[:-1], sizes[1:])
        cut = np.flatnonzero((crossed | far) & (gaps > resolution))
        if len(cut) == 0 or len(s) + _CUTS * len(cut) > _MOST_PROBES:
            break
        between = s[cut, None] + gaps[cut, None] * np.arange(1, _CUTS) / _CUTS
        probes = np.vstack([probes, probe(between.ravel())])
    if (is_outside := np.isinf(sizes)).any():
        first = np.argmax(is_outside)
        raise outside_mesh_error(probes[first, 3:], span.times(s[[first]])[0] if first else span.t0)
    return (s[:-1] + gaps / 2)[crossed]


def _probe(mesh: MeshData, span: Span, position: Signal, fractions: Floats) -> Floats:
    """Locate a moving source at some times.

    Returns:
        For each time a row with that time, a number that stands for the cells which hold the
        source, their mean diameter, and the position. The diameter is infinite outside the mesh.
    """
    x = _read(mesh, span, position, fractions)
    points, cells, weights = locate_points(mesh, x, reach=_EXACT)
    keys = mixed(mesh.positions[cells]) >> 20
    contributions = np.column_stack(
        [keys * (weights == 1), keys, np.ones(len(keys)), 1 / mesh.diameters[cells]]
    )
    holding, nearby, counts, inverses = reduce(mesh.comm, sum_rows(points, contributions, len(x))).T
    sizes = np.divide(counts, inverses, out=np.full(len(x), np.inf), where=counts > 0)
    return np.column_stack([fractions, np.where(holding, holding, nearby), sizes, x])


def _series(mesh: MeshData, span: Span, signal: Signal, fractions: Floats) -> Floats:
    """Read a signal in the form that :func:`adapted_rule` takes."""
    values = _read(mesh, span, signal, fractions)
    return np.column_stack([values, np.abs(values).sum(axis=1)])


def _read(mesh: MeshData, span: Span, signal: Signal, fractions: Floats) -> Floats:
    """Evaluate a signal at fractions of the slab, and check that all ranks get the same values."""
    with collective(mesh.comm):
        values = _values(mesh, span, signal, fractions)
    check_same(mesh.comm, signal.name, zlib.crc32(values.tobytes()))
    return values


def _values(mesh: MeshData, span: Span, signal: Signal, fractions: Floats) -> Floats:
    """Evaluate a signal at fractions of the slab, on this rank alone.

    No time rounds to an end of the slab, where the signal may jump or be unbounded.
    """
    first, last = np.nextafter([span.t0, span.t1], [span.t1, span.t0])
    return signal(np.clip(span.times(fractions), first, last).tolist(), mesh)
