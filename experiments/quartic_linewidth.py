"""Phonon linewidths that come from a quartic term alone, against second-order perturbation theory.

H = sum |a|^2 + K x_i x_j + c x^4 on a square lattice, with x = a + a* and no damping. In X = x / sqrt(2), of unit mass,
that is p^2 / 2 + (harmonic terms) + g X^4 / 4 with g = 16 c. To first order the squared frequencies shift by 3 g <X^2>.
To second order the rest of the force -g X^3 is a noise, whose friction gives the half width

    width(k) = (3 g^2 / T) integral_0^inf dt cos(w_k t) sum_r exp(-i k.r) <X(r, t) X(0, 0)>^3
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import parser, report, save
from scipy.optimize import minimize
from scipy.special import voigt_profile

import torchepld as ep

K, TEMPERATURE, DT = -0.08, 1.0, 0.2
SIZE, GROUP = 96, 8  # so many neighbours along the path share one fitted width
CORNERS = np.array([[0, 0], [0.5, 0], [0.5, 0.5]])


def frequencies(g, size):
    """(size, size), with the first-order shift taken self-consistently."""
    cosines = np.cos(2 * np.pi * np.arange(size) / size)
    squares = bare = 1 + 4 * K * (cosines[:, None] + cosines)
    for _ in range(50):
        squares = bare + 3 * g * np.mean(TEMPERATURE / squares)
    return np.sqrt(squares)


def golden_rule(g, size=2 * SIZE, step=0.4):
    """(size, size). The integral ends before a wave has gone round the lattice."""
    w, total = frequencies(g, size), 0
    for t in np.arange(0, 1.5 * size, step):
        correlation = np.fft.ifft2(TEMPERATURE * np.cos(w * t) / w**2).real
        total += np.cos(w * t) * np.fft.fft2(correlation**3).real * (step if t else step / 2)
    return (3 * g**2 / TEMPERATURE * total)[:: size // SIZE, :: size // SIZE]


def measure(g, q, resolution, duration):
    terms = [
        ep.Phonon(name="x", frequency=1, damping=0),
        ep.Bond("x_i * x_j", K, shell=1),
        ep.Onsite("x**4", g / 16),
    ]
    model = ep.Model(ep.Lattice("square", SIZE), ep.Site(0.5), terms, bath=ep.Bath(TEMPERATURE))
    run = ep.Run(dt=DT, steps=round(duration / DT), sample_every=1000, seed=1)
    spectrum = ep.Spectrum(q=q, channels=["x"], omega_max=1.5, resolution=resolution)
    simulation = ep.Simulation(model, run, ep.Initial("thermal"), ep.Record(series=0), spectrum, dtype="float32")
    return simulation.run(progress=True).spectrum


def fit_width(omega, lines, centres, guess, resolution):
    """The common half width of the `lines`, which lie near their `centres`. Their errors are relative: Whittle's fit."""
    offsets = omega - centres[:, None]
    near = np.abs(offsets) < 12 * guess
    along = np.broadcast_to(np.linspace(-1, 1, len(lines))[:, None], offsets.shape)[near]
    offsets, values = offsets[near], (lines * omega**2)[near]

    def misfit(x):
        area, width, shift, tilt = x
        line = np.exp(area) * voigt_profile(offsets - guess * (shift + tilt * along), resolution, guess * np.exp(width))
        return np.mean(np.log(line) + values / line)

    return guess * np.exp(minimize(misfit, np.zeros(4), method="Powell").x[1])


def widths(g, duration):
    """Along the path, from its four images on the square, whose scatter gives the errors."""
    legs = [np.linspace(a, b, SIZE // 2, endpoint=False) for a, b in zip(CORNERS[:-1], CORNERS[1:])]
    q = np.concatenate(legs)
    index = tuple(np.round(q * SIZE).astype(int).T)
    centres, expected = frequencies(g, SIZE)[index], golden_rule(g)[index]
    resolution = expected.mean() / 2
    spectrum = measure(g, np.concatenate([q, q[:, ::-1]]), resolution, duration)
    upward = spectrum["x"][0].reshape(2, len(q), -1)
    images = np.concatenate([upward, upward[..., ::-1]])  # -q is q at -omega
    rows = []
    for group in np.arange(len(q)).reshape(-1, GROUP):
        theory = expected[group].mean()
        found = [fit_width(spectrum["omega"], lines[group], centres[group], theory, resolution) for lines in images]
        rows.append((g, group.mean() / (SIZE // 2), np.mean(found), np.std(found, ddof=1) / 2, theory))
    return pd.DataFrame(rows, columns=["g", "place", "width", "width_err", "theory"]), expected


if __name__ == "__main__":
    out = parser(__doc__).parse_args().out
    warnings.simplefilter("ignore", ep.EpldWarning)  # nothing is meant to couple to the bath
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    tables = []
    for g, duration in ((0.01, 60_000), (0.02, 20_000), (0.04, 10_000)):
        table, expected = widths(g, duration)
        dots = left.errorbar(table["place"], table["width"], table["width_err"], fmt="o", markersize=4, label=f"{g:g}")
        left.semilogy(np.arange(len(expected)) / (SIZE // 2), expected, color=dots[0].get_color(), linewidth=1)
        tables.append(table.assign(ratio=table["width"] / table["theory"]))
    table = pd.concat(tables)
    report(table, out, "quartic_linewidth")
    ratios = table.groupby("g")["ratio"].agg(["mean", "sem"])
    print(ratios)
    left.set(ylabel="half width", xticks=[0, 1, 2], xticklabels=["$\\Gamma$", "X", "M"])
    left.legend(title="gT", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    right.errorbar(ratios.index, ratios["mean"], ratios["sem"], fmt="ko", markersize=4)
    right.axhline(1, color="0.5", linestyle=":")
    right.set(xlabel="gT", ylabel="measured / second order", xlim=(0, None))
    save(figure, out, "quartic_linewidth")
