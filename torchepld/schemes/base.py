"""What a scheme is: a list of stages, each a function that says what one site does.

The function works on a `Site`. The torch engine calls it with tensors that hold all sites. The code generator calls it
once per sublattice with symbolic numbers, and so turns it into C++ for the CPU and for CUDA. An `Array` is a tensor or
an array of expressions, and has + - * / and slices along its leading axes.

A site keeps its numbers in named *registers*. "state" lasts; the others are scratch for one step.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..energy.coefficient import Coefficient
from ..energy.colouring import Colouring, Group
from ..energy.polynomial import Component, Energy
from ..energy.system import SiteOperator, System
from ..energy.values import Values

Array = Any
STATE = "state"


@dataclass(frozen=True, eq=False)
class Stage:
    """`update(site, **numbers)`; or with a `colour`, `update(site, group, **numbers)` for the groups that have it.

    Neighbours see what a site has `move`d from the next stage on. Stages with the same `update` share their code.
    """

    update: Callable[..., None]
    numbers: Mapping[str, float] = field(default_factory=dict)
    half_steps: int = 1  # when it takes the coefficients
    colour: int | None = None
    visit: int = 0  # is added to the stream of its random numbers
    on_host: bool = False  # `update` takes a `Host`
    feeds_rate: bool = False  # it only prepares `Site.rate`, so the torch engine has no need of it


@dataclass(frozen=True, eq=False)
class Scheme:
    stages: list[Stage]
    colouring: Colouring | None = None
    in_place: bool = True  # False if a stage reads variables that its neighbours move in the same stage
    caveat: str = ""  # why, on this model, it lacks a property that it usually has
    rejects_moves: bool = False  # rounding may then decide a move either way, so engines can differ at a few sites


class Host(ABC):
    """The whole lattice at once, for what is not local. Its tensors are (components, members, sites)."""

    system: System
    values: Values
    memo: dict[Any, Any]  # for host stages to pass things on

    @abstractmethod
    def read(self, register: str, components: Sequence[Component]) -> Array: ...

    @abstractmethod
    def write(self, register: str, components: Sequence[Component], values: Array) -> None: ...

    def pair_field(self, term: Any, sources: Array) -> Array:
        """Of a `PairTerm`, for `sources` that were just read and may be overwritten."""
        return term.field(sources, self.values)


class Site(ABC):
    system: System
    dt: float
    params: list[Component]  # the dynamic part of the state, amplitudes first
    amplitudes: list[Component]  # Re c, Im c

    @abstractmethod
    def read(self, register: str, components: Sequence[Component]) -> Array:
        """What this site does not have reads as 0."""

    @abstractmethod
    def write(self, register: str, components: Sequence[Component], values: Array) -> None: ...

    @abstractmethod
    def move(self, register: str, components: Sequence[Component], values: Array) -> None:
        """Write amplitudes or coordinates, and show them to the neighbours."""

    @abstractmethod
    def existing(self, components: Sequence[Component], values: Array) -> Array:
        """`values`, with 0 for the components that this site does not have."""

    @abstractmethod
    def value(self, coefficient: Coefficient) -> Array: ...

    @abstractmethod
    def once(self, make: Callable[..., Any], *arguments: Any) -> Any:
        """`make(*arguments)`, remembered. Coefficients that are derived within a stage must go through this."""

    @abstractmethod
    def normals(self, stream: int, numbers: Sequence[int]) -> Array:
        """Those standard normals of this site and step."""

    @abstractmethod
    def stack(self, parts: Sequence[Array]) -> Array: ...

    @abstractmethod
    def sqrt(self, square: Array) -> Array: ...

    @abstractmethod
    def where_less(self, left: Array, right: Array, then: Array, otherwise: Array) -> Array:
        """`left` and `right` are single numbers."""

    @abstractmethod
    def iterate(self, improve: Callable[[Array], Array], start: Array, most: int) -> Array:
        """A fixed point of `improve`, to rounding or after `most` turns. Each site stops on its own."""

    @abstractmethod
    def rate(self, y: Array) -> Array:
        """d`params`/dt at the point that was last moved to, with the step's held noise."""

    @abstractmethod
    def state_gradient(self, energy: Energy, y: Array) -> Array:
        """dH/d`params` at the point that was last moved to."""

    @abstractmethod
    def moments(self, c: Array) -> Array:
        """The variables of the electrons' group."""

    @abstractmethod
    def gradient(self, energy: Energy, group: Group, variables: Array) -> Array:
        """dH/d`variables` of a group, if they had these values and everything else those of the state."""

    @abstractmethod
    def hamiltonian(self, gradient: Array) -> tuple[Array, Array]:
        """The real and imaginary (N, N) parts of h in  i dc/dt = h c,  from the gradient by the moments."""

    @abstractmethod
    def velocity(self, c: Array, gradient: Array) -> Array:
        """dc/dt from that gradient, with friction and its held noise."""

    @abstractmethod
    def evaluate(self, operators: Sequence[SiteOperator], c: Array) -> Array:
        """Of the electrons; 0 at a vacancy."""

    def pieces(self) -> list[slice]:
        """Of `params`, in the order in which they are best finished."""
        return [slice(None)]

    def total(self, parts: Array) -> Array:
        """The sum over the first axis, in a fixed order."""
        return sum(parts[1:], parts[0]) if len(parts) else 0.0

    def normalised(self, c: Array) -> Array:
        return c * (1 / self.sqrt(self.total(c * c)))


def show_state(site: Site) -> None:
    """A stage that lets the neighbours see a state that was set from outside."""
    site.move(STATE, site.params, site.read(STATE, site.params))
