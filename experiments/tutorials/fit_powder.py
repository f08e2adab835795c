"""Fit two exchange constants and an anisotropy to a noisy powder spectrum, with error bars."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.optimize import least_squares

import torchepld as ep

NAMES, TRUTH, GUESS = ("J1", "J2", "D"), np.array([1.0, -0.25, 0.12]), np.array([1.2, -0.1, 0.2])
COUNTS, BACKGROUND = 400, 5  # neutrons per unit of intensity, and per pixel


def expected_counts(values, powder):
    """(radii * omega,) for a spin-5/2 honeycomb antiferromagnet with an easy axis. Energies are in meV."""
    lattice = ep.Lattice(vectors=[[6, 0], [-3, 3 * 3**0.5]], basis=[["1/3", "2/3"], ["2/3", "1/3"]], size=1)
    terms = [ep.Bond("J1 * dot(S_i, S_j)", shell=1), ep.Bond("J2 * dot(S_i, S_j)", shell=2), ep.Onsite("-D * Sz**2")]
    model = ep.Model(lattice, ep.Site(2.5, mode="dipole", ion="Mn2+"), terms, parameters=dict(zip(NAMES, values)))
    neel = ep.Initial(directions=[[0, 0, 1], [0, 0, -1]], relax=False)  # it is the minimum already
    return COUNTS * ep.Excitations(model, initial=neel).powder(powder).flatten() + BACKGROUND


def jacobian(values, powder):
    """(pixels, parameters). There are few parameters, so it is built column by column."""
    values = torch.tensor(values, requires_grad=True)
    counts = expected_counts(values, powder)
    weights = torch.zeros_like(counts, requires_grad=True)
    (slopes,) = torch.autograd.grad(counts, values, weights, create_graph=True)  # linear in the weights
    return torch.stack([torch.autograd.grad(slope, weights, retain_graph=True)[0] for slope in slopes], 1).numpy()


def main(radii=20, energies=30, directions=100, fwhm=1.5):
    powder = ep.Powder(
        radii=np.linspace(0.3, 3, radii), omega=np.linspace(2, 17, energies), fwhm=fwhm, directions=directions
    )
    measured = np.random.default_rng(0).poisson(expected_counts(TRUTH, powder).numpy())

    # The root of a Poisson count has the deviation 1/2, whatever its mean.
    def misfit(values):
        return 2 * (np.sqrt(expected_counts(values, powder).numpy()) - np.sqrt(measured + 0.25))

    def slopes(values):
        return jacobian(values, powder) / np.sqrt(expected_counts(values, powder).numpy())[:, None]

    fit = least_squares(misfit, GUESS, slopes, bounds=([0.1, -2, 0.01], [5, 0.05, 2]), x_scale=0.1, ftol=1e-5)
    errors = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal())
    freedom = len(measured) - len(NAMES)
    for name, value, error, true in zip(NAMES, fit.x, errors, TRUTH):
        print(f"{name} = {value:.4f} +- {error:.4f} meV (true: {true})")
    print(f"chi^2 per degree of freedom: {2 * fit.cost / freedom:.3f}, after {fit.njev} Jacobians")
    assert (np.abs(fit.x - TRUTH) < 4 * errors).all() and (np.abs(GUESS - TRUTH) > 4 * errors).any()
    assert abs(2 * fit.cost - freedom) < 4 * np.sqrt(2 * freedom)

    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.2), layout="constrained", sharey=True)
    counts = {"vmin": 0, "vmax": measured.max(), "cmap": "magma"}
    panels = {
        "measured (counts)": (measured, counts),
        "fitted (counts)": (expected_counts(fit.x, powder).numpy(), counts),
        "misfit (standard deviations)": (fit.fun, {"vmin": -4, "vmax": 4, "cmap": "RdBu_r"}),
    }
    for axis, (title, (values, colours)) in zip(axes, panels.items()):
        figure.colorbar(axis.pcolormesh(powder.radii, powder.omega, values.reshape(radii, -1).T, **colours))
        axis.set(title=title, xlabel="|Q| (1/Å)")
    axes[0].set_ylabel("energy (meV)")
    figure.suptitle(",   ".join(f"{name} = {x:.4f} ± {error:.4f}" for name, x, error in zip(NAMES, fit.x, errors)))
    return figure


if __name__ == "__main__":
    main().savefig("fit_powder.png", dpi=110)
