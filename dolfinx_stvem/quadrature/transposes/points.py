"""The points in space and time at which some integrals have read their data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.sites import Portion, Sites
from dolfinx_stvem.quadrature.integration import split_fragments
from dolfinx_stvem.quadrature.rules import Quadrature, UsedRule
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, chunks
from dolfinx_stvem.util.parallel import collective

#: To bound the memory, a time counts as so many numbers when the times are cut into chunks.
_COST_OF_A_TIME = 2**16


class RulePoints(NamedTuple):
    """Some of the points of a rule in space, at some of the points of a rule in time.

    Attributes:
        integrator: The rule in space.
        sites: Its points.
        rows: The entry of the integrals that each of its members adds to.
        shares: The factor with which each member does so.
        fractions: The points in time, as fractions of the step.
        weights: The weight of each of them in the rule.
        times: Their times.
    """

    integrator: Integrator
    sites: Sites
    rows: Ints
    shares: Floats
    fractions: Floats
    weights: Floats
    times: Floats

    def of_members(self, weights: Floats) -> Floats:
        """Turn weights of the integrals into those of the members' results."""
        return (weights[self.rows].T * self.shares).T

    def read(self, datum: Datum) -> Floats:
        """Return a scalar datum's values ``(times, N)``, 0 where it is undefined, collectively."""
        read = datum.bind(self.sites, strict=False)
        with collective(self.sites.mesh.comm):
            values = read(self.times.tolist())[:, 0]
        return np.where(np.isfinite(values), values, 0)


def points_of(quadrature: Quadrature, used: UsedRule, rough: Bools) -> Iterator[RulePoints]:
    """Yield all points of a rule, in groups of bounded memory. This is collective.

    Args:
        quadrature: The quadrature that has used the rule.
        used: The rule.
        rough: The ``rough_in_space`` of its integrals.
    """
    entries = quadrature.offsets[:-1] + used.step if used.steps else np.arange(len(rough))
    fractions, weights = replace(used.in_time, checks=()).points_and_weights
    times = np.array(used.span.times(fractions))
    for (integrator, sites), shares, is_refined in _portions(quadrature, used):
        rows = entries[integrator.ids]
        shares = shares * (rough[rows] == is_refined)
        for some in chunks(len(times), _COST_OF_A_TIME):
            in_time = fractions[some], weights[some], times[some]
            yield RulePoints(integrator, sites, rows, shares, *in_time)


def _portions(
    quadrature: Quadrature, used: UsedRule
) -> Iterator[tuple[Portion, Floats | float, bool]]:
    """Yield the rules in space, the factors of their members, and whether these are fragments."""
    for portion, counts in quadrature.portions_of(used):
        yield portion, 1.0 * counts, False
    if (fragments := used.choice.in_space) is None:
        return
    mesh = quadrature.space.mesh
    measures = np.bincount(fragments.owners, fragments.weights.sum(axis=1))
    for part in split_fragments(mesh.comm, fragments, quadrature.basis):
        some = fragments.take(part)
        sites = Sites(mesh, some, quadrature.on_facets)
        portion = Portion(Integrator.on_fragments(some, quadrature.basis), sites)
        yield portion, 1 / measures[some.owners], True
