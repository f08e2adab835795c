"""The equations of motion, linearised about a stationary state, from the energy's polynomial.

The lattice is the magnetic cell. A small displacement x obeys  (Omega - Gamma) dx/dt = H(q) x,  where Omega is the
symplectic form and Gamma the friction of the baths. Its solutions go as exp(i q.R - i W t), with R the translation of
a copy of the cell. In a spiral, x is measured in each copy's own, turned frame.

x holds the electrons' tangents, then the local modes, then the amplitudes of the collective ones. Each boson's
coordinate is in the unit that makes it as stiff as the electrons, so that no threshold depends on a length or a mass.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..algebra.charts import symplectic_form
from ..energy.coefficient import Coefficient
from ..energy.hamiltonian import Hamiltonian
from ..energy.long_range import BlochTerm, CollectiveModes, PairTerm
from ..energy.phonons.atoms import Atoms
from ..energy.phonons.modes import ModeSet
from ..energy.rotations import Spiral
from ..energy.sweep import Members
from ..energy.system import SiteOperator
from .hessian import Unwrapped
from .site_frames import Frames, curvature_in_field, expansion, operator_slopes

FLAT = 1e-9  # a state does not yield to a parameter along directions whose relative curvature is less


class Bloch(NamedTuple):
    """The equations at a batch of wave vectors."""

    hessian: Tensor  # (q, n, n)
    form: Tensor  # (q, n, n): Omega - Gamma
    displacements: Tensor  # (q | 1, sites * displacements, n): those of the sites, per unit of x


class _SiteValues:
    """What `ModeSet.rate` needs, for all sites at once."""

    stack = staticmethod(torch.stack)

    def __init__(self, values: Any) -> None:
        self.values = values

    def value(self, coefficient: Coefficient) -> Tensor:
        return self.values[coefficient][0]

    def once(self, make: Any, *arguments: Any) -> Any:
        return make(*arguments)


class Linearisation:
    """Of one member about the stationary state `y` (params, sites). `scale` is the size of a usual force.

    Derivatives by the parameters pass through, and include the change of the state itself.
    """

    def __init__(self, cell: Unwrapped, member: Members, y: Tensor, scale: float, spiral: Spiral | None = None) -> None:
        self.cell, self.system, self.spiral, self.scale = cell, cell.system, spiral, scale
        self.hamiltonian = Hamiltonian(self.system, member)
        self.values = self.hamiltonian.values(0)
        self._strengths = cell.strengths(self.values)
        occupancy = self.values[self.system.occupancy][0].detach() if self.system.occupancy else torch.ones(1)
        self._occupancy = occupancy.expand(self.system.lattice.sites)
        self._build(Frames.of(self.system, y.detach()))
        if spiral is None and (shift := self._yielding()) is not None:
            self._build(self.frames.moved(shift))

    def _build(self, frames: Frames) -> None:
        self.frames = frames
        forms, used = self._site_forms()
        electronic = torch.arange(used.shape[1]) < frames.tangents.shape[1]
        self.electrons = int((used & electronic).sum())
        self._kept = torch.cat([(used & part).flatten().nonzero()[:, 0] for part in (electronic, ~electronic)])
        self._translations, self._blocks = self._local_hessian()
        self._units = self._local_units()[self._kept]
        self._form = torch.block_diag(*forms)[self._kept][:, self._kept] * self._units[:, None] * self._units + 0j
        self._selection = torch.eye(used.numel(), dtype=torch.complex128)[:, self._kept] * self._units
        self._collective = [term for term in self.system.long_range if isinstance(term, CollectiveModes)]
        self.size = len(self._kept) + sum(2 * len(term.slots) * len(used) for term in self._collective)  # at most
        self._sources = [self._spread(self.slopes(term.sources)) + 0j for term in self.system.long_range]

    def _local_units(self) -> Tensor:
        """(sites * displacements,). A coordinate without any stiffness takes the inverse unit of its momentum."""
        first = self.frames.tangents.shape[1]
        stiffness = self._blocks.detach().diagonal(0, 1, 2).abs().amax(0).view(self.system.lattice.sites, -1)
        bosons = stiffness[:, first:]
        own = torch.where(bosons > 0, self.scale / bosons, 1).sqrt()
        units = torch.where(bosons > 0, own, 1 / own.roll(self.system.modes, 1))
        return torch.nn.functional.pad(units, (first, 0), value=1).flatten()

    def slopes(self, operators: Sequence[SiteOperator], frames: Frames | None = None) -> Tensor:
        """(operators, sites, displacements): how each site's operators change."""
        return operator_slopes(self.system, frames or self.frames, operators) * self._occupancy[:, None]

    @staticmethod
    def _spread(slopes: Tensor) -> Tensor:
        """(operators * sites, sites * displacements)."""
        return torch.cat([torch.block_diag(*rows[:, None]) for rows in slopes])

    def _site_forms(self) -> tuple[Tensor, Tensor]:
        """Omega - Gamma within each site, and (sites, displacements) which of them exist and are local."""
        system, tangents, count = self.system, self.frames.tangents, self.system.modes
        weights, first = self.hamiltonian.berry_weights[:, None, None], tangents.shape[1]
        forms = torch.nn.functional.pad(weights * symplectic_form(tangents), (0, 2 * count, 0, 2 * count))
        used = torch.zeros(forms.shape[:2], dtype=torch.bool)
        used[:, :first] = (tangents.detach().norm(dim=2) > 0.5) & (self._occupancy[:, None] != 0)
        for modes in system.phonons:
            if modes.is_local:
                places = torch.tensor([first + part * count + slot for part in (0, 1) for slot in modes.slots])
                forms[:, places[:, None], places], used[:, places] = self._mode_forms(modes)
            if modes.is_local and isinstance(modes, Atoms):  # the reservoirs' force -friction M du/dt
                for slot in modes.slots:
                    mass, rate = (self.values[modes.in_slot(each, slot)][0] for each in (modes.masses, modes.frictions))
                    forms[:, first + slot, first + slot] -= mass * rate
        for term in system.friction:
            slopes = self.slopes(term.operators)
            strength = self.values[term.strength][0].expand(len(forms))
            forms = forms - torch.einsum("xsp,s,xsq->spq", slopes, strength, slopes)
        return forms, used

    def _mode_forms(self, modes: ModeSet) -> tuple[Tensor, Tensor]:
        """The inverse of their mobility, which their rate under each unit gradient gives; and which of them move."""
        lattice, count = self.system.lattice, 2 * len(modes.slots)
        units = torch.eye(count, dtype=torch.float64).view(count, 2, -1, 1).expand(-1, -1, -1, lattice.sites)
        site: Any = _SiteValues(self.values)
        mobility = torch.stack([modes.rate(site, unit, None).flatten(0, 1) for unit in units]).permute(2, 1, 0)
        held = torch.tensor([[modes.has(b, slot) for slot in modes.slots] for b in self.system.sublattices])
        moving = held.repeat(lattice.cells, 2) & (mobility != 0).any(2)
        return torch.linalg.inv(torch.where(moving[:, None] & moving[..., None], mobility, torch.eye(count))), moving

    def _fields(self) -> dict[int, Tensor]:
        """What the long-range terms exert on each node."""
        y = self.frames.state()[:, None]
        found: dict[int, Tensor] = {}
        for term in self.system.long_range:
            if isinstance(term, PairTerm):
                field = term.field(self.hamiltonian.sources[term](y, self.values), self.values)
            else:
                assert isinstance(term, CollectiveModes)
                field = term.field(self.hamiltonian.coordinates(y, term.slots), self.values)
            found |= dict(zip(term.fields, field[:, 0, self.cell.sites]))
        return found

    def _local_hessian(self) -> tuple[np.ndarray, Tensor]:
        """The translations R (copies, d), and the Hessian's block between the cell and each copy."""
        system, cell, sites = self.system, self.cell, torch.tensor(self.cell.sites)
        frames = self.frames.select(cell.sites)
        if self.spiral:
            frames = frames.turned(self.spiral.unitaries(system, cell.sites, self.spiral.angles(cell.shifts)))
        z, slopes = expansion(system, frames, cell.components, self._fields())
        first, second, curvatures = cell.curvatures(z, self._strengths)
        between = slopes[first].mT @ curvatures @ slopes[second]
        within = curvature_in_field(system, frames, cell.components, cell.slopes(z, self._strengths))
        nodes = torch.arange(len(sites))
        first, second = torch.cat([first, nodes]), torch.cat([second, nodes])
        apart = cell.shifts[second.numpy()] - cell.shifts[first.numpy()]
        translations, copy = np.unique(apart, axis=0, return_inverse=True)
        count, width = system.lattice.sites, slopes.shape[2]
        place = torch.tensor(copy.ravel()), sites[first], sites[second]
        blocks = z.new_zeros(len(translations), count, count, width, width)
        blocks = blocks.index_put(place, torch.cat([between, within]), accumulate=True)
        # Bonds may cancel in every force of a small cell, so they too set the scale of rounding.
        electronic = between.detach()[:, : frames.tangents.shape[1], : frames.tangents.shape[1]]
        self.scale = max(self.scale, float(electronic.abs().max()) if electronic.numel() else 0)
        return translations, blocks.transpose(2, 3).reshape(len(translations), count * width, -1)

    def at(self, q: np.ndarray) -> Bloch:
        """At (q, d) wave vectors, in reciprocal lattice units."""
        angles = torch.tensor(2 * np.pi * (q - q.round()) @ self._translations.T)
        local = torch.complex(*(torch.tensordot(part, self._blocks, 1) for part in (angles.cos(), angles.sin())))
        if not self.system.long_range:
            hessian = local[:, self._kept][..., self._kept] * self._units[:, None] * self._units
            return Bloch(hessian, self._form.expand(len(q), -1, -1), self._selection[None])
        each = [self._with_long_range(one, hessian) for one, hessian in zip(q, local)]
        size = max(len(bloch.form) for bloch in each)
        return Bloch(*map(torch.stack, zip(*(self._padded(bloch, size) for bloch in each))))

    def _with_long_range(self, q: np.ndarray, local: Tensor) -> Bloch:
        terms = [self._in_units(term.bloch(q, self.values)) for term in self.system.long_range]
        own = [self._displacements(owner, term) for owner, term in zip(self.system.long_range, terms)]
        displacements = torch.cat([self._selection, *own], 1)
        hessian, start = displacements.mH @ local @ displacements, len(self._kept)
        identity = torch.eye(len(hessian), dtype=torch.complex128)
        for term, sources in zip(terms, self._sources):
            rows = torch.cat([sources @ displacements, identity[start : start + len(term.form)]])
            hessian, start = hessian + rows.mH @ term.hessian.to(rows.dtype) @ rows, start + len(term.form)
        return Bloch(hessian, torch.block_diag(self._form, *(term.form + 0j for term in terms)), displacements)

    def _in_units(self, term: BlochTerm) -> BlochTerm:
        sources = len(term.hessian) - len(term.form)
        stiffness = term.hessian.detach().diagonal()[sources:].abs()
        units = torch.where(stiffness > 0, self.scale / stiffness, 1).sqrt()
        every = torch.nn.functional.pad(units, (sources, 0), value=1)
        return BlochTerm(
            term.hessian * every[:, None] * every, term.form * units[:, None] * units, term.coordinates * units
        )

    def _displacements(self, owner: Any, term: BlochTerm) -> Tensor:
        """(sites * displacements, the term's modes)."""
        sites, first, count = self.system.lattice.sites, self.frames.tangents.shape[1], self.system.modes
        found = self._form.new_zeros(sites, first + 2 * count, len(term.form))
        if len(term.form):
            places = [first + part * count + slot for part in (0, 1) for slot in owner.slots]
            found[:, places] = term.coordinates.flatten(0, 1).transpose(0, 1).to(found.dtype)
        return found.flatten(0, 1)

    def _padded(self, bloch: Bloch, size: int) -> Bloch:
        """Where a q has fewer modes, the spare coordinates get a negative frequency, and so drop out."""
        spare = torch.eye(size - len(bloch.form), dtype=torch.complex128)
        hessian, form = torch.block_diag(bloch.hessian, self.scale * spare), torch.block_diag(bloch.form, -1j * spare)
        return Bloch(hessian, form, torch.nn.functional.pad(bloch.displacements, (0, len(spare))))

    def _yielding(self) -> Tensor | None:
        """(sites, displacements): zeros, whose derivative by the parameters is that of the stationary state."""
        if not torch.is_grad_enabled():
            return None
        if not self.hamiltonian.total(self.frames.state()[:, None], self.values).requires_grad:
            return None
        shift = self._blocks.new_zeros(self.system.lattice.sites, self._blocks.shape[1] // self.system.lattice.sites)
        energy = self.hamiltonian.total(self.frames.moved(shift.requires_grad_()).state()[:, None], self.values)
        force = -torch.autograd.grad(energy.sum(), shift, create_graph=True)[0].flatten()
        hessian, _, displacements = (part[0].detach() for part in self.at(np.zeros((1, len(self.system.origin)))))
        compliance = torch.linalg.pinv(hessian, atol=FLAT * self.scale, hermitian=True)
        return ((displacements @ compliance @ displacements.mH).real @ (force - force.detach())).view_as(shift)
