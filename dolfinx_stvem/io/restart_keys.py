"""The names under which a checkpoint stores the state of the controllers.

They are a part of the file format, and so stay as they are when a field is renamed.
"""

from pathlib import Path
from typing import Any

from dolfinx_stvem.io.container import Header, Tables, damaged
from dolfinx_stvem.solution.restart import (
    ErrorBudget,
    MeshHistory,
    Quench,
    RestartState,
    StepHistory,
)

_REFINED = "memory_refined"
_CAPACITY_FACTOR = "memory_capacity_factor"
_COARSENING = "cells/memory_spare"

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
    return header, {} if state.coarsening is None else {_COARSENING: state.coarsening}


def unpack(path: Path, header: Header, cells: Tables) -> RestartState:
    """Return the state that a file holds, given its attributes and the rows of this rank's cells.

    Raises:
        ValueError: If the file has only some of the attributes of a part.
    """
    parts: dict[str, Any] = {}
    for name, (kind, keys) in _PARTS.items():
        missing = [key for key in keys.values() if key not in header]
        if not missing:
            parts[name] = kind(**{field: float(header[key]) for field, key in keys.items()})
        elif len(missing) < len(keys):
            raise damaged(path, f"{missing[0]!r} is missing")
    return RestartState(
        **parts,
        coarsening=cells.get(_COARSENING),
        refined=bool(header[_REFINED]) if _REFINED in header else None,
        capacity_factor=float(header.get(_CAPACITY_FACTOR, 1.0)),
    )
