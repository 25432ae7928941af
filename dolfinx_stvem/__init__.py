"""Space-time virtual elements for the heat equation, on FEniCSx."""

# ruff: noqa: E402
from dolfinx_stvem.util import runtime

runtime.prepare()

from dolfinx_stvem import io, mesh, plot
from dolfinx_stvem.analysis.errors import Errors, errors
from dolfinx_stvem.analysis.estimate import estimate
from dolfinx_stvem.analysis.indicators import Indicators
from dolfinx_stvem.api.adaptive import march_adaptive, solve_adaptive
from dolfinx_stvem.api.gradient import gradient
from dolfinx_stvem.api.marching import march, solve
from dolfinx_stvem.api.simulate import simulate
from dolfinx_stvem.api.steady import solve_steady
from dolfinx_stvem.api.times import graded_times
from dolfinx_stvem.physics.conditions import Contact, DirichletBC, NeumannBC, RadiationBC, RobinBC
from dolfinx_stvem.physics.events import Crossing
from dolfinx_stvem.physics.laws import PhaseChange, of_temperature
from dolfinx_stvem.physics.of_time import of_time
from dolfinx_stvem.physics.point_source import PointSource
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.physics.quantities import Maximum, Mean, Minimum, Power, Probe
from dolfinx_stvem.physics.symbolic import from_ufl
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.solution import Solution
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.space.slab_space import SlabSpace

__all__ = [
    "Contact",
    "ConvergenceError",
    "Crossing",
    "DirichletBC",
    "Errors",
    "HeatProblem",
    "Indicators",
    "Maximum",
    "Mean",
    "Minimum",
    "NeumannBC",
    "PhaseChange",
    "PointSource",
    "Power",
    "Probe",
    "RadiationBC",
    "RobinBC",
    "Slab",
    "SlabSpace",
    "Solution",
    "SteadyState",
    "errors",
    "estimate",
    "from_ufl",
    "graded_times",
    "gradient",
    "io",
    "march",
    "march_adaptive",
    "mesh",
    "of_temperature",
    "of_time",
    "plot",
    "simulate",
    "solve",
    "solve_adaptive",
    "solve_steady",
]
