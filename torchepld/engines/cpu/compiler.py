"""Finds a C++ compiler, and turns a source into a loaded library."""

import ctypes
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from functools import cache, lru_cache
from pathlib import Path

from ..base import Unavailable
from ..kernels.cache import cached

# Contraction stays off: the source says where to fuse, so that every build rounds alike.
FLAGS = ["-std=c++17", "-O2", "-ffp-contract=off", "-fno-math-errno", "-fno-exceptions", "-fno-rtti", "-fPIC", "-w"]


def _candidates() -> list[list[str]]:
    if chosen := os.environ.get("CXX"):
        return [shlex.split(chosen)]
    found = [[path] for name in ("g++", "clang++", "c++") if (path := shutil.which(name))]
    return found + [[sys.executable, "-m", "ziglang", "cc"]] * bool(importlib.util.find_spec("ziglang"))


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, input="", capture_output=True, text=True, errors="replace", check=False)


@cache
def _toolchain(candidates: tuple[tuple[str, ...], ...]) -> tuple[list[str], str]:
    """The command, and its predefined macros, which spell out the compiler's version and the CPU's features."""
    native = "-march=native" if platform.machine().lower() in ("x86_64", "amd64") else "-mcpu=native"
    for compiler in candidates:
        # The user's own flags come last, so that they can name another target.
        own = [word for word in compiler if word.startswith(("-march", "-mcpu"))]
        command = [*compiler, *FLAGS, *(own or [native])]
        try:
            probe = _run([*command, "-x", "c++", "-E", "-dM", os.devnull])
        except OSError:
            continue
        if probe.returncode == 0:
            return command, "".join(sorted(probe.stdout.splitlines()))
    raise Unavailable("no working C++ compiler was found; install g++ or clang++, set CXX, or `pip install ziglang`")


def toolchain() -> tuple[list[str], str]:
    return _toolchain(tuple(map(tuple, _candidates())))


def compile_library(source: str) -> bytes:
    command, macros = toolchain()

    def build() -> bytes:
        with tempfile.TemporaryDirectory() as scratch:
            path, library = Path(scratch, "kernel.cpp"), Path(scratch, "kernel.so")
            path.write_text(source)
            done = _run([*command, "-shared", str(path), "-o", str(library)])
            if done.returncode:
                raise Unavailable(f"{command[0]} could not compile the kernel: {done.stderr.strip()[-600:]}")
            return library.read_bytes()

    return cached(" ".join([*command, macros, source]), build)


@lru_cache(maxsize=256)
def _open(binary: bytes) -> ctypes.CDLL:
    """Loads a private copy, so that nothing done to the cache can reach a running process."""
    if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        # This also works where /tmp is mounted noexec. It stays open, since the loader knows libraries by path.
        descriptor = os.memfd_create("torchepld")
        with open(descriptor, "wb", closefd=False) as file:
            file.write(binary)
        return ctypes.CDLL(f"/proc/self/fd/{descriptor}")
    with tempfile.NamedTemporaryFile(suffix=".so") as copy:
        copy.write(binary)
        copy.flush()
        return ctypes.CDLL(copy.name)


def load_library(source: str) -> ctypes.CDLL:
    try:
        return _open(compile_library(source))
    except OSError as error:
        raise Unavailable(f"the kernel could not be built or loaded: {error}") from error
