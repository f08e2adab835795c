"""The classical ground state of a model, or the minimum below a given state."""

import dataclasses
from functools import cached_property

import numpy as np
import pandas as pd
from torch import Tensor

from ..algebra.inference import outside_inference_mode
from ..crystal.cell import in_space
from ..energy.hamiltonian import CPU
from ..energy.rotations import NO_DIPOLE, Spiral, dipoles
from ..energy.sweep import point_label
from ..energy.system import System
from ..engines import memory
from ..errors import InputError, warn
from ..measure.tables import with_parameters
from ..model.model import Model
from ..model.protocol import Initial
from ..model.scattering_protocol import Modes
from ..states.boundedness import warn_if_unbounded
from ..states.effective_energy import EffectiveEnergy, require_builtin_terms
from ..states.initial import Start
from ..states.minimiser import ACCEPTABLE, Minimum, descend, force_scale, polish, relax
from ..states.orientation import standard_orientation
from ..states.search import BYTES_PER_NUMBER, Ground, find_ground, report, search_bytes
from .hessian import Unwrapped
from .linearisation import Linearisation
from .magnetic_cell import lower_cell, resized
from .order import folded, modulation, ordering_vector, spiral_vector
from .spiral import SpiralState, why_no_spiral
from .stability import review

MOVED = 0.01  # of a site's amplitudes, which is about a degree for a spin 1/2
LEAST_FLAT, MOST_FLAT = 1e-13, 1e-6
UNROLLED = (1, 24, 8, 4)  # copies of a spiral's cell along each direction, by the number of those in which it turns


class GroundState:
    """What `ground_state` returns. Its tables have the swept parameters in front.

    Energies are those with the phonons at rest, and ordering vectors are in reciprocal lattice units.

    >>> ground = ground_state(Model(Lattice("chain", 2), Site(0.5), [Bond(exchange=1, shell=1)]))
    >>> ground.table[["energy", "k1"]].round(6).to_numpy().tolist()
    [[-0.25, 0.5]]
    """

    def __init__(self, system: System, effective: EffectiveEnergy, ground: Ground, note: str) -> None:
        self._system, self._effective, self._ground, self._notes = system, effective, ground, [note]
        self._scales = force_scale(effective)[:, 0].tolist()
        self._unstable: set[int] = set()
        self._spirals: list[Spiral | None] = [None] * system.sweep.points

    def __repr__(self) -> str:
        return f"<GroundState of {self._system.lattice.sites} sites, lowest energy {self._ground.energy.min():.10g}>"

    @property
    def summary(self) -> str:
        """Whether the search converged, and whether the state is stable. Of a sweep it quotes the lowest energy."""
        return " ".join(note[0].upper() + note[1:] + "." for note in self._notes)

    @property
    def state(self) -> Tensor:
        """(sweep points, sites, params), as a run takes it."""
        return self._state.permute(1, 2, 0)

    @cached_property
    def _state(self) -> Tensor:
        return self._effective.state(self._ground.amplitudes).detach()

    @cached_property
    def _cell(self) -> Unwrapped:
        return Unwrapped(self._system)

    def _dipoles(self) -> np.ndarray:
        return dipoles(self._system, self._ground.amplitudes, self._effective.values)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The `energy` per site, `magnetization`, ordering vector `k1 k2 k3`, `starts`, and how many `found` it."""
        ground, spins = self._ground, self._dipoles()
        k = in_space(np.array([self._ordering_vector(point, own) for point, own in enumerate(spins)]))
        means = [mean @ spiral.axis if spiral else mean for mean, spiral in zip(spins.mean(1), self._spirals)]
        columns = {"energy": ground.energy.numpy(), "magnetization": [np.linalg.norm(mean) for mean in means]}
        columns |= {"k1": k[:, 0], "k2": k[:, 1], "k3": k[:, 2]}
        columns |= {"starts": ground.starts.clip(1), "found": ground.found.clip(1)}  # a given state is one start
        return with_parameters(pd.DataFrame(columns), self._system.sweep.columns, np.arange(len(k)))

    @cached_property
    def spins(self) -> pd.DataFrame:
        """Each site's position and dipole."""
        lattice, sweep = self._system.lattice, self._system.sweep
        points, sites = np.divmod(np.arange(sweep.points * lattice.sites), lattice.sites)
        columns = {"site": sites, "sublattice": sites % len(lattice.basis)}
        columns |= zip("xyz", in_space(lattice.positions())[sites].T)
        columns |= zip(("Sx", "Sy", "Sz"), self._dipoles().reshape(-1, 3).T)
        return with_parameters(pd.DataFrame(columns), sweep.columns, points)

    def _unrolled(self) -> pd.DataFrame | None:
        """Like `spins`, over enough copies of the cell to show a spiral. None if no sweep point has one."""
        from scipy.spatial.transform import Rotation

        if not any(self._spirals):
            return None
        lattice, sweep = self._system.lattice, self._system.sweep
        turns = folded(np.array([lattice.supercell @ spiral.k for spiral in self._spirals if spiral]))
        turning = (np.abs(turns) > 1e-6).any(0)
        counts = np.where(turning, UNROLLED[turning.sum()], 1)
        origins = np.indices(tuple(counts)).reshape(len(counts), -1).T @ lattice.supercell  # (copies, d)
        positions = (in_space(origins @ lattice.vectors)[:, None] + in_space(lattice.positions())).reshape(-1, 3)
        blocks = []
        for spins, spiral in zip(self._dipoles(), self._spirals):
            angles = np.outer(origins @ spiral.k, 2 * np.pi * spiral.axis) if spiral else np.zeros((len(origins), 3))
            blocks.append(np.einsum("cab,sb->csa", Rotation.from_rotvec(angles).as_matrix(), spins).reshape(-1, 3))
        points, sites = np.divmod(np.arange(sweep.points * len(positions)), len(positions))
        columns = {"site": sites, "sublattice": sites % len(lattice.basis)}
        columns |= zip("xyz", positions[sites].T)
        columns |= zip(("Sx", "Sy", "Sz"), np.concatenate(blocks).T)
        return with_parameters(pd.DataFrame(columns), sweep.columns, points)

    def _ordering_vector(self, point: int, spins: np.ndarray) -> np.ndarray:
        """Of the (sites, 3) dipoles `spins`, or of all multipoles where it is those that order."""
        if spiral := self._spirals[point]:
            return spiral.k
        system = self._system
        member = system.sweep.select([point])
        c = system.layout.complex_amplitudes(self._ground.amplitudes[:, point]).numpy()
        multipoles = (c[:, :, None] * c[:, None].conj()).reshape(len(c), -1)
        # A field induces short or uniform dipoles beside any order. The order is then that of what alternates.
        full_length = max(space.spin or 0.0 for space in system.spaces)
        are_short = np.linalg.norm(spins, axis=1).max() < max(full_length / 2, NO_DIPOLE)
        are_uniform = modulation(system, member, spins) < NO_DIPOLE
        # Disorder and edges make any state vary a little, which is no order unless there is nothing else.
        has_dipoles = np.abs(spins).max() > NO_DIPOLE
        is_regular = all(system.lattice.periodic) and not system.varies_in_space
        dipoles_are_induced = is_regular and (are_short or are_uniform)
        if (dipoles_are_induced or not has_dipoles) and modulation(system, member, multipoles) > NO_DIPOLE:
            return ordering_vector(system, member, multipoles, modulated=True)
        return ordering_vector(system, member, spins if has_dipoles else multipoles)

    def _linearised(self, point: int, y: Tensor | None = None) -> Linearisation:
        """About this state, or about another one (params, sites)."""
        member, y = self._system.sweep.select([point]), self._state[:, point] if y is None else y
        return Linearisation(self._cell, member, y, self._scales[point], self._spirals[point])

    def _flat(self, point: int) -> float:
        """The relative curvature that cannot be told from 0, given the force that is left."""
        return float(np.clip(30 * self._ground.residual[point].item(), LEAST_FLAT, MOST_FLAT))

    def _where(self, point: int) -> str:
        return f" at {label}" if (label := point_label(self._system.sweep.columns, point)) else ""

    def _adopt(self, point: int, found: SpiralState) -> Spiral:
        """The spiral is restated with the k of `table`, so that its harmonics refer to that."""
        ground, lattice = self._ground, self._system.lattice
        ground.amplitudes[:, point] = self._system.layout.with_amplitudes(ground.amplitudes[:, point], found.c)
        ground.energy[point], ground.residual[point] = found.energy, found.residual
        ground.starts[point], ground.found[point] = found.starts, found.found
        self.__dict__.pop("_state", None)
        k = spiral_vector(lattice, self._dipoles()[point], *found.spiral)
        reversed_k = np.abs(folded(lattice.supercell @ (k - found.spiral.k))).max() > 1e-8
        self._spirals[point] = spiral = Spiral(k, -found.spiral.axis if reversed_k else found.spiral.axis)
        return spiral


def _from_given(effective: EffectiveEnergy, given: Tensor, relaxing: bool) -> tuple[Minimum, str]:
    """The state to expand about, and what became of the `given` one."""
    system, before = effective.system, descend(effective, given, iterations=0)
    if not relaxing:
        if (force := float(before.residual.max())) > ACCEPTABLE:
            warn(
                f"The given state is not stationary: a relative force of {force:.1e} acts on it, so modes about it "
                "mean little. Mend the state, or remove initial.relax = false."
            )
        return before, f"the state is as given: lowest energy {float(before.energy.min()):.10g} per site"
    after = polish(effective, relax(effective, given).amplitudes)
    overlaps = (
        (system.layout.complex_amplitudes(given).conj() * system.layout.complex_amplitudes(after.amplitudes))
        .sum(-1)
        .abs()
    )
    distances = (1 - overlaps.square()).clamp(min=0).sqrt().amax(1)
    if distances[worst := int(distances.argmax())] > MOVED:
        warn(
            f"The given state moved on relaxing: its energy fell from {float(before.energy[worst]):.8g} to "
            f"{float(after.energy[worst]):.8g} per site, and a site's overlap with its start is down to "
            f"{float(overlaps[worst].min()):.4f}. To keep the state as it is, set initial.relax = false."
        )
    return after, ""


def find_state(system: System, initial: Initial, modes: Modes, seed: int, progress: bool) -> GroundState:
    require_builtin_terms(system, "a ground state")
    for key in system.timed_keys():
        if key != "bath.temperature":
            warn(f"{key} depends on time. The state and its modes are those of t = 0.")
    warn_if_unbounded(system, 0.0)
    members = system.sweep.one_per_point()
    effective = EffectiveEnergy(system, members, seed, CPU)
    start = Start(system, dataclasses.replace(initial, phonons=None))
    if modes.spiral and (
        why := "a spiral is searched for, not given" if start.given is not None else why_no_spiral(system)
    ):
        raise InputError("modes.spiral", f"{why}. Remove this key, and give a magnetic cell.")
    if start.given is None:
        if not initial.relax:
            raise InputError("initial.relax", "there is no state to keep. Give initial.directions, amplitudes or file.")
        found = find_ground(system, members, initial.starts, seed, CPU, progress)
        minimum, note = polish(effective, standard_orientation(effective, found.amplitudes)), ""
        ground = Ground(*minimum, found.starts, found.found)
    else:
        given = start.state(members, seed, CPU).detach().permute(2, 0, 1)[: system.params]
        minimum, note = _from_given(effective, effective.point(given).contiguous(), initial.relax)
        ground = Ground(*minimum, *np.zeros((2, system.sweep.points), np.int64))
    state = GroundState(system, effective, ground, note)
    verdicts = review(state, modes, initial.starts if start.given is None else 0, seed)
    state._notes = [note or report(ground), *verdicts]
    return state


@outside_inference_mode
def ground_state(
    model: Model, initial: Initial | None = None, modes: Modes | None = None, *, seed: int = 0, progress: bool = False
) -> GroundState:
    """The lowest minimum of the energy at t = 0, or the minimum below `initial` if that gives a state.

    The lattice, or `modes.cell`, is the magnetic cell. Random starts go on until several have found the lowest energy.
    A warning says if they did not, or if a wave that does not fit the cell lowers the energy, and names a better cell.
    With `modes.spiral`, or if a single chemical cell is asked for and the order is incommensurate, it is a spiral.

    >>> import torchepld as ep
    >>> model = ep.Model(ep.Lattice("triangular", 3), ep.Site(0.5), [ep.Bond("dot(S_i, S_j)", shell=1)])
    >>> ground_state(model).table[["energy", "k1", "k2"]].round(4).to_dict("records")
    [{'energy': -0.375, 'k1': 0.3333, 'k2': 0.3333}]
    """
    modes = modes or Modes()
    key = "lattice.size" if modes.cell is None else "modes.cell"
    memory.require({key: resized(model, modes.cell).lattice.sites * memory.LEAST_PER_SITE}, CPU)
    system = lower_cell(model, modes.cell)
    numbers = (
        system.sweep.points * system.layout.amplitude_count * system.lattice.sites
    )  # all points are polished together
    memory.require({key: max(search_bytes(system), BYTES_PER_NUMBER * numbers)}, CPU)
    return find_state(system, initial or Initial(), modes, seed, progress)
