"""A GPU for `CudaEngine(job, EmulatedGpu())`: the CUDA source runs on the host, under the real launch code."""

import ctypes
import functools
import subprocess
import tempfile
import types
from pathlib import Path

import torch

from torchepld.engines.cuda.engine import Arguments
from torchepld.engines.cuda.runtime import Gpu
from torchepld.engines.kernels.cache import cached

HERE = Path(__file__).parent
COOPERATIVE_LAUNCH_TOO_LARGE = 720
DATA_RACE = 6  # the status of a launch, as in cuda_on_host.h
COMPILER = ["c++", "-std=c++17", "-ffp-contract=off", "-fPIC", "-fno-exceptions", "-w"]


def compiled(source, *options):
    """The bytes of an object file."""

    def build():
        with tempfile.TemporaryDirectory() as folder:
            command = [*COMPILER, *options, "-c", "-x", "c++", "-", "-o", f"{folder}/code.o"]
            subprocess.run(command, input=source, text=True, check=True)
            return Path(folder, "code.o").read_bytes()

    return cached(f"{COMPILER} {options} {source}", build)


@functools.cache
def load_on_host(cuda_source):
    """The kernels as a library of the host, with the race detector attached."""
    source = (HERE / "cuda_on_host.h").read_text().replace("KERNEL_SOURCE", cuda_source)
    with tempfile.TemporaryDirectory() as folder:
        # Optimising would take far longer than the tests' few steps.
        Path(folder, "kernel.o").write_bytes(compiled(source, "-O0", "-fsanitize=thread"))
        Path(folder, "detector.o").write_bytes(compiled((HERE / "race_detector.cpp").read_text(), "-O2"))
        subprocess.run([*COMPILER, "-shared", "kernel.o", "detector.o", "-o", "kernel.so"], cwd=folder, check=True)
        return ctypes.CDLL(f"{folder}/kernel.so")


class HostDriver:
    """The driver calls, with the results in the bindings' form.

    It reports room for `processors` blocks at once, and grants a cooperative launch `granted` of them. `spills` has the
    local bytes of a kernel by name. `reverse` turns the order of blocks and threads round. A data race fails its
    launch, unless `reports_races` is false, as on a real device. `float64_slowdown` is what it reports.
    """

    CUstream = int
    CUfunction_attribute = types.SimpleNamespace(CU_FUNC_ATTRIBUTE_LOCAL_SIZE_BYTES=3)
    CUdevice_attribute = types.SimpleNamespace(
        CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT=16,
        CU_DEVICE_ATTRIBUTE_KERNEL_EXEC_TIMEOUT=17,
        CU_DEVICE_ATTRIBUTE_SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO=87,
        CU_DEVICE_ATTRIBUTE_COOPERATIVE_LAUNCH=95,
    )

    def __init__(
        self,
        processors=3,
        granted=3,
        cooperative=True,
        watchdog=False,
        spills=None,
        reverse=False,
        reports_races=True,
        float64_slowdown=2,
    ):
        self.contexts, self.launches, self.loaded = [], 0, []
        self.granted, self.reverse, self.reports_races = granted * cooperative, reverse, reports_races
        attributes = {16: processors, 17: watchdog, 87: float64_slowdown, 95: cooperative}
        self.cuInit = lambda flags: (0,)
        self.cuDeviceGet = self.cuDevicePrimaryCtxRetain = lambda handle: (0, handle)
        self.cuDeviceGetAttribute = lambda attribute, handle: (0, int(attributes[attribute]))
        self.cuCtxPushCurrent = lambda context: (self.contexts.append(context) or 0,)
        self.cuCtxPopCurrent = lambda: (0, self.contexts.pop())
        self.cuModuleGetFunction = lambda module, name: (0, (module, getattr(module, name.decode())))
        self.cuFuncGetAttribute = lambda attribute, function: (0, (spills or {}).get(function[1].__name__, 0))
        self.cuOccupancyMaxActiveBlocksPerMultiprocessor = lambda function, threads, shared: (0, 1)

    def cuModuleLoadData(self, source):
        library = load_on_host(source)
        assert self.contexts and library.arguments_size() == ctypes.sizeof(Arguments)
        self.loaded += [name for name in ("resident", "staged") if hasattr(library, name)]
        return 0, library

    def _emulate(self, function, blocks, threads, shared, parameters, cooperative):
        assert self.contexts
        self.launches += 1
        library, kernel = function
        arguments = ctypes.c_void_p(parameters)
        status = library.emulate(kernel, blocks, threads, shared, arguments, cooperative, self.reverse)
        return (0 if status == DATA_RACE and not self.reports_races else status,)

    def cuLaunchKernel(self, function, blocks, _gy, _gz, threads, _by, _bz, shared, stream, parameters, extra):
        return self._emulate(function, blocks, threads, shared, parameters, False)

    def cuLaunchCooperativeKernel(self, function, blocks, _gy, _gz, threads, _by, _bz, shared, stream, parameters):
        if blocks > self.granted:
            return (COOPERATIVE_LAUNCH_TOO_LARGE,)
        return self._emulate(function, blocks, threads, shared, parameters, True)


class EmulatedGpu(Gpu):
    """`damage` is a replacement to make in the source, and the `options` are those of `HostDriver`."""

    def __init__(self, damage=("", ""), **options):
        super().__init__(torch.device("cpu"), HostDriver(**options))
        self.damage = damage

    def image(self, source):
        assert self.damage[0] in source
        return source.replace(*self.damage)

    def stream(self):
        return 0
