"""Cases in one dimension."""

import numpy as np

import dolfinx_stvem as stvem
from dolfinx_stvem import (
    Contact,
    DirichletBC,
    HeatProblem,
    Maximum,
    Mean,
    Minimum,
    NeumannBC,
    Power,
    Probe,
    RobinBC,
    of_temperature,
    of_time,
)
from known_answers.case import at, block, case, lines
from known_answers.formulas import driven, inverse, layered, neumann, quenched


def bar(*steps):
    """A mesh of stretches with the cell tags 1, 2, ..., given the end and the cells of each."""
    ends = [end for end, _ in steps]
    return block("interval", lines(*steps), materials=lambda x: 1 + np.searchsorted(ends, x[0]))


@case
def nafems_t3():
    """A bar whose end follows a sine."""
    bcs = [DirichletBC(lambda x, t: 100 * np.sin(np.pi * t / 40), at(0.1)), DirichletBC(0.0)]
    problem = HeatProblem(conductivity=35.0, capacity=7200 * 440.5, bcs=bcs)
    return problem, bar((0.1, 5)), [0, 32], {Probe(0.08): (0.01, 36.60312)}


@case
def nafems_t2():
    """A bar whose end radiates."""
    bcs = [DirichletBC(1000.0, at(0)), stvem.RadiationBC(0.98, 300.0, absolute_zero=0.0)]
    answers = {Minimum(): (0.01, 927.00395), Power(at(0)): (1.0, 40585.80)}
    return HeatProblem(conductivity=55.6, bcs=bcs), bar((0.1, 10)), None, answers


@case
def wilsons_slab():
    """A conductivity and a capacity that rise alike, under a sudden inflow."""
    law = of_temperature(lambda u: 1 + u / 2)
    problem = HeatProblem(conductivity=law, capacity=law, bcs=[NeumannBC(1.0, at(0))])
    times = np.array([0.025, 0.1, 0.25])
    surface = 2 * (np.sqrt(1 + 2 * np.sqrt(times / np.pi)) - 1)
    return problem, bar((4, 40)), [0, *times], {Maximum(): (1e-4, surface)}


@case
def quenched_plate():
    """Half of a steel plate whose face is suddenly held cold, over three decades of time."""
    problem = HeatProblem(
        conductivity=40.0, capacity=4e6, initial=850.0, bcs=[DirichletBC(50.0, at(0.02))]
    )
    times = np.array([0.01, 0.1, 1, 10])
    fourier = 1e-5 * times / 0.02**2
    outflow = 40 * 800 / 0.02 * inverse(lambda s: np.tanh(np.sqrt(s)) / np.sqrt(s), fourier)
    answers = {
        Probe(0.0195): (0.5, 50 + 800 * quenched(0, np.inf, fourier, 0.975)),
        Mean(): (0.1, 50 + 800 * quenched(0, np.inf, fourier)),
        Power(): (1e5, -outflow),
    }
    return problem, bar((0.02, 20)), [0, *times], answers


@case
def freezing_aluminium():
    """A sharp front, with Neumann's solution."""
    melting = [660, 660.01]
    problem = HeatProblem(
        conductivity=of_temperature(melting, [210, 95]),
        capacity=of_temperature(melting, [3e6, 2.575974e6]),
        latent_heat=stvem.PhaseChange(1.08e9, *melting),
        initial=740.0,
        bcs=[DirichletBC(580.0, at(0))],
    )
    times = np.array([3.0, 6.0])
    data = 580, 660.005, 740, 1.08e9, (210, 3e6), (95, 2.575974e6)
    answers = {Probe(x): (0.5, neumann(x, times, *data)) for x in (0.005, 0.015)}
    return problem, bar((0.1, 100)), [0, *times], answers


@case
def wall_in_the_weather():
    """Brick, insulation and plaster, under a table of the air's temperature for two days."""
    layers = [(0.1, 0.8, 1.6e6), (0.08, 0.035, 4e4), (0.015, 0.5, 1.2e6)]
    hours = np.arange(49.0)
    air = 20 - np.minimum(hours, 4) * (
        4 + 1.5 * np.sin(np.pi * hours / 12) + 0.4 * np.sin(hours**2)
    )
    problem = HeatProblem(
        conductivity={i + 1: layer[1] for i, layer in enumerate(layers)},
        capacity={i + 1: layer[2] for i, layer in enumerate(layers)},
        initial=20.0,
        bcs=[RobinBC(25.0, of_time(3600 * hours, air), at(0)), RobinBC(8.0, 20.0, at(0.195))],
    )
    times = 3600 * hours[6::6]
    ramps = np.diff(np.diff(air) / 3600, prepend=0)

    def rise(face):
        def transfer(s):
            temperatures = layered([25.0, *layers], 8.0, s)
            return temperatures[face] / temperatures[0]

        return driven(transfer, times, 3600 * hours[:-1], ramps=ramps)

    answers = {Probe(0.0): (0.05, 20 + rise(1)), Power(at(0.195)): (0.01, -8 * rise(-1))}
    return problem, bar((0.1, 10), (0.18, 8), (0.195, 2)), [0, *times], answers


@case
def quenched_ball():
    """A steel ball in oil."""
    problem = HeatProblem(
        conductivity=30.0,
        capacity=4e6,
        initial=800.0,
        bcs=[RobinBC(3000.0, 60.0)],
        symmetry="spherical",
    )
    times = np.array([1.0, 5, 20, 60])
    fourier = 7.5e-6 * times / 0.025**2
    answers = {
        Maximum(): (0.05, 60 + 740 * quenched(2, 2.5, fourier, 0)),
        Minimum(): (0.05, 60 + 740 * quenched(2, 2.5, fourier, 1)),
    }
    return problem, block("interval", lines((0.025, 200))), [0, *times], answers


@case
def pulsed_stack():
    """A die on copper, with a contact between them, under ten pulses of power."""
    layers = [(3e-4, 130.0, 1.6e6), 2e4, (3e-3, 390.0, 3.45e6)]
    pulses = of_time([0, 0.01], [2e6, 0.0], kind="step", period=0.1)
    problem = HeatProblem(
        conductivity={1: 130.0, 2: 390.0},
        capacity={1: 1.6e6, 2: 3.45e6},
        initial=25.0,
        bcs=[NeumannBC(pulses, at(0)), Contact(2e4, at(3e-4)), RobinBC(5e3, 25.0, at(3.3e-3))],
    )
    times = [0.01, 0.5, 0.91, 1.0]
    edges = np.add.outer(0.1 * np.arange(10), [0, 0.01]).ravel().round(9)

    def temperature(face):
        steps = np.tile([2e6, -2e6], 10)
        return 25 + driven(lambda s: layered(layers, 5e3, s)[face], times, edges, steps)

    answers = {Probe(0.0): (0.1, temperature(0)), Probe(3e-4, cells=2): (0.02, temperature(2))}
    return problem, bar((3e-4, 3), (3.3e-3, 10)), [0, *times], answers


@case
def laser_flash():
    """A pulse of a millisecond on a disc of alumina, read at its back."""
    layers = [(2e-3, 30.0, 3e6)]
    pulse = NeumannBC(of_time([0, 1e-3], [3e7, 0.0], kind="step"), at(0))
    problem = HeatProblem(conductivity=30.0, capacity=3e6, initial=20.0, bcs=[pulse])
    times = np.linspace(0.02, 0.3, 15)
    back = driven(lambda s: layered(layers, 0, s)[1], times, [0, 1e-3], np.array([3e7, -3e7]))
    return problem, bar((2e-3, 4)), [0, *times], {Probe(2e-3): (0.001, 20 + back)}


@case
def overloaded_wire():
    """A wire whose resistance rises with its temperature, between two cold clamps."""
    source = of_temperature(lambda u: 1e8 * (1 + 4e-3 * (u - 20)))
    problem = HeatProblem(conductivity=390.0, source=source, bcs=[DirichletBC(20.0)])
    wave = np.sqrt(4e5 / 390)
    answers = {
        Maximum(): (0.01, 20 + 250 * (1 / np.cos(0.04 * wave) - 1)),
        Power(at(0)): (1e3, -390 * 250 * wave * np.tan(0.04 * wave)),
    }
    return problem, bar((0.08, 7)), None, answers


@case
def thawing_ground():
    """Frozen soil whose surface is warm for a month, with Neumann's solution."""
    melting = [-0.005, 0.005]
    problem = HeatProblem(
        conductivity=of_temperature(melting, [2.2, 1.4]),
        capacity=of_temperature(melting, [1.9e6, 2.8e6]),
        latent_heat=stvem.PhaseChange(1e8, *melting),
        initial=-4.0,
        bcs=[DirichletBC(10.0, at(0))],
    )
    times = 86400 * np.array([10.0, 30.0])
    data = 10, 0, -4, 1e8, (1.4, 2.8e6), (2.2, 1.9e6)
    answers = {Probe(x): (0.05, neumann(x, times, *data)) for x in (0.2, 1.5)}
    return problem, bar((12, 60)), [0, *times], answers
