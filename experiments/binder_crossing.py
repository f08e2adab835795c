"""The ordering temperature of the cubic Heisenberg ferromagnet, from where the Binder cumulants of two sizes cross.

Runs at a few temperatures swap their states, and reweighting fills in between them. The bath is a set of phonons on the
dipole. They lower the energy by g^2 s^2 / w in any state, so they leave the magnet's equilibrium as it is, and the
split scheme samples it exactly with long steps.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import HEISENBERG, parser, report, save

import torchepld as ep

ACCEPTED, TOLERANCE = 1.443, 0.005  # T_c / J s^2, and the share of it that the largest pair has to come within
STEPS = {4: 28_000, 6: 28_000, 8: 28_000, 12: 14_000}  # by size, for each of its 32 members
SAMPLED = [1.41, 1.43, 1.45, 1.47]
FINE = np.linspace(1.405, 1.475, 71)


def sample(size, steps, out):
    """A spin 1/2 is a vector of length s = 1/2, so J = 4 makes J s^2 the unit of temperature."""
    terms = [ep.Bond(HEISENBERG, -4, shell=1), ep.Phonon("S", coupling=2, frequency=2, damping=2)]
    model = ep.Model(ep.Lattice("cubic", size), ep.Site(0.5), terms, bath=ep.Bath("T"), parameters={"T": SAMPLED})
    run = ep.Run(
        integrator="split",
        dt=0.5,
        tempering="T",
        thermalize=20 * size**2,
        steps=steps,
        sample_every=size**2 // 3,
        ensembles=8,
        seed=size,
    )
    simulation = ep.Simulation(model, run, record=ep.Record(series=0), dtype="float32")
    return simulation.run(out / f"binder-{size}", progress=True)


def crossing(small, large):
    """Where two reweighted curves meet, and the error that theirs give it."""
    gap = (large["binder"] - small["binder"]).to_numpy()
    nearest = np.abs(gap).argmin()
    near = np.abs(FINE - FINE[nearest]) < 0.02  # a line through these smooths the joints between sampled points
    slope, offset = np.polyfit(FINE[near], gap[near], 1)
    error = np.hypot(small["binder_err"][nearest], large["binder_err"][nearest]) / abs(slope)
    return {"T_c": -offset / slope, "T_c_err": error, "binder": large["binder"][nearest]}


def draw(runs, curves, found):
    figure, axis = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    for (size, curve), results in zip(curves.items(), runs.values()):
        (line,) = axis.plot(FINE, curve["binder"], linewidth=1, label=f"L = {size}")
        low, high = curve["binder"] - curve["binder_err"], curve["binder"] + curve["binder_err"]
        axis.fill_between(FINE, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
        table = results.thermodynamics
        axis.errorbar(table["T"], table["binder"], table["binder_err"], fmt="o", markersize=4, color=line.get_color())
    axis.axvline(ACCEPTED, color="0.4", linestyle=":", label=f"accepted, {ACCEPTED}")
    axis.axvspan(
        found["T_c"] - found["T_c_err"], found["T_c"] + found["T_c_err"], color="0.85", zorder=0, label="found"
    )
    axis.set(xlabel="$T / J s^2$", ylabel=r"$1 - \langle M^4 \rangle / 3 \langle M^2 \rangle^2$", xlim=FINE[[0, -1]])
    axis.legend(frameon=False)
    return figure


def main():
    options = parser(__doc__)
    options.add_argument("--longer", type=int, default=1, help="take so many times the steps; stored runs go on")
    arguments = options.parse_args()
    pairs = [(size, 2 * size) for size in STEPS if 2 * size in STEPS]
    runs = {size: sample(size, steps * arguments.longer, arguments.out) for size, steps in STEPS.items()}
    curves = {size: results.reweight(FINE) for size, results in runs.items()}
    table = pd.DataFrame([{"L": a, "2L": b} | crossing(curves[a], curves[b]) for a, b in pairs])
    report(table, arguments.out, "binder_crossing")
    found = table.iloc[-1]
    save(draw(runs, curves, found), arguments.out, "binder_crossing")
    miss = found["T_c"] / ACCEPTED - 1
    print(f"T_c = {found['T_c']:.4f} +- {found['T_c_err']:.4f} J s^2, which is {miss:+.2%} from {ACCEPTED}")
    assert abs(miss) < TOLERANCE


if __name__ == "__main__":
    main()
