"""Explicit acoustic modes, w = c k and g = h k^alpha, on a cubic lattice: the friction they exert, and their delay.

One site holds a two-level system; all others sit in a third, dark level that couples to nothing. Precessing at Omega,
it loses energy at the rate K <(dX/dt)^2>, and the continuum gives K = h^2 Omega^(2 alpha + 1) / (2 pi c^(2 alpha + 3)):
Gilbert's constant friction for alpha = -1/2, and a force cubic in Omega for alpha = +1/2.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from common import parser, report, save

import torchepld as ep

SITE = ep.Site(dimension=3, operators={"X": [[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]], "Z": np.diag([0.5, -0.5, 0])})
H, DT = 0.1, 0.2


def one_bright_site(size, terms, parameters, record, phonons):
    """Runs until just before sound (c = 1) has gone round the lattice."""
    amplitudes = np.tile([0.0, 0, 1], (size**3, 1))
    amplitudes[0] = [1, 1, 0]
    model = ep.Model(ep.Lattice("cubic", size), SITE, terms, parameters=parameters)
    run = ep.Run(dt=DT, steps=round(0.8 * size / DT), sample_every=10**6)
    return ep.Simulation(model, run, ep.Initial(amplitudes=amplitudes, phonons=phonons), record).run()


def friction(size, frequencies):
    terms = [ep.Onsite("Z", "Omega"), ep.Phonon("X", coupling=f"{H} * k**alpha * exp(-(k / 2.9)**12)", frequency="k")]
    parameters, rows = {"alpha": [-0.5, 0.5], "Omega": frequencies}, []
    series = one_bright_site(size, terms, parameters, ep.Record(series=50), "rest").series
    for (alpha, omega), run in series[series["time"] > 0.2 * size].groupby(["alpha", "Omega"]):
        t = run["time"]
        shapes = np.column_stack([t, t**0, *(wave(n * omega * t) for wave in (np.cos, np.sin) for n in (1, 2))])
        loss = -np.linalg.lstsq(shapes, run["energy"] * size**3)[0][0]
        rows.append((alpha, omega, loss / (omega**2 / 8), H**2 * omega ** (2 * alpha + 1) / (2 * np.pi)))
    return pd.DataFrame(rows, columns=["alpha", "Omega", "K", "continuum"])


def delay(size, distances):
    """X is switched on at t = 0. Returns the times, and (times, distances) rates of change of the field elsewhere."""
    terms = [ep.Phonon("X", coupling=f"{H} * k**-0.5 * exp(-(k / 2.2)**4)", frequency="k")]
    snapshots = one_bright_site(
        size, terms, {}, ep.Record(series=0, snapshots=10**4, sites=distances), "zero"
    ).snapshots
    return snapshots["time"], -np.gradient(snapshots["state"][:, 0, :, 6], DT, axis=0)


if __name__ == "__main__":
    out, distances = parser(__doc__).parse_args().out, [3, 5, 7, 9]
    with torch.no_grad():
        table, (times, rates) = friction(24, [0.8, 1.1, 1.5, 2.0]), delay(24, distances)
    report(table.assign(ratio=table["K"] / table["continuum"]), out, "acoustic_friction")
    report(pd.DataFrame({"r / c": distances, "arrival": times[rates[times < 12].argmax(0)]}), out, "acoustic_delay")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for alpha, rows in table.groupby("alpha"):
        (line,) = left.loglog(rows["Omega"], rows["continuum"] / H**2, label=rf"$\alpha$ = {alpha:+g}")
        left.loglog(rows["Omega"], rows["K"] / H**2, "o", color=line.get_color())
    left.set(xlabel=r"$\Omega$", ylabel="$K / h^2$", title="friction: measured, and the continuum")
    for distance, rate in zip(distances, rates.T):
        (line,) = right.plot(times, rate, label=f"r = {distance}")
        right.axvline(distance, color=line.get_color(), linestyle=":")
    right.set(xlabel="t", ylabel=r"$-d\,\mathrm{Re}\,a(r)/dt$", xlim=(0, 12), title="the signal arrives at r / c")
    left.legend(frameon=False), right.legend(frameon=False)
    save(figure, out, "acoustic_phonons")
