"""A quench into CP^2 skyrmions on the triangular lattice, cooled by phonons alone."""

import matplotlib.pyplot as plt
import numpy as np

import torchepld as ep


def berry_flux(state, size):
    """(size, size): the topological charge in each cell, from the Berry phase round its two triangles."""
    c = (state[:, :3] + 1j * state[:, 3:6]).reshape(size, size, 3)
    right, far, up = (np.roll(c, shift, (0, 1)) for shift in ((-1, 0), (-1, -1), (0, -1)))

    def phase(*corners):
        return np.angle(np.prod([(a.conj() * b).sum(-1) for a, b in zip(corners, corners[1:] + corners[:1])], 0))

    return (phase(c, right, far) + phase(c, far, up)) / (2 * np.pi)


def main(size=48, steps=40_000):
    # Competing exchange sets the skyrmions' size. The field and the easy plane nearly tie m = 1 with m = 0.
    exchange = "Sx_i * Sx_j + Sy_i * Sy_j + 2.6 * Sz_i * Sz_j"
    terms = [
        ep.Bond(exchange, -1, shell=1),
        ep.Bond(exchange, "2 / (1 + sqrt(5))", shell=2),
        ep.Onsite("19 * Sz**2 - 15.5 * Sz"),
        ep.Phonon("Q", coupling=1, frequency=8, damping=8),  # broad, so that it takes up every frequency
    ]
    model = ep.Model(ep.Lattice("triangular", size), ep.Site(1), terms)
    results = ep.Simulation(model, ep.Run(dt=0.01, steps=steps), record=ep.Record(snapshots=21)).run()

    fluxes = [berry_flux(state[0], size) for state in results.snapshots["state"]]
    charges = np.sum(fluxes, (1, 2))
    print("topological charge along the quench:", charges.round().astype(int))
    assert np.allclose(charges, charges.round()), "on a torus the charge is a whole number"
    assert (np.diff(results.series["total_energy"]) < 1e-9).all(), "at T = 0 the bath only takes energy"

    figure, axes = plt.subplots(1, 3, figsize=(12, 2.9), layout="constrained")
    x, y = model.lattice.positions().reshape(size, size, 2).transpose(2, 0, 1)
    for axis, frame in zip(axes, (1, 4, 20)):
        image = axis.pcolormesh(x, y, fluxes[frame], cmap="RdBu", vmin=-0.15, vmax=0.15)
        axis.set(title=f"t = {results.snapshots['time'][frame]:g}, charge {charges[frame]:.0f}", aspect=1)
        axis.axis("off")
    figure.colorbar(image, label="charge per cell")
    return figure


if __name__ == "__main__":
    main().savefig("skyrmions.png", dpi=110)
