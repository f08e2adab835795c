"""[[phonon]]: damped modes on sites, on bonds, or as plane waves.

This file tells the three apart. `phonon_local.py` adds the first two, `phonon_waves.py` the third, and
`phonon_names.py` lets operators use their coordinates.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ...algebra.formula import Formula
from ...crystal.bonds import Link
from ...errors import InputError
from ..input_types import Numbers, OperatorLike
from ..lowering.lowering import Lowering, Rank, Term, shown
from ..lowering.value import Value
from .bond import links_text
from .mode_sets import count_modes
from .phonon_local import add_bond_modes, add_site_modes
from .phonon_names import name_coordinates
from .phonon_waves import WAVE_NAMES, add_plane_waves


@dataclass(frozen=True, eq=False)
class Phonon(Term):
    """Damped phonon modes a, each coupled linearly to an operator O of the electrons, as in the paper.

        H = w |a|^2 + (g O + drive)(a + a*),    i (1 + i gamma / w) da/dt = dH/da* + Gamma

    Gamma is the noise of the `Bath`. The modes are of one of three kinds:

    - On sites (Einstein modes), one for each site and operator. This is the default.
    - On bonds, one for each bond and operator, if `shell`, `offsets` or `between` is given.
    - Plane waves, one branch for each operator and sublattice, if the coupling, the frequency or the damping is a
      formula in kx, ky, kz (Cartesian, in the first zone) or their length k. They need a periodic lattice.

    For couplings that mix sublattices or operators, use `PhononBands`. For atoms with masses and springs, use
    `Vibrations`.

    Args:
        couples_to: The operators O, as a group such as "Q", a formula, a matrix, or a list of these. On bonds they are
            two-site ones. With a `name`, it and `coupling` may both be left out: there is then one mode, which only
            operators with that name couple to.
        coupling: g. Like the next three it is a value like any strength. For plane waves it may be complex.
        frequency: w, 0 or more. A mode of frequency 0 stays at 0.
        damping: gamma, 0 or more (default 0). Without it the bath does not reach the mode.
        drive: A force on every mode, which may depend on the time and the position. The default is none.
        shell: Puts the modes on the bonds of this shell, as in `Bond`.
        offsets: Puts them on the bonds to these cells, as in `Bond`.
        sublattices: Those that have the modes (default all). On bonds, those of the two ends, as in `Bond`.
        between: The fractional ends of one bond. Its images have the modes, and symmetry turns the operators for each.
        at: The same for the fractional position of one magnetic site.
        name: A name for the coordinate a + a*, which may then stand in any operator. Several modes are NAME0, NAME1,
            ..., and NAME is their vector. The default is none.
        where: A condition such as "rx < 2". There are modes only where it holds. The default is everywhere, which is
            the only choice for plane waves.

    >>> einstein = Phonon("Q", coupling=0.5, frequency=0.5, damping=0.1)
    >>> named = Phonon("Qz2", name="x", coupling=0.4, frequency=1)  # then Onsite("0.05 * x**4") is a quartic well
    """

    couples_to: OperatorLike | None = None
    _: KW_ONLY
    coupling: Value | None = None
    frequency: Value
    damping: Value = 0.0
    drive: Value | None = None
    shell: int | None = None
    offsets: Numbers = None
    sublattices: Sequence[int] | None = None
    between: Numbers = None
    at: Numbers = None
    name: str | None = None
    where: str | None = None

    section = "phonon"
    rank = Rank.COORDINATES

    def _lower(self, lowering: Lowering, key: str) -> None:
        self._require_coupling(key)
        is_dispersive = self._uses_wave_vector(lowering, key)
        on_bonds = self.shell is not None or self.offsets is not None or self.between is not None
        if self.at is not None and (on_bonds or is_dispersive):
            raise InputError(f"{key}.at", "it places one local mode per site. Remove it, or the bonds and any k.")
        if is_dispersive and on_bonds:
            raise InputError(key, "bond phonons cannot depend on k. Remove the shell or offsets, or the k.")

        earlier_sets = len(lowering.system.phonons)
        links: list[Link] = []
        if is_dispersive:
            add_plane_waves(lowering, key, self)
        elif on_bonds:
            links = add_bond_modes(lowering, key, self)
        else:
            add_site_modes(lowering, key, self)
        sets = lowering.system.phonons[earlier_sets:]
        if self.name is not None and sets:
            name_coordinates(lowering, f"{key}.name", self.name, sets, on_bonds)

        operator = "0" if self.couples_to is None else shown(self.couples_to)
        values = lowering.given_text(key, "coupling", "frequency", "damping", "drive", "where")
        text = f"w |a|^2 + g O (a + a*), O = {operator}, {values}"
        if links:
            text += links_text(links)
        lowering.summarise(key, text, count_modes(lowering, sets), "modes")

    def _require_coupling(self, key: str) -> None:
        """`couples_to` and `coupling` are both needed. Only a mode with a name may leave out both."""
        for field_name in ("couples_to", "coupling"):
            if getattr(self, field_name) is not None:
                continue
            is_bare_coordinate = self.name is not None and self.couples_to is None and self.coupling is None
            if not is_bare_coordinate:
                raise InputError(f"{key}.{field_name}", "it is missing. Add it.")

    def _uses_wave_vector(self, lowering: Lowering, key: str) -> bool:
        """Whether a value is a formula in k. A parameter of such a name is no wave vector."""
        names: set[str] = set()
        for field_name in ("coupling", "frequency", "damping"):
            value = getattr(self, field_name)
            if isinstance(value, str):
                names |= Formula(value, f"{key}.{field_name}").names
        wave_names = set(WAVE_NAMES) - set(lowering.sweep.values)
        return bool(names & wave_names)

    def _value_or_zero(self, field_name: str) -> Value:
        """The coupling, the frequency or the damping. One that was left out is 0."""
        value = getattr(self, field_name)
        return 0.0 if value is None else value
