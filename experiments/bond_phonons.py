"""Spin 1/2 cannot couple to a site phonon. Phonons on the bonds cool an antiferromagnetic chain, and thermalise it."""

import matplotlib.pyplot as plt
import numpy as np
from common import HEISENBERG, parser, report, save
from scipy.integrate import quad

import torchepld as ep

G, W, SITES = 0.6, 1.0, 128


def exact_energy(temperature):
    """On an open chain the bonds x = S.S are independent and uniform, with the energy x - g^2 x^2 / w."""

    def weight(x, power):
        return x**power * np.exp(-(x - G**2 * x**2 / W) / temperature)

    return quad(weight, -0.25, 0.25, (1,))[0] / quad(weight, -0.25, 0.25, (0,))[0] * (SITES - 1) / SITES


if __name__ == "__main__":
    out, temperatures = parser(__doc__).parse_args().out, [0.02, 0.04, 0.08, 0.16, 0.32]
    terms = [ep.Bond(HEISENBERG, shell=1), ep.Phonon(HEISENBERG, coupling=G, frequency=W, damping=0.5, shell=1)]
    model = ep.Model(
        ep.Lattice("chain", SITES, periodic=False),
        ep.Site(0.5),
        terms,
        bath=ep.Bath("T"),
        parameters={"T": temperatures},
    )
    run = ep.Run(dt=0.05, thermalize=80_000, steps=40_000, ensembles=16)
    # This coupling conserves the total spin, which is near 0 in equilibrium. So start hot, but with none.
    random = np.random.default_rng(0)
    half = random.normal(size=(SITES // 2, 3))
    start = ep.Initial(directions=random.permutation(np.vstack([half, -half])))
    results = ep.Simulation(model, run, start, ep.Record(spacing="log")).run()
    table = results.thermodynamics[["T", "energy", "energy_err"]].assign(exact=[exact_energy(T) for T in temperatures])
    report(table, out, "bond_phonons")
    print("Holding the total spin at 0 lowers the energy by a term of order T / sites.")
    figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for (temperature, rows), exact in zip(results.series.groupby("T"), table["exact"]):
        (line,) = axis.semilogx(rows.groupby("time")["energy"].mean()[1:], label=f"T = {temperature}")
        axis.axhline(exact, color=line.get_color(), linestyle=":")
    axis.set(xlabel="t", ylabel="energy per site (dotted: exact)"), axis.legend(loc="lower left", framealpha=1)
    save(figure, out, "bond_phonons")
