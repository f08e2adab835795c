"""Libraries that only some formats need."""

import importlib
from typing import Any

from ..errors import InputError


def require(module: str, extra: str, key: str) -> Any:
    """The `module`, or an error at `key` that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(key, f'this needs the package {module}. Install it with: pip install ".[{extra}]"') from None
