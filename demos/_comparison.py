"""The picture that the demos on nonmatching meshes share."""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_stvem as stvem


def compare(name, solution, curves, line=None, window=None, logarithmic_time=False):
    """Draw a space-time mesh beside curves of (unknowns, energy error), and print these."""
    root = MPI.COMM_WORLD.rank == 0
    figure, axes = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    stvem.plot.spacetime(solution, line=line, ax=axes[0])
    if root:
        axes[0].set(**(window or {}))
        if logarithmic_time:
            axes[0].set_yscale("symlog", linthresh=solution.times[1])
        for label, points in curves.items():
            unknowns, errors = np.transpose(points)
            stvem.plot.convergence(
                unknowns, {label: errors}, xlabel="unknowns", ylabel="energy error", ax=axes[1]
            )
            print(f"{label}: error {errors[-1]:.3g} with {unknowns[-1]:.0f} unknowns")
        Path("results").mkdir(exist_ok=True)
        figure.savefig(f"results/{name}.png", dpi=110)
    plt.close(figure)


def adaptive_curve(case, mesh, times, degree, budgets, **options):
    """The last solution, and (unknowns, energy error) for each budget of unknowns."""
    solutions = [
        stvem.solve_adaptive(case.problem, mesh, times, degree, max_dofs=budget, **options)
        for budget in budgets
    ]
    return solutions[-1], [(u.num_dofs, case.errors(u).energy) for u in solutions]
