"""A laser pulse heats the lattice of a spin-1 ferromagnet, and through the strain the lattice demagnetises the spins.

After the pulse the crystal is closed. It should keep the heat that the pulse gave, and end in the equilibrium that
Monte Carlo finds at the lattice's last temperature.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import HEISENBERG, parser, report, save

import torchepld as ep

LATTICE, START, PULSE, FLUENCES = ep.Lattice("cubic", 4), 0.02, 10, [0.2, 0.35, 0.5]
CRYSTAL = [
    ep.Vibrations(mass=1),
    ep.Bond(f"-0.25 * {HEISENBERG} + 0.5 * dot(u_j - u_i, u_j - u_i)", shell=1),
    ep.Bond("8 * stretch**4", shell=1),  # without it, the phonons that no strain sees would stay hot
    ep.Onsite("1.4 * (e_xy * Qxy + e_yz * Qyz + e_zx * Qzx)"),
]

if __name__ == "__main__":
    out = parser(__doc__).parse_args().out
    laser = ep.Reservoir(name="laser", friction=f"0.1 * exp(-((t - {PULSE}) / 3)**2)", temperature="F")
    model = ep.Model(LATTICE, ep.Site(1), [*CRYSTAL, laser], bath=ep.Bath(START), parameters={"F": FLUENCES})
    run = ep.Run(dt=0.05, steps=24_000, sample_every=2000, ensembles=8)
    series = ep.Simulation(model, run, ep.Initial("thermal", sweeps=200), ep.Record(series=1201)).run().series

    late = series[series["time"] > 800].groupby(["F", "member"]).mean()
    late["stored"] = late["total_energy"] - series[series["time"] == 0].set_index(["F", "member"])["total_energy"]
    late["heat"] = series.groupby(["F", "member"])["heat_laser"].sum() / LATTICE.sites  # the rows are 1 apart
    names = ["heat", "stored", "lattice_temperature", "magnetization"]
    by_fluence = late.groupby("F")[names]
    table = by_fluence.mean().join(by_fluence.sem().add_suffix("_err")).reset_index()
    equilibrium = ep.Model(
        LATTICE, ep.Site(1), CRYSTAL, bath=ep.Bath("T"), parameters={"T": table[names[2]].to_numpy()}
    )
    reference = ep.monte_carlo(equilibrium, sweeps=2000, ensembles=8)
    table = pd.concat([table, reference[["magnetization", "magnetization_err"]].add_prefix("mc_")], axis=1)
    report(table, out, "laser_demagnetisation")

    figure, (upper, lower) = plt.subplots(2, figsize=(6, 5), sharex=True, layout="constrained")
    for row, (fluence, trace) in zip(table.itertuples(), series[series["time"] > 0].groupby("F")):
        mean = trace.groupby("time").mean()
        (line,) = upper.semilogx(mean["lattice_temperature"], label=f"F = {fluence}")
        lower.plot(mean["magnetization"])
        lower.axhline(row.mc_magnetization, color=line.get_color(), linestyle=":")
    upper.set(ylabel="lattice temperature")
    upper.legend()
    lower.set(xlabel="t", ylabel="magnetization", title="dotted: Monte Carlo")
    save(figure, out, "laser_demagnetisation")
    for first, second in (("heat", "stored"), ("magnetization", "mc_magnetization")):
        assert (abs(table[first] - table[second]) < 4 * np.hypot(table[f"{first}_err"], table[f"{second}_err"])).all()
