"""The round-off that a law adds to the heat balance."""

import numpy as np

from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.terms.common.heat_rates import HeatRates
from dolfinx_stvem.terms.interface import Residual, SlabTerm


class RoundOff(Residual):
    """No rows, but the magnitude of a stiff law: its slope times the temperature."""

    def __init__(self, term: SlabTerm, u: Fields) -> None:
        self._term = term
        self._u = u

    def add_heat_rates(self, rates: HeatRates) -> None:
        of_the_slope = HeatRates(rates.mesh)
        self._term.linearise(self._u, picard=False).apply(self._u).add_heat_rates(of_the_slope)
        rates.magnitude += np.abs(of_the_slope.generated).sum() + np.abs(of_the_slope.inflows).sum()
