# %% [markdown]
# # Shared: tables, plots and checks
#
# The scripts that repeat the paper's experiments record and check their results with this file,
# `_study.py`.

# %%
import csv
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_stvem as stvem

QUICK = "--quick" in sys.argv
ROOT = MPI.COMM_WORLD.rank == 0
PAPER_ERRORS = ("energy", "newton", "jump", "l2_upwind")


class Study:
    """Some series of runs. :meth:`finish` writes their files, and exits if a check has failed."""

    def __init__(self, name, quantities=PAPER_ERRORS):
        self.name, self.quantities = name, quantities
        self.series, self.failures = {}, 0
        self.say(f"\n{name}")

    def say(self, text):
        if ROOT:
            print(text, flush=True)

    def add(self, label, sizes, runs):
        """Record a series, whose ``runs`` have the unknowns and the errors for each size."""
        self.series[label] = {"size": np.array(sizes), "unknowns": np.array([n for n, _ in runs])}
        for quantity in self.quantities:
            self.series[label][quantity] = np.array([getattr(e, quantity) for _, e in runs])
        return self.series[label]

    def check(self, text, passed):
        self.failures += not passed
        self.say(f"  {text:76} {'ok' if passed else 'FAILED'}")

    def order(self, label, quantity, expected, tolerance=0.1, early=False):
        """Compare the order between the two finest meshes with the expected one.

        With ``early``, a term of higher order still dominates, so the order may be larger.
        """
        h, errors = (self.series[label][key][-2:] for key in ("size", quantity))
        observed = np.log(errors[1] / errors[0]) / np.log(h[1] / h[0])
        text = f"{label:28} {quantity:10} order {observed:5.2f}, expected {expected:4.2f}"
        if early:
            self.check(f"{text} (not yet)", observed >= expected - tolerance)
        else:
            self.check(text, abs(observed - expected) <= tolerance)

    def finish(self, against="size", xlabel="h"):
        if ROOT:
            folder = Path("results/paper")
            folder.mkdir(parents=True, exist_ok=True)
            with (folder / f"{self.name}.csv").open("w", newline="") as file:
                table = csv.writer(file)
                table.writerow(["series", "size", "unknowns", *self.quantities])
                for label, columns in self.series.items():
                    table.writerows([label, *row] for row in zip(*columns.values(), strict=True))
            self.draw(against, xlabel).savefig(folder / f"{self.name}.png", dpi=100)
            plt.close("all")
        if self.failures:
            raise SystemExit(f"{self.name}: {self.failures} checks failed")

    def draw(self, against, xlabel):
        side = int(np.ceil(len(self.quantities) ** 0.5))
        size = (10, 8) if side > 1 else (7, 5.5)
        figure, axes = plt.subplots(side, side, figsize=size, layout="constrained", squeeze=False)
        for ax, quantity in zip(axes.flat, self.quantities, strict=False):
            for label, columns in self.series.items():
                if against == "root of unknowns":
                    ax.semilogy(np.sqrt(columns["unknowns"]), columns[quantity], "o-")
                    ax.set(xlabel=xlabel, ylabel=quantity)
                else:
                    curve = {label: columns[quantity]}
                    stvem.plot.convergence(
                        columns[against], curve, xlabel=xlabel, ylabel=quantity, ax=ax
                    )
        return figure
