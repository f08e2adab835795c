"""NVRTC and the CUDA driver, through NVIDIA's `cuda.bindings`. No toolkit is needed.

NVRTC is NVIDIA's compiler as a library. It makes an *image*: either machine code for one architecture (a CUBIN), or
portable assembly (PTX) that the driver compiles further. The bindings are imported only when they are first needed.
"""

import contextlib
import ctypes
import importlib
import importlib.metadata
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch

from ..base import Unavailable
from ..kernels.cache import cached

# Contraction stays off, as on the CPU: the source says where to fuse.
OPTIONS = ("--std=c++17", "--fmad=false", "--ptxas-options=--verbose")
REFUSALS = (720, 801)  # CUDA_ERROR_COOPERATIVE_LAUNCH_TOO_LARGE and CUDA_ERROR_NOT_SUPPORTED
MAX_ERRORS_SHOWN = 3  # of a compiler's log, in a message
MAX_ERROR_LENGTH = 240  # characters of each

# A module, handle or result of NVIDIA's bindings. They are optional, so their types cannot be named here.
Binding = Any


class CooperationRefused(Unavailable):
    """The driver would not start a cooperative launch. Nothing has run, and the context is still sound."""


def _major(version: str) -> str:
    return version.partition(".")[0]


def _install_command() -> str:
    """The command that installs the bindings for torch's version of CUDA.

    The package's extras cannot choose that version: a bound there could make pip replace the user's torch.
    """
    major = _major(torch.version.cuda or "")
    return f'pip install "cuda-bindings=={major}.*"' if major else "pip install cuda-bindings"


def _version_advice() -> str:
    """Bindings of another major version of CUDA may not find the NVRTC that torch brings, or not suit the driver."""
    bindings = importlib.metadata.version("cuda-bindings")
    if not torch.version.cuda or _major(bindings) == _major(torch.version.cuda):
        return ""
    return f"; cuda-bindings {bindings} does not suit torch's CUDA {torch.version.cuda}, so run `{_install_command()}`"


def _bindings(name: str) -> Binding:
    """The module "nvrtc" or "driver"."""
    try:
        return importlib.import_module(f"cuda.bindings.{name}")
    except ImportError as error:
        raise Unavailable(f"NVIDIA's bindings are missing; run `{_install_command()}`") from error


def _call(function: Callable[..., Binding], *arguments: object, refusals: tuple[int, ...] = ()) -> Binding:
    """Call a binding, and return its one result or the list of them.

    Every binding returns (status, results...), with status 0 for success. A status among `refusals` raises
    `CooperationRefused`, and any other failure `Unavailable`.
    """
    try:
        status, *results = function(*arguments)
    except (RuntimeError, OSError) as error:  # the library behind the binding is missing
        reason = str(error).strip().partition("\n")[0]
        raise Unavailable(f"{function.__name__} failed: {reason}{_version_advice()}") from error
    if status != 0:
        error_type = CooperationRefused if status in refusals else Unavailable
        raise error_type(f"{function.__name__} failed with {status!r}")
    return results[0] if len(results) == 1 else results


def nvrtc_version() -> str:
    """Such as "12.8"."""
    major, minor = _call(_bindings("nvrtc").nvrtcVersion)
    return f"{major}.{minor}"


def _first_errors(log: str, status: object) -> str:
    """The first errors of a compiler's log. They name the cause, while later ones mostly follow from them."""
    errors = [line.strip() for line in log.splitlines() if re.search(r"\b(error|fatal)\b.*:", line)]
    if not errors:
        return f"{status!r}, and its log names no error"
    shown = [line[:MAX_ERROR_LENGTH] for line in errors[:MAX_ERRORS_SHOWN]]
    hidden = len(errors) - len(shown)
    if hidden > 0:
        shown.append(f"and {hidden} more")
    return "; ".join(shown)


def compile_image(source: str, architecture: int) -> tuple[bytes, str]:
    """A loadable image for sm_<architecture>, and the compiler's log, which reports registers and spills."""
    nvrtc = _bindings("nvrtc")
    usable = [number for number in _call(nvrtc.nvrtcGetSupportedArchs) if number <= architecture]
    if not usable:
        raise Unavailable(f"this NVRTC is too new for sm_{architecture}; use a CUDA 12 build of torch")
    if architecture in usable:
        target = f"sm_{architecture}"
        form = "CUBIN"
    else:  # for a device newer than the compiler, the driver finishes the job from PTX
        target = f"compute_{max(usable)}"
        form = "PTX"
    options = [option.encode() for option in (f"--gpu-architecture={target}", *OPTIONS)]
    program = _call(nvrtc.nvrtcCreateProgram, source.encode(), b"torchepld.cu", 0, [], [])  # it includes no headers

    def fetch(what: str) -> bytes:
        """NVRTC hands out each of its products in two calls: one for the size, and one that fills a buffer."""
        size = _call(getattr(nvrtc, f"nvrtcGet{what}Size"), program)
        buffer = bytearray(size)
        _call(getattr(nvrtc, f"nvrtcGet{what}"), program, buffer)
        return bytes(buffer)

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = fetch("ProgramLog").rstrip(b"\0").decode(errors="replace")
        if status != 0:
            raise Unavailable(f"NVRTC {nvrtc_version()} could not compile the kernel: {_first_errors(log, status)}")
        return fetch(form), log
    finally:
        nvrtc.nvrtcDestroyProgram(program)


class Geometry(NamedTuple):
    """The size of a launch."""

    blocks: int
    threads: int  # of each block
    shared_bytes: int  # of each block


class Gpu:
    """One device, in the primary context that torch also uses. A `driver` may stand in for NVIDIA's."""

    def __init__(self, device: torch.device, driver: Binding = None) -> None:
        self.device = device
        self.driver = driver or _bindings("driver")
        _call(self.driver.cuInit, 0)
        self._handle = _call(self.driver.cuDeviceGet, device.index or 0)
        self.context = _call(self.driver.cuDevicePrimaryCtxRetain, self._handle)
        self.has_watchdog = bool(self._attribute("KERNEL_EXEC_TIMEOUT"))  # a display's, which ends long kernels
        self._modules: dict[str, Binding] = {}  # the loaded images, by their source

    def _attribute(self, name: str) -> int:
        attribute = getattr(self.driver.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        return _call(self.driver.cuDeviceGetAttribute, attribute, self._handle)

    def float64_slowdown(self) -> int:
        """How many times as fast the device computes in float32 as in float64, or 0 if it does not say."""
        try:
            return self._attribute("SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO")
        except Exception:  # it serves only for advice, which must not stop a run
            return 0

    def image(self, source: str) -> bytes:
        """The source, compiled for this device or taken from the cache."""
        major, minor = torch.cuda.get_device_capability(self.device)
        identity = f"{nvrtc_version()} {major}.{minor} {OPTIONS} {source}"
        architecture = 10 * major + minor
        return cached(identity, lambda: compile_image(source, architecture)[0])

    def stream(self) -> int:
        """The handle of torch's stream. Kernels that are queued there keep their order with torch's own."""
        return torch.cuda.current_stream(self.device).cuda_stream

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        """Within it, the driver's calls from this thread go to this device."""
        _call(self.driver.cuCtxPushCurrent, self.context)
        try:
            yield
        finally:
            _call(self.driver.cuCtxPopCurrent)

    def function(self, source: str, name: str) -> Binding:
        """The handle of the kernel called `name` in a source, which is loaded once."""
        with self.current():
            if source not in self._modules:
                self._modules[source] = _call(self.driver.cuModuleLoadData, self.image(source))
            return _call(self.driver.cuModuleGetFunction, self._modules[source], name.encode())

    def local_bytes(self, function: Binding) -> int:
        """What each thread keeps in memory for want of registers: spills and stack."""
        attribute = self.driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_LOCAL_SIZE_BYTES
        with self.current():
            return _call(self.driver.cuFuncGetAttribute, attribute, function)

    def cooperating_blocks(self, function: Binding, threads: int) -> int:
        """The most that a cooperative launch without shared memory may have; 0 if the device has no such launch.

        In a cooperative launch all blocks run at the same time, so that they can wait for one another.
        """
        if not self._attribute("COOPERATIVE_LAUNCH"):
            return 0
        with self.current():
            per_processor = _call(self.driver.cuOccupancyMaxActiveBlocksPerMultiprocessor, function, threads, 0)
        return per_processor * self._attribute("MULTIPROCESSOR_COUNT")

    def launch(
        self, function: Binding, geometry: Geometry, arguments: ctypes.Structure, cooperative: bool = False
    ) -> None:
        """Queue a kernel on torch's stream, within `current()`. The driver copies `arguments` before it returns."""
        # The driver takes the address of an array with one pointer for each of the kernel's parameters.
        pointers = (ctypes.c_void_p * 1)(ctypes.addressof(arguments))
        parameters = ctypes.addressof(pointers)
        grid = (geometry.blocks, 1, 1)
        block = (geometry.threads, 1, 1)
        shape = (*grid, *block, geometry.shared_bytes)
        stream = self.driver.CUstream(self.stream())
        if cooperative:
            _call(self.driver.cuLaunchCooperativeKernel, function, *shape, stream, parameters, refusals=REFUSALS)
        else:
            _call(self.driver.cuLaunchKernel, function, *shape, stream, parameters, 0)
