"""Electron-phonon-coupled Langevin dynamics of SU(N) coherent states.

The names listed here are the public API; the submodules are internal. Each is imported when first used, so that
`torchepld --help` need not wait for torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_API = {
    # What to simulate
    "crystal.lattice": ["Lattice"],
    "model.site": ["Site"],
    "model.model": ["Model", "Bath"],
    "model.terms.onsite": ["Onsite"],
    "model.terms.bond": ["Bond"],
    "model.terms.cluster": ["Cluster"],
    "model.terms.phonon": ["Phonon"],
    "model.terms.phonon_arrays": ["PhononBands", "GlobalPhonons"],
    "model.terms.vibrations": ["Vibrations"],
    "model.terms.reservoir": ["Reservoir"],
    "model.terms.gilbert": ["Gilbert"],
    "model.terms.field": ["Field"],
    "model.terms.dipolar": ["Dipolar"],
    "model.terms.disorder": ["Disorder", "Vacancies"],
    "model.terms.extra_energy": ["ExtraEnergy"],
    "io.imports": ["Import"],
    # How to run it
    "model.protocol": ["Run", "Initial", "Record"],
    "model.scattering_protocol": ["Spectrum", "Modes", "Powder"],
    "simulation.simulation": ["Simulation"],
    # What comes out
    "results.results": ["Results", "load"],
    "spinwaves.linear": ["linear_modes"],
    "spinwaves.ground": ["ground_state", "GroundState"],
    "spinwaves.excitations": ["Excitations"],
    "figures.folder": ["draw", "plot"],
    # What to compare it with
    "simulation.montecarlo": ["monte_carlo"],
    "validation.boltzmann": ["validate"],
    "validation.fokker_planck": ["validate_fokker_planck"],
    "validation.ring": ["exact_ring", "extrapolate"],
    # The paper's angles
    "algebra.charts": ["to_angles", "to_amplitudes", "berry_matrix"],
    # What can go wrong
    "errors": ["InputError", "RunError", "Stopped", "EpldWarning"],
}
_HOMES = {name: module for module, names in _API.items() for name in names}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from .algebra.charts import berry_matrix, to_amplitudes, to_angles
    from .crystal.lattice import Lattice
    from .errors import EpldWarning, InputError, RunError, Stopped
    from .figures.folder import draw, plot
    from .io.imports import Import
    from .model.model import Bath, Model
    from .model.protocol import Initial, Record, Run
    from .model.scattering_protocol import Modes, Powder, Spectrum
    from .model.site import Site
    from .model.terms.bond import Bond
    from .model.terms.cluster import Cluster
    from .model.terms.dipolar import Dipolar
    from .model.terms.disorder import Disorder, Vacancies
    from .model.terms.extra_energy import ExtraEnergy
    from .model.terms.field import Field
    from .model.terms.gilbert import Gilbert
    from .model.terms.onsite import Onsite
    from .model.terms.phonon import Phonon
    from .model.terms.phonon_arrays import GlobalPhonons, PhononBands
    from .model.terms.reservoir import Reservoir
    from .model.terms.vibrations import Vibrations
    from .results.results import Results, load
    from .simulation.montecarlo import monte_carlo
    from .simulation.simulation import Simulation
    from .spinwaves.excitations import Excitations
    from .spinwaves.ground import GroundState, ground_state
    from .spinwaves.linear import linear_modes
    from .validation.boltzmann import validate
    from .validation.fokker_planck import validate_fokker_planck
    from .validation.ring import exact_ring, extrapolate


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchepld' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
