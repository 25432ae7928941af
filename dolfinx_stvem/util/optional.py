"""Imports of the heavy libraries that only some features need."""

import importlib
from types import ModuleType

#: Packages whose name differs from that of the module they install.
_PACKAGES = {"vtkmodules": "vtk"}


def require(module_name: str, extra: str) -> ModuleType:
    """Import an optional module.

    Args:
        module_name: The module's full name, such as ``"vtkmodules.vtkIOXML"``.
        extra: The extra of this package that installs it: ``"io"`` or ``"plot"``.

    Raises:
        ImportError: If the module cannot be imported. The message says how to install it.
    """
    try:
        return importlib.import_module(module_name)
    except ImportError as error:
        top = module_name.partition(".")[0]
        package = _PACKAGES.get(top, top)
        raise ImportError(
            f"This feature needs {package}, which could not be imported ({error}). Install it with "
            f'`pip install {package}`, or with `pip install ".[{extra}]"` in the checkout of '
            "dolfinx_stvem."
        ) from error
