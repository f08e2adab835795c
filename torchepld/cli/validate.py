"""torchepld validate."""

from argparse import Namespace

import torchepld

from ..io.runfile import read_run_file
from ..results.folder import claim
from .common import engine_options, note_input, out_folder, prepare, print_table


def main(arguments: Namespace, began: float) -> int:
    from ..figures.folder import write_report

    found = read_run_file(*prepare(arguments))
    with claim(out_folder(arguments)) as folder:
        reports = {
            "validation": torchepld.validate(
                found.model, found.run, found.initial, **engine_options(arguments), progress=True
            )
        }
        if arguments.file is None:
            reports["fokker_planck"] = torchepld.validate_fokker_planck(found.run.seed, **engine_options(arguments))
        note_input(folder, found)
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
