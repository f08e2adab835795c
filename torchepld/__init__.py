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
    "terms.site": ["Site"],
    "terms.model": ["Model", "Bath"],
    "terms.onsite": ["Onsite"],
    "terms.bond": ["Bond"],
    "terms.cluster": ["Cluster"],
    "terms.phonon": ["Phonon"],
    "terms.phonon_arrays": ["PhononBands", "GlobalPhonons"],
    "terms.vibrations": ["Vibrations"],
    "terms.reservoir": ["Reservoir"],
    "terms.gilbert": ["Gilbert"],
    "terms.field": ["Field"],
    "terms.dipolar": ["Dipolar"],
    "terms.disorder": ["Disorder", "Vacancies"],
    "terms.extra_energy": ["ExtraEnergy"],
    "formats.imports": ["Import"],
    # How to run it
    "protocol": ["Run", "Initial", "Record", "Spectrum", "Modes", "Powder"],
    "simulation.simulation": ["Simulation"],
    # What comes out
    "simulation.results": ["Results", "load"],
    "simulation.linear": ["linear_modes"],
    "simulation.ground": ["ground_state", "GroundState"],
    "simulation.excitations": ["Excitations"],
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
    from .formats.imports import Import
    from .protocol import Initial, Modes, Powder, Record, Run, Spectrum
    from .simulation.excitations import Excitations
    from .simulation.ground import GroundState, ground_state
    from .simulation.linear import linear_modes
    from .simulation.montecarlo import monte_carlo
    from .simulation.results import Results, load
    from .simulation.simulation import Simulation
    from .terms.bond import Bond
    from .terms.cluster import Cluster
    from .terms.dipolar import Dipolar
    from .terms.disorder import Disorder, Vacancies
    from .terms.extra_energy import ExtraEnergy
    from .terms.field import Field
    from .terms.gilbert import Gilbert
    from .terms.model import Bath, Model
    from .terms.onsite import Onsite
    from .terms.phonon import Phonon
    from .terms.phonon_arrays import GlobalPhonons, PhononBands
    from .terms.reservoir import Reservoir
    from .terms.site import Site
    from .terms.vibrations import Vibrations
    from .validation.boltzmann import validate
    from .validation.fokker_planck import validate_fokker_planck
    from .validation.ring import exact_ring, extrapolate


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchepld' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
