"""A pytest plugin that chooses the cases to run on each number of ranks.

    marker    case of its test    ranks in --scope=quick    ranks in --scope=thorough
    ranks     the first           1, 2, 3                   1, 2, 3
    ranks     any other           1, 2                      1, 2, 3
    slow      the first           none                      1, 2
    slow      any other           none                      1
    none      the first           1                         1, 3
    none      any other           1                         1, 2

With ``--scope=all``, every case runs everywhere. In no scope does a case that is marked ``serial``
run on several ranks. Slow cases that are selected by a path, ``-k`` or ``-m`` run on one rank in
every scope. A case that the journal lists as begun does not run again.
"""

from __future__ import annotations

import os

import pytest
from journal import COLLECTED, POSTPONED, Entry, Journal


def is_chosen(markers: set[str], first: bool, ranks: int, scope: str) -> bool:
    """Say whether a case runs on so many ranks. ``first`` is true for the first case of a test."""
    if "ranks" in markers:
        return ranks <= 2 or first or scope != "quick"
    if "serial" in markers and ranks > 1:
        return False
    if scope == "quick":
        return ranks == 1 and "slow" not in markers
    if scope == "all" or ranks == 1:
        return True
    if "slow" in markers:
        return first and ranks == 2
    return ranks > 2 if first else ranks == 2


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--scope", choices=["quick", "thorough", "all"], default="all")
    parser.addoption("--journal", default=os.devnull, help="the file that records each case")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_finish(session: pytest.Session) -> None:
    """Choose among the cases that the user has selected, and enter them all in the journal."""
    from mpi4py import MPI  # which must stay out of the process that starts pytest's workers

    config, comm = session.config, MPI.COMM_WORLD
    options = config.option
    selected = options.keyword or options.markexpr or config.args_source == config.ArgsSource.ARGS
    scope = "all" if selected and comm.size == 1 else options.scope
    journal = Journal(options.journal)
    begun = journal.begun()

    chosen, others, entries, tests = [], [], {}, set()
    for item in session.items:
        markers = {marker.name for marker in item.iter_markers()}
        test = item.nodeid.partition("[")[0]
        runs = is_chosen(markers, test not in tests, comm.size, scope)
        tests.add(test)
        (chosen if runs and item.nodeid not in begun else others).append(item)
        if item.nodeid not in begun:
            postponed = comm.size == 1 and not runs and "slow" in markers
            entries[item.nodeid] = Entry(POSTPONED if postponed else COLLECTED)
    config.hook.pytest_deselected(items=others)
    session.items[:] = chosen

    worker = getattr(config, "workerinput", {}).get("workerid", "gw0")
    if comm.rank == 0 and worker == "gw0" and not options.collectonly:
        journal.write(entries)
