"""The gap where a magnon meets a phonon: in a run's spectrum, in the linear modes, and in closed form."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import HEISENBERG, parser, report, save

import torchepld as ep

COUPLINGS, Q, RESOLUTION = [0.1, 0.2, 0.3, 0.4], 0.25, 0.01


def closed_form(coupling):
    """(W^2 - e^2)(W^2 - w^2) = G^2 s (2s - 1)^2 e sin^2(q) / M, where e = w = 2 at this q."""
    return np.sqrt(4 + np.array([-1, 1]) * coupling * np.sqrt(2))


def peaks(omega, intensity):
    """The centre of the line on each side of the crossing."""
    centres = []
    for side in (omega > 1.5) & (omega < 2), (omega > 2) & (omega < 2.5):
        near = np.abs(omega - omega[side][intensity[side].argmax()]) < 3 * RESOLUTION
        centres.append(np.average(omega[near], weights=intensity[near]))
    return np.array(centres)


if __name__ == "__main__":
    out = parser(__doc__).parse_args().out
    terms = [
        ep.Vibrations(mass=1, components="x"),
        ep.Onsite("-0.5 * Sz"),
        ep.Bond(f"-0.75 * {HEISENBERG} + stretch**2 + G / 2 * stretch * (Qzx_i + Qzx_j)", shell=1),
    ]
    model = ep.Model(ep.Lattice("chain", 16), ep.Site(1), terms, bath=ep.Bath(2e-4), parameters={"G": COUPLINGS})
    modes = ep.linear_modes(model, ep.Modes(q=[Q], cell=1), ep.Initial(directions=[0, 0, 1])).query("1.5 < omega < 2.5")
    wanted = ep.Spectrum(q=[Q], channels=["S", "u"], omega_max=3, resolution=RESOLUTION)
    run = ep.Run(dt=0.04, steps=30_000, ensembles=8)
    spectrum = ep.Simulation(model, run, ep.Initial("thermal"), spectrum=wanted).run().spectrum

    omega, rows = spectrum["omega"], []
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for point, coupling in enumerate(COUPLINGS):
        spins, atoms = (np.reshape(spectrum[name], (len(COUPLINGS), -1))[point] for name in ("S", "u"))
        lines = {"spins": peaks(omega, spins), "atoms": peaks(omega, atoms), "closed_form": closed_form(coupling)}
        lines["linear_modes"] = np.sort(modes[modes["G"] == coupling]["omega"])
        rows.append({"G": coupling} | {name: upper - lower for name, (lower, upper) in lines.items()})
        for intensity, style in ((spins, "C0"), (atoms, "C1--")):
            left.plot(omega, point + 0.9 * intensity / intensity[omega > 1.5].max(), style, linewidth=1)
    table = pd.DataFrame(rows)
    report(table, out, "magnon_polaron")
    left.set(xlim=(1.75, 2.25), ylim=(0, len(COUPLINGS)), xlabel=r"$\omega$", ylabel="G")
    left.set_yticks(range(len(COUPLINGS)), COUPLINGS)
    left.legend(["spins", "atoms"])
    right.plot(table["G"], table["closed_form"], "0.5", label="closed form")
    right.plot(table["G"], table["linear_modes"], "ks", fillstyle="none", markersize=9, label="linear modes")
    right.plot(table["G"], table["spins"], "o", label="dynamics")
    right.set(xlabel="G", ylabel="gap")
    right.legend()
    save(figure, out, "magnon_polaron")
    assert np.allclose(table["linear_modes"], table["closed_form"], atol=1e-7)
    assert np.allclose(table[["spins", "atoms"]], table[["closed_form"]], atol=RESOLUTION / 2)
