"""Run pytest on every rank, with one readable report: ``mpiexec -n 2 python pytest_mpi.py``.

Tests in ``tests/serial`` and those marked ``slow`` are left out. Rank 0 gives the usual report, and
the other ranks speak only of failures that rank 0 does not share. A test that fails on some ranks
while the others wait for them ends the run.

With ``--share``, the runs on two and on three ranks each take some cases of the tests.
"""

from __future__ import annotations

import os
import sys
import time
import zlib
from itertools import groupby
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent
SERIAL = ROOT / "tests" / "serial"
#: Seconds that a rank with a failed test waits for the others to finish that test.
PATIENCE = 60


def is_serial(item: pytest.Item) -> bool:
    return SERIAL in item.path.parents or item.get_closest_marker("slow") is not None


def share(name: str, cases: list[pytest.Item], ranks: int) -> list[pytest.Item]:
    """Return the cases of a test that run on two or on three ranks.

    The first case runs on three if the test's name speaks of ranks, and in half of the other
    tests. Otherwise it runs on two, which is twice as fast. Two ranks also take the second case,
    and a tenth of the rest. The golden ratio keeps these from following one parameter.
    """
    on_three = "rank" in name or zlib.crc32(name.encode()) % 2 == 0
    first = cases[:1] if on_three == (ranks == 3) else []
    if ranks == 3:
        return first
    return first + [case for i, case in enumerate(cases) if 0.55 <= i * 0.618034 % 1 < 0.65]


class Lockstep:
    """A pytest plugin that compares the ranks' outcomes after each test."""

    def __init__(self) -> None:
        self.comm = MPI.COMM_WORLD.Dup()
        self.stderr = os.fdopen(os.dup(2), "w")
        self.failure: pytest.TestReport | None = None

    def pytest_addoption(self, parser: pytest.Parser) -> None:
        parser.addoption("--share", action="store_true", help="run some of the cases only")

    def pytest_collection_modifyitems(self, config: pytest.Config, items: list) -> None:
        kept = [item for item in items if not is_serial(item)]
        if config.getoption("share"):
            tests = groupby(kept, key=lambda item: item.nodeid.partition("[")[0])
            kept = [item for name, own in tests for item in share(name, list(own), self.comm.size)]
        config.hook.pytest_deselected(items=list(set(items) - set(kept)))
        items[:] = kept

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if report.failed:
            self.abort(report)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        # A rank that skips or fails in the set-up has no call phase, so all meet at the teardown.
        if report.failed:
            self.failure = report
        if report.when == "teardown":
            self.meet(self.failure)
            self.failure = None

    def meet(self, failure: pytest.TestReport | None) -> None:
        failed = np.zeros(self.comm.size, dtype=bool)
        failed[self.comm.rank] = failure is not None
        request = self.comm.Iallgather(MPI.IN_PLACE, failed)
        deadline = time.monotonic() + PATIENCE
        while not request.Test():
            if failure is not None and time.monotonic() > deadline:
                self.abort(failure)
            time.sleep(0.001)
        if failure is not None and not failed[0]:
            self.show(failure)

    def show(self, report: pytest.TestReport | pytest.CollectReport) -> None:
        heading = f"FAILED on rank {self.comm.rank}: {report.nodeid}"
        print(f"\n{heading}\n{report.longreprtext}", file=self.stderr, flush=True)

    def abort(self, report: pytest.TestReport | pytest.CollectReport) -> None:
        self.show(report)
        time.sleep(1)  # for mpiexec to pass the text on
        MPI.COMM_WORLD.Abort(1)


def main() -> int:
    sys.path[0] = str(ROOT)  # as with python -m pytest
    plugin = Lockstep()
    if plugin.comm.rank > 0:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    code = pytest.main(["-q", f"--ignore={SERIAL}", *sys.argv[1:]], plugins=[plugin])
    # A selection may hold serial tests only. The run on one rank reports an empty one.
    return 0 if code == pytest.ExitCode.NO_TESTS_COLLECTED else code


if __name__ == "__main__":
    sys.exit(main())
