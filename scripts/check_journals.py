"""Fail if a case that pytest collected has run on no number of ranks.

Usage: ``python check_journals.py FOLDER``, where the folder holds ``1.jsonl``, ``2.jsonl``, ...

Three kinds of case are reported without failing:

- those that need something which this machine lacks. Such a case is skipped by
  ``pytest.importorskip``, or with a reason that starts with ``missing:``;
- slow ones, which the quick scope postpones;
- any, if the run did not use all of 1, 2 and 3 ranks.
"""

from __future__ import annotations

import re
import sys
from collections import defaultdict
from pathlib import Path

from journal import COLLECTED, POSTPONED, SKIPPED, Entry, Journal

MISSING = re.compile(r"missing: |could not import |module \S+ has __version__ ")


def never_run(journals: dict[int, Journal]) -> dict[str, dict[int, Entry]]:
    """Return the cases that have run nowhere, each with its entries by the number of ranks."""
    cases: dict[str, dict[int, Entry]] = defaultdict(dict)
    for ranks, journal in sorted(journals.items()):
        for case, entry in journal.read().items():
            cases[case][ranks] = entry
    return {
        case: entries
        for case, entries in cases.items()
        if all(entry.outcome in (COLLECTED, POSTPONED, SKIPPED) for entry in entries.values())
    }


def main(folder: str) -> int:
    journals = {int(path.stem): Journal(path) for path in Path(folder).glob("*.jsonl")}
    missing, postponed, lost = defaultdict(list), 0, []
    for case, entries in never_run(journals).items():
        reasons = [entry.report for entry in entries.values() if MISSING.match(entry.report)]
        if reasons:
            missing[reasons[0]].append(case)
        elif any(entry.outcome == POSTPONED for entry in entries.values()):
            postponed += 1
        else:
            fates = (f"on {n}: {entry.report or 'left out'}" for n, entry in entries.items())
            lost.append(f"{case} ({'; '.join(fates)})")

    for reason, cases in missing.items():
        print(f"Not run on this machine ({reason}):", *cases, sep="\n    ")
    if postponed:
        print(f"Slow cases not run: {postponed}. `./run test --scope=thorough` runs them.")
    if lost and not journals.keys() >= {1, 2, 3}:
        print(f"Cases not run, which need other numbers of ranks: {len(lost)}.")
    elif lost:
        print("These cases have run on no number of ranks:", *lost, sep="\n    ")
        print("Mark a test that needs several ranks with `@pytest.mark.ranks`.")
        print("If it needs something optional, skip it with a reason that starts with 'missing:'.")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
