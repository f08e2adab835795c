"""Random models that combine every feature, for comparing the engines."""

import functools
import itertools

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


TERM_KINDS = ("Phonon", "Cluster", "Gilbert", "Field", "Dipolar", "Vibrations", "Reservoir", "Vacancies")
FEATURES = {
    *TERM_KINDS,
    *(f"{dimensions}D with {sublattices} sublattices" for dimensions, sublattices in [(1, 1), (2, 1), (2, 2), (2, 3)]),
    *("2 levels", "3 levels", "4 levels", "dipole", "classical", "mixed sites", "open edge", "one site"),
    *("anharmonic", "drive", "bond phonon", "plane waves", "normal modes", "where", "biquadratic"),
    *("array", "disorder", "warm"),
}
NEED_DYNAMICS = {"time formula", "function", "quantum noise", "cold"}


def features_of(model):
    """Which of FEATURES and NEED_DYNAMICS a model has, as read from the model itself."""
    lattice = model.lattice
    features = {f"{lattice.dimensions}D with {len(lattice.basis)} sublattices"}
    sites = model.site if isinstance(model.site, list) else [model.site]
    kinds = {f"{site.dimension} levels" if site.mode == "SU(N)" else site.mode for site in sites}
    features |= kinds
    present = {
        "mixed sites": len(kinds) > 1,
        "open edge": not all(lattice.periodic),
        "one site": lattice.sites == 1,
        "warm": model.bath.temperature > 0,
        "cold": model.bath.temperature == 0,
        "quantum noise": model.bath.noise != "classical" and model.bath.temperature > 0,
    }
    features |= {name for name, is_present in present.items() if is_present}
    for term in model.terms:
        values = [getattr(term, key, None) for key in ("operator", "strength", "coupling", "friction", "damping")]
        formulas = " ".join(value for value in values if isinstance(value, str))
        is_phonon = isinstance(term, ep.Phonon)
        present = {
            type(term).__name__: type(term).__name__ in TERM_KINDS,
            "anharmonic": "x**4" in formulas,
            "biquadratic": "dot(S_i, S_j)**2" in formulas,
            "drive": is_phonon and term.drive is not None,
            "bond phonon": is_phonon and term.offsets is not None,
            "plane waves": is_phonon and "* k" in formulas,
            "normal modes": isinstance(term, ep.Vibrations) and "* w" in formulas,
            "where": getattr(term, "where", None) is not None,
            "array": any(isinstance(value, np.ndarray) for value in values),
            "disorder": "xi" in formulas,
            "time formula": "cos(t)" in formulas,
            "function": any(map(callable, values)),
        }
        features |= {name for name, is_present in present.items() if is_present}
    return features


@functools.cache
def covering_seeds(integrator, count, candidates=150):
    """`count` seeds of random models. Each adds the most features that are new, and then the most new pairs of them.

    A blind sample would need many more models, each with kernels to compile, to meet the rare features.
    """
    features = {seed: features_of(random_model(seed, integrator)) for seed in range(candidates)}
    pairs = {seed: set(itertools.combinations(sorted(names), 2)) for seed, names in features.items()}
    seeds, met_features, met_pairs = [], set(), set()
    for _ in range(count):
        best = max(features, key=lambda seed: (len(features[seed] - met_features), len(pairs[seed] - met_pairs)))
        seeds.append(best)
        met_features |= features.pop(best)
        met_pairs |= pairs[best]
    return seeds
