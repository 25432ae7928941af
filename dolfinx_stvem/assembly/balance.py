"""The heat balance of a slab and the heat that passes facets, in the discrete equations."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.assembly.conditions import Conditions
from dolfinx_stvem.assembly.flow_indices import BorderFlows
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.terms.common.heat_rates import NUM_ORIGINS, HeatRates
from dolfinx_stvem.terms.interface import Residual
from dolfinx_stvem.util.arrays import Bools, Floats, absolute_sum
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.parallel import reduce, reduce_numbers

#: The user is warned if more than this share of the heat that flows goes missing.
_WARNING_IMBALANCE = 1e-8

_TINY = float(np.finfo(float).tiny)

#: Below this rate no heat is missing, in any units. The flows of a body at rest decay further, to
#: where the solvers lose their digits by underflow.
_UNDERFLOW = _TINY ** (1 / 4)


def heat_rates(mesh: MeshData, parts: Iterable[Residual]) -> HeatRates:
    """Add up the heat rates of the residuals of some terms."""
    rates = HeatRates(mesh)
    for part in parts:
        part.add_heat_rates(rates)
    return rates


class HeatFlows(NamedTuple):
    """The heat that has passed facets during a slab. Each rank has its share of a facet's.

    Each entry is the integral of a power times a time mode, so those of the constant modes are
    amounts of heat.

    Attributes:
        entering: What enters the body, for each of the :attr:`Conditions.open_flows`.
        across: What enters the cell of a border, for each of the :attr:`Conditions.border_flows`.
    """

    entering: Floats
    across: Floats


class HeatBalance(NamedTuple):
    """The heat rates of all terms, and how well they balance over all ranks.

    Attributes:
        rates: The rates on this rank.
        powers: The flows through facets, per time.
        gains: The rate that each cell generates and does not store, followed by the mean rates
            through the facets of the :attr:`Conditions.open_flows`.
        excess: The rate of generation and entry, less that of storage.
        flowing: The sum of the absolute rates of storage, generation and entry.
        magnitude: The size of the summands that have cancelled within those rates.
    """

    rates: HeatRates
    powers: HeatFlows
    gains: Floats
    excess: float
    flowing: float
    magnitude: float

    @property
    def missing(self) -> float:
        """The absolute rate at which heat appears or disappears."""
        return abs(self.excess)

    @classmethod
    def of(cls, rates: HeatRates, constrained: Bools, conditions: Conditions) -> HeatBalance:
        """Balance some rates. On ``constrained`` facets, the heat enters by the cells' fluxes."""
        opened = conditions.open_flows
        slots, values = rates.facet_rows()
        rows = np.bincount(slots, values, NUM_ORIGINS * len(conditions.fixed))
        front, back, of_conditions = opened.slots
        inflows = -rows[of_conditions]
        (held,) = constrained[opened.facets].nonzero()
        if len(held):
            inflows[held] = rows[front[held]] + rows[back[held]]
        entering = inflows[opened.means]
        gains = np.concatenate((rates.generated - rates.stored, entering))
        flowing = (
            absolute_sum(rates.generated) + absolute_sum(rates.stored) + absolute_sum(entering)
        )
        # Heat that enters and leaves again within the slab shows only in the higher time modes.
        passing = absolute_sum(values) + conditions.gross_inflow(rates, constrained)
        sums = gains.sum(), flowing, rates.magnitude + passing
        excess, flowing, magnitude = reduce_numbers(rates.mesh.comm, sums)
        excess = 0.0 if abs(excess) < _UNDERFLOW else excess
        powers = HeatFlows(inflows, rows[conditions.border_flows.slots])
        return cls(rates, powers, gains, excess, flowing, magnitude)

    def flows(self, conditions: Conditions, duration: float) -> HeatFlows:
        """Return the flows, such that they balance in the cells of each tag. It is collective."""
        entering, across = self.powers
        if conditions.border_flows.exist:
            across = across - self._excess_by_border(conditions.border_flows)
        return HeatFlows(duration * entering, duration * across)

    def _excess_by_border(self, borders: BorderFlows) -> Floats:
        """Return the powers to take from the borders, so that the cells of each tag balance.

        An iteration leaves a residual on the facets within a region. Its sum is shared out over the
        region's borders, in proportion to their flows. This is collective.
        """
        count = borders.num_regions
        across = borders.is_mean * self.powers.across
        sizes = np.abs(across)
        parts = np.concatenate((self.gains, across, sizes))
        sums = reduce(self.rates.mesh.comm, np.bincount(borders.bins, parts, 2 * count + 1))
        excess, flowing = sums[:count][borders.regions], sums[count:][borders.regions]
        return excess * (sizes / (flowing + _TINY))


def row_weights(powers: HeatFlows, constrained: Bools, conditions: Conditions) -> Floats:
    """Turn weights of a balance's ``powers`` into those of the facet rows of each origin."""
    opened = conditions.open_flows
    held = constrained[opened.facets]
    front, back, of_conditions = opened.slots
    weights = np.zeros(NUM_ORIGINS * len(conditions.fixed))
    weights[front] = weights[back] = powers.entering * held
    weights[of_conditions] = -powers.entering * ~held
    np.add.at(weights, conditions.border_flows.slots, powers.across)
    return weights.reshape(-1, NUM_ORIGINS).T


def imbalance_warnings(share: float) -> AccuracyWarnings:
    """Return a warning if a share of the heat that flows goes missing, unless it is small."""
    if share <= _WARNING_IMBALANCE:
        return {}
    return {
        "balance": (
            f"The heat balances only to {share:.1g} of what flows, and temperatures and flows are "
            "wrong by as much. Round-off causes this if conductivities differ by a factor of more "
            "than about 1e12, or if an almost insulated body is solved to a steady state or in a "
            "step of 1e12 times its time of diffusion. Lower the contrast, since 1e6 already makes "
            "a part isothermal, or take shorter steps."
        )
    }
