"""What can be said about a model before it runs: its fastest motion, and what is legal but surely unintended."""

import numpy as np
import torch

from ..algebra.operators import spin_matrices, spread, traceless
from ..energy.coefficient import START, Coefficient
from ..energy.phonons import FormulaModes, LocalModes
from ..energy.system import System
from ..errors import warn
from ..protocol import Initial, Run

SAFE_PHASE, COARSE_PHASE = 0.25, 1.5  # radians per step of the fastest motion


def probe_times(run: Run) -> np.ndarray:
    """Times spread over the run, densest at its start and incommensurate with any round period."""
    return run.dt * run.last_step * np.append(np.linspace(0, 1, 48, endpoint=False) ** np.e, 1)


def fastest_frequency(system: System, run: Run) -> float:
    """An estimate from above of the fastest motion in any member: level splittings, and the phonons."""
    times, members = probe_times(run), system.sweep.select()

    def largest(coefficient: Coefficient) -> float:
        probes = times if coefficient.timed else times[:1]
        return max(float(coefficient.table(np.array([t]), members).detach().abs().max()) for t in probes)

    splitting, phonon = np.zeros(len(system.lattice.basis)), 0.0
    for bond in system.bonds:
        ends = [end for link in bond.pairs.links for end in link[:2]]
        np.add.at(splitting, ends, largest(bond.strength) * spread(system.pair_matrix(bond.form)))
    for term in system.onsite:
        splitting[term.sublattices] += largest(term.strength) * spread(system.operators[term.operators[0]])
    temperature = largest(system.temperature)
    for modes in system.phonons:
        forms = modes.forms if isinstance(modes, LocalModes) else []
        widths = [spread(system.operators[x]) for x in modes.operators] + [
            2 * spread(system.pair_matrix(f)) for f in forms
        ]
        g = Coefficient(modes.strength, isinstance(modes, FormulaModes) and modes.coupling.timed)
        binding = largest(
            Coefficient.derive(lambda g, inverse_frequency: g * g * inverse_frequency, g, modes.inverse_frequency)
        )
        # The field 2 g Re a, from the displacement at rest and from the thermal one.
        splitting[modes.sublattices] += max(widths) * (binding * max(widths) + 2 * np.sqrt(binding * temperature))
        phonon = max(phonon, largest(modes.frequency))
    return float(max(splitting.max(), phonon))


def safe_dt(system: System, run: Run) -> float:
    fastest = fastest_frequency(system, run)
    return float(f"{SAFE_PHASE / fastest:.2g}") if fastest else float("inf")


def thermalised(system: System) -> np.ndarray:
    """(points,): whether anything connects the electrons to the bath at t = 0 or later."""
    members = system.sweep.one_per_point()
    found = np.zeros(system.sweep.points, bool)

    def acts(rows: list[int]) -> bool:
        return any(traceless(system.operators[x]).any() for x in rows)

    for term in system.friction:
        if acts(term.operators):
            found |= term.strength.initial(members).ne(0).any(1).numpy() | term.strength.timed
    for modes in system.phonons:
        if acts(modes.operators) or (isinstance(modes, LocalModes) and any(any(x) for f in modes.forms for x in f)):
            product = modes.strength(START, members)[0] * modes.damping_ratio.initial(members)
            timed = modes.damping_ratio.timed or (isinstance(modes, FormulaModes) and modes.coupling.timed)
            found |= torch.ne(product, 0).any(1).numpy() | timed
    return found


def _only_dipoles(system: System) -> bool:
    """Whether a spin above 1/2 feels nothing but fields on its dipole, which only turn it."""
    if (system.site.spin or 0) < 1:
        return False
    span = np.array([np.eye(system.levels), *spin_matrices(system.levels)]).reshape(4, -1)
    used = np.reshape(system.operators, (-1, span.shape[1]))
    return np.allclose(used @ np.linalg.pinv(span) @ span, used)


def review(system: System, run: Run, initial: Initial) -> None:
    """Warn about what is probably a slip. This also finds values that turn bad during the run."""
    for name in system.sweep.values.keys() - system.sweep.used:
        warn(f"parameters.{name} is not used in any formula.")
    members = system.sweep.one_per_point()
    for key in system.timed_keys():
        for time in probe_times(run):
            system.given[key].table(np.array([time]), members)
    for key in dict.fromkeys(modes.key for modes in system.phonons):
        if all(modes.live.vanishes(members) for modes in system.phonons if modes.key == key):
            warn(f"{key}.frequency is 0, so these modes stay at 0 and couple to nothing.")
    warm = system.temperature.initial(members).ne(0).any(1).numpy() | system.temperature.timed
    if (warm & ~thermalised(system)).any() and initial.state != "thermal":
        warn(
            "bath.temperature is above 0 where nothing couples the electrons to the bath, so they will not thermalise. "
            'Give a [[phonon]] a coupling and a damping, add [[gilbert]], or set initial.state = "thermal".'
        )
    if initial._is_random and thermalised(system).any() and _only_dipoles(system):
        warn(
            "Every operator is a dipole, so each spin keeps the shortened length of its random start. "
            "Set initial.directions for spins of full length, or couple the bath to Q."
        )
    if run.dt * fastest_frequency(system, run) > COARSE_PHASE:
        warn(f"run.dt = {run.dt:g} is too coarse for this model; {safe_dt(system, run):g} is safe.")
