"""Run pytest on every rank, with one readable report: ``mpiexec -n 2 python pytest_mpi.py``.

``pytest_cases.py`` chooses the cases. Rank 0 gives the usual report, and the other ranks speak only
of failures that rank 0 does not share. A test that hangs, or that fails on some ranks while the
others wait for them, ends the run; ``pytest_ranks.py`` then goes on.
"""

from __future__ import annotations

import faulthandler
import os
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import pytest
import pytest_cases
from journal import FAILED, UNFINISHED, Entry, Journal

ROOT = Path(__file__).resolve().parent.parent


class Lockstep:
    """A pytest plugin that keeps the ranks in the same test, and compares their outcomes."""

    def __init__(self) -> None:
        self.comm = MPI.COMM_WORLD.Dup()
        self.stderr = os.fdopen(os.dup(2), "w", closefd=False)
        self.reports: list[pytest.TestReport] = []

    def pytest_addoption(self, parser: pytest.Parser) -> None:
        parser.addoption("--hung", type=float, default=300, help="seconds that a test may take")
        parser.addoption(
            "--patience", type=float, default=60, help="seconds that a failed rank waits for others"
        )

    def pytest_sessionstart(self, session: pytest.Session) -> None:
        self.session = session
        self.options = session.config.option
        self.journal = Journal(self.options.journal)

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if report.failed and self.comm.rank > 0:
            self.show(report)

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        # A module may have failed to load on some ranks only.
        common = set.intersection(*self.comm.allgather({item.nodeid for item in items}))
        items[:] = [item for item in items if item.nodeid in common]

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        self.reports = []
        self.comm.Barrier()  # all have read the journal
        if self.comm.rank == 0:
            self.journal.write({nodeid: Entry(UNFINISHED)})
        self.comm.Barrier()  # none can crash before it names this test
        faulthandler.dump_traceback_later(self.options.hung, exit=True, file=self.stderr)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self.reports.append(report)

    def pytest_runtest_logfinish(self, nodeid: str) -> None:
        failure = next((report for report in self.reports if report.failed), None)
        self.wait_for_others(failure)
        faulthandler.cancel_dump_traceback_later()
        failed = self.comm.allgather(failure is not None)
        if failure is not None and not failed[0]:
            self.show(failure)
        if self.comm.rank == 0:
            entry = Entry.of(self.reports)
            self.journal.write({nodeid: entry._replace(outcome=FAILED) if any(failed) else entry})
        if any(failed) and self.options.maxfail == 1:
            self.session.shouldfail = "stopping after 1 failure"

    def wait_for_others(self, failure: pytest.TestReport | None) -> None:
        """Wait until all ranks are through the test, or end the run if they wait for this one."""
        request = self.comm.Ibarrier()
        deadline = time.monotonic() + self.options.patience
        while not request.Test():
            if failure is not None and time.monotonic() > deadline:
                self.show(failure)
                time.sleep(1)  # for mpiexec to pass the text on
                MPI.COMM_WORLD.Abort(1)
            time.sleep(0.001)

    def show(self, report: pytest.TestReport | pytest.CollectReport) -> None:
        heading = f"FAILED on rank {self.comm.rank}: {report.nodeid}"
        print(f"\n{heading}\n{report.longreprtext}", file=self.stderr, flush=True)


def main() -> int:
    sys.path[0] = str(ROOT)  # as with python -m pytest
    plugin = Lockstep()
    if plugin.comm.rank > 0:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    # In pytest's own temporary folder, the ranks would race to remove those of earlier runs.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        options = ["-q", "--continue-on-collection-errors", f"--basetemp={folder}"]
        code = pytest.main([*options, *sys.argv[1:]], plugins=[pytest_cases, plugin])
    # A selection may hold serial tests only. The run on one rank reports an empty one.
    return 0 if code == pytest.ExitCode.NO_TESTS_COLLECTED else code


if __name__ == "__main__":
    sys.exit(main())
