"""The script that ``isolation.py`` runs: files in, plain arrays out.

It imports nothing from this package, since that would start MPI.
"""

import contextlib
import os
import pickle
import re
import resource
import signal
import sys
import warnings
from typing import Any

import numpy as np


def hdf5(path: str, name: str) -> Any:
    """Read a dataset of numbers."""
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        dataset = file.get(name)
        if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf":
            raise ValueError(f"there is no array of numbers named {name}")
        stored = dataset.id.get_storage_size()
        if dataset.nbytes > stored * (10**4 if dataset.chunks else 1) and not dataset.is_virtual:
            raise ValueError(f"{name} announces {dataset.size} numbers in {stored} bytes")
        return np.asarray(dataset[()])


def matlab(path: str) -> dict[str, Any]:
    """Read the variables of a file, and the fields of those that are single structures."""
    import scipy.io

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        variables = scipy.io.loadmat(path)
    found: dict[str, Any] = {}
    for name, value in variables.items():
        if type(value) is np.ndarray and value.dtype.names and value.size == 1:
            found |= {f"{name}.{field}": value[field].item() for field in value.dtype.names}
        elif not name.startswith("__"):
            found[name] = value
    return {name: value for name, value in found.items() if type(value) is np.ndarray}


def vtk(path: str, kind: str) -> dict[str, Any]:
    """Read the arrays of a grid. The ``kind`` is "legacy", or the type of its XML element."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    reader = _vtk_reader(kind)
    reader.SetFileName(path)
    reader.Update()
    if complaint := log.GetOutput():  # VTK reports a failure, and then carries on
        text = complaint.decode("latin-1") if isinstance(complaint, bytes) else complaint
        text = re.sub(r"^vtk\w+ \(\w+\): ", "", text.strip().split("\n")[1]).replace(path, "")
        raise ValueError(f"VTK reports {text[:200]!r}")
    grid = reader.GetOutput()
    if grid is None or grid.GetNumberOfCells() == 0 or grid.GetNumberOfPoints() == 0:
        raise ValueError("VTK finds no cells")
    if not grid.IsA("vtkUnstructuredGrid"):
        from vtkmodules.vtkFiltersCore import vtkAppendFilter

        converter = vtkAppendFilter()
        converter.AddInputData(grid)
        converter.Update()
        grid = converter.GetOutput()

    def lists(cells: Any) -> tuple[Any, Any]:
        arrays = cells.GetConnectivityArray(), cells.GetOffsetsArray()
        values, offsets = (vtk_to_numpy(array).astype(np.int64) for array in arrays)
        return values, offsets

    data = grid.GetCellData()
    arrays = (data.GetArray(i) for i in range(data.GetNumberOfArrays()))
    try:
        types = grid.GetCellTypes()
    except TypeError:  # before VTK 9.6
        types = grid.GetCellTypesArray()
    result = {
        "points": vtk_to_numpy(grid.GetPoints().GetData()).copy(),
        "types": vtk_to_numpy(types).astype(np.int64),
        "cells": lists(grid.GetCells()),
        "data": {
            str(array.GetName()): vtk_to_numpy(array).copy()
            for array in arrays
            if array and array.GetNumberOfComponents() == 1 and not array.IsA("vtkBitArray")
        },
    }
    if not hasattr(grid, "GetPolyhedronFaces"):  # before VTK 9.4
        if grid.GetFaces():
            stream = vtk_to_numpy(grid.GetFaces())
            starts = vtk_to_numpy(grid.GetFaceLocations())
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


def _limit(size: int) -> None:
    """Cap the memory and the processor time far above what a sound file of this size needs."""
    signal.setitimer(signal.ITIMER_VIRTUAL, 10 + size / 1e5)
    with contextlib.suppress(ValueError, OSError):  # a lower limit is in force
        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        resource.setrlimit(resource.RLIMIT_DATA, (2**30 + 1000 * size, hard))


def _serve() -> None:
    """Answer pickled requests on the standard input, until it is closed."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not get into a reply
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    functions: dict[str, Any] = {"hdf5": hdf5, "matlab": matlab, "vtk": vtk}
    while True:
        name, path, *arguments = pickle.load(sys.stdin.buffer)
        reply: tuple[str, Any]
        try:
            _limit(os.path.getsize(path))
            reply = "done", functions[name](path, *arguments)
        except ImportError as error:
            reply = "missing", str(error)
        except MemoryError:
            reply = "failed", "an array is announced that is too large for this file"
        except Exception as error:
            reply = "failed", str(error).rstrip(".") or type(error).__name__
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()


if __name__ == "__main__":
    _serve()
