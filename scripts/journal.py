"""The record of the tests on one number of ranks, which outlasts a crash."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

import pytest

PASSED, FAILED, SKIPPED = "passed", "failed", "skipped"
UNFINISHED = "crashed or hung"
COLLECTED = "collected"  # and not begun
POSTPONED = "postponed"  # a slow case, which the quick scope leaves to the thorough one


class Entry(NamedTuple):
    """What has become of a case. The report is the failure, or the reason for a skip."""

    outcome: str
    report: str = ""

    @classmethod
    def of(cls, reports: list[pytest.TestReport] | list[pytest.CollectReport]) -> Entry:
        """Return the entry for a case that has ended, from the reports of its phases."""
        for report in reports:
            if report.failed:
                return cls(FAILED, report.longreprtext)
        for report in reports:
            if report.skipped and not hasattr(report, "wasxfail"):
                return cls(SKIPPED, report.longrepr[2].removeprefix("Skipped: "))
        return cls(PASSED)


class Journal:
    """A file that gains a line whenever a case is collected, begins or ends."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)

    def write(self, entries: dict[str, Entry]) -> None:
        with self.path.open("a") as file:
            file.writelines(json.dumps([case, *entry]) + "\n" for case, entry in entries.items())

    def read(self) -> dict[str, Entry]:
        """Return the last entry of each case."""
        text = self.path.read_text() if self.path.exists() else ""
        lines = text.split("\n")[:-1]  # without a line that another process is still writing
        return {case: Entry(*entry) for case, *entry in map(json.loads, lines)}

    def begun(self) -> dict[str, Entry]:
        """Return the last entry of each case that has begun."""
        entries = self.read().items()
        return {case: e for case, e in entries if e.outcome not in (COLLECTED, POSTPONED)}
