"""NVRTC and the CUDA driver, through NVIDIA's `cuda.bindings`. No toolkit is needed."""

import contextlib
import ctypes
import importlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from ..base import Unavailable
from ..kernels.cache import cached

# Contraction stays off, as on the CPU: the source says where to fuse.
OPTIONS = ("--std=c++17", "--fmad=false", "--ptxas-options=--verbose")


def _bindings(name: str) -> Any:
    try:
        return importlib.import_module(f"cuda.bindings.{name}")
    except ImportError as error:
        raise Unavailable("NVIDIA's bindings are missing; install the extra `cuda` (or `cuda12`)") from error


def _call(function: Any, *arguments: Any) -> Any:
    """Every binding returns (status, results...), with status 0 for success."""
    try:
        status, *results = function(*arguments)
    except (RuntimeError, OSError) as error:  # the library behind the binding is missing
        raise Unavailable(f"{function.__name__} failed: {error}") from error
    if status != 0:
        raise Unavailable(f"{function.__name__} failed with {status!r}")
    return results[0] if len(results) == 1 else results


def compile_image(source: str, architecture: int) -> tuple[bytes, str]:
    """A loadable image for sm_<architecture>, and the compiler's log, which reports registers and spills."""
    nvrtc = _bindings("nvrtc")
    known = [number for number in _call(nvrtc.nvrtcGetSupportedArchs) if number <= architecture]
    if not known:
        raise Unavailable(f"this NVRTC does not know sm_{architecture}; install the extra `cuda12`")
    # For a device newer than the compiler, the driver finishes the job from PTX.
    target, form = ("sm", "CUBIN") if architecture in known else ("compute", "PTX")
    options = [option.encode() for option in (f"--gpu-architecture={target}_{max(known)}", *OPTIONS)]
    program = _call(nvrtc.nvrtcCreateProgram, source.encode(), b"torchepld.cu", 0, [], [])

    def fetch(what: str) -> bytes:
        buffer = bytearray(_call(getattr(nvrtc, f"nvrtcGet{what}Size"), program))
        _call(getattr(nvrtc, f"nvrtcGet{what}"), program, buffer)
        return bytes(buffer)

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = fetch("ProgramLog").rstrip(b"\0").decode(errors="replace")
        if status != 0:
            raise Unavailable(f"NVRTC could not compile the kernel: {log[-600:]}")
        return fetch(form), log
    finally:
        nvrtc.nvrtcDestroyProgram(program)


class Gpu:
    """One device, in the primary context that torch also uses."""

    def __init__(self, device: torch.device, driver: Any = None) -> None:
        self.device, self.driver = device, driver or _bindings("driver")
        _call(self.driver.cuInit, 0)
        self.context = _call(self.driver.cuDevicePrimaryCtxRetain, _call(self.driver.cuDeviceGet, device.index or 0))
        self._modules: dict[str, Any] = {}

    def image(self, source: str) -> bytes:
        major, minor = torch.cuda.get_device_capability(self.device)
        identity = f"{_call(_bindings('nvrtc').nvrtcVersion)} {major}.{minor} {OPTIONS} {source}"
        return cached(identity, lambda: compile_image(source, 10 * major + minor)[0])

    def stream(self) -> int:
        return torch.cuda.current_stream(self.device).cuda_stream

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        _call(self.driver.cuCtxPushCurrent, self.context)
        try:
            yield
        finally:
            _call(self.driver.cuCtxPopCurrent)

    def function(self, source: str, name: str) -> Any:
        with self.current():
            if source not in self._modules:
                self._modules[source] = _call(self.driver.cuModuleLoadData, self.image(source))
            return _call(self.driver.cuModuleGetFunction, self._modules[source], name.encode())

    def launch(self, function: Any, geometry: Sequence[int], arguments: ctypes.Structure) -> None:
        """Queue a kernel on torch's stream, within `current()`. `geometry` is (blocks, threads, shared bytes).

        The driver copies `arguments` before it returns.
        """
        blocks, threads, shared_bytes = geometry
        pointers = (ctypes.c_void_p * 1)(ctypes.addressof(arguments))
        stream = self.driver.CUstream(self.stream())
        grid, block = (blocks, 1, 1), (threads, 1, 1)
        _call(self.driver.cuLaunchKernel, function, *grid, *block, shared_bytes, stream, ctypes.addressof(pointers), 0)
