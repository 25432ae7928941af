"""The names under which a checkpoint stores the state of the controllers.

They are a part of the file format, and so stay as they are when a field is renamed.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_stvem.io.container import Header, Tables, damaged
from dolfinx_stvem.solution.restart import (
    ErrorBudget,
    EventState,
    MeshHistory,
    NamedNumbers,
    Quench,
    RestartState,
    StepHistory,
)

_REFINED = "memory_refined"
_CAPACITY_FACTOR = "memory_capacity_factor"
_COARSENING = "cells/memory_spare"
_SIDES = "memory_sides"
_SHORTENED = "memory_crossed"
_SEARCHES = "memory_searches"
_RESPONSES = "memory_responses"

#: The attributes that the files of earlier releases lack.
_LATER = {"memory_event_size": 0.0}

#: For each part of the state: its class, and the attribute of the file for each of its fields.
_PARTS: dict[str, tuple[type, dict[str, str]]] = {
    "steps": (
        StepHistory,
        {
            "limit": "memory_limit",
            "base_step": "memory_rung",
            "step_after_jump": "memory_after_event",
            "jump": "memory_event",
            "step": "memory_step",
            "error": "memory_error",
            "order": "memory_order",
            "age": "memory_age",
            "jump_size": "memory_event_size",
        },
    ),
    "quench": (
        Quench,
        {"origin": "memory_origin", "duration": "memory_instants", "gap": "memory_gap"},
    ),
    "budget": (
        ErrorBudget,
        {"spent": "memory_spent", "slabs": "memory_count", "cost": "memory_costs"},
    ),
    "meshes": (MeshHistory, {"age": "memory_served", "lowest_degree": "memory_lowest_degree"}),
}


def pack(state: RestartState) -> tuple[Header, Tables]:
    """Return the attributes and the tables of a file that hold a state."""
    header: Header = {}
    for name, (_, keys) in _PARTS.items():
        if (part := getattr(state, name)) is not None:
            header |= {key: float(getattr(part, field)) for field, key in keys.items()}
    if state.refined is not None:
        header |= {_REFINED: float(state.refined), _CAPACITY_FACTOR: float(state.capacity_factor)}
    if state.events is not None:
        header[_SIDES] = json.dumps(state.events.sides)
        header[_SHORTENED] = float(state.events.shortened)
    if state.searches is not None:
        header[_SEARCHES] = json.dumps(state.searches)
    if state.responses is not None:
        header[_RESPONSES] = json.dumps(state.responses)
    return header, {} if state.coarsening is None else {_COARSENING: state.coarsening}


def unpack(path: Path, header: Header, cells: Tables) -> RestartState:
    """Return the state that a file holds, given its attributes and the rows of this rank's cells.

    Raises:
        ValueError: If the file has only some of the attributes of a part.
    """
    parts: dict[str, Any] = {}
    stored = _LATER | header
    for name, (kind, keys) in _PARTS.items():
        missing = [key for key in keys.values() if key not in stored]
        if not missing:
            parts[name] = kind(**{field: float(stored[key]) for field, key in keys.items()})
        elif any(key in header for key in keys.values()):
            raise damaged(path, f"{missing[0]!r} is missing")
    return RestartState(
        **parts,
        coarsening=cells.get(_COARSENING),
        refined=bool(header[_REFINED]) if _REFINED in header else None,
        capacity_factor=float(header.get(_CAPACITY_FACTOR, 1.0)),
        events=_event_state(path, header),
        searches=_rows(path, header, _SEARCHES, 2),
        responses=_rows(path, header, _RESPONSES),
    )


def _event_state(path: Path, header: Header) -> EventState | None:
    sides = _rows(path, header, _SIDES, 3)
    if (sides is None) == (_SHORTENED in header):
        raise damaged(path, f"it has only one of {_SIDES!r} and {_SHORTENED!r}")
    return None if sides is None else EventState(sides, bool(header[_SHORTENED]))


def _rows(path: Path, header: Header, key: str, count: int = -1) -> NamedNumbers | None:
    """Read an attribute whose JSON gives ``count`` numbers by name, or any number of them."""
    if key not in header:
        return None
    try:
        rows = json.loads(header[key]).items()
        return {name: np.array(row, float).reshape(count).tolist() for name, row in rows}
    except (AttributeError, TypeError, ValueError):
        raise damaged(path, f"{key!r} cannot be read") from None
