"""Calls of h5py, SciPy and meshio."""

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
        return _values(dataset)


def hdf5_groups(path: str, *names: str) -> dict[str, Any]:
    """Read the named groups that exist, as dictionaries of their members and attributes."""
    import h5py

    def contents(item: Any) -> Any:
        if isinstance(item, h5py.Dataset):
            return _values(item)
        return dict(item.attrs) | {name: contents(member) for name, member in item.items()}

    with h5py.File(path, "r", locking=False) as file:
        return {name: contents(file[name]) for name in names if name in file}


def _values(dataset: Any) -> Any:
    """Read a dataset, unless the file is too small to hold it."""
    stored = dataset.id.get_storage_size()
    if dataset.nbytes > stored * (10**4 if dataset.chunks else 1) and not dataset.is_virtual:
        raise ValueError(f"{dataset.name} announces {dataset.size} numbers in {stored} bytes")
    return np.asarray(dataset[()])


def matlab(path: str) -> dict[str, Any]:
    """Read the variables of a MAT-file. A single structure gives one entry for each field."""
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


def medit(path: str) -> tuple[Any, list[tuple[str, Any, Any]]]:
    """Read the points, and for each type of element its name, its nodes and its references."""
    import meshio

    mesh = meshio.medit.read(path)
    blocks = zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True)
    return mesh.points, [(block.type, block.data, references) for block, references in blocks]
