"""Exodus II files. Blocks tag the cells, and side sets, shells and node sets the facets."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.formats.elements.listing import Elements
from dolfinx_stvem.formats.elements.node_sets import with_node_sets
from dolfinx_stvem.formats.exodus import netcdf
from dolfinx_stvem.formats.exodus.blocks import Block, indices, integers, read_block
from dolfinx_stvem.formats.exodus.netcdf import Dataset, decoded
from dolfinx_stvem.formats.exodus.sides import Sides
from dolfinx_stvem.formats.parsing.errors import damaged
from dolfinx_stvem.formats.parsing.streams import finite_coordinates
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, offsets_of

#: How the variables of the sets and blocks that are not read start, and what those are called.
_OTHER_SETS = {"els": "element set", "fs": "face set", "es": "edge set", "ed": "edge block"}

#: The types whose first attribute is their thickness or their cross-section.
_WITH_THICKNESS = re.compile("SHELL|BAR|BEAM|TRUSS|ROD")

_UNKNOWN_TYPE = (
    "The block(s) {} are left out, as their type is not supported. If they are part of the body, "
    "mesh them with other elements."
)
_NOT_FACETS = (
    "{} are left out, as they are no facets of the cells. They lie on the faces of a flat mesh, or "
    "on elements that are not its cells."
)
_UNSUPPORTED_SET = "These sets are left out, as only blocks, side sets and node sets are read: {}."
_THICKNESSES = (
    "The thicknesses or cross-sections of the block(s) {} are left out, although they differ. "
    "Multiply the conductivity, the capacity and the source of each cell by its own."
)
_OTHER_PARTS = (
    "The other {} of a decomposed mesh are left out, as this file holds one part. Join the parts "
    "with `epu -auto`."
)


class _Entity(NamedTuple):
    """A block or a set: its position in the file, which counts from 1, its id and its name."""

    position: int
    id: int
    name: str


def read(path: Path) -> Description:
    """Read a mesh. The tag of a block or a set is its id, unless a side set has that too."""
    file = netcdf.read(path)
    try:
        return _describe(file)
    except KeyError as error:
        raise damaged(f"bytes 0 to {path.stat().st_size}", f"{error} is missing") from None


def _describe(file: Dataset) -> Description:
    entities = _entities(file, "eb", "block")
    if not entities:
        raise ValueError("The file has no cells. Generate the mesh before you save it.")
    points = _points(file)
    blocks = [read_block(file, entity.position, len(points)) for entity in entities]
    _report_unread(file, entities, blocks)
    parts = {e: b.elements for e, b in zip(entities, blocks, strict=True) if b.elements is not None}
    elements = Elements.concatenate(list(parts.values()))
    if any(part.order is None for part in parts.values()):
        elements.order = None
    dim = elements.dim

    _report_thicknesses(file, entities, blocks, dim)

    side_sets = _entities(file, "ss", "surface")
    if side_sets and dim:
        _add_side_sets(file, side_sets, blocks, elements, points)
    shells = _tag_blocks(parts, elements, side_sets)
    description = elements.describe(points)
    before = set(description.facet_names)

    node_sets = _named_apart(_by_id(_entities(file, "ns", "nodelist")), "node set", [])
    nodes = {
        entity.name: indices(file, f"node_ns{entity.position}", len(points))
        for entity in node_sets
        if f"node_ns{entity.position}" in file.variables
    }
    description = _with_ids(with_node_sets(description, nodes), shells, before)
    return _with_ids(description, node_sets, description.facet_names.keys() - before)


def _tag_blocks(
    parts: dict[_Entity, Elements], elements: Elements, side_sets: list[_Entity]
) -> list[_Entity]:
    """Make a group of each block, whose tag is its id for cells, and else the next free one.

    Returns:
        The blocks of facets, with the names of their groups.
    """
    dim = elements.dim
    starts = offsets_of([len(part.shapes) for part in parts.values()])
    rows = {entity.id: np.arange(*starts[i : i + 2]) for i, entity in enumerate(parts)}
    dims = {entity.id: part.dim for entity, part in parts.items() if len(part.shapes)}
    for entity in parts:
        if dims.get(entity.id) == dim:
            elements.groups[dim, entity.id] = rows[entity.id]
            elements.names[dim, entity.id] = entity.name
    lower = _by_id([entity for entity in parts if dims.get(entity.id, dim) < dim])
    lower = _named_apart(lower, "block", side_sets)
    for entity in lower:
        elements.name(entity.name, rows[entity.id])
    return [entity for entity in lower if dims[entity.id] == dim - 1]


def _by_id(entities: list[_Entity]) -> list[_Entity]:
    """Sort blocks or sets as they are counted for their consecutive tags."""
    return sorted(entities, key=lambda entity: entity.id)


def _points(file: Dataset) -> Floats:
    axes = "xyz"[: file.dimensions["num_dim"]]
    if "coord" in file.variables:
        x = file.variables["coord"].T
    else:
        x = np.column_stack([file.variables[f"coord{axis}"] for axis in axes])
    if x.ndim != 2 or x.shape[1] != len(axes):
        raise damaged("coord", f"the points do not have {len(axes)} coordinates")
    return finite_coordinates(x, lambda i: f"node {i // len(axes) + 1}")


def _entities(file: Dataset, prefix: str, default: str) -> list[_Entity]:
    """List the blocks or sets whose variables have a prefix. Some get a ``default`` name."""
    if f"{prefix}_prop1" not in file.variables:
        return []
    ids = integers(file, f"{prefix}_prop1").tolist()
    if len(set(ids)) < len(ids):
        raise damaged(f"{prefix}_prop1", f"the ids {ids} are not distinct")
    names = dict(enumerate(file.variables.get(f"{prefix}_names", ())))
    return [
        _Entity(
            i + 1, id_, decoded(names[i].tobytes() if i in names else b"") or f"{default}_{id_}"
        )
        for i, id_ in enumerate(ids)
    ]


def _named_apart(entities: list[_Entity], kind: str, others: list[_Entity]) -> list[_Entity]:
    """Append the kind and the id to each name that several of the entities and the others have."""
    uses = Counter(entity.name for entity in (*entities, *others))
    return [
        entity._replace(name=f"{entity.name} ({kind} {entity.id})")
        if uses[entity.name] > 1
        else entity
        for entity in entities
    ]


def _report_unread(file: Dataset, entities: list[_Entity], blocks: list[Block]) -> None:
    """Report the blocks of unknown types, the sets of other kinds, and the parts in other files."""
    for entity, block in zip(entities, blocks, strict=True):
        if block.elements is None:
            leave_out(_UNKNOWN_TYPE, f"{entity.name!r} of the type {block.kind}")
    has_polyhedra = any(block.kind.startswith("NFACED") for block in blocks)
    for prefix, kind in (_OTHER_SETS | ({} if has_polyhedra else {"fa": "face block"})).items():
        for entity in _entities(file, prefix, kind.replace(" ", "_")):
            leave_out(_UNSUPPORTED_SET, f"{kind} {entity.name!r}")
    for name, attributes in file.attributes.items():
        if name.startswith("assembly_entity"):
            label = decoded(attributes.get("_name", b"")) or name
            leave_out(_UNSUPPORTED_SET, f"assembly {label!r}")
    missing = file.dimensions.get("num_elems_global", 0) - sum(block.size for block in blocks)
    if missing > 0:
        leave_out(_OTHER_PARTS, f"{missing} elements")


def _report_thicknesses(
    file: Dataset, entities: list[_Entity], blocks: list[Block], dim: int
) -> None:
    """Report the blocks of shells or bars that are cells, if they differ in their thickness."""
    thicknesses = {
        entity.name: file.variables[f"attrib{entity.position}"].reshape(block.size, -1)[:, 0]
        for entity, block in zip(entities, blocks, strict=True)
        if block.elements and block.elements.dim == dim and _WITH_THICKNESS.search(block.kind)
        if f"attrib{entity.position}" in file.variables
    }
    if len(np.unique(np.concatenate([[], *thicknesses.values()]))) > 1:
        leave_out(_THICKNESSES, *map(repr, thicknesses))


def _add_side_sets(
    file: Dataset, side_sets: list[_Entity], blocks: list[Block], elements: Elements, points: Floats
) -> None:
    """Append the facets of each side set to the elements, as a group with the set's id."""
    count = sum(block.size for block in blocks)
    listed = {}
    for entity in side_sets:
        if f"elem_ss{entity.position}" in file.variables:  # an empty set has no variables
            numbers = indices(file, f"elem_ss{entity.position}", count)
            local = integers(file, f"side_ss{entity.position}") - 1
            if len(numbers) != len(local):
                raise damaged(f"the side set {entity.name!r}", "its elements and sides differ")
            listed[entity] = numbers, local
    numbers, local = (
        np.concatenate([NO_INDICES, *(pair[i] for pair in listed.values())]) for i in (0, 1)
    )
    sides = Sides(blocks, elements, points.shape[1], (numbers, local))
    for entity, (numbers, local) in listed.items():
        facets = sides.facets(entity.name, numbers, local)
        if missing := len(numbers) - len(facets):
            leave_out(_NOT_FACETS, f"{missing} of the {len(numbers)} sides of {entity.name!r}")
        elements.groups[elements.dim - 1, entity.id] = elements.add_facets(facets)
        elements.names[elements.dim - 1, entity.id] = entity.name


def _with_ids(description: Description, entities: list[_Entity], names: set[str]) -> Description:
    """Give blocks of shells, or node sets, their ids as facet tags, where those are free.

    They come with consecutive tags. Programs may select them by those, so each stays as a second
    tag, unless it is the id of another of the entities.

    Args:
        description: The mesh.
        entities: All entities of one kind.
        names: The names of the facet tags that may stand for one of them.
    """
    # A node set that is renamed has the letter case of the other set with its name.
    id_of = {f"{entity.name} (node set)".lower(): entity.id for entity in entities}
    ids = {name: id_of[name.lower()] for name in names if name.lower() in id_of}
    ids |= {entity.name: entity.id for entity in entities if entity.name in names}
    tags = {name: tag for name, tag in description.facet_names.items() if name in ids}
    every_id = {entity.id for entity in entities}
    groups = dict(description.facet_groups)
    facets = {name: groups[tag] for name, tag in tags.items()}
    for tag in every_id.intersection(tags.values()):
        del groups[tag]
    for name, tag in tags.items():
        if ids[name] not in groups:
            tags[name] = ids[name]
        elif tag in every_id:
            tags[name] = 1 + max(*groups, *every_id)
        groups[tags[name]] = facets[name]
    return replace(description, facet_groups=groups, facet_names=description.facet_names | tags)
