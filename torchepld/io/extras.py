"""Libraries that only some formats need."""

import importlib
from typing import Any

from ..errors import InputError

PACKAGES = {"export": "h5netcdf h5py meshio xarray", "phonopy": "phonopy"}  # by extra


def require(module: str, extra: str, key: str) -> Any:
    """The `module`, or an error at `key` that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        remedy = f"Install it with: pip install {PACKAGES[extra]}"
        raise InputError(key, f"this needs the package {module}, of the extra [{extra}]. {remedy}") from None
