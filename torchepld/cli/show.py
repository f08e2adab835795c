"""torchepld show."""

from argparse import Namespace

from ..energy.hamiltonian import CPU
from ..engines.base import Job, Unavailable
from ..engines.choose import choose_dtype
from ..engines.cpu.engine import cpu_source
from ..engines.cuda.engine import cuda_source
from ..engines.kernels.sitecode import SiteCode
from ..errors import InputError
from ..io.runfile import read_run_file
from ..model.lowering.lowering import lower
from ..simulation.simulation import Simulation
from .common import engine_options, prepare


def main(arguments: Namespace, began: float) -> int:
    found = read_run_file(*prepare(arguments))
    if arguments.source:
        system = lower(found.model)
        try:
            code = SiteCode(Job(system, system.sweep.select(), found.run, CPU, choose_dtype(arguments.dtype)))
        except Unavailable as reason:
            raise InputError("--source", f"this model has no kernel: {reason}. It runs on the torch engine.") from None
        print((cpu_source if arguments.source == "cpu" else cuda_source)(code))
    else:
        simulation = Simulation(
            found.model, found.run, found.initial, found.record, found.spectrum, **engine_options(arguments)
        )
        print(found.text.rstrip(), simulation.describe(), sep="\n\n")
    return 0
