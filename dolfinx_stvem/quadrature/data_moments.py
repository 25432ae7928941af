"""The moments of data against the polynomials of the elements, or of the boundary facets."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.element.polynomials import legendre, legendre_ends
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.quadrature.coefficient import Coefficient
from dolfinx_stvem.quadrature.rules import Integrals, Quadrature
from dolfinx_stvem.quadrature.time_rules import FIRST_CHECK_WITHIN
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.parallel import reduce

#: A misfit below this share of the datum is round-off.
_ROUND_OFF = 1e-13

#: With a larger :attr:`DataOscillation.unseen` than this, a datum counts as rough.
_MOST_UNSEEN = 100

#: At a kink between two probes, the misfit can be about this much larger than they show.
_BETWEEN_PROBES = 1.7


class DataOscillation(NamedTuple):
    """What the polynomials in time miss of a datum on a slab.

    Attributes:
        moments: They reach on each element the misfit at its worst time, with the highest mode.
        unseen: The size of that over what the solution's upwind jump responds to: the misfit at the
            start, or the highest mode. It is 0 without a misfit, and infinite for a rough datum.
        jump: The first time at which the datum jumps, or infinity.
    """

    moments: Floats
    unseen: float
    jump: float

    @classmethod
    def of_sum(cls, misfits: Sequence["DataOscillation"]) -> "DataOscillation":
        """Join the misfits of some data that add up."""
        moments, unseen, jumps = zip(*misfits, strict=True)
        return cls(np.sum(moments, axis=0), max(unseen), min(jumps))


class DataMoments:
    """The moments of a datum, or of its product with a coefficient. All methods are collective.

    Data that neither depend on time nor can be changed by the user are integrated only once.

    Args:
        quadrature: The rules.
        parts: The regions, each with its datum.
        weight: The coefficient. Its mass matrices give a constant the same moments as we do, so
            that a uniform temperature stays as it is.
    """

    def __init__(
        self, quadrature: Quadrature, parts: Sequence[Part], weight: Coefficient | None = None
    ) -> None:
        self._quadrature = quadrature
        self._weight = weight
        self._num_products = 1
        if weight is not None and weight.varies:
            self._num_products = 2
            parts = [
                (np.intersect1d(ids, others, assume_unique=True), data + factor)
                for ids, data in parts
                for others, factor in weight.parts
            ]
        self._parts = parts
        self._timed = [part for part in parts if not part[1][0].steady]
        steady = [part for part in parts if part[1][0].steady]
        self._changeable = [part for part in steady if part[1][0].inputs()]
        self._fixed_parts = [part for part in steady if not part[1][0].inputs()]
        self._fixed: Integrals | None = None
        #: On the last checked slab, the moments with the further rows of :meth:`_in_time`.
        self._checked: Integrals

    def at(self, t: float, again: bool = False) -> Floats:
        """Return the moments ``(regions, modes)`` at a time. Say if you will ask ``again``."""
        return self._project(self._parts, t, again).values

    def on(self, span: Span) -> Integrals:
        """Return the moments on a slab, of the shape ``(elements, time modes, space modes)``."""
        quadrature = self._quadrature
        space = quadrature.space
        count = space.time_degree + 1
        shape = self._num_products, count + 3 * span.checked, quadrature.basis.size
        in_time = partial(self._in_time, span.checked)
        timed = quadrature.integrate(self._timed, partial(self._integrand, in_time), shape, span)
        regions = np.repeat(np.arange(len(quadrature.steps)), quadrature.steps)
        result = self._weighted(timed, regions)
        if span.checked:
            self._checked = result
            result = result._replace(values=result.values[:, :count].copy())
        if self._fixed is None and self._fixed_parts:
            self._fixed = self._project(self._fixed_parts, span.t0, again=False)
        changeable = (
            self._project(self._changeable, span.t0, again=True) if self._changeable else None
        )
        for steady in filter(None, (self._fixed, changeable)):
            result.values[:, 0] += steady.values[regions]
            result.rough_in_space[steady.rough_in_space[regions]] = True
        return result

    def misfit(self, modes: Bools) -> DataOscillation:
        """Tell what the moments marked in a table miss of the datum on the last checked slab."""
        if not self._timed:
            return DataOscillation(np.zeros(modes.shape), 0.0, np.inf)
        rows = self._checked.values
        rules = [rule for _, rule in self._checked.rules]
        jump = min(rule.jump for rule in rules)
        checks = np.zeros((len(rows), 2))
        for elements, rule in self._checked.rules:
            checks[elements] = rule.checks
        degree = modes.shape[1] - 1
        moments = rows[:, [*range(degree), degree + 1]] * modes
        misfits = rows[:, -2:] - np.moveaxis(legendre(degree, checks), 0, 2) @ moments

        sizes = np.abs([misfits[:, 0], misfits[:, 1], moments[:, -1], rows[:, -1]])
        sizes = reduce(self._quadrature.space.mesh.comm, sizes.max((1, 2), initial=0), MPI.MAX)
        at_the_start, worst, last_mode, size = sizes
        if worst <= _ROUND_OFF * size:
            return DataOscillation(np.zeros(modes.shape), 0.0, jump)
        seen = min(at_the_start, last_mode)
        smooth = all(rule.smooth for rule in rules)
        highest = np.arange(degree + 1)[:, None] == modes.sum(axis=1, keepdims=True) - 1
        table = highest * misfits[:, 1:] / legendre_ends(degree)[1, :, None]
        if not smooth:
            return DataOscillation(_BETWEEN_PROBES * table, np.inf, jump)
        return DataOscillation(table, worst / seen if worst < _MOST_UNSEEN * seen else np.inf, jump)

    def _in_time(self, checked: bool, points: Floats, weights: Floats) -> Floats:
        """Weight some points for each mode, and maybe for the plain last mode and the checks."""
        space = self._quadrature.space
        modes = space.scheme.time_weights(space.time_degree, points) * weights
        if not checked:
            return modes
        last_mode = legendre(space.time_degree, points)[-1] * weights
        first = points < FIRST_CHECK_WITHIN
        return np.vstack([modes, last_mode, (weights == 0) & first, (weights == 0) & ~first])

    def _project(self, parts: Sequence[Part], t: float, again: bool) -> Integrals:
        quadrature = self._quadrature
        constant = [part for part in parts if part[1][0].constant is not None]
        others = [part for part in parts if part[1][0].constant is None]
        integrand = partial(self._integrand, lambda points, weights: weights[None])
        shape = self._num_products, 1, quadrature.basis.size
        moments = quadrature.at_time(others, integrand, shape, t, again)
        exact = np.zeros(len(quadrature.regions), dtype=bool)
        for ids, (datum, *_) in constant:
            quadrature.diagnostics.see(datum, datum.uniform(1))
            moments.values[ids, 0, 0, 0] = datum.uniform(1)[0]
            exact[ids] = True
        moments = self._weighted(moments, np.arange(len(exact)), exact)
        return moments._replace(values=moments.values[:, 0])

    def _weighted(
        self, moments: Integrals, regions: Ints, exact: Bools | bool = False
    ) -> Integrals:
        """Choose between the moments of the product, and the product with the datum's projection.

        The former must come from the same rule as the coefficient's mass matrices.
        """
        values = moments.values[:, -1]
        weight = self._weight
        if weight is not None:
            projected = moments.rough_in_space | weight.rough[regions] | exact | (not weight.varies)
            datum = moments.values[projected, 0, :, None]
            values[projected] = weight.times(datum, regions[projected])[:, :, 0]
        return moments._replace(values=values)

    def _integrand(
        self,
        in_time: Callable[[Floats, Floats], Floats],
        integrator: Integrator,
        _: Ints,
        values: list[Floats],
        points: Floats,
        weights: Floats,
    ) -> Floats:
        products = accumulate((factor[:, 0] for factor in values), np.multiply)
        modes = in_time(points, weights)
        return np.stack([integrator.moments(modes @ product) for product in products], axis=1)
