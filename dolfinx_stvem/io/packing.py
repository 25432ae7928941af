"""The arrays that a series holds of each snapshot, rounded and packed."""

from collections.abc import Mapping, Sequence

import numpy as np

from dolfinx_stvem.io import vtu
from dolfinx_stvem.io.grid import LagrangeGrid
from dolfinx_stvem.io.user_functions import UserFunction
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Array, Floats
from dolfinx_stvem.util.parallel import collective, extremes


class Packer:
    """A packer of snapshots, which packs their grid only once while the grid stays the same.

    Args:
        digits: The decimal digits to keep, or None for all.
    """

    def __init__(self, digits: int | None) -> None:
        self._digits = digits
        self._grid: LagrangeGrid | None = None
        self._geometry: vtu.Sections = {}
        self._functions: Sequence[UserFunction] = ()
        self._packed_functions: vtu.Sections | None = None

    def use(self, functions: Sequence[UserFunction]) -> None:
        """Pack the present values of some functions with the snapshots that follow."""
        self._functions = functions
        self._packed_functions = None

    def pack(self, snapshot: Snapshot, cell_data: Mapping[str, Array]) -> vtu.Sections:
        """Pack the grid, the fields, and some data for each polytope. This is collective."""
        comm = snapshot.space.mesh.comm
        with collective(comm):
            grid = self._grid_of(snapshot)
            temperature, flux = grid.fields(snapshot)
        if self._digits is not None:
            coldest, hottest = extremes(comm, temperature)
            temperature = self._rounded(temperature, hottest - coldest)
            flux = self._rounded(flux, extremes(comm, np.abs(flux).ravel())[1])
        temperature = temperature.clip(*snapshot.bounds)
        at_points = {"temperature": vtu.pack(temperature), "heat_flux": vtu.pack(flux)}
        in_cells = {name: vtu.pack(grid.in_cells(values)) for name, values in cell_data.items()}
        self._packed_functions = self._packed_functions or self._pack_functions(grid)
        return {
            **self._geometry,
            "PointData": {**at_points, **self._packed_functions["PointData"]},
            "CellData": {**in_cells, **self._packed_functions["CellData"]},
        }

    def _pack_functions(self, grid: LagrangeGrid) -> vtu.Sections:
        sections: dict[str, dict[str, vtu.Packed]] = {"PointData": {}, "CellData": {}}
        for function in self._functions:
            values = function.values(grid)
            if self._digits is not None:
                low, high = extremes(grid.mesh.comm, values[np.isfinite(values)])
                values = self._rounded(values, np.maximum(high - low, 0))
            section = "PointData" if function.degree else "CellData"
            sections[section][function.name] = vtu.pack(values)
        return sections

    def _grid_of(self, snapshot: Snapshot) -> LagrangeGrid:
        mesh = snapshot.space.mesh
        degree = max([snapshot.space.basis.degree, *(f.degree for f in self._functions)])
        shared = not any(function.may_jump(mesh) for function in self._functions)
        grid = self._grid
        if grid is None or (grid.mesh, grid.degree, grid.shared) != (mesh, degree, shared):
            grid = LagrangeGrid(mesh, degree, shared)
            points = self._rounded(grid.points(), mesh.diameter_range[0])
            self._geometry = {
                "Points": {"Points": vtu.pack(points)},
                "Cells": {name: vtu.pack(array) for name, array in grid.cells().items()},
            }
            self._grid = grid
            self._packed_functions = None
        return grid

    def _rounded(self, values: Floats, scale: Floats) -> Floats:
        """Round values to the digits of a scale. The lower bits become 0, and compress well."""
        if self._digits is None or scale == 0:
            return values
        exponent = int(np.floor(np.log2(scale) - self._digits * np.log2(10)))
        return np.ldexp(np.rint(np.ldexp(values, -exponent)), exponent) + 0.0  # no negative zeros
