"""The record of a run of tests, which outlasts a crash."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

UNFINISHED = "crashed or hung"


class Entry(NamedTuple):
    outcome: str
    report: str


class Journal:
    """A file that gains a line when a test begins, and another when it ends."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)

    def begin(self, test: str) -> None:
        self.end(test, UNFINISHED, "")

    def end(self, test: str, outcome: str, report: str) -> None:
        with self.path.open("a") as file:
            print(json.dumps([test, outcome, report]), file=file)

    def read(self) -> dict[str, Entry]:
        """Return the last entry of each test, in the order of the run."""
        lines = map(json.loads, self.path.read_text().splitlines())
        return {test: Entry(outcome, report) for test, outcome, report in lines}
