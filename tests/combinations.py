"""Random models that combine every feature, for comparing the engines."""

import numpy as np
import torch

import torchepld as ep

LATTICES = [("chain", 5), ("chain", 1), ("chain", 2), ("square", [3, 2]), ("honeycomb", [2, 1]), ("kagome", [1, 2])]
SITES = [{"spin": 0.5}, {"spin": 1}, {"spin": 1.5}, {"spin": 1.2, "mode": "dipole"}, {"spin": 2, "mode": "classical"}]
BONDS = [
    "dot(S_i, S_j)",
    "J * dot(S_i, S_j) + 0.1 * dot(S_i, S_j)**2",
    "0.3 * Sx_i * Sz_j + cos(J) * Sy_i + 0.2 * rx * Sz_i * Sz_j",
]
ONSITES = ["Sz", "Sz**2 + J * Sx", "0.1 * O22 + ry * Sy"]


def random_model(seed, integrator):
    """Metropolis needs an equilibrium, so it gets no time dependence and no quantum noise."""
    random = np.random.default_rng(seed)

    def pick(options):
        return options[random.integers(len(options))]

    def maybe(chance=0.4):
        return random.random() < chance

    static, (kind, size), periodic = integrator == "metropolis", pick(LATTICES), maybe(0.7)
    lattice = ep.Lattice(kind, size, periodic=periodic or size == 1)
    count, step = len(lattice.basis), np.eye(lattice.dimensions, dtype=int)[-1]
    site = [ep.Site(**pick(SITES), sublattices=[b]) for b in range(count)] if maybe(0.7) else ep.Site(**pick(SITES))
    bond = {"offsets": [step], "sublattices": [0, count - 1]}

    def value(items, scale):
        options = [scale, f"{scale} * J", f"{scale} * (1 + 0.3 * xi)", scale * random.random(items)]
        timed = [f"{scale} * cos(t)**2", lambda t: scale * torch.linspace(0, 1, items).double() * (t > 0.02)]
        return pick(options + timed * (not static))

    bonds, noise = len(lattice.bonds(**bond)), "classical" if static or maybe(0.75) else "quantum-thermal"
    terms = [ep.Disorder("xi", "uniform", seed=seed), ep.Bond("dot(S_i, S_j)", "-J", shell=1)]
    terms += [ep.Bond(pick(BONDS), value(bonds, 0.3), **bond)] if bonds else []
    terms += [ep.Onsite(pick(ONSITES), value(lattice.sites, 0.4), where=pick([None, "rx < 1.1"]))]
    phonon = {"coupling": value(lattice.sites, 0.3), "frequency": "1 + J", "damping": 0.2}
    if maybe(0.7):
        terms += [ep.Phonon(pick(["Sz", "Qzx"]), name="x", drive=pick([None, 0.1]), **phonon)]
        terms += [ep.Onsite("0.02 * x**4 + 0.1 * x**2 * Sx")] * maybe()
        terms += [ep.Bond("0.05 * (x_i - x_j)**2", **bond)] * (maybe() and bonds > 0)
    if maybe():
        terms += [ep.Phonon("S", sublattices=[0], **phonon)]
    if maybe() and bonds:
        terms += [ep.Phonon("dot(S_i, S_j)", coupling=0.1, frequency=2, damping=0.3, **bond)]
    if maybe() and all(lattice.periodic):
        terms += [ep.Phonon("Sx", coupling="0.1 * k", frequency="1 + k", damping=0.1)]
    if maybe():
        ends = {"sublattices": [0, count - 1, 0], "offsets": [step, 2 * step]}
        terms += [ep.Cluster("dot(S_i, cross(S_j, S_k))", 0.1, **ends)]
    if maybe() and noise == "classical":
        terms += [ep.Gilbert(pick(["S", ["Sx", "Qxy"]]), value(lattice.sites, 0.1))]
    terms += [ep.Field([0.5, 0, "J"])] * maybe(0.25) + [ep.Dipolar(strength=0.01)] * maybe(0.25)
    if maybe(0.25):
        normal_modes = all(lattice.periodic) and maybe(0.5)
        terms += [ep.Vibrations(mass=1, components="x", damping="0.1 * w" if normal_modes else 0)]
        terms += [ep.Onsite("ux**2 + 0.1 * ux * Sz")]
        terms += [ep.Reservoir(friction=0.3)] * (not normal_modes and noise == "classical")
    elif maybe(0.25):
        terms += [ep.Vacancies(0.3, seed=seed)]
    bath = ep.Bath(0.3 if static or maybe(0.6) else 0.0, noise=noise)
    return ep.Model(lattice, site, terms, bath=bath, parameters={"J": [0.4, 0.7]})
