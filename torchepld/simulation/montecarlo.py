"""The thermodynamics table by Monte Carlo, as a reference that shares no dynamics with a run."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..engines.choose import choose_device
from ..errors import InputError
from ..measure.observables import Observables
from ..measure.thermodynamics import Averages
from ..model import inputs
from ..model.hamiltonian import Hamiltonian
from ..model.lowering import lower
from ..model.protocol import Record
from ..model.tensors import Tensors
from ..model.terms import Model
from ..sampling.landscape import Landscape
from ..sampling.metropolis import Metropolis, require_temperature
from .results import estimates_by_point, thermodynamics_table
from .stepper import FRAME_NUMBERS

SWEEPS_PER_SAMPLE = 4


def thermal_frames(tensors: Tensors, sweeps: int, anneal: int, seed: int, device: torch.device) -> Iterator[Tensor]:
    """Equilibrium states of all members, some (frames, members, sites, params) at a time."""
    require_temperature(tensors)
    chains = Metropolis(Landscape(tensors, tensors.sweep.select(), seed, device))
    chains.anneal(anneal)
    samples = max(1, sweeps // SWEEPS_PER_SAMPLE)
    batch = max(1, FRAME_NUMBERS // (tensors.sweep.members * tensors.lattice.sites * tensors.params))
    for first in range(0, samples, batch):
        frames = []
        for _ in range(min(batch, samples - first)):
            chains.sweep(SWEEPS_PER_SAMPLE, chains.temperature)
            frames.append(chains.state().permute(1, 2, 0))
        yield torch.stack(frames)


def monte_carlo(
    model: Model,
    *,
    sweeps: int = 2000,
    anneal: int = 600,
    ensembles: int = 32,
    seed: int = 0,
    phonons: bool = True,
    record: Record | None = None,
    device: str | torch.device = "auto",
) -> pd.DataFrame:
    """The table of `Results.thermodynamics` from `ensembles` Metropolis chains per sweep point.

    Each is annealed for `anneal` sweeps and sampled for `sweeps`. The phonons are integrated out exactly; with
    `phonons=False` they are left out of the model, as in the paper's u3MC.
    """
    counts = {"sweeps": sweeps, "anneal": anneal, "ensembles": ensembles}
    sweeps, anneal, ensembles = (inputs.whole(value, name, 1) for name, value in counts.items())
    tensors, place = lower(model, ensembles), choose_device(device)
    if timed := tensors.timed_keys():
        raise InputError(timed[0], "it depends on time, so there is no equilibrium to sample. Make it constant.")
    if tensors.noise != "classical":
        raise InputError("bath.noise", 'Monte Carlo samples the classical Boltzmann weight. Use noise = "classical".')
    tensors = tensors if phonons else dataclasses.replace(tensors, phonons=[], filters=[])
    observables = Observables(Hamiltonian(tensors, tensors.sweep.select(), place), record or Record())
    names = observables.averaged
    averages = Averages(
        0, 1, tensors.sweep.members, names, lambda frames, times: observables.measure(frames, times, names)
    )
    for frames in thermal_frames(tensors, sweeps, anneal, inputs.whole(seed, "seed", most=2**63 - 1), place):
        averages.take(np.zeros(len(frames)), frames)
    return thermodynamics_table(
        estimates_by_point(averages.save(), ensembles, tensors.lattice.sites), tensors.sweep.columns
    )
