"""Calls of VTK's readers."""

import re
from typing import Any

import numpy as np

#: The messages that VTK gives about files which it still reads correctly.
_HARMLESS = re.compile("file version", re.I)

#: What VTK calls the parts of an Exodus file, and how their variables start there.
_EXODUS_KINDS = {"element_blocks": "eb", "side_sets": "ss", "node_sets": "ns"}


def vtk(path: str, kind: str) -> dict[str, Any]:
    """Read the arrays of a grid. The ``kind`` is "legacy", or the type of its XML element."""
    reader = _vtk_reader(kind)
    reader.SetFileName(path)
    _run(reader.Update, path)
    grid = reader.GetOutput()
    if grid is None or grid.GetNumberOfCells() == 0 or grid.GetNumberOfPoints() == 0:
        raise NotImplementedError("VTK finds no cells. Generate the mesh before you save it")
    if not grid.IsA("vtkUnstructuredGrid"):
        from vtkmodules.vtkFiltersCore import vtkAppendFilter

        converter = vtkAppendFilter()
        converter.AddInputData(grid)
        converter.Update()
        grid = converter.GetOutput()
    return _cells(grid) | {"points": _points(grid), "data": _cell_data(grid)}


def exodus(path: str) -> tuple[Any, list[dict[str, Any]]]:
    """Read the points, and the cells of each block and set, with its kind, name and id."""
    from vtkmodules.vtkIOIOSS import vtkIOSSReader

    names = _classic_names(path)
    reader = vtkIOSSReader()
    reader.SetFileName(path)
    reader.SetDatabaseTypeOverride("exodus")
    reader.AddProperty("LOWER_CASE_DATABASE_NAMES", "off")
    reader.ScanForRelatedFilesOff()
    reader.RemoveUnusedPointsOff()  # so all grids number the points alike
    reader.ApplyDisplacementsOff()
    _run(reader.UpdateInformation, path)
    reader.GetSideSetSelection().EnableAllArrays()
    reader.GetNodeSetSelection().EnableAllArrays()
    for entity_type in range(reader.NUMBER_OF_ENTITY_TYPES):
        reader.GetFieldSelection(entity_type).DisableAllArrays()
    _run(reader.Update, path)

    output = reader.GetOutputDataObject(0)
    assembly = output.GetDataAssembly()
    points = None
    parts = []
    for kind in _EXODUS_KINDS:
        node = assembly.FindFirstNodeWithName(kind)
        for index in assembly.GetDataSetIndices(node) if node >= 0 else ():
            grid = output.GetPartition(index, 0) if output.GetNumberOfPartitions(index) else None
            if grid is not None and grid.GetNumberOfCells():
                points = _points(grid) if points is None else points
                number = int(_cell_data(grid)["object_id"][0])
                name = names.get((kind, number)) or output.GetMetaData(index).Get(output.NAME())
                parts.append(_cells(grid) | {"kind": kind, "name": name, "id": number})
    if points is None:
        raise NotImplementedError("VTK finds no cells. Generate the mesh before you save it")
    return points, parts


def _classic_names(path: str) -> dict[tuple[str, int], str]:
    """Read the name of each kind and id from a classic netCDF file, which must be complete.

    The library fills a truncated file up with zeros, and up to VTK 9.5 it respells the names.
    """
    import scipy.io

    with open(path, "rb") as file:
        if file.read(4) not in (b"CDF\1", b"CDF\2"):
            return {}
    try:
        netcdf = scipy.io.netcdf_file(path, mmap=True)
    except (ValueError, IndexError, KeyError, TypeError):
        raise ValueError("the netCDF header does not fit the data") from None
    names = {}
    with netcdf:
        for kind, prefix in _EXODUS_KINDS.items():
            keys = f"{prefix}_prop1", f"{prefix}_names"
            if all(key in netcdf.variables for key in keys):
                ids, rows = (netcdf.variables[key].data.copy() for key in keys)
                for number, row in zip(ids.tolist(), rows, strict=True):
                    name = row.tobytes().partition(b"\0")[0]
                    names[kind, number] = name.decode(errors="replace").strip()
    return names


def _run(step: Any, path: str) -> None:
    """Run a step of a reader, and raise a ValueError for a failure that VTK would only log."""
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    step()
    output = log.GetOutput()
    text = output.decode("latin-1") if isinstance(output, bytes) else output
    for entry in text.split("\n\n"):
        message = " ".join(entry.strip().split("\n")[1:])  # after the place in VTK's source
        if message and not _HARMLESS.search(message):
            message = re.sub(r"^vtk\w+ \(\w+\): ", "", message).replace(path, "")
            raise ValueError(f"VTK reports {message[:200]!r}")


def _numpy(array: Any) -> Any:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(array).copy()


def _points(grid: Any) -> Any:
    return _numpy(grid.GetPoints().GetData())


def _cell_data(grid: Any) -> dict[str, Any]:
    """Return the arrays that have one number for each cell."""
    data = grid.GetCellData()
    arrays = (data.GetArray(i) for i in range(data.GetNumberOfArrays()))
    return {
        str(array.GetName()): _numpy(array)
        for array in arrays
        if array and array.GetNumberOfComponents() == 1 and not array.IsA("vtkBitArray")
    }


def _cells(grid: Any) -> dict[str, Any]:
    """Return the types and the nodes of a grid's cells, and the faces of polyhedra."""

    def lists(cells: Any) -> tuple[Any, Any]:
        arrays = cells.GetConnectivityArray(), cells.GetOffsetsArray()
        values, offsets = (_numpy(array).astype(np.int64, copy=False) for array in arrays)
        return values, offsets

    try:
        types = grid.GetCellTypes()
    except TypeError:  # before VTK 9.6
        types = grid.GetCellTypesArray()
    result = {"types": _numpy(types).astype(np.int64), "cells": lists(grid.GetCells())}
    if not hasattr(grid, "GetPolyhedronFaces"):  # before VTK 9.4
        if grid.GetFaces():
            stream = _numpy(grid.GetFaces())
            starts = _numpy(grid.GetFaceLocations())
            result["faces"], result["cell_faces"] = _unpack_faces(stream.tolist(), starts.tolist())
    elif grid.GetPolyhedronFaces():
        result["faces"] = lists(grid.GetPolyhedronFaces())
        result["cell_faces"] = lists(grid.GetPolyhedronFaceLocations())
    return result


def _vtk_reader(kind: str) -> Any:
    """Make VTK's reader for a kind of file."""
    if kind == "legacy":
        from vtkmodules.vtkIOLegacy import vtkDataSetReader

        reader = vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
        return reader
    from vtkmodules import vtkIOXML

    return getattr(vtkIOXML, f"vtkXML{kind}Reader")()


def _unpack_faces(stream: list[int], starts: list[int]) -> tuple[Any, Any]:
    """List each face's vertices and each cell's faces, from ``n k v1 ... vk ...`` per cell."""
    values = []
    offsets = [0]
    cell_offsets = [0]
    for start in starts:
        position = start + 1
        for _ in range(stream[start] if start >= 0 else 0):
            end = position + 1 + max(stream[position], 0)
            values += stream[position + 1 : end]
            offsets.append(len(values))
            position = end
        cell_offsets.append(len(offsets) - 1)
    faces = np.array(values, dtype=np.int64), np.array(offsets)
    return faces, (np.arange(len(offsets) - 1), np.array(cell_offsets))
