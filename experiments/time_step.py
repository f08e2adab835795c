"""Time to an answer: the energy's bias against dt on the exactly solved ring, and what float32 costs in accuracy."""

import time
import warnings

import matplotlib.pyplot as plt
import pandas as pd
from common import paper_model, parser, report, save

import torchepld as ep

TEMPERATURES = [0.05, 0.2, 1.0]
SETTINGS = [("rk4", "float64", dt) for dt in (0.025, 0.05, 0.075, 0.1, 0.15, 0.2)]
SETTINGS += [("rk4", "float32", dt) for dt in (0.025, 0.05, 0.075)] + [
    ("midpoint", "float64", dt) for dt in (0.05, 0.1, 0.2)
]


def bias(integrator, dtype, dt, duration, out):
    run = ep.Run(
        dt=dt,
        thermalize=round(400 / dt),
        steps=round(duration / dt),
        sample_every=round(4 / dt),
        ensembles=64,
        integrator=integrator,
    )
    simulation = ep.Simulation(paper_model(10, T=TEMPERATURES), run, record=ep.Record(series=0), dtype=dtype)
    table = simulation.run(out / "time_step" / f"{integrator}-{dtype}-{dt}").thermodynamics
    began = time.perf_counter()
    simulation.advance(2000)
    cost = (time.perf_counter() - began) / 2000 / dt / (10 * len(simulation.state)) * 1e6
    miss = table["energy"] - ep.exact_ring(TEMPERATURES, g=0.5)["energy"]
    columns = {
        "integrator": integrator,
        "dtype": dtype,
        "dt": dt,
        "T": TEMPERATURES,
        "bias": miss,
        "error": table["energy_err"],
    }
    return pd.DataFrame(columns | {"us per site and unit time": cost})


def float32_drift():
    """The largest difference from float64 along one noisy trajectory, until chaos takes over."""
    pair, rows = (
        [ep.Simulation(paper_model(10, T=0.2), ep.Run(ensembles=16), dtype=dtype) for dtype in ("float64", "float32")],
        [],
    )
    for step in (100, 1000, 10_000):
        for simulation in pair:
            simulation.advance(step - simulation.step)
        rows.append((step, float((pair[0].state - pair[1].state).abs().max())))
    return pd.DataFrame(rows, columns=["steps", "largest difference"])


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument(
        "--duration", type=float, default=10_000, help="the time that each of 64 members is sampled for"
    )
    arguments = options.parse_args()
    warnings.simplefilter("ignore", ep.EpldWarning)
    table = pd.concat([bias(*setting, arguments.duration, arguments.out) for setting in SETTINGS])
    report(table, arguments.out, "time_step")
    report(float32_drift(), arguments.out, "float32")
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained", sharey=True)
    for axis, (temperature, rows) in zip(axes, table.groupby("T")):
        axis.axhspan(-1e-3, 1e-3, color="0.9")
        for names, curve in rows.groupby(["integrator", "dtype"]):
            axis.errorbar(curve["dt"], curve["bias"], curve["error"], marker="o", markersize=3, label=", ".join(names))
        axis.set(title=f"T = {temperature}", xlabel="dt")
    axes[0].set_yscale("symlog", linthresh=2e-3)
    axes[0].set_ylabel("energy per site, minus exact")
    axes[0].legend(frameon=False)
    save(figure, arguments.out, "time_step")
