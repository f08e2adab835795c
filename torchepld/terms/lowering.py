"""From the description of a model to its tensors, with every check on the way."""

from collections import Counter
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch

from ..algebra import inputs
from ..algebra.formula import Formula
from ..algebra.operators import expand_pair, traceless
from ..crystal.lattice import Link, Pairs, find_links, sublattice_list
from ..energy import bath, phonons
from ..energy.coefficient import Coefficient, as_tensor, read_value
from ..energy.sweep import Members, Sweep
from ..energy.system import BondTerm, SiteTerm, System
from ..errors import InputError, warn
from . import model as terms
from .site import natural_basis, one_operator, operator_list

WAVE_NAMES = ("kx", "ky", "kz", "k")
LOWEST_FREQUENCY = 1e-12  # what rounding leaves of a formula's zero


def lower(model: terms.Model, ensembles: int = 1) -> System:
    sweep = Sweep(model.parameters, ensembles)
    noise = inputs.choice(model.bath.noise, "bath.noise", ("classical", "quantum", "quantum-thermal"))
    temperature = read_value(model.bath.temperature, "bath.temperature", sweep, model.lattice.sites, signed=False)
    identity = np.eye(model.site.dimension, dtype=complex)
    system = System(model.lattice, model.site, sweep, temperature, noise, [identity])
    system.given["bath.temperature"] = temperature
    lowering = _Lowering(system)
    for key, term in keyed_terms(model).items():
        getattr(lowering, terms.SECTIONS[type(term)])(key, term)
    lowering.bath(model.bath)
    if "t" in sweep.values and "t" in sweep.used:
        warn("parameters.t hides the time t in every formula. Rename it if the time was meant.")
    return system


def keyed_terms(model: terms.Model) -> dict[str, terms.Term]:
    """The terms under the keys that messages use: bond[0], bond[1], phonon[0], ..."""
    keyed, counts = {}, Counter[str]()
    for term in model.terms:
        if type(term) not in terms.SECTIONS:
            raise InputError(
                "terms", f"{term!r} is no term. Use {', '.join(kind.__name__ for kind in terms.SECTIONS)}."
            )
        section = terms.SECTIONS[type(term)]
        keyed[f"{section}[{counts[section]}]"] = term
        counts[section] += 1
    return keyed


class _Lowering:
    """One method per kind of term, each adding to `system`."""

    def __init__(self, system: System) -> None:
        self.system, self.lattice, self.site, self.sweep = system, system.lattice, system.site, system.sweep
        self.bond_keys: dict[tuple[Link, str, bytes], str] = {}

    @cached_property
    def basis(self) -> np.ndarray:
        return natural_basis(self.site)

    def value(self, key: str, value: Any, items: int, **options: Any) -> Coefficient:
        found = read_value(value, key, self.sweep, items, **options)
        self.system.given.setdefault(key, found)
        return found

    def operators(self, key: str, value: Any, sites: int = 1, single: bool = False) -> np.ndarray:
        """(n, D, D), with a warning about those that cannot act."""
        arguments = self.site, value, key, sites, self.sweep.values
        matrices = one_operator(*arguments)[None] if single else operator_list(*arguments)
        if isinstance(value, str | list) and not all(traceless(matrix).any() for matrix in matrices):
            shown = repr(value) if isinstance(value, str) else "an operator"
            where = f"spin {self.site.spin:g}" if self.site.spin else "this site"
            warn(f"{key}: {shown} is a constant on {where}, so it has no effect on the electrons.")
        return matrices

    def rows(self, key: str, value: Any, single: bool = False) -> list[int]:
        return [self.system.row(matrix) for matrix in self.operators(key, value, single=single)]

    def form(self, matrix: np.ndarray) -> phonons.Form:
        couplings = expand_pair(matrix, self.basis)
        row = {x: self.system.row(self.basis[x]) for x in np.unique(np.nonzero(couplings))}
        return {(row[x], row[y]): float(couplings[x, y]) for x, y in zip(*np.nonzero(couplings))}

    def where(self, key: str, sublattices: Any) -> list[int]:
        return sorted(set(sublattice_list(self.lattice, sublattices, f"{key}.sublattices")))

    def mask(self, sublattices: list[int]) -> Coefficient:
        inside = np.isin(np.arange(len(self.lattice.basis)), sublattices)
        return Coefficient.constant(1 if inside.all() else np.tile(inside, self.lattice.cells))

    def site_term(self, key: str, rows: list[int], strength: Coefficient, sublattices: Any) -> SiteTerm:
        where = self.where(key, sublattices)
        return SiteTerm(key, rows, where, Coefficient.derive(torch.mul, strength, self.mask(where)))

    def pairs(self, key: str, term: terms.Bond | terms.Phonon) -> Pairs:
        pairs = Pairs.of(self.lattice, find_links(self.lattice, key, term.shell, term.offsets, term.sublattices))
        if not len(pairs.first):
            warn(f"{key} has no bonds: all of them cross an open edge.")
        return pairs

    def bond(self, key: str, term: terms.Bond) -> None:
        pairs, n = self.pairs(key, term), self.site.dimension
        matrix = self.operators(f"{key}.operator", term.operator, sites=2, single=True)[0]
        strength = self.value(f"{key}.strength", term.strength, len(pairs.first))
        if isinstance(term.strength, str | float | int):
            mirrored = matrix.reshape(n, n, n, n).transpose(1, 0, 3, 2)
            forward, backward = ((part.round(10) + 0j).tobytes() for part in (matrix, mirrored))
            for link in pairs.links:
                if twin := self.bond_keys.get((link.reverse(), strength.text, backward)):
                    message = f"it lists a bond of {twin} in the other direction, which would count twice. Keep one."
                    raise InputError(key, message)
                self.bond_keys[link, strength.text, forward] = key
        if len(pairs.first):
            self.system.bonds.append(BondTerm(key, pairs, self.form(matrix), strength))

    def onsite(self, key: str, term: terms.Onsite) -> None:
        rows = self.rows(f"{key}.operator", term.operator, single=True)
        strength = self.value(f"{key}.strength", term.strength, self.lattice.sites)
        self.system.onsite.append(self.site_term(key, rows, strength, term.sublattices))

    def gilbert(self, key: str, term: terms.Gilbert) -> None:
        if self.system.noise != "classical":
            raise InputError("bath.noise", f'{key} has classical noise only. Use noise = "classical", or phonons.')
        matrices = self.operators(f"{key}.couples_to", term.couples_to)
        if term.matrix is not None:
            matrix = inputs.rows(term.matrix, f"{key}.matrix", len(matrices))
            symmetric = matrix.shape == matrix.T.shape and np.allclose(matrix, matrix.T)
            rates, axes = np.linalg.eigh(matrix) if symmetric else (-np.ones(1), matrix)
            if rates[0] < -1e-12 * rates[-1] or rates[-1] <= 0:
                raise InputError(f"{key}.matrix", "give a square, symmetric, positive semi-definite matrix.")
            matrices = np.tensordot((axes * np.sqrt(rates.clip(0))).T[rates > 1e-12 * rates[-1]], matrices, 1)
        friction = self.value(f"{key}.friction", term.friction, self.lattice.sites, signed=False)
        rows = [self.system.row(matrix) for matrix in matrices]
        self.system.friction.append(self.site_term(key, rows, friction, term.sublattices))

    def extra_energy(self, key: str, term: terms.ExtraEnergy) -> None:
        self.system.extra.append(term.function)

    def add_modes(self, kind: type[phonons.ModeSet], key: str, count: int, **fields: Any) -> None:
        slots = range(self.system.modes, self.system.modes + count)
        self.system.phonons.append(kind(key=key, lattice=self.lattice, slots=slots, **fields))

    def live(self, frequency: Coefficient, present: Coefficient) -> Coefficient:
        return Coefficient(
            lambda _, members: (frequency.initial(members) > LOWEST_FREQUENCY) * present.table(_, members)
        )

    def phonon(self, key: str, term: terms.Phonon) -> None:
        formulas = [
            Formula(value, f"{key}.{name}")
            for name in ("coupling", "frequency", "damping")
            if isinstance(value := getattr(term, name), str)
        ]
        dispersive = any(formula.names & set(WAVE_NAMES) - set(self.sweep.values) for formula in formulas)
        on_bonds = term.shell is not None or term.offsets is not None
        if dispersive and on_bonds:
            raise InputError(key, "bond phonons cannot depend on k. Remove the shell or offsets, or the k.")
        if dispersive:
            return self.dispersive(key, term)
        if on_bonds:
            return self.bond_phonon(key, term)
        where = self.where(key, term.sublattices)
        rows, values = self.rows(f"{key}.couples_to", term.couples_to), self.local_values(key, term, self.lattice.sites)
        self.add_local(key, values, self.mask(where), sublattices=where, operators=rows, forms=[], links=[])

    def local_values(self, key: str, term: terms.Phonon, items: int) -> dict[str, Coefficient]:
        names = ("coupling", "frequency", "damping", *(() if term.drive is None else ("drive",)))
        return {
            name: self.value(f"{key}.{name}", getattr(term, name), items, signed=name in ("coupling", "drive"))
            for name in names
        }

    def add_local(self, key: str, values: dict[str, Coefficient], present: Coefficient, **fields: Any) -> None:
        live = self.live(values["frequency"], present)
        masked = {name: Coefficient.derive(torch.mul, value, live) for name, value in values.items()}
        count = len(fields["operators"] or fields["forms"])
        self.add_modes(phonons.LocalModes, key, count, live=live, **({"drive": None} | masked), **fields)

    def bond_phonon(self, key: str, term: terms.Phonon) -> None:
        pairs = self.pairs(key, term)
        if not len(pairs.first):
            return
        forms = [self.form(matrix) for matrix in self.operators(f"{key}.couples_to", term.couples_to, sites=2)]
        values = self.local_values(key, term, len(pairs.first))
        # A site's first bond goes in one set of modes, its second in the next, and so on.
        ranks = np.array(
            [sum(other.source == link.source for other in pairs.links[:n]) for n, link in enumerate(pairs.links)]
        )
        for rank in range(ranks.max() + 1):
            bond_of_site, chosen = np.full(self.lattice.sites, -1), np.flatnonzero(ranks[pairs.link] == rank)
            bond_of_site[pairs.first[chosen]] = chosen
            links = [link for link, number in zip(pairs.links, ranks) if number == rank]
            by_site = {name: value.take(bond_of_site) for name, value in values.items()}
            present, where = Coefficient.constant(bond_of_site >= 0), [link.source for link in links]
            self.add_local(key, by_site, present, sublattices=where, operators=[], forms=forms, links=links)

    def require_periodic(self, key: str) -> None:
        if not all(self.lattice.periodic):
            raise InputError(key, "plane-wave phonons need a periodic lattice. Set lattice.periodic = true.")

    def dispersive(self, key: str, term: terms.Phonon) -> None:
        self.require_periodic(key)
        where = self.where(key, term.sublattices)

        def dispersion(k: np.ndarray) -> tuple[Coefficient, Coefficient, Coefficient, Coefficient]:
            k = np.pad(k, ((0, 0), (0, 3 - k.shape[1]))).repeat(len(self.lattice.basis), 0)
            variables = dict(zip(WAVE_NAMES, [*k.T.copy(), np.linalg.norm(k, axis=1)]))
            w = self.value(f"{key}.frequency", term.frequency, 1, variables=variables, signed=False)
            live = self.live(w, self.mask(where))
            g = self.value(f"{key}.coupling", term.coupling, 1, variables=variables, ignore=live, complex_allowed=True)
            gamma = self.value(f"{key}.damping", term.damping, 1, variables=variables, ignore=live, signed=False)
            return g, w, gamma, live

        rows = self.rows(f"{key}.couples_to", term.couples_to)
        drive = None if term.drive is None else self.value(f"{key}.drive", term.drive, self.lattice.sites)
        fields: dict[str, Any] = {"operators": rows, "sublattices": where, "drive": drive, "dispersion": dispersion}
        fields |= zip(("coupling", "frequency", "damping", "live"), dispersion(self.lattice.wave_vectors()))
        self.add_modes(phonons.DispersiveModes, key, len(rows), **fields)

    def phonon_bands(self, key: str, term: terms.PhononBands) -> None:
        self.require_periodic(key)
        self.array_modes(phonons.BandModes, key, term, (self.lattice.cells,), len(self.lattice.basis))

    def global_phonons(self, key: str, term: terms.GlobalPhonons) -> None:
        self.array_modes(phonons.GlobalModes, key, term, (), self.lattice.sites)

    def array_modes(
        self, kind: type[phonons.ArrayModes], key: str, term: Any, lead: tuple[int, ...], width: int
    ) -> None:
        """Split modes (*lead, modes) into sets of `width`, which is as many as one slot holds."""
        rows, axis = self.rows(f"{key}.couples_to", term.couples_to), len(lead)
        coupling = as_tensor(term.coupling, f"{key}.coupling").to(torch.complex128)
        if coupling.shape[:axis] + coupling.shape[axis + 1 :] != (*lead, width, len(rows)) or not coupling.numel():
            wanted = ", ".join(map(str, (*lead, "modes", width, len(rows))))
            raise InputError(f"{key}.coupling", f"the shape {tuple(coupling.shape)} does not fit. Give ({wanted}).")
        shape, flat = coupling.shape[:-2], {}
        for name in ("frequency", "damping"):
            try:
                array = as_tensor(getattr(term, name), f"{key}.{name}").broadcast_to(shape)
            except RuntimeError:
                raise InputError(f"{key}.{name}", f"give a number or an array of shape {tuple(shape)}.") from None
            self.value(f"{key}.{name}", array.flatten(), array.numel(), signed=False)
            flat[name] = torch.nn.functional.pad(array, (0, -shape[-1] % width)).split(width, -1)
        for part, w, gamma in zip(coupling.split(width, axis), flat["frequency"], flat["damping"]):
            if lead:
                part = torch.nn.functional.pad(part, (0, 0, 0, 0, 0, width - part.shape[1]))
            part = torch.where(w[..., : part.shape[axis], None, None] > LOWEST_FREQUENCY, part, 0)
            if not part.isfinite().all():
                raise InputError(f"{key}.coupling", "it is not finite. Check for NaN or a division by zero.")
            self.system.given[f"{key}.coupling"] = Coefficient.constant(part.abs().max())
            frequency, everywhere = Coefficient.constant(w), list(range(len(self.lattice.basis)))
            fields = {"frequency": frequency, "damping": Coefficient.constant(gamma), "sublattices": everywhere}
            live = self.live(frequency, self.mask(everywhere))
            self.add_modes(kind, key, 1, operators=rows, coupling=part, live=live, **fields)

    def bath(self, description: terms.Bath) -> None:
        system = self.system
        if description.cutoff is not None and system.noise != "quantum":
            raise InputError("bath.cutoff", 'only zero-point noise has a cutoff. Remove it, or set noise = "quantum".')
        if not system.phonons:
            return
        if system.warm:
            system.filters.append((bath.white if system.noise == "classical" else bath.thermal)(system.temperature))
        if system.noise == "quantum" and description.cutoff is not None:
            system.filters.append(bath.zero_point(self.value("bath.cutoff", description.cutoff, 1, signed=False)))
        elif system.noise == "quantum":

            def usual(_: np.ndarray, members: Members) -> torch.Tensor:
                highest = (modes.frequency.initial(members).amax(1) for modes in system.phonons)
                return 10 * reduce(torch.maximum, highest).view(1, -1, 1)

            system.filters.append(bath.zero_point(Coefficient(usual)))
