"""Every numerical figure of the paper, and the numbers behind its claims. Run it again to resume.

python experiments/paper.py                     quick: about ten minutes on two cores
python experiments/paper.py --full              the paper's protocol: hours
python experiments/paper.py one_point           the paper's full thermodynamic protocol at g = 0.5, T = 0.2
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from common import paper_model, parser, report, save
from matplotlib.animation import FuncAnimation, PillowWriter

import torchepld as ep

PAPER_PROTOCOL = ep.Run(dt=0.01, thermalize=2_000_000, steps=30_000_000, sample_every=300, ensembles=5, seed=1)
SPLIT_PROTOCOL = ep.Run(
    integrator="split", dt=1, thermalize=20_000, steps=300_000, sample_every=100, ensembles=5, seed=1
)
QUANTITIES = {
    "energy": "$E_e / N_s$",
    "magnetization": "$M / N_s$",
    "specific_heat": "$C / N_s$",
    "susceptibility": r"$\chi / N_s$",
}


def relaxation(out, full):
    results = ep.Simulation.from_file("relaxation").run(out / "relaxation", progress=True)
    figures, series = ep.draw(results), results.series.set_index("step")
    for axis in figures["snapshots"].axes:
        for step in (1e2, 1e4, 3e5):
            axis.axvline(step, color="0.6", linestyle=":")
    for step, regime in ((1e1, "uncorrelated"), (1e3, "dissipative"), (5e4, "adiabatic"), (6e5, "equil.")):
        figures["snapshots"].axes[-1].text(
            step, 0.04, regime, transform=axis.get_xaxis_transform(), ha="center", fontsize=8
        )
    save(figures["snapshots"], out, "relaxation_site")
    save(figures["series"], out, "relaxation")
    state, steps = torch.tensor(results.snapshots["state"][:, 0, 0]), results.snapshots["step"]
    lag = (ep.Site(1).expect("Q", state) + state[:, 6:11]).norm(dim=-1).numpy()
    found = {
        f"site 0: |Q + Re a| around step {at:g}": lag[(steps >= at / 2) & (steps <= 2 * at)].mean()
        for at in (1e1, 1e3, 5e4, 1e6)
    }
    found["largest |Q|, less its start"] = series["quadrupole_norm"].max() - series["quadrupole_norm"][0]
    found["step of the largest |Q|"], found["step of the largest |Re a|"] = series[
        ["quadrupole_norm", "phonon_re_norm"]
    ].idxmax()
    starts = ep.Simulation(paper_model(100), ep.Run(steps=1000, ensembles=64, seed=1), record=ep.Record(series=101))
    moments = starts.run().series.pivot(index="step", columns="member", values="magnetization")
    found["64 starts: median of the least M before step 1000, over the first"] = (
        moments.min() / moments.loc[0]
    ).median()
    mean = moments.mean(axis=1)
    found |= {"their mean M at step 0": mean[0], "at its least": mean.min(), "at step 1000": mean[1000]}
    found["step at which E < -0.99"] = series["energy"].lt(-0.99).idxmax()
    found["step at which M > 0.99"] = series["magnetization"].gt(0.99).idxmax()
    return found | {
        f"final {name}": series[name].iloc[-1] for name in ("energy", "dipole_norm", "phonon_re_norm", "phonon_im_norm")
    }


def animation(out, full):
    simulation = ep.Simulation(paper_model(10), ep.Run(steps=1000, seed=1), record=ep.Record(snapshots=51))
    snapshots = simulation.run(out / "animation").snapshots
    state = torch.tensor(snapshots["state"][:, 0])
    spins, quadrupoles = (ep.Site(1).expect(group, state).numpy() for group in "SQ")
    figure, axes = plt.subplots(3, 1, figsize=(5, 3.6), sharex=True, layout="constrained")
    arrows = axes[0].quiver(
        range(10), [0] * 10, spins[0, :, 0], spins[0, :, 2], spins[0, :, 1], pivot="middle", scale=9, clim=(-1, 1)
    )
    fields = quadrupoles, -state[..., 6:11].numpy()
    images = [
        axis.imshow(field[0].T, cmap="RdBu", vmin=-1, vmax=1, aspect="auto") for axis, field in zip(axes[1:], fields)
    ]
    for axis, label in zip(axes, ("$S_x, S_z$", "$Q$", r"$-\mathrm{Re}\, a$")):
        axis.set(ylabel=label, yticks=[])
    axes[-1].set_xlabel("site")

    def show(frame):
        arrows.set_UVC(*spins[frame][:, [0, 2, 1]].T)
        axes[0].set_title(f"step {snapshots['step'][frame]}", fontsize=10)
        for image, field in zip(images, fields):
            image.set_data(field[frame].T)

    FuncAnimation(figure, show, len(state)).save(out / "animation.gif", PillowWriter(fps=8), dpi=70)
    return {}


def thermodynamics(out, full):
    """Both modes cover the paper's 3.2 x 10^5 time units; the quick one in a hundredth of the steps."""
    temperatures, couplings = np.geomspace(0.01, 10, 24), [0.15, 0.2, 0.3, 0.5]
    run, dtype = (PAPER_PROTOCOL, "float64") if full else (SPLIT_PROTOCOL, "float32")
    began, model = time.perf_counter(), paper_model(10, g=couplings, T=temperatures)
    simulation = ep.Simulation(model, run, record=ep.Record(series=0), dtype=dtype)
    table = simulation.run(out / "thermodynamics", progress=True).thermodynamics
    print(f"The dynamics took {time.perf_counter() - began:.0f} s.")
    references = {}
    for name, phonons in (("monte_carlo", False), ("monte_carlo_with_phonons", True)):
        if not (stored := out / f"{name}.csv").exists():
            sampled = ep.monte_carlo(
                paper_model(10, T=temperatures), sweeps=60_000 if full else 8000, ensembles=64, phonons=phonons
            )
            sampled.to_csv(stored, index=False)
        references[phonons] = pd.read_csv(stored)
    bare, exact = references[False], ep.exact_ring(temperatures, g=couplings)
    limit = ep.extrapolate(table[table["g"] <= 0.3], bare)
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained", sharex=True)
    for axis, (name, label) in zip(axes.flat, QUANTITIES.items()):
        axis.errorbar(
            temperatures,
            bare[name],
            bare[f"{name}_err"],
            fmt="ks",
            markerfacecolor="none",
            label="Monte Carlo, no phonons",
        )
        for (g, rows), colour in zip(table.groupby("g"), plt.cm.viridis(np.linspace(0, 0.85, len(couplings)))):
            axis.errorbar(
                temperatures,
                rows[name],
                rows[f"{name}_err"],
                fmt="o" if name in exact else "o:",
                markersize=4,
                color=colour,
                label=f"g = {g}",
            )
            if name in exact:
                axis.plot(
                    *ep.exact_ring(np.geomspace(*temperatures[[0, -1]], 60), g=g)[["temperature", name]].T.to_numpy(),
                    color=colour,
                    linewidth=1,
                )
        inset = axis.inset_axes([0.72, 0.12 if name == "energy" else 0.6, 0.26, 0.3], xscale="log")
        inset.errorbar(temperatures, limit[f"{name}_difference"], limit[f"{name}_difference_err"], fmt="k.")
        inset.axhline(0, color="0.6", linewidth=0.7)
        inset.tick_params(labelsize=7)
        inset.set_title(r"$g \to 0$, less Monte Carlo", fontsize=8)
        axis.set(xscale="log", ylabel=label, xlabel="T")
    axes[0, 0].legend(frameon=False, fontsize=8, title="lines: exact")
    save(figure, out, "thermodynamics")

    def rms(misses, errors):
        return np.sqrt(np.mean((misses / errors) ** 2))

    found, strongest = {}, exact[exact["g"] == 0.5].reset_index()
    for name in ("energy", "specific_heat"):
        found[f"{name}: dynamics less exact, rms in errors"] = rms(table[name] - exact[name], table[f"{name}_err"])
        found[f"{name}: Monte Carlo less exact, rms in errors"] = rms(
            references[True][name] - strongest[name], references[True][f"{name}_err"]
        )
    found |= {
        f"{name}: g -> 0 less Monte Carlo, rms in errors": rms(
            limit[f"{name}_difference"], limit[f"{name}_difference_err"]
        )
        for name in QUANTITIES
    }
    found["lowest T: C at g -> 0"], found["its error"] = limit[["specific_heat", "specific_heat_err"]].iloc[0]
    found["lowest T: C by Monte Carlo"], found["its error "] = bare[["specific_heat", "specific_heat_err"]].iloc[0]
    for g, rows in table.groupby("g"):
        near = rows.nlargest(3, "susceptibility")
        curve = np.polyfit(np.log(near["T"]), np.log(near["susceptibility"]), 2)
        found[f"g = {g}: T of the peak of chi"] = np.exp(-curve[1] / curve[0] / 2)
        found[f"g = {g}: C at the lowest T"], found[f"g = {g}: dE/dT there"] = rows[["specific_heat", "dE_dT"]].iloc[0]
    return found


def one_point(out, full):
    row = (
        ep.Simulation(paper_model(10, T=0.2), PAPER_PROTOCOL)
        .run(out / "one_point", progress=True)
        .thermodynamics.iloc[0]
    )
    return dict(row) | {f"exact {name}": value for name, value in ep.exact_ring(0.2, g=0.5).iloc[0, 4:].items()}


def spectra(out, full, name, preset, **changes):
    """Draws a preset's grid of panels, and returns (point, channel, q, from, to) -> the position of the peak there."""
    changes |= {"lattice.size": 256, "run.ensembles": 16, "run.steps": 10**6} if full else {}
    simulation = ep.Simulation.from_file(preset, changes)
    results = simulation.run(out / name, progress=True)
    q, omega = results.spectrum["q"][:, 0], results.spectrum["omega"]
    modes = ep.linear_modes(simulation.model, ep.Modes(q=q, cell=1 if preset == "spectrum-fm" else 2))
    save(ep.draw(results, modes)["spectrum"], out, name)

    def line(point, channel, at, low, high):
        near = (omega > low) & (omega < high)
        return omega[near], results.intensity(channel)[point, np.abs(q - at).argmin()][near]

    def peak(*where):
        x, y = line(*where)
        return np.average(x, weights=np.maximum(y - 0.6 * y.max(), 0))

    return line, peak


def ferromagnet(out, full):
    _, peak = spectra(out, full, "spectrum_fm", "spectrum-fm")
    found = {"g = 0: flat quadrupole band": peak(0, "Q", 0, 3, 5), "g = 0: phonon": peak(0, "a", 0.25, 1, 3)}
    found["g = 0: magnon at q = 1/8, over that at 1/16"] = peak(0, "S", 1 / 8, 0.05, 2) / peak(0, "S", 1 / 16, 0.05, 2)
    found |= {
        f"g = {g}: splitting at q = 1/4": peak(n, "S", 0.25, 2, 3) - peak(n, "S", 0.25, 1, 2)
        for n, g in ((2, 0.2), (3, 0.5))
    }
    return found


def damping(out, full):
    line, _ = spectra(out, full, "spectrum_damping", "spectrum-fm", g=0.5, gamma=[0.02, 0.1, 0.5])
    dips = [line(n, "S", 0.25, 1.95, 2.05)[1].mean() / line(n, "S", 0.25, 1, 3)[1].max() for n in range(3)]
    return {
        f"gamma = {gamma}: intensity in the gap, over the peak's": dip for gamma, dip in zip((0.02, 0.1, 0.5), dips)
    }


def antiferromagnet(out, full):
    _, peak = spectra(out, full, "spectrum_afm", "spectrum-afm")
    found = {"g = 0: magnon at q = 1/4": peak(0, "S", 0.25, 1, 3)}
    return found | {f"g = 0.5: lowest branch of a at q = {n}/64": peak(3, "a", n / 64, 0.03, 0.5) for n in (1, 2, 3)}


if __name__ == "__main__":
    parts = {
        f.__name__: f for f in (relaxation, animation, thermodynamics, ferromagnet, damping, antiferromagnet, one_point)
    }
    options = parser(__doc__)
    options.add_argument("parts", nargs="*", help=", ".join(parts))
    options.add_argument("--full", action="store_true")
    arguments = options.parse_args()
    folder = arguments.out / ("paper_full" if arguments.full else "paper")
    try:
        for part in arguments.parts or list(parts)[:-1]:
            if measured := parts[part](folder, arguments.full):
                report(pd.DataFrame(measured.items(), columns=[part, "measured"]), folder, f"claims_{part}")
    except ep.Stopped as stop:
        print(stop)
        sys.exit(75)
