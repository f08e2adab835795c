"""What the experiments share: the paper's chain, and where their output goes."""

import argparse
from pathlib import Path

import matplotlib

import torchepld as ep

matplotlib.use("agg")
HEISENBERG = "dot(S_i, S_j)"


def parser(description):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--out", type=Path, default=Path("checkpoints/experiments"), help="for runs, tables and figures"
    )
    return parser


def paper_model(size, *, kind="chain", spin=1, more=(), **parameters):
    """The paper's chain. J, g, w, gamma and T may each be a number or a list to sweep."""
    terms = [ep.Bond(HEISENBERG, "-J", shell=1), ep.Phonon("Q", coupling="g", frequency="w", damping="gamma"), *more]
    parameters = {"J": 1.0, "g": 0.5, "w": 0.5, "gamma": 0.1, "T": 0.0} | parameters
    return ep.Model(ep.Lattice(kind, size), ep.Site(spin), terms, bath=ep.Bath("T"), parameters=parameters)


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"wrote {folder / name}.png")


def report(table, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / f"{name}.csv", index=False)
    print(table.to_string(index=False, float_format="{:.4g}".format), end="\n\n", flush=True)
