"""The heat balance of a slab and the heat that passes facets, in the discrete equations."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.assembly.conditions import Conditions
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.terms.common.heat_rates import HeatRates
from dolfinx_stvem.terms.interface import Residual
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.parallel import reduce

#: The user is warned if more than this share of the heat that flows goes missing.
_WARNING_IMBALANCE = 1e-8

#: Below this rate no heat is missing, in any units. The flows of a body at rest decay further, to
#: where the solvers lose their digits by underflow.
_UNDERFLOW = np.finfo(float).tiny ** (1 / 4)


def heat_rates(mesh: MeshData, parts: Iterable[Residual]) -> HeatRates:
    """Add up the heat rates of the residuals of some terms."""
    rates = HeatRates.zeros(mesh)
    for part in parts:
        part.add_heat_rates(rates)
    return rates


class HeatFlows(NamedTuple):
    """The heat that has passed facets during a slab. Each rank has its share of a facet's.

    Each entry is the integral of a power times a time mode, so those of the constant modes are
    amounts of heat.

    Attributes:
        entering: What enters the body, for each of :attr:`Conditions.open_dofs`.
        across: What enters the cell of a border, for each of :attr:`Conditions.border_dofs`.
    """

    entering: Floats
    across: Floats


class HeatBalance(NamedTuple):
    """The heat rates of all terms, and how well they balance over all ranks.

    Attributes:
        rates: The rates on this rank.
        constrained: Whether the heat enters each facet by the fluxes of its cells.
        entering: The rate through each of :attr:`Conditions.open_facets`.
        missing: The absolute rate at which heat appears or disappears.
        flowing: The sum of the absolute rates of storage, generation and entry.
        magnitude: The size of the summands that have cancelled within those rates.
    """

    rates: HeatRates
    constrained: Bools
    entering: Floats
    missing: float
    flowing: float
    magnitude: float

    @classmethod
    def of(cls, rates: HeatRates, constrained: Bools, conditions: Conditions) -> HeatBalance:
        """Balance some rates. On ``constrained`` facets, the heat enters by the cells' fluxes."""
        mesh = conditions.space.mesh
        fluxes = np.bincount(mesh.facets.of_cells.values, rates.fluxes, len(constrained))
        facets = conditions.open_facets
        entering = np.where(constrained[facets], fluxes[facets], rates.inflows[facets])
        # Heat that enters and leaves again within the slab shows only in the higher time modes.
        passing = sum(np.abs(rows[-1]).sum() for rows in (*rates.flux_rows, *rates.condition_rows))
        sums = (
            (rates.generated - rates.stored).sum() + entering.sum(),
            sum(np.abs(rate).sum() for rate in (rates.generated, rates.stored, entering)),
            rates.magnitude + passing,
        )
        missing, flowing, magnitude = reduce(mesh.comm, sums).tolist()
        missing = 0.0 if abs(missing) < _UNDERFLOW else abs(missing)
        return cls(rates, constrained, entering, missing, flowing, magnitude)

    def flows(self, conditions: Conditions, duration: float) -> HeatFlows:
        """Return the flows, such that they balance in the cells of each tag. It is collective."""
        moments = conditions.space.moments
        behind = conditions.space.mesh.facets.signs < 0
        fluxes, inflows = np.zeros((2, len(moments))), np.zeros(len(moments))
        for dofs, sides, values in self.rates.flux_rows:
            np.add.at(fluxes, (behind[sides] * 1, dofs), values)
        for dofs, values in self.rates.condition_rows:
            inflows[dofs] -= values
        dofs, facets = conditions.open_dofs.values, conditions.open_dofs.rows
        constrained = self.constrained[conditions.open_facets][facets]
        entering = np.where(constrained, fluxes[:, dofs].sum(axis=0), inflows[dofs])
        if not conditions.has_borders:
            return HeatFlows(duration * entering, np.zeros(0))
        dofs, borders = conditions.border_dofs.values, conditions.border_dofs.rows
        across = fluxes[behind[conditions.borders][borders] * 1, dofs]
        shares = moments.durations(dofs) * moments.constant[dofs]
        across += shares * self._corrections(conditions)[borders]
        return HeatFlows(duration * entering, duration * across)

    def _corrections(self, conditions: Conditions) -> Floats:
        """Return the rates to add to the borders, so that the cells of each tag balance.

        An iteration leaves a residual on the facets within a region. Its sum is shared out over the
        region's borders, in proportion to their flows. This is collective.
        """
        mesh = conditions.space.mesh
        facets = mesh.facets
        across = self.rates.fluxes[conditions.borders]
        regions = mesh.codes[facets.of_cells.rows[conditions.borders]]
        on_boundary = self.entering[np.searchsorted(conditions.open_facets, facets.boundary)]
        by_region = (
            (mesh.codes, self.rates.stored - self.rates.generated),
            (mesh.codes[mesh.facet_cells[facets.boundary]], on_boundary),
            (regions, across),
            (regions, np.abs(across)),
        )
        count = len(mesh.marks.cell_tags.sets)
        sums = [np.bincount(codes, rates, count) for codes, rates in by_region]
        gained, outside, inside, flowing = reduce(mesh.comm, sums)
        shares = (gained - outside - inside) / np.where(flowing > 0, flowing, np.inf)
        return shares[regions] * np.abs(across)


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
