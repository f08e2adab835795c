"""Compiled kernels, kept between runs. A cache that is shared, damaged or read-only does no harm.

A file holds the SHA-256 digest of a binary, and then the binary. Its name is a hash of all that the binary depends on.
"""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

DIGEST_BYTES = 32  # of SHA-256
NAME_LENGTH = 32  # hexadecimal digits of a file's name


def cache_folder() -> Path:
    """$TORCHEPLD_CACHE, or else a folder in the user's cache."""
    chosen = os.environ.get("TORCHEPLD_CACHE")
    if chosen:
        return Path(chosen)
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(user_cache) / "torchepld"


def cached(identity: str, build: Callable[[], bytes]) -> bytes:
    """What `build` gives. `identity` must hold all that it depends on: source, compiler and processor."""
    name = hashlib.sha256(identity.encode()).hexdigest()[:NAME_LENGTH]
    path = cache_folder() / f"{name}.kernel"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        binary = stored[DIGEST_BYTES:]
        if hashlib.sha256(binary).digest() == stored[:DIGEST_BYTES]:
            return binary
    binary = build()
    with contextlib.suppress(OSError):
        _store(path, binary)
    return binary


def _store(path: Path, binary: bytes) -> None:
    """Write the file aside and rename it. That is atomic, so another process never reads half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        aside = Path(scratch, "kernel")
        aside.write_bytes(hashlib.sha256(binary).digest() + binary)
        aside.replace(path)
