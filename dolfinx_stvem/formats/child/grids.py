"""Calls of VTK's readers."""

import re
from typing import Any

import numpy as np

#: The messages that VTK gives about files which it still reads correctly.
_HARMLESS = re.compile("file version", re.I)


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
