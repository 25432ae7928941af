"""Run the tests on several ranks, and go on after one that ends the MPI job.

Usage: ``python pytest_ranks.py RANKS [ARGUMENTS OF pytest_mpi.py]``

A test that crashes or hangs counts as failed, and a new job runs the tests after it.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from journal import UNFINISHED, Entry, Journal

RUNNER = Path(__file__).with_name("pytest_mpi.py")


def run_job(ranks: str, arguments: list[str], journal: Journal) -> tuple[int, bool]:
    """Run the tests that have not begun. Return the exit code, and whether a test ended the job."""
    earlier = journal.read()
    command = ["mpiexec", "-n", ranks, sys.executable, RUNNER, f"--journal={journal.path}"]
    code = subprocess.run([*command, *arguments], stdin=subprocess.DEVNULL).returncode
    entries = {test: entry for test, entry in journal.read().items() if test not in earlier}
    cut_short = any(entry.outcome == UNFINISHED for entry in entries.values())
    if cut_short:  # so pytest has not come to its report
        for test, entry in entries.items():
            if entry.outcome in ("failed", UNFINISHED):
                print(f"\n{test} {entry.outcome}\n{entry.report}", flush=True)
    return code, cut_short


def summarise(entries: dict[str, Entry]) -> None:
    """Print the outcome of all jobs together."""
    counts = Counter(entry.outcome for entry in entries.values())
    for test, entry in entries.items():
        if entry.outcome in ("failed", UNFINISHED):
            print(f"{entry.outcome.upper()} {test}")
    failed = counts["failed"] + counts[UNFINISHED]
    print(f"{counts['passed']} passed, {failed} failed, {counts['skipped']} skipped")


def main(ranks: str, *arguments: str) -> int:
    with tempfile.NamedTemporaryFile(suffix=".jsonl") as file:
        journal = Journal(file.name)
        code, cut_short = run_job(ranks, list(arguments), journal)
        if code == 0:
            return 0
        while cut_short and not {"-x", "--exitfirst"} & set(arguments):
            _, cut_short = run_job(ranks, list(arguments), journal)
        summarise(journal.read())
    return 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
