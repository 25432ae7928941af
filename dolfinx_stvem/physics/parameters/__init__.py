"""The DOLFINx constants and functions of a problem as parameters, and the derivatives by them."""

from dolfinx_stvem.physics.parameters.inputs import inputs_of
from dolfinx_stvem.physics.parameters.sensitivities import Sensitivities

__all__ = ["Sensitivities", "inputs_of"]
