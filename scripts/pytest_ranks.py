"""Run the tests on some number of ranks, and record each case in a journal.

Usage: ``python pytest_ranks.py RANKS JOURNAL [ARGUMENTS OF PYTEST]``

On one rank, two workers share the cases. On several, a case that crashes or hangs counts as failed,
and a new MPI job runs the cases after it.
"""

from __future__ import annotations

import subprocess
import sys
from collections import Counter, defaultdict
from pathlib import Path

import pytest
from journal import FAILED, PASSED, SKIPPED, UNFINISHED, Entry, Journal

RUNNER = Path(__file__).with_name("pytest_mpi.py")
ROOT = RUNNER.resolve().parent.parent


class Recorder:
    """A pytest plugin that enters what the workers report in the journal."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.reports: dict[str, list[pytest.TestReport]] = defaultdict(list)

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if report.skipped:  # a whole file
            self.journal.write({report.nodeid: Entry.of([report])})

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self.reports[report.nodeid].append(report)

    def pytest_runtest_logfinish(self, nodeid: str) -> None:
        self.journal.write({nodeid: Entry.of(self.reports.pop(nodeid))})


def run_on_one_rank(arguments: list[str], journal: Journal) -> int:
    """Run the cases that have not begun, and return the exit code."""
    sys.path.insert(0, str(ROOT))  # as with python -m pytest
    options = ["-n2", "--dist=worksteal", "-p", "pytest_cases", f"--journal={journal.path}"]
    code = pytest.main([*options, *arguments], plugins=[Recorder(journal)])
    all_have_run = code == pytest.ExitCode.NO_TESTS_COLLECTED and journal.begun()
    return 0 if all_have_run else code


def run_job(ranks: str, arguments: list[str], journal: Journal) -> tuple[int, bool]:
    """Run the tests that have not begun. Return the exit code, and whether a test ended the job."""
    earlier = journal.begun()
    command = ["mpiexec", "-n", ranks, sys.executable, RUNNER, f"--journal={journal.path}"]
    code = subprocess.run([*command, *arguments], stdin=subprocess.DEVNULL).returncode
    entries = {test: entry for test, entry in journal.begun().items() if test not in earlier}
    cut_short = any(entry.outcome == UNFINISHED for entry in entries.values())
    if cut_short:  # so pytest has not come to its report
        for test, entry in entries.items():
            if entry.outcome in (FAILED, UNFINISHED):
                print(f"\n{test} {entry.outcome}\n{entry.report}", flush=True)
    return code, cut_short


def summarise(entries: dict[str, Entry]) -> None:
    """Print the outcome of all jobs together."""
    counts = Counter(entry.outcome for entry in entries.values())
    for test, entry in entries.items():
        if entry.outcome in (FAILED, UNFINISHED):
            print(f"{entry.outcome.upper()} {test}")
    failed = counts[FAILED] + counts[UNFINISHED]
    print(f"{counts[PASSED]} passed, {failed} failed, {counts[SKIPPED]} skipped")


def main(ranks: str, path: str, *arguments: str) -> int:
    journal = Journal(path)
    if ranks == "1":
        return run_on_one_rank(list(arguments), journal)
    code, cut_short = run_job(ranks, list(arguments), journal)
    if code == 0:
        return 0
    while cut_short and not {"-x", "--exitfirst"} & set(arguments):
        _, cut_short = run_job(ranks, list(arguments), journal)
    summarise(journal.begun())
    return 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
