"""The arguments of ``of_time``, and the inputs that take a table."""

from datetime import date, timedelta

import numpy as np
import pytest
from meshes import at, grid

import dolfinx_stvem as stvem
from dolfinx_stvem import of_time

RAMP = of_time([0, 1], [0.0, 1.0])


class Column:
    """Behaves as a column of pandas does, whose labels are not its positions."""

    def __init__(self, entries, dtype=None):
        self._entries = np.array(entries, dtype=dtype)

    def __array__(self, dtype=None, copy=None):
        return self._entries

    def __getitem__(self, label):
        raise KeyError(label)


def held_at(table, times):
    """Return the steady temperatures of a body that is held at a table."""
    problem = stvem.HeatProblem(bcs=[stvem.DirichletBC(table)])
    V = stvem.SlabSpace(grid(1, 3), 1)
    return [stvem.solve_steady(problem, V, t=t).eval([0.4]).item() for t in times]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [2, 2, 3, 4, 4, 4]),
        ({"kind": "step"}, [2, 2, 2, 4, 4, 4]),
        ({"period": 0.3}, [3.5, 2, 3, 4, 3, 2]),
        ({"kind": "step", "period": 0.3, "profile": 2}, [8, 4, 4, 8, 8, 4]),
    ],
)
def test_a_steady_state_reads_the_table_at_its_time(options, expected):
    table = of_time([0.1, 0.2], [2, 4], **options)
    assert held_at(table, [-0.05, 0.1, 0.15, 0.2, 0.3, 0.7]) == pytest.approx(expected)


def test_columns_are_read_by_position_and_copied():
    values = np.array([2.0, 4.0])
    table = of_time(Column([0, 1], object), Column(values))
    other = of_time(Column([0, 1]), values)
    values[:] = 0
    assert held_at(table, [0.5]) + held_at(other, [0.5]) == pytest.approx([3, 3])


@pytest.mark.parametrize(
    ("times", "values", "options", "message"),
    [
        ([0, 2, 1], [1, 1, 1], {}, "row 2 has 1 after 2. Sort"),
        ([0, 1, 1], [1, 1, 1], {}, "row 2 has 1 after 1. Drop"),
        ([0, 1], [1, np.nan], {}, "values .* row 1 has nan"),
        ([0, np.inf], [1, 1], {}, "times .* row 1 has inf"),
        ([0, 1], np.ma.array([1, 2], mask=[0, 1]), {}, "row 1 has nan"),
        ([0, 1], Column([1, None]), {}, "row 1 has None"),
        ([0, 1], [1, "2"], {}, "row 1 has '2'"),
        ([0, 1], [[0, 1], [0]], {}, "row 1 differs"),
        ([0, 1, 2], [1, 1], {}, "3 times and 2 values"),
        ([], [], {}, "empty"),
        (0, 1, {}, "one entry for each row"),
        (Column([0, 1], "M8[h]"), [1, 1], {}, "Make seconds"),
        (Column([0, 1], "m8[s]"), [1, 1], {}, "Make seconds"),
        ([date(2020, 1, 1)], [1], {}, "Make seconds"),
        ([0], [1], {"period": timedelta(1)}, "Make seconds"),
        ([0], [1], {"period": 0}, "positive"),
        ([0, 1, 3], [1, 1, 1], {"period": 2}, "longer than its period 2: row 2"),
        ([0], [1], {"kind": "cubic"}, "'linear' or 'step'"),
        ([0], [1], {"profile": RAMP}, "another table"),
    ],
)
def test_bad_tables_are_refused(times, values, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        of_time(times, values, **options)


def shaped(profile):
    return of_time([0], [1], profile=profile)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: stvem.HeatProblem(initial=RAMP), "initial cannot be a table.* first time"),
        (lambda: stvem.HeatProblem(conductivity=RAMP), "of_temperature"),
        (lambda: stvem.HeatProblem(capacity={1: RAMP}), "of_temperature"),
        (lambda: stvem.HeatProblem(source=of_time([0], [[1, 2]])), "2 columns"),
        (lambda: stvem.HeatProblem(source=shaped(lambda x, t: t)), r"profile of source .* f\(x\)"),
        (lambda: stvem.NeumannBC(shaped({1: 2.0}), at(0)), "cannot be a dict"),
        (lambda: stvem.PointSource(shaped(lambda x: x[0]), 0.5), "number or a dolfinx"),
        (lambda: stvem.PointSource(of_time([0], [[1, 2]]), 0.5), "2 columns"),
    ],
)
def test_a_table_in_the_wrong_place_is_refused(state, message):
    with pytest.raises((TypeError, ValueError), match=message):
        state()
