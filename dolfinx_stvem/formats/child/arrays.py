"""Calls of h5py and SciPy."""

import warnings
from typing import Any

import numpy as np


def hdf5_size(path: str, name: str) -> int:
    """Count the numbers in a dataset."""
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        dataset = file.get(name)
        if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf":
            raise ValueError(f"there is no array of numbers named {name}")
        _check_size(dataset)
        return int(dataset.size or 0)


def hdf5_numbers(path: str, name: str, start: int, stop: int) -> Any:
    """Read a range of the numbers in a dataset, counted in row-major order."""
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        dataset = file[name]
        if start == stop:
            return np.zeros(0, dataset.dtype)
        width = dataset.size // len(dataset) if dataset.shape else 1
        rows = dataset[start // width : -(-stop // width)] if dataset.shape else dataset[()]
        return np.ravel(rows)[start % width :][: stop - start]


def hdf5_groups(path: str, *names: str) -> dict[str, Any]:
    """Read the named groups that exist, as dictionaries of their members and attributes."""
    import h5py

    def contents(item: Any) -> Any:
        if isinstance(item, h5py.Dataset):
            return _values(item)
        return dict(item.attrs) | {name: contents(member) for name, member in item.items()}

    with h5py.File(path, "r", locking=False) as file:
        return {name: contents(file[name]) for name in names if name in file}


def netcdf4(path: str) -> tuple[dict[str, int], dict[str, Any], dict[str, dict[str, bytes]]]:
    """Read the dimensions, and the variables of a fixed size with their attributes of text."""
    import h5py

    dimensions = {}
    variables = {}
    attributes = {}
    with h5py.File(path, "r", locking=False) as file:
        for name, item in file.items():
            if not isinstance(item, h5py.Dataset) or None in item.maxshape:
                continue
            if item.is_scale:
                dimensions[name] = len(item)
            elif item.id.get_storage_size():  # or it has never been written
                variables[name] = _values(item)
                attributes[name] = {
                    key: value.encode() if isinstance(value, str) else bytes(value)
                    for key, value in item.attrs.items()
                    if isinstance(value, str | bytes)
                }
    return dimensions, variables, attributes


def _values(dataset: Any) -> Any:
    """Read a dataset, unless the file is too small to hold it."""
    _check_size(dataset)
    return np.asarray(dataset[()])


def _check_size(dataset: Any) -> None:
    stored = dataset.id.get_storage_size()
    if dataset.nbytes > stored * (10**4 if dataset.chunks else 1) and not dataset.is_virtual:
        raise ValueError(f"{dataset.name} announces {dataset.size} numbers in {stored} bytes")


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
