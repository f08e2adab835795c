"""What a scheme is: a list of stages, each a function that says what one site does.

The function works on a `Site`. The torch engine calls it with tensors that hold all sites. The code generator calls it
once per sublattice with symbolic numbers, and so *traces* it into C++ for the CPU and for CUDA. Two rules follow:

- A stage cannot branch on the value of a number. It uses `Site.where_less` and `Site.iterate` instead.
- The order in which a stage works things out shapes the generated code, and with it the rounding.

A site keeps its numbers in named *registers*, each under a `Component` such as "Re c_0". The register "state" lasts;
the others are scratch for one step. What is not local, such as an FFT, is done between the sites' stages by the *host*.

Shapes in this folder are those of one site. The torch engine appends the axes (members, sites) to each.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ..energy.coefficient import Coefficient
from ..energy.colouring import Colouring, Group
from ..energy.long_range import PairTerm
from ..energy.polynomial import Component, Energy
from ..energy.system import SiteOperator, System
from ..energy.values import Values

# A tensor, an array of expressions, or a single number of either engine. They share no base class, but all have
# + - * /, and those with axes can be sliced along the leading ones.
Array = Any
# What one stage on the host leaves for a later one. Only those two know its type.
Memo = dict[Hashable, Any]
Result = TypeVar("Result")

STATE = "state"  # the register that lasts from step to step
POINT = "point"  # the register of the intermediate state at which a Runge-Kutta stage takes its slope


@dataclass(frozen=True, eq=False)
class Stage:
    """One part of a step, which every site does before any site goes on to the next.

    Neighbours see what a site has `move`d from the next stage on. Stages with the same `update` object share their
    generated code, which is why some modules keep their `functools.partial`s in tables.

    Args:
        update: It is called as `update(site, **numbers)`. With a `colour` it is called as
            `update(site, group, **numbers)`, for each group of variables that has this colour.
        numbers: Arguments that a kernel gets when it runs, so that stages which differ only in them share their code.
        half_steps: The time at which the stage takes the coefficients, in half steps from the step's start.
        colour: Only the variables of this colour change. None for all.
        visit: It is added to the streams of the stage's random numbers, so that a repeated `update` draws new ones.
        on_host: Whether `update` takes a `Host` in place of a `Site`.
        feeds_rate: Whether the stage only prepares `Site.rate`. The torch engine has no need of such a stage.
    """

    update: Callable[..., None]
    numbers: Mapping[str, float] = field(default_factory=dict)
    half_steps: int = 1
    colour: int | None = None
    visit: int = 0
    on_host: bool = False
    feeds_rate: bool = False


@dataclass(frozen=True, eq=False)
class Scheme:
    """One step of one model.

    Args:
        stages: What is done, in order.
        colouring: Which variables may move together, if the stages have colours.
        in_place: False if a stage reads variables that its neighbours move in the same stage.
        caveat: Why, on this model, the scheme lacks a property that it usually has; or "".
        rejects_moves: Whether it does. Rounding may decide a move either way, so engines can differ at a few sites.
    """

    stages: list[Stage]
    colouring: Colouring | None = None
    in_place: bool = True
    caveat: str = ""
    rejects_moves: bool = False


class Host(ABC):
    """The whole lattice at once, for what is not local. Its tensors are (components, members, sites)."""

    system: System
    values: Values  # the coefficients at the stage's time
    memo: Memo

    @abstractmethod
    def read(self, register: str, components: Sequence[Component]) -> Array:
        """These components of all sites."""

    @abstractmethod
    def write(self, register: str, components: Sequence[Component], values: Array) -> None:
        """Set these components of all sites."""

    def pair_field(self, term: PairTerm, sources: Array) -> Array:
        """The field of a pair term. The `sources` must have just been read, since an engine may overwrite them."""
        return term.field(sources, self.values)


class Site(ABC):
    """What a stage may do with one site.

    Below, c is the (2N,) real and imaginary parts of the electrons' amplitudes, and y holds all `params`. A *group* is
    what moves at once: the electrons or some modes. Its *variables* are what the energy is a polynomial in, so the
    moments <O> of the electrons, or the coordinates of the modes.
    """

    system: System
    dt: float
    params: list[Component]  # the dynamic part of the state, amplitudes first
    amplitudes: list[Component]  # Re c, then Im c

    # Registers

    @abstractmethod
    def read(self, register: str, components: Sequence[Component]) -> Array:
        """(components,). What this site does not have reads as 0."""

    @abstractmethod
    def write(self, register: str, components: Sequence[Component], values: Array) -> None:
        """Store (components,) values that no neighbour needs to see."""

    @abstractmethod
    def move(self, register: str, components: Sequence[Component], values: Array) -> None:
        """Write amplitudes or coordinates, and show them to the neighbours."""

    @abstractmethod
    def existing(self, components: Sequence[Component], values: Array) -> Array:
        """`values`, with 0 for the components that this site does not have."""

    # Numbers from outside

    @abstractmethod
    def value(self, coefficient: Coefficient) -> Array:
        """A coefficient at this site, member and time."""

    @abstractmethod
    def once(self, make: Callable[..., Result], *arguments: Hashable) -> Result:
        """`make(*arguments)`, remembered.

        Coefficients that are derived within a stage must go through this. Engines tell coefficients apart by identity,
        so each new one would get a table of its own.
        """

    @abstractmethod
    def normals(self, stream: int, numbers: Sequence[int]) -> Array:
        """(numbers,): those standard normals of this site and step. The same number always gives the same normal."""

    # Arithmetic

    @abstractmethod
    def stack(self, parts: Sequence[Array]) -> Array:
        """The parts along a new first axis."""

    @abstractmethod
    def sqrt(self, square: Array) -> Array:
        """The square root of each element."""

    @abstractmethod
    def where_less(self, left: Array, right: Array, then: Array, otherwise: Array) -> Array:
        """`then` if left < right, and else `otherwise`. `left` and `right` are single numbers."""

    @abstractmethod
    def iterate(self, improve: Callable[[Array], Array], start: Array, most: int) -> Array:
        """A fixed point of `improve`, to rounding or after `most` iterations. Each site stops on its own."""

    # Physics

    @abstractmethod
    def rate(self, y: Array) -> Array:
        """(params,): dy/dt at the point that was last moved to, with the step's held noise."""

    @abstractmethod
    def state_gradient(self, energy: Energy, y: Array) -> Array:
        """(params,): dH/dy at the point that was last moved to."""

    @abstractmethod
    def moments(self, c: Array) -> Array:
        """(moments,): the variables of the electrons' group."""

    @abstractmethod
    def gradient(self, energy: Energy, group: Group, variables: Array) -> Array:
        """dH/d`variables` of a group, if they had these values and everything else those of the state."""

    @abstractmethod
    def hamiltonian(self, gradient: Array) -> tuple[Array, Array]:
        """The real and imaginary (N, N) parts of h in  i dc/dt = h c,  from the gradient by the moments."""

    @abstractmethod
    def velocity(self, c: Array, gradient: Array) -> Array:
        """(2N,): dc/dt from the gradient by the moments, with friction and its held noise."""

    @abstractmethod
    def evaluate(self, operators: Sequence[SiteOperator], c: Array) -> Array:
        """(operators,): the values of operators of the electrons. They are 0 at a vacancy."""

    def pieces(self) -> list[slice]:
        """Slices that cover `params`, in the order in which they are best finished."""
        return [slice(None)]

    def total(self, parts: Array) -> Array:
        """The sum over the first axis, in a fixed order."""
        if len(parts) == 0:
            return 0.0
        return sum(parts[1:], parts[0])

    def normalised(self, c: Array) -> Array:
        """c / |c|."""
        norm = self.sqrt(self.total(c * c))
        return c * (1 / norm)


def show_state(site: Site) -> None:
    """A stage that lets the neighbours see a state that was set from outside."""
    site.move(STATE, site.params, site.read(STATE, site.params))
