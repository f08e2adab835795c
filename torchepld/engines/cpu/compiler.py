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
from typing import NamedTuple

from ..base import Unavailable
from ..kernels.cache import cached

# Contraction stays off: the source says where to fuse, so that every build rounds alike.
FLAGS = ["-std=c++17", "-O2", "-ffp-contract=off", "-fno-math-errno", "-fno-exceptions", "-fno-rtti", "-fPIC", "-w"]
MAX_ERROR_LENGTH = 600  # characters from the end of a compiler's output that a message shows
MAX_LIBRARIES_REMEMBERED = 256  # loaded ones, which a later engine with the same binary uses again

Compiler = tuple[str, ...]  # the words of the command that starts it


class Toolchain(NamedTuple):
    command: list[str]  # with all flags
    macros: str  # the predefined ones, which spell out the compiler's version and the CPU's features


def _candidates() -> tuple[Compiler, ...]:
    """The compilers to try in turn: $CXX alone if it is set, and otherwise the system's and then that of `ziglang`."""
    chosen = os.environ.get("CXX")
    if chosen:
        return (tuple(shlex.split(chosen)),)
    compilers: list[Compiler] = []
    for name in ("g++", "clang++", "c++"):
        path = shutil.which(name)
        if path:
            compilers.append((path,))
    if importlib.util.find_spec("ziglang"):
        compilers.append((sys.executable, "-m", "ziglang", "cc"))
    return tuple(compilers)


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, input="", capture_output=True, text=True, errors="replace", check=False)


@cache
def _first_working(candidates: tuple[Compiler, ...]) -> Toolchain:
    """The first compiler that can preprocess an empty file with our flags."""
    native = "-march=native" if platform.machine().lower() in ("x86_64", "amd64") else "-mcpu=native"
    for compiler in candidates:
        # The user's own flags come last, so that they can name another target.
        target_flags = [word for word in compiler if word.startswith(("-march", "-mcpu"))]
        command = [*compiler, *FLAGS, *(target_flags or [native])]
        try:
            probe = _run([*command, "-x", "c++", "-E", "-dM", os.devnull])  # it prints the predefined macros
        except OSError:
            continue
        if probe.returncode == 0:
            return Toolchain(command, "".join(sorted(probe.stdout.splitlines())))
    raise Unavailable("no working C++ compiler was found; install g++ or clang++, set CXX, or `pip install ziglang`")


def toolchain() -> Toolchain:
    """The compiler to use, or raise `Unavailable`."""
    return _first_working(_candidates())


def compile_library(source: str) -> bytes:
    """The bytes of a shared library. The macros are part of its key, so different machines can share a cache."""
    command, macros = toolchain()

    def build() -> bytes:
        with tempfile.TemporaryDirectory() as scratch:
            source_path = Path(scratch, "kernel.cpp")
            library_path = Path(scratch, "kernel.so")
            source_path.write_text(source)
            result = _run([*command, "-shared", str(source_path), "-o", str(library_path)])
            if result.returncode:
                errors = result.stderr.strip()[-MAX_ERROR_LENGTH:]
                raise Unavailable(f"{command[0]} could not compile the kernel: {errors}")
            return library_path.read_bytes()

    return cached(" ".join([*command, macros, source]), build)


@lru_cache(maxsize=MAX_LIBRARIES_REMEMBERED)
def _open(binary: bytes) -> ctypes.CDLL:
    """Loads a private copy, so that nothing done to the cache can reach a running process."""
    if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        # A file in memory also works where the temporary folder is mounted noexec. It stays open, since the loader
        # knows libraries by path, and would take the next one with this descriptor for the same.
        descriptor = os.memfd_create("torchepld")
        with open(descriptor, "wb", closefd=False) as file:
            file.write(binary)
        return ctypes.CDLL(f"/proc/self/fd/{descriptor}")
    with tempfile.NamedTemporaryFile(suffix=".so") as copy:
        copy.write(binary)
        copy.flush()
        return ctypes.CDLL(copy.name)


def load_library(source: str) -> ctypes.CDLL:
    """Compile a source, or take it from the cache, and load it. Any failure raises `Unavailable`."""
    try:
        return _open(compile_library(source))
    except OSError as error:
        raise Unavailable(f"the kernel could not be built or loaded: {error}") from error
