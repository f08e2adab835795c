"""Libraries that only some formats need. They are the optional dependencies, or "extras", of pyproject.toml."""

import importlib
from types import ModuleType

from ..errors import InputError

# What to give to pip, by the name of the extra.
PACKAGES = {"export": "h5netcdf h5py meshio xarray", "phonopy": "phonopy"}


def require(module: str, extra: str, key: str) -> ModuleType:
    """Import the `module`, or raise an error at `key` that says how to install its `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        remedy = f"Install it with: pip install {PACKAGES[extra]}"
        raise InputError(key, f"this needs the package {module}, of the extra [{extra}]. {remedy}") from None
