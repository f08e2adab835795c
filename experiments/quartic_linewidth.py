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

K, TEMPERATURE, DT = -0.08, 1.0, 0.1
SIZE, GROUPS, PARTS = 64, 6, 4  # lines of like frequency share a width, whose error comes from fitting them in parts
LIFETIMES = {0.005: 11, 0.01: 20, 0.02: 30, 0.04: 40}  # by g, the length of the run


def frequencies(g, size):
    """(size, size), with the first-order shift taken self-consistently."""
    cosines = np.cos(2 * np.pi * np.arange(size) / size)
    squares = bare = 1 + 4 * K * (cosines[:, None] + cosines)
    for _ in range(50):
        squares = bare + 3 * g * np.mean(TEMPERATURE / squares)
    return np.sqrt(squares)


def golden_rule(g, size=3 * SIZE, step=0.4):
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
    simulation = ep.Simulation(
        model, run, ep.Initial("thermal", sweeps=100), ep.Record(series=0), spectrum, dtype="float32"
    )
    return simulation.run(progress=True).spectrum


def fit_width(omega, lines, centres, guess, resolution):
    """The common half width of `lines` near their rising `centres`, by Whittle's likelihood."""
    offsets = omega - centres[:, None]
    near = np.abs(offsets) < 12 * guess
    along = np.broadcast_to(np.linspace(-1, 1, len(lines))[:, None], offsets.shape)[near]
    offsets, values = offsets[near], (lines * omega**2)[near]

    def misfit(x):
        area, width, shift, tilt = x
        line = np.exp(area) * voigt_profile(offsets - guess * (shift + tilt * along), resolution, guess * np.exp(width))
        return np.mean(np.log(line) + values / line)

    return guess * np.exp(minimize(misfit, np.zeros(4), method="Powell").x[1])


def widths(g):
    index = np.array([(h, k) for h in range(0, SIZE, 2) for k in range(1, SIZE // 2, 4)])
    centres, expected = (np.tile(values[tuple(index.T)], 2) for values in (frequencies(g, SIZE), golden_rule(g)))
    resolution = expected.mean()
    spectrum = measure(g, index / SIZE, resolution, LIFETIMES[g] / resolution)
    lines = np.concatenate([spectrum["x"][0], spectrum["x"][0, :, ::-1]])  # the waves at -q show at -omega
    rows = []
    for group in np.array_split(np.argsort(centres), GROUPS):
        theory, parts = expected[group].mean(), [group[n::PARTS] for n in range(PARTS)]
        found = [fit_width(spectrum["omega"], lines[part], centres[part], theory, resolution) for part in parts]
        rows.append((g, centres[group].mean(), np.mean(found), np.std(found, ddof=1) / PARTS**0.5, theory))
    return pd.DataFrame(rows, columns=["g", "omega", "width", "width_err", "theory"])


if __name__ == "__main__":
    out = parser(__doc__).parse_args().out
    warnings.simplefilter("ignore", ep.EpldWarning)  # nothing is meant to couple to the bath
    table = pd.concat(map(widths, LIFETIMES)).eval("ratio = width / theory")
    report(table, out, "quartic_linewidth")
    ratios = table.groupby("g", as_index=False)["ratio"].agg(["mean", "sem"])
    report(ratios, out, "quartic_linewidth_ratios")
    # The next order screens the vertex, which makes the inverse ratio linear in g.
    line, covariance = np.polyfit(
        ratios["g"], 1 / ratios["mean"], 1, w=ratios["mean"] ** 2 / ratios["sem"], cov="unscaled"
    )
    print(f"measured / second order as g -> 0: {1 / line[1]:.3f} +- {covariance[1, 1] ** 0.5 / line[1] ** 2:.3f}")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for g, rows in table.groupby("g"):
        dots = left.errorbar(rows["omega"], rows["width"], rows["width_err"], fmt="o", markersize=4, label=f"{g:g}")
        left.semilogy(rows["omega"], rows["theory"], color=dots[0].get_color(), linewidth=1)
    left.set(xlabel=r"$\omega_k$", ylabel="half width (lines: second order)")
    left.legend(title="gT", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    couplings = np.linspace(0, max(LIFETIMES))
    right.plot(couplings, 1 / np.polyval(line, couplings), color="0.6", linewidth=1)
    right.errorbar(ratios["g"], ratios["mean"], ratios["sem"], fmt="ko", markersize=4)
    right.axhline(1, color="0.5", linestyle=":")
    right.set(xlabel="gT", ylabel="measured / second order", xlim=(0, None))
    save(figure, out, "quartic_linewidth")
