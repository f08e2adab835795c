"""A slab of light and heavy atoms, heated at one face. Its temperature steps down where the two meet.

The slab is harmonic, so the Lyapunov equation gives the whole steady state.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import parser, report, save
from scipy.linalg import solve_continuous_lyapunov

import torchepld as ep

LAYERS, WIDTH, FACE = 24, 4, 3
HOT, COLD, FRICTION, HEAVY = 1.0, 0.2, 0.5, 3.0


def steady_state():
    """Each layer's temperature, and the current. Every wave across the slab is a chain of its own."""
    layer, zeros = np.arange(LAYERS), np.zeros((LAYERS, LAYERS))
    mass = np.where(layer < LAYERS / 2, 1, HEAVY)
    friction = FRICTION * ((layer < FACE) | (layer >= LAYERS - FACE))
    noise = np.diag(np.append(np.zeros(LAYERS), 2 * mass * friction * np.where(layer < FACE, HOT, COLD)))
    differences, temperature = np.diff(np.eye(LAYERS), axis=0), 0
    for wave in range(WIDTH):
        stiffness = differences.T @ differences + (0.1 + 4 * np.sin(np.pi * wave / WIDTH) ** 2) * np.eye(LAYERS)
        drift = np.block([[zeros, np.diag(1 / mass)], [-stiffness, -np.diag(friction)]])
        temperature += solve_continuous_lyapunov(drift, -noise).diagonal()[LAYERS:] / mass / WIDTH
    return temperature, WIDTH * FRICTION * (HOT - temperature[:FACE]).sum()


if __name__ == "__main__":
    out = parser(__doc__).parse_args().out
    terms = [
        ep.Vibrations(mass=f"1 + {HEAVY - 1} * (1 + tanh(99 * (rx - {LAYERS - 1} / 2))) / 2", components="z"),
        ep.Bond("0.5 * (uz_j - uz_i)**2", shell=1),
        ep.Onsite("0.05 * uz**2"),
        ep.Reservoir(name="hot", where=f"rx < {FACE - 0.5}", friction=FRICTION, temperature=HOT),
        ep.Reservoir(name="cold", where=f"rx > {LAYERS - FACE - 0.5}", friction=FRICTION, temperature=COLD),
    ]
    model = ep.Model(ep.Lattice("square", [LAYERS, WIDTH], periodic=[False, True]), ep.Site(0.5), terms)
    run = ep.Run(dt=0.1, thermalize=60_000, steps=100_000, sample_every=50, ensembles=16)
    results = ep.Simulation(model, run).run()
    exact, current = steady_state()
    profile = results.profiles[["position", "temperature", "temperature_err"]].assign(exact=exact)
    report(profile, out, "kapitza_slab")

    def step(temperature):
        """Between the plateaus on the two sides."""
        return temperature[FACE + 1 : LAYERS // 2 - 2].mean() - temperature[LAYERS // 2 + 2 : -FACE - 1].mean()

    heat, drop = results.thermodynamics.iloc[0], step(profile["temperature"].to_numpy())
    print(f"in {heat.heat_hot:.4f} +- {heat.heat_hot_err:.4f}, out {-heat.heat_cold:.4f}, exact {current:.4f}")
    print(f"Kapitza step {drop:.4f}, exact {step(exact):.4f}")
    print(f"conductance per atom {-heat.heat_cold / WIDTH / drop:.4f}, exact {current / WIDTH / step(exact):.4f}")
    figure, axis = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
    axis.plot(profile["position"], exact, "0.5", label="Lyapunov equation")
    axis.errorbar(profile["position"], profile["temperature"], profile["temperature_err"], fmt="o", label="run")
    axis.axvline((LAYERS - 1) / 2, color="k", linestyle=":")
    axis.set(xlabel="layer (light atoms, then heavy ones)", ylabel="kinetic temperature")
    axis.legend()
    save(figure, out, "kapitza_slab")
    assert (np.abs(profile["temperature"] - exact) < 4 * profile["temperature_err"]).all()
    assert (
        abs(heat.heat_hot - current) < 4 * heat.heat_hot_err and abs(heat.heat_cold + current) < 4 * heat.heat_cold_err
    )
