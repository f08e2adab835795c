"""Compiled kernels, kept between runs. A cache that is shared, damaged or read-only does no harm."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

DIGEST_BYTES = 32


def cache_folder() -> Path:
    if chosen := os.environ.get("TORCHEPLD_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "torchepld"


def cached(identity: str, build: Callable[[], bytes]) -> bytes:
    """What `build` gives. `identity` must hold all that it depends on: source, compiler and processor."""
    path = cache_folder() / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.kernel"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[DIGEST_BYTES:]).digest() == stored[:DIGEST_BYTES]:
            return stored[DIGEST_BYTES:]
    binary = build()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            aside = Path(scratch, "kernel")
            aside.write_bytes(hashlib.sha256(binary).digest() + binary)
            aside.replace(path)
    return binary
