"""torchepld show: print a run as it is understood, or the kernel that is generated for it, without running it."""

from argparse import Namespace

from ..energy.hamiltonian import CPU
from ..engines.base import Job, Unavailable
from ..engines.choose import choose_dtype
from ..engines.cpu.engine import cpu_source
from ..engines.cuda.engine import cuda_source
from ..engines.kernels.sitecode import SiteCode
from ..errors import InputError
from ..io.runfile import RunFile, read_run_file
from ..model.lowering.lowering import lower
from ..simulation.simulation import Simulation
from .common import engine_options, prepare


def _kernel_source(run_file: RunFile, target: str, dtype: str) -> str:
    """The code for "cpu" or "cuda". It is only generated, so no GPU and no compiler are needed."""
    system = lower(run_file.model)
    try:
        job = Job(system, system.sweep.select(), run_file.run, CPU, choose_dtype(dtype))
        code = SiteCode(job)
    except Unavailable as reason:
        raise InputError("--source", f"this model has no kernel: {reason}. It runs on the torch engine.") from None
    return cpu_source(code) if target == "cpu" else cuda_source(code)


def main(arguments: Namespace, began: float) -> int:
    """Print the run file and its description, or with --source only the kernel."""
    run_file = read_run_file(*prepare(arguments))
    if arguments.source:
        print(_kernel_source(run_file, arguments.source, arguments.dtype))
        return 0
    simulation = Simulation(
        run_file.model, run_file.run, run_file.initial, run_file.record, run_file.spectrum, **engine_options(arguments)
    )
    print(run_file.text.rstrip(), simulation.describe(), sep="\n\n")
    return 0
