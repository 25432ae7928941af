"""The results and the times of all six drivers, to compare two versions of the package.

Run it with ``--save FILE`` on one version, and with ``--compare FILE`` on the other. It uses the
public interface only, so an older checkout on the ``PYTHONPATH`` serves as the first version.
"""

import argparse
import json
import warnings
from dataclasses import replace
from pathlib import Path
from time import process_time

import numpy as np
from support.measure import WORLD, grid, say

import dolfinx_stvem as stvem
from dolfinx_stvem import of_temperature

END = 0.2
POINTS = np.random.default_rng(0).random((20, 2))
LEFT, MIDDLE, RIGHT = (lambda x, at=at: np.isclose(x[0], at) for at in (0, 0.5, 1))


def top(x):
    return np.isclose(x[1], 1)


LINEAR = stvem.HeatProblem(
    capacity=lambda x: 1 + x[1],
    source=lambda x, t: 5 * np.sin(4 * x[0] + 9 * t) * x[1],
    point_sources=[stvem.PointSource(lambda t: 0.1 * t, (0.31, 0.43))],
    bcs=[
        stvem.DirichletBC(lambda x, t: np.sin(5 * t) * np.cos(np.pi * x[1]), LEFT),
        stvem.RobinBC(4.0, 0.0, RIGHT),
        stvem.NeumannBC(lambda x, t: t * x[0], top),
        stvem.Contact(3.0, MIDDLE),
    ],
)
NONLINEAR = replace(
    LINEAR,
    conductivity=of_temperature(lambda u: np.exp(u / 2)),
    capacity=of_temperature(lambda u: 1 + u * u),
    source=of_temperature(lambda u: 3 - 2 * u**3),
    bcs=[
        *LINEAR.bcs[:3],
        stvem.RadiationBC(0.8, 0.0, RIGHT, absolute_zero=-2, stefan_boltzmann=0.1),
        stvem.Contact(of_temperature(lambda u: 3 + u * u), MIDDLE),
    ],
)
PROBLEMS = {"linear": LINEAR, "nonlinear": NONLINEAR}

#: The arguments of each space, and the tolerances of its temperature and of its energy.
SCHEMES = {
    "standard": ({"degree": 2}, 3e-2, 0.1),
    "tensor": ({"degree": 1, "scheme": "tensor", "time_degree": 2}, 1e-3, 0.03),
}


def drivers(problem, space, temperature, energy):
    """Return a function without arguments for each driver."""
    fine, coarse = (stvem.mesh.from_dolfinx(grid("quadrilateral", n)) for n in (16, 4))
    V, W = stvem.SlabSpace(fine, **space), stvem.SlabSpace(coarse, **space)
    adaptive = problem, coarse, [0, END]
    return {
        "given steps": lambda: stvem.solve(problem, V, np.linspace(0, END, 21)),
        "tolerance": lambda: stvem.solve(problem, V, [0, END], tolerance=temperature),
        "adaptive march": lambda: stvem.Solution(
            stvem.march_adaptive(*adaptive, tolerance=energy, **space)
        ),
        "adaptive iterations": lambda: stvem.solve_adaptive(*adaptive, max_dofs=6000, **space),
        "steady": lambda: stvem.solve_steady(problem, V, t=END),
        "adaptive steady": lambda: stvem.solve_steady(problem, W, t=END, max_dofs=3000),
    }


def results(problem, u):
    """Return the unknowns, some temperatures, some heat flows and the error estimate."""
    time = () if isinstance(u, stvem.SteadyState) else (END,)
    flows = [np.sum(u.heat_flow(where)) for where in (LEFT, RIGHT, top)]
    return [u.num_dofs, *u.eval(POINTS, *time), *flows, stvem.estimate(problem, u).total]


def measure(run, repeats):
    """Return the result of a run, and the least processor time of some repeats."""
    seconds = []
    for _ in range(repeats):
        start = process_time()
        u = run()
        seconds.append(process_time() - start)
    return u, min(seconds)


def comparison(record, earlier):
    """Describe how a record differs from the record of another version."""
    (dofs, *values), (earlier_dofs, *earlier_values) = record["results"], earlier["results"]
    difference = np.abs(np.subtract(values, earlier_values)).max()
    return (
        f"time ratio {record['seconds'] / earlier['seconds']:5.2f}, unknowns ratio "
        f"{dofs / earlier_dofs:5.2f}, largest difference {difference:.0e}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", type=Path, help="the JSON file to write")
    parser.add_argument("--compare", type=Path, help="a file that another version has written")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    earlier = json.loads(arguments.compare.read_text()) if arguments.compare else {}
    warnings.filterwarnings("ignore", "The temperature reaches")
    records = {}
    for kind, problem in PROBLEMS.items():
        for scheme, settings in SCHEMES.items():
            for driver, run in drivers(problem, *settings).items():
                u, seconds = measure(run, arguments.repeats)
                name = f"{kind}, {scheme}, {driver}"
                records[name] = {"seconds": seconds, "results": results(problem, u)}
                change = comparison(records[name], earlier[name]) if name in earlier else ""
                say(f"{name:38} {seconds:6.2f} s  {change}")
    if arguments.save and WORLD.rank == 0:
        arguments.save.write_text(json.dumps(records, indent=1))


if __name__ == "__main__":
    main()
