"""A GPU for `CudaEngine(job, EmulatedGpu())`: the CUDA source runs on the host, under the real launch code."""

import ctypes
from pathlib import Path

import torch

from torchepld.engines.cpu.compiler import load_library
from torchepld.engines.cuda.engine import Arguments
from torchepld.engines.cuda.runtime import Gpu

HERE = Path(__file__).parent


class HostDriver:
    """The driver calls, with the results in the bindings' form."""

    CUstream = int

    def __init__(self):
        self.contexts, self.launches = [], 0
        self.cuInit = lambda flags: (0,)
        self.cuDeviceGet = self.cuDevicePrimaryCtxRetain = lambda handle: (0, handle)
        self.cuCtxPushCurrent = lambda context: (self.contexts.append(context) or 0,)
        self.cuCtxPopCurrent = lambda: (0, self.contexts.pop())
        self.cuModuleGetFunction = lambda module, name: (0, (module, getattr(module, name.decode())))

    def cuModuleLoadData(self, source):
        library = load_library((HERE / "cuda_on_host.h").read_text().replace("KERNEL_SOURCE", source))
        assert self.contexts and library.arguments_size() == ctypes.sizeof(Arguments)
        return 0, library

    def cuLaunchKernel(self, function, blocks, _gy, _gz, threads, _by, _bz, shared, stream, parameters, extra):
        assert self.contexts
        self.launches += 1
        return (function[0].emulate(function[1], blocks, threads, shared, ctypes.c_void_p(parameters)),)


class EmulatedGpu(Gpu):
    def __init__(self, damage=("", "")):
        super().__init__(torch.device("cpu"), HostDriver())
        self.damage = damage

    def image(self, source):
        assert self.damage[0] in source
        return source.replace(*self.damage)

    def stream(self):
        return 0
