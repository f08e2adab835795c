"""The classical ground state of a model, or the minimum below a given state.

The search itself is in `states/search.py`. Here its result becomes a `GroundState`, which `stability.py` then reviews,
and about which `excitations.py` linearises.
"""

import dataclasses
from functools import cached_property

import numpy as np
import pandas as pd
from torch import Tensor

from ..algebra.inference import outside_inference_mode
from ..crystal.cell import in_space
from ..energy.hamiltonian import CPU
from ..energy.rotations import Spiral, dipoles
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
from ..states.minimiser import MAX_STATIONARY_FORCE, Minimum, descend, force_scale, polish, relax
from ..states.orientation import standard_orientation
from ..states.search import BYTES_PER_NUMBER, Ground, find_ground, report, search_bytes
from .hessian import UnwrappedCell
from .linearisation import Linearisation
from .magnetic_cell import lower_cell, resized, size_key
from .order import folded, spiral_vector, state_ordering_vector
from .spiral import SpiralState, why_no_spiral
from .stability import review

# A given state gets a warning if relaxing moves a site's amplitudes further. For a spin 1/2 it is about a degree.
MAX_QUIET_MOVE = 0.01
# The force that the minimiser leaves gives a Goldstone mode a curvature of its own order. So curvatures up to this
# many times that force count as flat.
FLAT_PER_RESIDUAL = 30
MIN_FLAT = 1e-13  # a smaller relative curvature is rounding, however well the state has converged
MAX_FLAT = 1e-6  # a larger one is never taken for 0, however badly
# The copies of a spiral's cell that are shown along each direction in which it turns, by the number of such directions
UNROLLED_COPIES = (1, 24, 8, 4)
# In turns per magnetic cell: a spiral that turns by less along a direction is shown with one copy there.
MIN_TURN = 1e-6
# In turns per magnetic cell: two wave vectors that differ by less are the same but for rounding.
SAME_TURN = 1e-8


class GroundState:
    """A minimum of the energy for each sweep point. `ground_state` makes it, and so does `Excitations`.

    Its tables have the swept parameters in front. Energies are those with the phonons at rest, and ordering vectors are
    in reciprocal lattice units.

    It is not built by hand. The arguments are internal objects:

    Args:
        system: The model, lowered onto its magnetic cell.
        effective: Its energy as a function of the electrons, with one member for each sweep point.
        ground: The minimum of each member.
        note: What `summary` says of how the state was found.

    >>> ground = ground_state(Model(Lattice("chain", 2), Site(0.5), [Bond(exchange=1, shell=1)]))
    >>> ground.table[["energy", "k1"]].round(6).to_numpy().tolist()
    [[-0.25, 0.5]]
    """

    def __init__(self, system: System, effective: EffectiveEnergy, ground: Ground, note: str) -> None:
        self._system = system
        self._effective = effective
        self._ground = ground
        self._notes = [note]
        self._scales = force_scale(effective)[:, 0].tolist()  # the size of a usual force, by sweep point
        self._unstable: set[int] = set()  # the sweep points that have been warned of
        self._spirals: list[Spiral | None] = [None] * system.sweep.points

    def __repr__(self) -> str:
        return f"<GroundState of {self._system.lattice.sites} sites, lowest energy {self._ground.energy.min():.10g}>"

    @property
    def summary(self) -> str:
        """Whether the search converged, and whether the state is stable. Of a sweep it quotes the lowest energy."""
        return " ".join(note[0].upper() + note[1:] + "." for note in self._notes)

    @property
    def state(self) -> Tensor:
        """(sweep points, sites, params), as a run takes it. Of a spiral it is the cell at the origin."""
        return self._state.permute(1, 2, 0)

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row for each sweep point.

        The columns are the `energy` per site, the `magnetization`, the ordering vector `k1 k2 k3`, the number of
        `starts`, and how many of them `found` this energy.
        """
        ground = self._ground
        spins = self._dipoles()
        points = np.arange(len(spins))
        k = in_space(np.array([self._ordering_vector(point, spins[point]) for point in points.tolist()]))
        magnetizations = []
        for mean_spin, spiral in zip(spins.mean(1), self._spirals):
            # Over a whole spiral, only the part along its axis is left.
            magnetizations.append(np.linalg.norm(mean_spin @ spiral.axis if spiral else mean_spin))
        columns = {
            "energy": ground.energy.numpy(),
            "magnetization": magnetizations,
            "k1": k[:, 0],
            "k2": k[:, 1],
            "k3": k[:, 2],
            "starts": ground.starts.clip(1),  # a given state is one start
            "found": ground.found.clip(1),
        }
        return with_parameters(pd.DataFrame(columns), self._system.sweep.columns, points)

    @cached_property
    def spins(self) -> pd.DataFrame:
        """One row for each `site` of each sweep point: its `sublattice`, position `x y z` and dipole `Sx Sy Sz`."""
        positions = in_space(self._system.lattice.positions())
        return self._spin_table(positions, self._dipoles().reshape(-1, 3))

    @cached_property
    def _state(self) -> Tensor:
        """(params, sweep points, sites), with the phonons at rest."""
        return self._effective.state(self._ground.amplitudes).detach()

    @cached_property
    def _cell(self) -> UnwrappedCell:
        return UnwrappedCell(self._system)

    def _dipoles(self) -> np.ndarray:
        """(sweep points, sites, 3)."""
        return dipoles(self._system, self._ground.amplitudes, self._effective.values)

    def _spin_table(self, positions: np.ndarray, spins: np.ndarray) -> pd.DataFrame:
        """The table of `spins` (sweep points * sites, 3) at the Cartesian `positions` (sites, 3)."""
        sweep = self._system.sweep
        points, sites = np.divmod(np.arange(sweep.points * len(positions)), len(positions))
        columns = {"site": sites, "sublattice": sites % len(self._system.lattice.basis)}
        columns.update(zip("xyz", positions[sites].T))
        columns.update(zip(("Sx", "Sy", "Sz"), spins.T))
        return with_parameters(pd.DataFrame(columns), sweep.columns, points)

    def _unrolled(self) -> pd.DataFrame | None:
        """Like `spins`, over enough copies of the cell to show a spiral. None if no sweep point has one."""
        from scipy.spatial.transform import Rotation

        if not any(self._spirals):
            return None
        lattice = self._system.lattice
        turns = folded(np.array([lattice.supercell @ spiral.k for spiral in self._spirals if spiral]))
        is_turning = (np.abs(turns) > MIN_TURN).any(0)  # (d,)
        copies = np.where(is_turning, UNROLLED_COPIES[is_turning.sum()], 1)
        origins = np.indices(tuple(copies)).reshape(len(copies), -1).T @ lattice.supercell  # (copies, d)
        positions = in_space(origins @ lattice.vectors)[:, None] + in_space(lattice.positions())  # (copies, sites, 3)

        turned_spins = []
        for spins, spiral in zip(self._dipoles(), self._spirals):
            if spiral:
                rotation_vectors = np.outer(origins @ spiral.k, 2 * np.pi * spiral.axis)
            else:
                rotation_vectors = np.zeros((len(origins), 3))
            rotations = Rotation.from_rotvec(rotation_vectors).as_matrix()
            turned_spins.append(np.einsum("cab,sb->csa", rotations, spins).reshape(-1, 3))
        return self._spin_table(positions.reshape(-1, 3), np.concatenate(turned_spins))

    def _ordering_vector(self, point: int, spins: np.ndarray) -> np.ndarray:
        """(d,): that of one sweep point, whose dipoles are `spins` (sites, 3)."""
        spiral = self._spirals[point]
        if spiral:
            return spiral.k
        member = self._system.sweep.select([point])
        c = self._system.layout.complex_amplitudes(self._ground.amplitudes[:, point]).numpy()
        return state_ordering_vector(self._system, member, c, spins)

    def _linearised(self, point: int, y: Tensor | None = None) -> Linearisation:
        """One sweep point's linear equations about this state, or about another state `y` (params, sites)."""
        member = self._system.sweep.select([point])
        if y is None:
            y = self._state[:, point]
        return Linearisation(self._cell, member, y, self._scales[point], self._spirals[point])

    def _flat(self, point: int) -> float:
        """The relative curvature that cannot be told from 0, given the force that is left."""
        return float(np.clip(FLAT_PER_RESIDUAL * self._ground.residual[point].item(), MIN_FLAT, MAX_FLAT))

    def _where(self, point: int) -> str:
        """The words that name a sweep point in a message. Without a sweep there are none."""
        label = point_label(self._system.sweep.columns, point)
        return f" at {label}" if label else ""

    def _adopt(self, point: int, minimum: SpiralState) -> Spiral:
        """Replace one sweep point's state by a spiral, and return that spiral as it is kept."""
        ground = self._ground
        lattice = self._system.lattice
        ground.amplitudes[:, point] = self._system.layout.with_amplitudes(ground.amplitudes[:, point], minimum.c)
        ground.energy[point] = minimum.energy
        ground.residual[point] = minimum.residual
        ground.starts[point] = minimum.starts
        ground.found[point] = minimum.found
        self.__dict__.pop("_state", None)  # it was cached from the old amplitudes

        # The spiral is restated with the k that `table` shows, so that its harmonics refer to that. If this is the
        # opposite k, the opposite axis keeps the spiral the same.
        k = spiral_vector(lattice, self._dipoles()[point], minimum.spiral.k, minimum.spiral.axis)
        is_opposite = np.abs(folded(lattice.supercell @ (k - minimum.spiral.k))).max() > SAME_TURN
        spiral = Spiral(k, -minimum.spiral.axis if is_opposite else minimum.spiral.axis)
        self._spirals[point] = spiral
        return spiral


def _kept_as_given(effective: EffectiveEnergy, given: Tensor) -> tuple[Minimum, str]:
    """The `given` amplitudes (components, points, sites) as the state to expand about, and a note that says so."""
    unmoved = descend(effective, given, iterations=0)
    force = float(unmoved.residual.max())
    if force > MAX_STATIONARY_FORCE:
        warn(
            f"The given state is not stationary: a relative force of {force:.1e} acts on it, so modes about it "
            "mean little. Mend the state, or remove initial.relax = false."
        )
    return unmoved, f"the state is as given: lowest energy {float(unmoved.energy.min()):.10g} per site"


def _relaxed(effective: EffectiveEnergy, given: Tensor) -> Minimum:
    """The minimum below the `given` amplitudes (components, points, sites), with a warning if it is far from them."""
    layout = effective.system.layout
    before = descend(effective, given, iterations=0)
    after = polish(effective, relax(effective, given).amplitudes)
    products = layout.complex_amplitudes(given).conj() * layout.complex_amplitudes(after.amplitudes)
    overlaps = products.sum(-1).abs()  # (points, sites)
    # The sine of the angle between two unit vectors is a distance that ignores their phases.
    distances = (1 - overlaps.square()).clamp(min=0).sqrt().amax(1)
    worst = int(distances.argmax())
    if distances[worst] > MAX_QUIET_MOVE:
        warn(
            f"The given state moved on relaxing: its energy fell from {float(before.energy[worst]):.8g} to "
            f"{float(after.energy[worst]):.8g} per site, and a site's overlap with its start is down to "
            f"{float(overlaps[worst].min()):.4f}. To keep the state as it is, set initial.relax = false."
        )
    return after


def find_state(system: System, initial: Initial, modes: Modes, seed: int, progress: bool) -> GroundState:
    """The work of `ground_state`, for a model that is already lowered onto its magnetic cell."""
    require_builtin_terms(system, "a ground state")
    for key in system.timed_keys():
        if key != "bath.temperature":
            warn(f"{key} depends on time. The state and its modes are those of t = 0.")
    warn_if_unbounded(system, 0.0)

    members = system.sweep.one_per_point()
    effective = EffectiveEnergy(system, members, seed, CPU)
    start = Start(system, dataclasses.replace(initial, phonons=None))  # the phonons are put at rest in any case
    is_given = start.given is not None
    if modes.spiral:
        obstacle = "a spiral is searched for, not given" if is_given else why_no_spiral(system)
        if obstacle:
            raise InputError("modes.spiral", f"{obstacle}. Remove this key, and give a magnetic cell.")

    note = ""
    if is_given:
        y = start.state(members, seed, CPU).detach().permute(2, 0, 1)[: system.params]
        given = effective.point(y).contiguous()
        if initial.relax:
            minimum = _relaxed(effective, given)
        else:
            minimum, note = _kept_as_given(effective, given)
        starts, finds = np.zeros((2, system.sweep.points), np.int64)  # nothing was searched for
        ground = Ground(*minimum, starts, finds)
    else:
        if not initial.relax:
            raise InputError("initial.relax", "there is no state to keep. Give initial.directions, amplitudes or file.")
        lowest = find_ground(system, members, initial.starts, seed, CPU, progress)
        minimum = polish(effective, standard_orientation(effective, lowest.amplitudes))
        ground = Ground(*minimum, lowest.starts, lowest.found)

    state = GroundState(system, effective, ground, note)
    # The review may replace a state by a spiral, so the report on the search comes after it.
    verdicts = review(state, modes, 0 if is_given else initial.starts, seed)
    state._notes = [note or report(ground), *verdicts]
    return state


@outside_inference_mode
def ground_state(
    model: Model, initial: Initial | None = None, modes: Modes | None = None, *, seed: int = 0, progress: bool = False
) -> GroundState:
    """The lowest minimum of the classical energy at t = 0, or the minimum below a given state.

    Random starts go on until several have found the lowest energy. A warning says if they did not, or if a wave that
    does not fit the magnetic cell lowers the energy, and names a better cell. The state is a spiral if `modes.spiral`
    asks for one, or if the cell is a single chemical cell and the order is incommensurate.

    For the modes about the state too, use `Excitations`. To start a run from it, use `Initial("ground")`.

    Args:
        model: The model. Its lattice is the magnetic cell, unless `modes.cell` gives one.
        initial: Its `starts` is the least number of random starts. If it gives a state, that is relaxed instead, or
            with `relax=False` kept as it is.
        modes: Only its `cell` and `spiral` matter here.
        seed: The seed of the random starts.
        progress: Whether a long search shows a progress bar.

    Returns:
        The state of each sweep point, with tables of its energy, order and spins.

    >>> import torchepld as ep
    >>> model = ep.Model(ep.Lattice("triangular", 3), ep.Site(0.5), [ep.Bond("dot(S_i, S_j)", shell=1)])
    >>> ground_state(model).table[["energy", "k1", "k2"]].round(4).to_dict("records")
    [{'energy': -0.375, 'k1': 0.3333, 'k2': 0.3333}]
    """
    modes = modes or Modes()
    key = size_key(modes.cell)
    # Lowering takes memory itself, so a rough bound is checked before it, and the true need after it.
    memory.require({key: resized(model, modes.cell).lattice.sites * memory.MIN_BYTES_PER_SITE}, CPU)
    system = lower_cell(model, modes.cell)
    polished_numbers = system.sweep.points * system.layout.amplitude_count * system.lattice.sites  # all points at once
    memory.require({key: max(search_bytes(system), BYTES_PER_NUMBER * polished_numbers)}, CPU)
    return find_state(system, initial or Initial(), modes, seed, progress)
