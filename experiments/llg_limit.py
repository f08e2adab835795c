"""The Ohmic limit for SU(2) is the stochastic LLG equation, and epLD with a fast phonon converges to it."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import parser, report, save

import torchepld as ep

FRICTION, TILT = 0.2, 2.5  # alpha = K S = 0.1


def spin_in_a_field(bath_term, sites=1, temperatures=0.0):
    terms = [ep.Onsite("Sz", -1), bath_term]
    return ep.Model(ep.Lattice("chain", sites), ep.Site(0.5), terms, bath=ep.Bath("T"), parameters={"T": temperatures})


def trajectory(bath_term):
    start = ep.Initial(directions=[np.sin(TILT), 0, np.cos(TILT)])
    return ep.Simulation(spin_in_a_field(bath_term), ep.Run(dt=5e-4, steps=80_000), start).run().series


def llg_solution(t, alpha=FRICTION / 2):
    polar = 2 * np.arctan(np.tan(TILT / 2) * np.exp(-alpha * t / (1 + alpha**2)))
    return np.sin(polar) * np.cos(t / (1 + alpha**2)) / 2


if __name__ == "__main__":
    out = parser(__doc__).parse_args().out
    runs = {
        w: trajectory(ep.Phonon("S", coupling=w * (FRICTION / 2) ** 0.5, frequency=w, damping=w))
        for w in (4, 16, 64, 256)
    }
    runs[np.inf] = trajectory(ep.Gilbert("S", FRICTION))
    misses = pd.DataFrame(
        [(w, (run["Sx"] - llg_solution(run["time"])).abs().max()) for w, run in runs.items()], columns=["w", "miss"]
    )
    report(misses, out, "llg_convergence")
    temperatures, run = np.geomspace(0.05, 2, 8), ep.Run(thermalize=10_000, steps=40_000, ensembles=8)
    heat = ep.Simulation(spin_in_a_field(ep.Gilbert("S", FRICTION), 64, temperatures), run).run().thermodynamics
    heat["Langevin"] = temperatures - 0.5 / np.tanh(0.5 / temperatures)
    report(heat[["T", "energy", "energy_err", "Langevin"]], out, "llg_equilibrium")
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    for w in (4, 16, np.inf):
        left.plot(runs[w]["time"], runs[w]["Sx"], label="[[gilbert]]" if w == np.inf else f"phonon, w = {w}")
    left.plot(runs[4]["time"], llg_solution(runs[4]["time"]), "k:", label="LLG")
    left.set(xlabel="t", ylabel="$S_x$"), left.legend(frameon=False, fontsize=8)
    middle.loglog(misses["w"][:-1], misses["miss"][:-1], "o-")
    middle.set(xlabel=r"w, at fixed $K = 2 g^2 \gamma / w^3$", ylabel="largest difference from LLG")
    right.semilogx(temperatures, -heat["Langevin"], "k-", label="Langevin function")
    right.errorbar(temperatures, -heat["energy"], heat["energy_err"], fmt="o", label="[[gilbert]] with noise")
    right.set(xlabel="T", ylabel=r"$\langle S_z \rangle$"), right.legend(frameon=False)
    save(figure, out, "llg_limit")
