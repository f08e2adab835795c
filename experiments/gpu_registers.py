"""The registers and spills of the CUDA kernels in float64, from NVRTC's log. It needs no GPU.

python experiments/gpu_registers.py                       the table of docs/gpu.md
python experiments/gpu_registers.py quantum kagome        only that noise, and those lattices
"""

import itertools
import re
import sys

import torch

import torchepld as ep
from torchepld.engines.base import Job
from torchepld.engines.cuda.engine import cuda_source
from torchepld.engines.cuda.runtime import compile_image
from torchepld.engines.kernels.sitecode import SiteCode
from torchepld.model.lowering.lowering import lower

NOISES = ("classical", "quantum")
LATTICES = {"chain": ([10], 1), "honeycomb": ([3, 3], 1.5), "kagome": ([3, 3], 1.5), "pyrochlore": ([3, 3, 3], 1.5)}
COLUMNS = list(itertools.product(("resident", "staged"), (80, 90)))


def site_code(kind, noise):
    size, spin = LATTICES[kind]
    terms = [ep.Bond("dot(S_i, S_j)", -1, shell=1), ep.Phonon("Q", coupling=0.5, frequency=0.5, damping=0.1)]
    system = lower(ep.Model(ep.Lattice(kind, size), ep.Site(spin), terms, bath=ep.Bath(0.3, noise=noise)))
    return SiteCode(Job(system, system.sweep.select(), ep.Run(), torch.device("cpu"), torch.float64))


def usage(code, kernel, architecture):
    _, log = compile_image(cuda_source(code, [kernel]), architecture)
    registers, stack = (re.search(rf"(\d+) {what}", log)[1] for what in ("registers", "bytes stack frame"))
    return f"{registers}, {stack} B"


def chosen(names):
    return [name for name in names if name in sys.argv] or names


if __name__ == "__main__":
    print("| lattice | spin | noise |", *(f"{kernel}, sm_{number} |" for kernel, number in COLUMNS))
    for noise, kind in itertools.product(chosen(NOISES), chosen(LATTICES)):
        code = site_code(kind, noise)
        cells = [kind, LATTICES[kind][1], noise, *(usage(code, *column) for column in COLUMNS)]
        print("|", *(f"{cell} |" for cell in cells), flush=True)
