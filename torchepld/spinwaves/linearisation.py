"""The equations of motion, linearised about a stationary state, from the energy's polynomial.

The lattice is the magnetic cell. A small displacement goes as x exp(i q.R), where R is the translation of a copy of the
cell, and obeys

    (Omega - Gamma) dx/dt = H(q) x.

This module builds the Hessian H(q) and the *form* Omega - Gamma, the symplectic form less the friction of the baths.
`modes.py` solves the equation.

Two sets of variables appear. The *displacements* are those of `site_frames.py`: equally many on every site, so some
are only padding. The *coordinates* x are those that truly move: the electrons' tangents, then the local bosons, then
the amplitudes of the collective modes at this q. Each boson's coordinate is in the unit that makes it as stiff as the
electrons, so that no threshold depends on a unit of length or of mass.

The method:

1. The energy E is a polynomial in the components z of the nodes (`hessian.py`), and z depends on the displacements u
   (`site_frames.py`). By the chain rule,

       d2E/du du = (dz/du)^T (d2E/dz dz) (dz/du)  +  dE/dz . d2z/du du.

   The first term joins two nodes. The second acts within one: it is the cost of turning a site out of its mean field.
2. Each pair of nodes adds to the block H_R, where R is the translation between their copies of the cell. The blocks
   are made once, and then H(q) = sum_R H_R exp(i q.R). The phases are those of whole cells. Positions within the cell
   enter only the modes' weights.
3. In a spiral each node's frame is turned with its copy of the cell. The energy is symmetric under that turn, so in
   these frames H_R again depends on R alone.
4. A long-range term enters twice. Its static field is among the z, and so in the mean field of step 1. The change of
   that field, and the term's own modes, have no finite range in R, so the term gives them at each q (`BlochTerm`).
5. The form is one block for each site (`site_forms.py`), and one for each set of collective modes.
6. A parameter changes H directly, and also by moving the stationary state. The minimiser passes no derivatives, so
   the second part comes from the implicit function theorem (`Linearisation._response_to_parameters`).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..energy.hamiltonian import Hamiltonian
from ..energy.long_range import BlochTerm, CollectiveModes, LongRange, PairTerm
from ..energy.rotations import Spiral
from ..energy.sweep import Members
from ..energy.system import SiteOperator
from .hessian import UnwrappedCell
from .site_forms import boson_displacements, site_forms
from .site_frames import Frames, curvature_in_field, expansion, operator_slopes

# A state yields to a parameter only along directions of at least this relative curvature. Along a Goldstone mode the
# response would be rounding divided by rounding.
MIN_YIELDING_CURVATURE = 1e-9


class Bloch(NamedTuple):
    """The equations for n coordinates at a batch of wave vectors. At a single one the axis q is left out."""

    hessian: Tensor  # (q, n, n)
    form: Tensor  # (q, n, n): Omega - Gamma
    displacements: Tensor  # (q | 1, sites * displacements, n): those of the sites, per unit of each coordinate


class Linearisation:
    """The linear equations of one member about a stationary state. `at` gives them at any wave vectors.

    Derivatives by the parameters pass through, and include the change of the state itself.

    Args:
        cell: The energy of the magnetic cell.
        member: The one member whose parameters apply.
        y: (params, sites), the stationary state.
        scale: The size of a usual force.
        spiral: How the copies of the cell are turned, if they are.

    Attributes:
        frames: The state, with its tangents.
        scale: The unit of all thresholds: the given one, or the stiffest coupling between electrons if that is more.
        electrons: How many of the coordinates, counted from the first, are the electrons'.
        size: The most coordinates that any q has.
    """

    def __init__(
        self, cell: UnwrappedCell, member: Members, y: Tensor, scale: float, spiral: Spiral | None = None
    ) -> None:
        self.cell = cell
        self.system = cell.system
        self.spiral = spiral
        self.scale = scale
        self.hamiltonian = Hamiltonian(self.system, member)
        self.values = self.hamiltonian.values(0)
        self._strengths = cell.strengths(self.values)
        occupancy = self.values[self.system.occupancy][0].detach() if self.system.occupancy else torch.ones(1)
        self._occupancy = occupancy.expand(self.system.lattice.sites)

        self._build(Frames.of(self.system, y.detach()))
        # The state's response needs the Hessian, and the Hessian's derivative needs the response. So it is built twice.
        response = self._response_to_parameters() if spiral is None else None
        if response is not None:
            self._build(self.frames.moved(response))

    def slopes(self, operators: Sequence[SiteOperator], frames: Frames | None = None) -> Tensor:
        """(operators, sites, displacements): how each site's operators change, in this state or in other `frames`."""
        return operator_slopes(self.system, frames or self.frames, operators) * self._occupancy[:, None]

    def at(self, q: np.ndarray) -> Bloch:
        """The equations at the wave vectors `q` (q, d), in reciprocal lattice units."""
        # Whole reciprocal lattice vectors change no phase. Taking them off first keeps the digits in a far zone.
        angles = torch.tensor(2 * np.pi * (q - q.round()) @ self._translations.T)  # (q, copies)
        # The blocks are real, so two real sums do the Fourier transform without a complex copy of them.
        local_hessians = torch.complex(
            torch.tensordot(angles.cos(), self._blocks, 1), torch.tensordot(angles.sin(), self._blocks, 1)
        )  # (q, sites * displacements, sites * displacements)
        if not self.system.long_range:
            hessian = local_hessians[:, self._kept][..., self._kept] * self._units[:, None] * self._units
            return Bloch(hessian, self._form.expand(len(q), -1, -1), self._local_displacements[None])

        by_q = [self._with_long_range(one_q, local_hessian) for one_q, local_hessian in zip(q, local_hessians)]
        size = max(len(bloch.form) for bloch in by_q)
        hessians, forms, displacements = zip(*(self._padded(bloch, size) for bloch in by_q))
        return Bloch(torch.stack(hessians), torch.stack(forms), torch.stack(displacements))

    def _build(self, frames: Frames) -> None:
        """Work out all that does not depend on q."""
        system = self.system
        self.frames = frames
        forms, is_coordinate = site_forms(system, self.values, frames, self.hamiltonian.berry_weights, self._occupancy)

        # Where the local coordinates stand among the flattened (sites, displacements). The electrons' come first.
        is_electronic = torch.arange(is_coordinate.shape[1]) < frames.tangent_count
        electron_places = (is_coordinate & is_electronic).flatten().nonzero()[:, 0]
        boson_places = (is_coordinate & ~is_electronic).flatten().nonzero()[:, 0]
        self._kept = torch.cat([electron_places, boson_places])
        self.electrons = len(electron_places)

        self._translations, self._blocks = self._local_hessian()
        self._units = self._displacement_units()[self._kept]
        self._form = torch.block_diag(*forms)[self._kept][:, self._kept] * self._units[:, None] * self._units + 0j
        # (sites * displacements, local coordinates)
        self._local_displacements = (
            torch.eye(is_coordinate.numel(), dtype=torch.complex128)[:, self._kept] * self._units
        )

        collective_slots = sum(len(term.slots) for term in system.long_range if isinstance(term, CollectiveModes))
        self.size = len(self._kept) + 2 * collective_slots * system.lattice.sites
        self._source_slopes = [_site_diagonal(self.slopes(term.sources)) + 0j for term in system.long_range]

    def _local_hessian(self) -> tuple[np.ndarray, Tensor]:
        """The translations R (copies, d), and the blocks H_R (copies, sites * displacements, sites * displacements).

        These are steps 1 to 3 of the module's docstring. It also raises `scale` to the stiffest coupling.
        """
        system = self.system
        cell = self.cell
        frames = self.frames.select(cell.sites)  # one for each node
        if self.spiral:
            frames = frames.turned(self.spiral.unitaries(system, cell.sites, self.spiral.angles(cell.shifts)))

        # The two terms of the chain rule: (pairs | nodes, displacements, displacements)
        z, slopes = expansion(system, frames, cell.components, self._static_fields())
        curvatures = cell.curvatures(z, self._strengths)
        between_nodes = slopes[curvatures.first].mT @ curvatures.blocks @ slopes[curvatures.second]
        within_nodes = curvature_in_field(system, frames, cell.components, cell.gradient(z, self._strengths))

        # The crystal is periodic, so a pair counts only by its two sites and the translation between their copies.
        # That also gathers a site's whole mean field from all the nodes that are copies of it.
        nodes = torch.arange(len(cell.sites))
        row_nodes = torch.cat([curvatures.first, nodes])
        column_nodes = torch.cat([curvatures.second, nodes])
        separations = cell.shifts[column_nodes.numpy()] - cell.shifts[row_nodes.numpy()]
        translations, translation_index = np.unique(separations, axis=0, return_inverse=True)
        site_of_node = torch.tensor(cell.sites)
        block_index = (torch.tensor(translation_index.ravel()), site_of_node[row_nodes], site_of_node[column_nodes])
        sites = system.lattice.sites
        per_site = slopes.shape[2]
        blocks = z.new_zeros(len(translations), sites, sites, per_site, per_site)
        blocks = blocks.index_put(block_index, torch.cat([between_nodes, within_nodes]), accumulate=True)

        # Bonds may cancel in every force of a small cell, so they too set the scale of rounding.
        electronic = between_nodes.detach()[:, : frames.tangent_count, : frames.tangent_count]
        stiffest_coupling = float(electronic.abs().max()) if electronic.numel() else 0
        self.scale = max(self.scale, stiffest_coupling)
        return translations, blocks.transpose(2, 3).reshape(len(translations), sites * per_site, -1)

    def _static_fields(self) -> dict[int, Tensor]:
        """What the long-range terms exert on each node in the stationary state: (nodes,), by the field's number."""
        y = self.frames.state()[:, None]
        fields: dict[int, Tensor] = {}
        for term in self.system.long_range:
            if isinstance(term, PairTerm):
                field = term.field(self.hamiltonian.sources[term](y, self.values), self.values)
            else:
                assert isinstance(term, CollectiveModes)
                field = term.field(self.hamiltonian.coordinates(y, term.slots), self.values)
            fields.update(zip(term.fields, field[:, 0, self.cell.sites]))
        return fields

    def _displacement_units(self) -> Tensor:
        """(sites * displacements,): 1 for the electrons, and for a boson the unit in which its stiffness is `scale`."""
        first_boson = self.frames.tangent_count
        diagonal = self._blocks.detach().diagonal(0, 1, 2).abs().amax(0)
        stiffness = diagonal.view(self.system.lattice.sites, -1)[:, first_boson:]  # (sites, 2M)
        units = torch.where(stiffness > 0, self.scale / stiffness, 1).sqrt()
        # A coordinate without any stiffness takes the inverse unit of its momentum, which leaves their form as it is.
        conjugate_units = units.roll(self.system.modes, 1)
        units = torch.where(stiffness > 0, units, 1 / conjugate_units)
        return torch.nn.functional.pad(units, (first_boson, 0), value=1).flatten()

    def _with_long_range(self, q: np.ndarray, local_hessian: Tensor) -> Bloch:
        """The equations at one `q` (d,), from the local terms' Hessian by the displacements. This is step 4."""
        long_range = self.system.long_range
        bloch_terms = [self._in_units(term.bloch(q, self.values)) for term in long_range]

        # A collective mode displaces the bosons of all sites, and so feels the local terms too.
        collective = [self._collective_displacements(*pair) for pair in zip(long_range, bloch_terms)]
        displacements = torch.cat([self._local_displacements, *collective], 1)
        hessian = displacements.mH @ local_hessian @ displacements

        # Each term has its Hessian by (its sources, its own modes). The Jacobian gives those variables per unit of x.
        identity = torch.eye(len(hessian), dtype=torch.complex128)
        first_mode = len(self._kept)
        for bloch_term, source_slopes in zip(bloch_terms, self._source_slopes):
            mode_count = len(bloch_term.form)
            jacobian = torch.cat([source_slopes @ displacements, identity[first_mode : first_mode + mode_count]])
            hessian = hessian + jacobian.mH @ bloch_term.hessian.to(jacobian.dtype) @ jacobian
            first_mode += mode_count

        form = torch.block_diag(self._form, *(bloch_term.form + 0j for bloch_term in bloch_terms))
        return Bloch(hessian, form, displacements)

    def _in_units(self, term: BlochTerm) -> BlochTerm:
        """The `term` with each of its own modes in the unit in which its stiffness is `scale`."""
        source_count = len(term.hessian) - len(term.form)
        stiffness = term.hessian.detach().diagonal()[source_count:].abs()
        mode_units = torch.where(stiffness > 0, self.scale / stiffness, 1).sqrt()
        all_units = torch.nn.functional.pad(mode_units, (source_count, 0), value=1)
        return BlochTerm(
            term.hessian * all_units[:, None] * all_units,
            term.form * mode_units[:, None] * mode_units,
            term.coordinates * mode_units,
        )

    def _collective_displacements(self, term: LongRange, bloch_term: BlochTerm) -> Tensor:
        """(sites * displacements, the term's modes): how each of a long-range term's own modes displaces the sites."""
        per_site = self.frames.tangent_count + 2 * self.system.modes
        mode_count = len(bloch_term.form)
        displacements = self._form.new_zeros(self.system.lattice.sites, per_site, mode_count)
        if mode_count:
            assert isinstance(term, CollectiveModes)
            places = boson_displacements(self.system, self.frames, term.slots)
            by_site = bloch_term.coordinates.flatten(0, 1).transpose(0, 1)  # (sites, 2 slots, modes)
            displacements[:, places] = by_site.to(displacements.dtype)
        return displacements.flatten(0, 1)

    def _padded(self, bloch: Bloch, size: int) -> Bloch:
        """The equations at one q, with spare coordinates up to `size`, so that all q fit in one batch.

        A spare one obeys -i dx/dt = scale x. It is stable, and has the frequency -scale, so the solver drops it.
        """
        spare = torch.eye(size - len(bloch.form), dtype=torch.complex128)
        hessian = torch.block_diag(bloch.hessian, self.scale * spare)
        form = torch.block_diag(bloch.form, -1j * spare)
        displacements = torch.nn.functional.pad(bloch.displacements, (0, len(spare)))
        return Bloch(hessian, form, displacements)

    def _response_to_parameters(self) -> Tensor | None:
        """(sites, displacements): zeros, whose derivative by the parameters is that of the stationary state.

        The force vanishes in the stationary state. If a parameter changes it by df, the state moves by H(q = 0)^-1 df
        to cancel that. `force - force.detach()` serves as df, since it has the value 0 and the force's derivative.
        The result is None if no parameter asks for derivatives.
        """
        if not torch.is_grad_enabled():
            return None
        if not self.hamiltonian.total(self.frames.state()[:, None], self.values).requires_grad:
            return None
        sites = self.system.lattice.sites
        shift = self._blocks.new_zeros(sites, self._blocks.shape[1] // sites).requires_grad_()
        energy = self.hamiltonian.total(self.frames.moved(shift).state()[:, None], self.values)
        force = -torch.autograd.grad(energy.sum(), shift, create_graph=True)[0].flatten()

        zone_centre = np.zeros((1, len(self.system.origin)))
        hessian, _, displacements = (matrices[0].detach() for matrices in self.at(zone_centre))
        compliance = torch.linalg.pinv(hessian, atol=MIN_YIELDING_CURVATURE * self.scale, hermitian=True)
        site_compliance = (displacements @ compliance @ displacements.mH).real
        return (site_compliance @ (force - force.detach())).view_as(shift)


def _site_diagonal(slopes: Tensor) -> Tensor:
    """From (operators, sites, displacements) to the matrix (operators * sites, sites * displacements).

    An operator changes only with the displacements of its own site, so each operator's rows are block diagonal.
    """
    return torch.cat([torch.block_diag(*by_site[:, None]) for by_site in slopes])
