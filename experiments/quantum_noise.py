"""Coloured noise: its measured spectrum against the target, and a phonon's heat capacity against Einstein's."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import parser, report, save
from scipy.signal import welch

import torchepld as ep


def free_modes(sites, frequency, damping, bath, **parameters):
    mode = ep.Phonon("Sz", coupling=0, frequency=frequency, damping=damping)
    return ep.Model(ep.Lattice("chain", sites), ep.Site(0.5), [mode], bath=bath, parameters=parameters)


def spectrum(noise, seed, dt=0.02, steps=2**14):
    """At T = 1, read off a mode with w = gamma -> 0, to which each step adds -i Gamma dt / (1 + i)."""
    model = free_modes(1000, 1e-10, 1e-10, ep.Bath(1.0, noise=noise, cutoff=20 if noise == "quantum" else None))
    record = ep.Record(series=0, snapshots=steps + 1)
    state = (
        ep.Simulation(model, ep.Run(dt=dt, steps=steps, sample_every=10**6, seed=seed), record=record)
        .run()
        .snapshots["state"][:, 0]
    )
    frequency, density = welch(np.diff(state[..., 4:], axis=0) / dt, 1 / dt, nperseg=steps // 2, detrend=False, axis=0)
    e, density = (values[2:130].reshape(16, 8) for values in (2 * np.pi * frequency, density.mean((1, 2))))
    target = (e / np.expm1(e) + (e / 2 if noise == "quantum" else 0)).mean(1)
    return pd.DataFrame({"e": e.mean(1), "measured": density.mean(1), "target": target})


def heat_capacity(noise, temperatures):
    model = free_modes(
        512, 1, 0.02, ep.Bath("T", noise=noise, cutoff=10 if noise == "quantum" else None), T=temperatures
    )
    table = ep.Simulation(model, ep.Run(dt=0.1, thermalize=3000, steps=40_000, ensembles=8)).run().thermodynamics
    errors, gaps = table["total_energy_err"].to_numpy(), np.diff(temperatures)
    return np.diff(table["total_energy"]) / gaps, np.hypot(errors[1:], errors[:-1]) / gaps


if __name__ == "__main__":
    out, temperatures = parser(__doc__).parse_args().out, np.geomspace(0.1, 3, 8)
    warnings.simplefilter("ignore", ep.EpldWarning)  # the electrons are meant to be uncoupled
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    between, einstein = (
        np.sqrt(temperatures[1:] * temperatures[:-1]),
        np.diff(1 / np.expm1(1 / temperatures)) / np.diff(temperatures),
    )
    rows = []
    for noise in ("quantum-thermal", "quantum"):
        table = sum(spectrum(noise, seed) for seed in range(2)) / 2
        capacity, error = heat_capacity(noise, temperatures)
        left.semilogy(table["e"], table["measured"], ".", label=noise)
        left.semilogy(table["e"], table["target"], "k-", linewidth=0.7)
        middle.plot(table["e"], miss := 100 * (table["measured"] / table["target"] - 1), ".")
        right.errorbar(between, capacity, error, fmt="o", markersize=4)
        rows.append((noise, table["e"].min(), table["e"].max(), miss.abs().max(), np.abs(capacity - einstein).max()))
    report(
        pd.DataFrame(rows, columns=["noise", "from e / T", "to", "worst % in spectrum", "worst miss in C"]),
        out,
        "quantum_noise",
    )
    left.set(xlabel="e / T", ylabel="spectrum / T"), left.legend(frameon=False)
    middle.axhspan(-2, 2, color="0.9"), middle.set(xlabel="e / T", ylabel="% from the target")
    right.plot(between, einstein, "k-", label="Einstein")
    right.axhline(1, color="0.5", linestyle=":", label="classical")
    right.set(xlabel="T / w", ylabel="heat capacity"), right.legend(frameon=False)
    save(figure, out, "quantum_noise")
