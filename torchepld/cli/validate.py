"""torchepld validate: check that a run samples Boltzmann's distribution, and write the reports."""

from argparse import Namespace

import torchepld

from ..io.runfile import read_run_file
from ..results.folder import claim
from .common import engine_options, note_input, out_folder, prepare, print_table


def main(arguments: Namespace, began: float) -> int:
    """Without a file, it checks the paper's ring and the Fokker-Planck solutions. A failure gives the status 1."""
    from ..figures.folder import write_report

    run_file = read_run_file(*prepare(arguments))
    options = engine_options(arguments)
    with claim(out_folder(arguments)) as folder:
        reports = {}
        reports["validation"] = torchepld.validate(
            run_file.model, run_file.run, run_file.initial, **options, progress=True
        )
        if arguments.file is None:
            reports["fokker_planck"] = torchepld.validate_fokker_planck(run_file.run.seed, **options)
        note_input(folder, run_file)
        for name, report in reports.items():
            write_report(folder, name, report)
            print_table(report.table)
        torchepld.plot(folder)
    passed = all(report.passed for report in reports.values())
    if passed:
        print("Passed: every check that applies agrees with Boltzmann.")
    else:
        print("FAILED: the run does not sample Boltzmann. Raise run.thermalize, lower run.dt, or check for a symmetry.")
    print(f"Tables and figures are in {folder}")
    return 0 if passed else 1
