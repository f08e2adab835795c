"""A GPU for `CudaEngine(job, EmulatedGpu())`: the CUDA source runs on the host, under the real launch code."""

import ctypes
import types
from pathlib import Path

import torch

from torchepld.engines.cpu.compiler import load_library
from torchepld.engines.cuda.engine import Arguments
from torchepld.engines.cuda.runtime import Gpu

HERE = Path(__file__).parent
COOPERATIVE_LAUNCH_TOO_LARGE = 720


class HostDriver:
    """The driver calls, with the results in the bindings' form.

    It reports room for `processors` blocks at once, and grants a cooperative launch `granted` of them. `spills` has the
    local bytes of a kernel by name. `reverse` turns the order of blocks and threads round.
    """

    CUstream = int
    CUfunction_attribute = types.SimpleNamespace(CU_FUNC_ATTRIBUTE_LOCAL_SIZE_BYTES=3)
    CUdevice_attribute = types.SimpleNamespace(
        CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT=16,
        CU_DEVICE_ATTRIBUTE_KERNEL_EXEC_TIMEOUT=17,
        CU_DEVICE_ATTRIBUTE_COOPERATIVE_LAUNCH=95,
    )

    def __init__(self, processors=3, granted=3, cooperative=True, watchdog=False, spills=None, reverse=False):
        self.contexts, self.launches, self.loaded = [], 0, []
        self.granted, self.reverse = granted * cooperative, reverse
        attributes = {16: processors, 17: watchdog, 95: cooperative}
        self.cuInit = lambda flags: (0,)
        self.cuDeviceGet = self.cuDevicePrimaryCtxRetain = lambda handle: (0, handle)
        self.cuDeviceGetAttribute = lambda attribute, handle: (0, int(attributes[attribute]))
        self.cuCtxPushCurrent = lambda context: (self.contexts.append(context) or 0,)
        self.cuCtxPopCurrent = lambda: (0, self.contexts.pop())
        self.cuModuleGetFunction = lambda module, name: (0, (module, getattr(module, name.decode())))
        self.cuFuncGetAttribute = lambda attribute, function: (0, (spills or {}).get(function[1].__name__, 0))
        self.cuOccupancyMaxActiveBlocksPerMultiprocessor = lambda function, threads, shared: (0, 1)

    def cuModuleLoadData(self, source):
        library = load_library((HERE / "cuda_on_host.h").read_text().replace("KERNEL_SOURCE", source))
        assert self.contexts and library.arguments_size() == ctypes.sizeof(Arguments)
        self.loaded += [name for name in ("resident", "staged") if hasattr(library, name)]
        return 0, library

    def _emulate(self, function, blocks, threads, shared, parameters, cooperative):
        assert self.contexts
        self.launches += 1
        library, kernel = function
        return (
            library.emulate(kernel, blocks, threads, shared, ctypes.c_void_p(parameters), cooperative, self.reverse),
        )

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
