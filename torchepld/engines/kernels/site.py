"""A scheme's `Site` for the code generator: it stands for one sublattice, and writes down what is done to it.

`schemes/base.py` says what each method of a `Site` gives. Here the arrays hold `Expression`s, and have entries only for
the levels and modes that this sublattice has.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from ...energy.coefficient import Coefficient
from ...energy.colouring import Group
from ...energy.evaluation import components_of
from ...energy.phonons.modes import components as mode_components
from ...energy.polynomial import FIELD, MOMENT, PRESENCE, Component, Energy
from ...energy.system import SiteOperator, System
from ...schemes.base import STATE, Array, Site
from ...schemes.long_range import VELOCITY
from ...schemes.noise import NOISE, as_flat, as_pairs, friction_components
from ..base import iteration_tolerance
from .contacts import find_contacts
from .electrons import Electrons
from .environment import Environment
from .expression import Expression, Scalar, array, with_multiples
from .friction import DampedOperator, damped_velocity
from .iteration import fixed_point
from .program import Node, Program, initialiser
from .registers import Registers
from .tables import Resources

NORMALS_PER_DRAW = 4  # a draw is one Philox hash, whose four words give four normals
MAX_DRAWS_AT_ONCE = 3  # consecutive draws are made together, so that their hashes overlap in the pipeline
SELECT = "{0} ? {1} : {2}"  # lane by lane, without a branch

Result = TypeVar("Result")


class KernelSite(Site):
    """One sublattice in one generated function. Calling a stage's update with it fills its `program`.

    Attributes:
        own_moments: The moments of this sublattice that the energy depends on.
        outlined_rate: The name of the function that gives the rate, if that is too long to repeat in every stage.
        moved: The values that `move` has written, which `share` is to show to the neighbours.
    """

    def __init__(self, resources: Resources, registers: Registers, sublattice: int) -> None:
        system = resources.system
        self.resources = resources
        self.registers = registers
        self.sublattice = sublattice
        self.system = system
        self.dt = resources.job.run.dt
        self.program = Program()
        all_params = system.layout.components[: system.params]
        self.params = [component for component in all_params if system.has(sublattice, component)]
        self.amplitudes = self.params[: 2 * system.sites[sublattice].dimension]
        self.own_moments = self.once(_used_moments, system, sublattice)
        self.outlined_rate = ""
        self.moved: dict[Component, Expression] = {}
        self._written: dict[tuple[str, Component], Expression] = {}  # so that a read after a write needs no load
        self._environments: dict[Energy, Environment] = {}
        self._draws: dict[tuple[int, int], list[Node]] = {}  # the normals, by stream and draw
        self._mask: Node | None = None  # the lanes whose site has the present colour

    def number(self, value: "Scalar | Node") -> Expression:
        return Expression.of(self.program, value)

    def pass_number(self, place: int) -> Expression:
        """One of the numbers that the stage is called with, such as the time step."""
        node = with_multiples(self.program, self.program.node(f"cell.number({place})"))
        node.is_pass_number = True
        return self.number(node)

    def only(self, group: Group, colour: Expression) -> None:
        """From here on, only the sites of that colour change. A vector without any leaves the function at once."""
        site_colour = self.value(group.colours)
        self._mask = self.program.node("{0} == {1}", site_colour.node(), colour.node(), declares="auto")
        self.program.do("if (!any_lane({0})) return", self._mask)

    def once(self, make: Callable[..., Result], *arguments: Hashable) -> Result:
        key = (make, arguments)
        if key not in self.resources.made:
            self.resources.made[key] = make(*arguments)
        return self.resources.made[key]

    # Loads and stores

    def _load(self, register: str, component: Component) -> Expression:
        """One number of a register, as this function has left it so far."""
        if not self.system.has(self.sublattice, component):
            return self.number(0)
        if (register, component) in self._written:
            return self._written[register, component]
        area, place = self.registers.place(register, component)
        return self.number(self.program.node(f"cell.{area}({place})"))

    def read(self, register: str, components: Sequence[Component]) -> np.ndarray:
        return array(self._load(register, component) for component in components)

    def write(self, register: str, components: Sequence[Component], values: Array) -> None:
        for component, value in zip(components, values):
            if self.system.has(self.sublattice, component):
                self._store(register, component, self.number(value).node())

    def _store(self, register: str, component: Component, node: Node) -> None:
        """Write the store of one number. Lanes of another colour store their old value again."""
        area, place = self.registers.place(register, component)
        load = f"cell.{area}({place})"
        if self._mask:
            old_value = self._load(register, component).node()
            node = self.program.node(SELECT, self._mask, node, old_value)
        if node.text != load:  # otherwise the number is there already
            self.program.do(f"cell.set_{area}({place}, {{0}})", node, overwrites=load)
        self._written[register, component] = self.number(node)

    def move(self, register: str, components: Sequence[Component], values: Array) -> None:
        self.write(register, components, values)
        self.moved |= zip(components, self.read(register, components))

    def share(self, with_presence: bool) -> None:
        """Show what has moved. This comes last, when it is known what the neighbours want to see.

        A site's PRESENCE is the constant 1. It is stored along with the moments only `with_presence`.
        """
        electrons = None
        if self.amplitudes[0] in self.moved:
            electrons = self._electrons(array(self.moved[component] for component in self.amplitudes))
        for place, (sublattice, component) in enumerate(self.resources.shared):
            if sublattice != self.sublattice:
                continue
            if component in self.moved:
                value = self.moved[component]
            elif electrons and component == PRESENCE and with_presence:
                value = self.number(1)
            elif electrons and component.kind == MOMENT and component != PRESENCE:
                value = electrons.moment(component) / self._scale_of(component)
            else:
                continue
            self.program.do(f"cell.share({place}, {{0}})", value.node())

    def existing(self, components: Sequence[Component], values: Array) -> np.ndarray:
        exists = [self.system.has(self.sublattice, component) for component in components]
        return array(value * factor for value, factor in zip(values, exists))  # a product with 0 generates no code

    # Coefficients and noise

    def value(self, coefficient: Coefficient) -> Expression:
        """A coefficient whose items are the sites."""
        if not coefficient.per_place:
            return self._coefficient(coefficient, None)
        lattice = self.system.lattice
        site_in_each_cell = np.arange(lattice.cells) * len(lattice.basis) + self.sublattice
        return self._coefficient(coefficient, site_in_each_cell)

    def _coefficient(self, coefficient: Coefficient, items: np.ndarray | None) -> Expression:
        """A coefficient at each cell's item. Any multiple of it is another slot of its table, and costs no multiply."""
        items_label = None if items is None else hash(items.tobytes())

        def times(factor: float) -> Node:
            node = self.program.node(
                lambda: self.resources.coefficients.read(coefficient, factor, items),
                key=(coefficient, items_label, f"{factor:.14e}"),  # factors that differ only by rounding are one
            )
            node.times_constant = lambda further: times(factor * further)
            return node

        return self.number(times(1.0))

    def normals(self, stream: int, numbers: Sequence[int]) -> np.ndarray:
        """Those standard normals of the stream. Each draw is made once in a function, however often it is asked for."""
        addresses = [divmod(number, NORMALS_PER_DRAW) for number in numbers]
        missing = sorted({draw for draw, _ in addresses if (stream, draw) not in self._draws})
        while missing:
            count = 1
            while count < min(MAX_DRAWS_AT_ONCE, len(missing)) and missing[count] == missing[0] + count:
                count += 1
            self._draw(stream, missing[0], count)
            missing = missing[count:]
        return array(self.number(self._draws[stream, draw][place]) for draw, place in addresses)

    def _draw(self, stream: int, first: int, count: int) -> None:
        """Make `count` consecutive draws in one call."""
        size = NORMALS_PER_DRAW * count
        text = f"V {{self}}[{size}];\ncell.template normals<{count}>({int(stream)}, {first}, {{self}});"
        normals = self.program.block(text, outputs=size)
        for index in range(count):
            start = NORMALS_PER_DRAW * index
            self._draws[stream, first + index] = normals[start : start + NORMALS_PER_DRAW]

    # Arithmetic

    def stack(self, parts: Sequence[Array]) -> np.ndarray:
        return array(parts)

    def pieces(self) -> list[slice]:
        """Each mode, and then each amplitude. A value is worked out when it is stored, so few wait in registers."""
        amplitude_count = len(self.amplitudes)
        mode_count = (len(self.params) - amplitude_count) // 2
        # All real parts come before all imaginary parts, so a mode's two numbers are `mode_count` apart.
        modes = [slice(amplitude_count + mode, None, mode_count) for mode in range(mode_count)]
        amplitudes = [slice(index, index + 1) for index in range(amplitude_count)]
        return modes + amplitudes

    def total(self, parts: Array) -> Array:
        if len(parts) and np.ndim(parts[0]):
            return super().total(parts)
        return Expression.sum(self.program, parts)

    def sqrt(self, square: Array) -> Array:
        if isinstance(square, np.ndarray):
            return array(map(self.sqrt, square))
        return self.number(self.program.node("root({0})", self.number(square).node()))

    def where_less(self, left: Array, right: Array, then: Array, otherwise: Array) -> Array:
        if isinstance(then, np.ndarray):
            return array(self.where_less(left, right, *pair) for pair in zip(then, otherwise))
        left, right, then, otherwise = (self.number(value).node() for value in (left, right, then, otherwise))
        is_less = self.program.node("{0} < {1}", left, right, declares="auto")
        return self.number(self.program.node(SELECT, is_less, then, otherwise))

    def iterate(self, improve: Callable[[Array], Array], start: Array, most: int) -> np.ndarray:
        tolerance = iteration_tolerance(self.resources.job.dtype)
        return fixed_point(self.program, improve, start, most, tolerance, self._mask)

    # The energy's derivatives, and the motion

    def _scale_of(self, component: Component) -> float:
        return self.once(_moment_scale, self.system, component)

    def _electrons(self, c: np.ndarray) -> Electrons:
        return Electrons(self.program, self.system, self.sublattice, c)

    def moments(self, c: Array) -> np.ndarray:
        return array(map(self._electrons(c).moment, self.own_moments))

    def _variables(self, y: np.ndarray) -> dict[Component, Expression]:
        """The site's variables at the values `y` of its `params`: the bosons' coordinates, and the moments."""
        amplitude_count = len(self.amplitudes)
        coordinates = dict(zip(self.params[amplitude_count:], y[amplitude_count:]))
        moments = dict(zip(self.own_moments, self.moments(y[:amplitude_count])))
        return coordinates | moments

    def _environment(self, energy: Energy) -> Environment:
        if energy not in self._environments:
            contacts = self.once(find_contacts, self.system, energy)[self.sublattice]
            environment = Environment(self.resources, self.program, contacts, self._coefficient, self._scale_of)
            self._environments[energy] = environment
        return self._environments[energy]

    def _slopes(self, energy: Energy, variables: Mapping[Component, Expression]) -> dict[Component, Expression]:
        """The derivative of the energy by each of this site's `variables`, at their given values."""

        def value_of(component: Component) -> Scalar:
            if component.kind == FIELD:  # the host has left it in a register
                return self._load(FIELD, component)
            return variables.get(component, 0.0)

        terms = defaultdict(list)
        for monomial, factor in self._environment(energy).factors.items():
            values = [value_of(component) for component in monomial]
            for component in dict.fromkeys(monomial):
                # The power rule: leave the variable out once, and multiply by its power.
                place = monomial.index(component)
                remaining_values = values[:place] + values[place + 1 :]
                power = monomial.count(component)
                terms[component].append(factor * math.prod(remaining_values) * power)
        return {component: self.total(terms[component]) for component in variables}

    def gradient(self, energy: Energy, group: Group, variables: Array) -> np.ndarray:
        moving = mode_components(group.slots) if group.modes else self.own_moments
        at_state = self._variables(self.read(STATE, self.params))
        slopes = self._slopes(energy, at_state | dict(zip(moving, variables)))
        return array(slopes[component] for component in moving)

    def state_gradient(self, energy: Energy, y: Array) -> np.ndarray:
        """dH/d`params`. For c = x + i y, dH/dx + i dH/dy = 2 dH/dc* = 2 i berry_weight dc/dt, without friction."""
        slopes = self._slopes(energy, self._variables(y))
        amplitude_count = len(self.amplitudes)
        electrons = self._electrons(y[:amplitude_count])
        fields = {moment: slopes[moment] for moment in self.own_moments}
        real_rates, imag_rates = np.split(electrons.precession(fields), 2)
        factor = 2 * electrons.berry_weight
        by_coordinates = [slopes[component] for component in self.params[amplitude_count:]]
        return array([*(imag_rates * -factor), *(real_rates * factor), *by_coordinates])

    def hamiltonian(self, gradient: Array) -> tuple[np.ndarray, np.ndarray]:
        electrons = self._electrons(self.read(STATE, self.amplitudes))
        return electrons.hamiltonian(dict(zip(self.own_moments, gradient)))

    def velocity(self, c: Array, gradient: Array) -> np.ndarray:
        damped = self._damped_operators()
        return damped_velocity(self._electrons(c), dict(zip(self.own_moments, gradient)), damped)

    def _damped_operators(self) -> list[DampedOperator]:
        """The operators with friction that act on this sublattice, with the noise that is held for the step."""
        system = self.system
        operators = [(operator, term.strength) for term in system.friction for operator in term.operators]
        damped = []
        for (operator, strength), noise_component in zip(operators, friction_components(system)):
            polynomial = operator.get(self.sublattice, {})
            if not components_of([polynomial]):
                continue
            is_warm = self.once(getattr, system, "warm")
            noise = self._load(NOISE, noise_component) if is_warm else self.number(0)
            damped.append(DampedOperator(polynomial, self.value(strength), noise))
        return damped

    def evaluate(self, operators: Sequence[SiteOperator], c: Array) -> np.ndarray:
        electrons = self._electrons(c)
        values = array(electrons.evaluate(operator.get(self.sublattice, {})) for operator in operators)
        if self.system.occupancy:
            return values * self.value(self.system.occupancy)
        return values

    def rate(self, y: Array) -> np.ndarray:
        """d`params`/dt, written out here unless there is an `outlined_rate` to call."""
        if self.outlined_rate:
            return self._call_outlined_rate(y)
        system = self.system
        slopes = self._slopes(self.once(_whole_energy, system), self._variables(y))
        moment_gradient = [slopes[moment] for moment in self.own_moments]
        rates = dict(zip(self.amplitudes, self.velocity(y[: len(self.amplitudes)], moment_gradient)))
        for modes in system.phonons:
            coordinates = mode_components(modes.slots)
            if modes.is_local:
                noise = as_pairs(self, self.read(NOISE, coordinates)) if system.filters else None
                gradient = array(slopes.get(coordinate, self.number(0)) for coordinate in coordinates)
                mode_rates = as_flat(self, modes.rate(self, as_pairs(self, gradient), noise))
            else:  # the host has worked out the rates of collective modes in an earlier stage
                mode_rates = self.read(VELOCITY, coordinates)
            rates |= zip(coordinates, mode_rates)
        return array(self.number(rates[component]) for component in self.params)

    def _call_outlined_rate(self, y: np.ndarray) -> np.ndarray:
        """Copy `y` into an array, which the function overwrites with the rate."""
        text = f"V {{self}}[] = {initialiser(len(y))};\n{self.outlined_rate}(cell, {{self}});"
        rates = self.program.block(text, *(value.node() for value in y), outputs=len(y))
        return array(map(self.number, rates))


def _whole_energy(system: System) -> Energy:
    return tuple(system.interactions)


def _used_moments(system: System, sublattice: int) -> list[Component]:
    """The moments of a sublattice that occur in some interaction, sorted."""
    moments = set()
    for interaction in system.interactions:
        for monomial in interaction.polynomial:
            for variable in monomial:
                if variable.sublattice == sublattice and variable.component.kind == MOMENT:
                    moments.add(variable.component)
    return sorted(moments - {PRESENCE})


def _moment_scale(system: System, moment: Component) -> float:
    """The constant factor of a moment's closed expression, and 1 for any other variable.

    Moments are shown to the neighbours without it, which saves a multiply: the neighbours fold it into a coefficient.
    """
    if moment.kind != MOMENT or moment == PRESENCE:
        return 1.0
    scratch = Program()
    c = array(Expression.of(scratch, scratch.fresh("")) for _ in range(system.layout.amplitude_count))
    expression = Electrons(scratch, system, 0, c).moment(moment)
    return next(iter(expression.terms.values()))
