"""Libraries that only some formats need."""

import importlib
from typing import Any

from ..errors import InputError

PACKAGES = {"export": "xarray netCDF4 meshio"}  # of the extras that are not named after their one package


def require(module: str, extra: str, key: str) -> Any:
    """The `module`, or an error at `key` that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        remedy = f"Install the extra [{extra}], or: pip install {PACKAGES.get(extra, module.partition('.')[0])}"
        raise InputError(key, f"this needs the package {module}. {remedy}") from None
