"""A scheme's `Site` for the code generator: it stands for one sublattice, and writes down what is done to it."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ...energy.coefficient import Coefficient
from ...energy.colouring import Group
from ...energy.evaluation import components_of
from ...energy.phonons.modes import components as mode_components
from ...energy.polynomial import FIELD, MOMENT, PRESENCE, Component, Energy
from ...energy.system import SiteOperator, System
from ...schemes.base import STATE, Site
from ...schemes.long_range import VELOCITY
from ...schemes.noise import NOISE, as_flat, as_pairs, friction_components
from .contacts import find_contacts
from .electrons import Electrons
from .environment import Environment
from .expression import Expression, array, literal, with_multiples
from .program import Node, Program, invariants, verbatim
from .tables import Resources

DRAWS_AT_ONCE = 3  # of four normals each, so that their hashes overlap in the pipeline
CHOOSE = "{0} ? {1} : {2}"


class Registers:
    """Where a sublattice keeps its numbers: in its "row", which lasts, or in the "work" that it borrows for a step."""

    def __init__(self, system: System, sublattice: int, all_last: bool) -> None:
        state = [component for component in system.layout.components if system.has(sublattice, component)]
        self.places = {"row": {(STATE, component): n for n, component in enumerate(state)}, "work": {}}
        self.scratch = "row" if all_last else "work"

    def place(self, register: str, component: Component) -> tuple[str, int]:
        area = "row" if register == STATE else self.scratch
        return area, self.places[area].setdefault((register, component), len(self.places[area]))


def _used_moments(system: System, sublattice: int) -> list[Component]:
    own = (
        v
        for each in system.interactions
        for monomial in each.polynomial
        for v in monomial
        if v.sublattice == sublattice
    )
    return sorted({v.component for v in own if v.component.kind == MOMENT} - {PRESENCE})


def _moment_scale(system: System, moment: Component) -> float:
    """Moments are shown to the neighbours without their constant factor, which those fold into a coefficient."""
    if moment.kind != MOMENT or moment == PRESENCE:
        return 1.0
    program = Program()
    c = array(Expression.of(program, program.fresh("")) for _ in range(system.layout.amplitude_count))
    return next(iter(Electrons(program, system, 0, c).moment(moment).terms.values()))


class KernelSite(Site):
    def __init__(self, resources: Resources, registers: Registers, sublattice: int) -> None:
        self.resources, self.registers, self.sublattice = resources, registers, sublattice
        self.system, self.dt, self.program = resources.system, resources.job.run.dt, Program()
        self.params = [
            each for each in self.system.layout.components[: self.system.params] if self.system.has(sublattice, each)
        ]
        self.amplitudes = self.params[: 2 * self.system.sites[sublattice].dimension]
        self.own_moments: list[Component] = self.once(_used_moments, self.system, sublattice)
        self.outlined_rate = ""  # the function that gives the rate, if it is too long to repeat
        self.moved: dict[Component, Expression] = {}
        self._written: dict[tuple[str, Component], Expression] = {}
        self._environments: dict[Energy, Environment] = {}
        self._draws: dict[tuple[int, int], list[Node]] = {}
        self._mask: Node | None = None

    def number(self, value: Any) -> Expression:
        return Expression.of(self.program, value)

    def pass_number(self, place: int) -> Expression:
        """Such as the time step."""
        node = with_multiples(self.program, self.program.node(f"cell.number({place})"))
        node.is_pass_number = True
        return self.number(node)

    def only(self, group: Group, colour: Expression) -> None:
        """From here on, only the sites of that colour change."""
        self._mask = self.program.node("{0} == {1}", self.value(group.colours).node(), colour.node(), declares="auto")
        self.program.do("if (!any_lane({0})) return", self._mask)

    def once(self, make: Callable[..., Any], *arguments: Any) -> Any:
        if (make, arguments) not in self.resources.made:
            self.resources.made[make, arguments] = make(*arguments)
        return self.resources.made[make, arguments]

    def _load(self, register: str, component: Component) -> Expression:
        if not self.system.has(self.sublattice, component):
            return self.number(0)
        if (register, component) in self._written:
            return self._written[register, component]
        return self.number(self.program.node("cell.{}({})".format(*self.registers.place(register, component))))

    def read(self, register: str, components: Sequence[Component]) -> np.ndarray:
        return array(self._load(register, component) for component in components)

    def write(self, register: str, components: Sequence[Component], values: Any) -> None:
        for component, value in zip(components, values):
            if self.system.has(self.sublattice, component):
                node, (area, place) = self.number(value).node(), self.registers.place(register, component)
                if self._mask:
                    node = self.program.node(CHOOSE, self._mask, node, self._load(register, component).node())
                if node.text != f"cell.{area}({place})":
                    self.program.do(f"cell.set_{area}({place}, {{0}})", node, overwrites=f"cell.{area}({place})")
                self._written[register, component] = self.number(node)

    def move(self, register: str, components: Sequence[Component], values: Any) -> None:
        self.write(register, components, values)
        self.moved |= zip(components, self.read(register, components))

    def share(self, with_presence: bool) -> None:
        """Show what has moved. This comes last, when it is known what the neighbours want to see.

        A site's PRESENCE is the constant 1. It is stored along with the moments only `with_presence`.
        """
        turned = self.amplitudes[0] in self.moved
        electrons = self._electrons(array(self.moved[each] for each in self.amplitudes)) if turned else None
        for place, (sublattice, component) in enumerate(self.resources.shared):
            if sublattice != self.sublattice:
                continue
            if component in self.moved:
                value = self.moved[component]
            elif electrons and component == PRESENCE and with_presence:
                value = self.number(1)
            elif electrons and component.kind == MOMENT and component != PRESENCE:
                value = electrons.moment(component) / self._scale(component)
            else:
                continue
            self.program.do(f"cell.share({place}, {{0}})", value.node())

    def existing(self, components: Sequence[Component], values: Any) -> np.ndarray:
        return array(value * self.system.has(self.sublattice, each) for each, value in zip(components, values))

    def value(self, coefficient: Coefficient) -> Expression:
        lattice = self.system.lattice
        sites = np.arange(lattice.cells) * len(lattice.basis) + self.sublattice if coefficient.per_place else None
        return self._coefficient(coefficient, sites)

    def _coefficient(self, coefficient: Coefficient, items: np.ndarray | None) -> Expression:
        label = None if items is None else hash(items.tobytes())

        def times(factor: float) -> Node:
            node = self.program.node(
                lambda: self.resources.coefficients.read(coefficient, factor, items),
                key=(coefficient, label, f"{factor:.14e}"),
            )
            node.slot = lambda further: times(factor * further)
            return node

        return self.number(times(1.0))

    def normals(self, stream: int, numbers: Sequence[int]) -> np.ndarray:
        missing = sorted({number // 4 for number in numbers if (stream, number // 4) not in self._draws})
        while missing:
            first = missing[0]
            count = next(n for n in range(min(DRAWS_AT_ONCE, len(missing)), 0, -1) if missing[n - 1] == first + n - 1)
            text = f"V {{self}}[{4 * count}];\ncell.template normals<{count}>({int(stream)}, {first}, {{self}});"
            outputs = self.program.block(text, outputs=4 * count)
            self._draws |= {(stream, first + n): outputs[4 * n : 4 * n + 4] for n in range(count)}
            missing = missing[count:]
        return array(self.number(self._draws[stream, number // 4][number % 4]) for number in numbers)

    def stack(self, parts: Sequence[Any]) -> np.ndarray:
        return array(parts)

    def pieces(self) -> list[slice]:
        """Each mode, and then each amplitude. A value is worked out when it is stored, so few wait in registers."""
        size, modes = len(self.amplitudes), (len(self.params) - len(self.amplitudes)) // 2
        return [*(slice(size + n, None, modes) for n in range(modes)), *(slice(n, n + 1) for n in range(size))]

    def total(self, parts: Any) -> Any:
        return super().total(parts) if len(parts) and np.ndim(parts[0]) else Expression.sum(self.program, parts)

    def sqrt(self, square: Any) -> Any:
        if isinstance(square, np.ndarray):
            return array(map(self.sqrt, square))
        return self.number(self.program.node("root({0})", self.number(square).node()))

    def where_less(self, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        if isinstance(then, np.ndarray):
            return array(self.where_less(left, right, *pair) for pair in zip(then, otherwise))
        left, right, then, otherwise = (self.number(value).node() for value in (left, right, then, otherwise))
        less = self.program.node("{0} < {1}", left, right, declares="auto")
        return self.number(self.program.node(CHOOSE, less, then, otherwise))

    def iterate(self, improve: Callable[[Any], Any], start: Any, most: int) -> np.ndarray:
        program, carried = self.program, [self.program.fresh("") for _ in start]
        for node in carried:
            node.in_loop = node.written = True
        guess = array(map(self.number, carried))
        better = array(self.number(self.number(value).node()) for value in improve(guess))
        tolerance = (4 * np.finfo(np.float64 if self.resources.job.dtype.itemsize == 8 else np.float32).eps) ** 2
        sizes = self.total((better - guess) * (better - guess)), self.total(better * better) * float(tolerance)
        results = [value.node() for value in (*better, *sizes)]
        first = [self.number(value).node() for value in start]
        mask = self._mask or program.node(f"{literal(0)} == {literal(0)}", declares="auto")

        def text() -> str:
            body = program.lines_for(results)
            body += [f"{old.name} = @_moving ? {new.name} : {old.name};" for old, new in zip(carried, results)]
            body.append(f"@_moving = @_moving & ({results[-2].name} > {results[-1].name});")
            lines = [f"V {old.name} = {value.name};" for old, value in zip(carried, first)]
            lines.append(f"auto @_moving = {mask.name};")
            lines.append(f"LOOP for (int n = 0; n < {most} && any_lane(@_moving); n++) {{")
            lines += [
                *(f"  {line}" for line in body),
                "}",
                f"const V @[] = {{{', '.join(node.name for node in carried)}}};",
            ]
            return verbatim(lines).replace("@", "{self}")

        outputs = program.block(text, mask, *first, *invariants(results), outputs=len(carried), key=carried[0])
        return array(map(self.number, outputs))

    def _scale(self, component: Component) -> float:
        return self.once(_moment_scale, self.system, component)

    def _electrons(self, c: Any) -> Electrons:
        return Electrons(self.program, self.system, self.sublattice, c)

    def moments(self, c: Any) -> np.ndarray:
        return array(map(self._electrons(c).moment, self.own_moments))

    def _variables(self, y: Any) -> dict[Component, Expression]:
        size = len(self.amplitudes)
        return dict(zip(self.params[size:], y[size:])) | dict(zip(self.own_moments, self.moments(y[:size])))

    def _slopes(self, energy: Energy, variables: Mapping[Component, Expression]) -> dict[Component, Expression]:
        """The derivative of the energy by each of this site's variables."""
        if energy not in self._environments:
            contacts = self.once(find_contacts, self.system, energy)[self.sublattice]
            self._environments[energy] = Environment(
                self.resources, self.program, contacts, self._coefficient, self._scale
            )
        terms = defaultdict(list)
        for own, factor in self._environments[energy].factors.items():
            values = [self._load(FIELD, each) if each.kind == FIELD else variables.get(each, 0.0) for each in own]
            for component in dict.fromkeys(own):
                place = own.index(component)
                terms[component].append(factor * math.prod(values[:place] + values[place + 1 :]) * own.count(component))
        return {component: self.total(terms[component]) for component in variables}

    def gradient(self, energy: Energy, group: Group, variables: Any) -> np.ndarray:
        own = mode_components(group.slots) if group.modes else self.own_moments
        slopes = self._slopes(energy, self._variables(self.read(STATE, self.params)) | dict(zip(own, variables)))
        return array(slopes[component] for component in own)

    def state_gradient(self, energy: Energy, y: Any) -> np.ndarray:
        slopes, size = self._slopes(energy, self._variables(y)), len(self.amplitudes)
        electrons = self._electrons(y[:size])
        real, imag = np.split(electrons.precession({each: slopes[each] for each in self.own_moments}), 2)
        factor = 2 * electrons.weight
        return array([*(imag * -factor), *(real * factor), *(slopes[each] for each in self.params[size:])])

    def hamiltonian(self, gradient: Any) -> tuple[np.ndarray, np.ndarray]:
        return self._electrons(self.read(STATE, self.amplitudes)).hamiltonian(dict(zip(self.own_moments, gradient)))

    def velocity(self, c: Any, gradient: Any) -> np.ndarray:
        system, damped = self.system, []
        operators = [(operator, term.strength) for term in system.friction for operator in term.operators]
        for (operator, strength), noise in zip(operators, friction_components(system)):
            if components_of([operator.get(self.sublattice, {})]):
                eta = self._load(NOISE, noise) if self.once(getattr, system, "warm") else self.number(0)
                damped.append((operator[self.sublattice], self.value(strength), eta))
        return self._electrons(c).velocity(dict(zip(self.own_moments, gradient)), damped)

    def evaluate(self, operators: Sequence[SiteOperator], c: Any) -> np.ndarray:
        electrons, occupancy = self._electrons(c), self.system.occupancy
        found = array(electrons.evaluate(operator.get(self.sublattice, {})) for operator in operators)
        return found * self.value(occupancy) if occupancy else found

    def rate(self, y: Any) -> np.ndarray:
        if self.outlined_rate:
            listed = ", ".join(f"{{{n}}}" for n in range(len(y)))
            text = f"V {{self}}[] = {{{{{listed}}}}};\n{self.outlined_rate}(cell, {{self}});"
            return array(map(self.number, self.program.block(text, *(value.node() for value in y), outputs=len(y))))
        system, size = self.system, len(self.amplitudes)
        slopes = self._slopes(self.once(tuple_of_interactions, system), self._variables(y))
        rates = dict(zip(self.amplitudes, self.velocity(y[:size], [slopes[each] for each in self.own_moments])))
        for modes in system.phonons:
            own = mode_components(modes.slots)
            if modes.is_local:
                noise = as_pairs(self, self.read(NOISE, own)) if system.filters else None
                gradient = as_pairs(self, array(slopes.get(each, self.number(0)) for each in own))
                rates |= zip(own, as_flat(self, modes.rate(self, gradient, noise)))
            else:
                rates |= zip(own, self.read(VELOCITY, own))
        return array(self.number(rates[each]) for each in self.params)


def tuple_of_interactions(system: System) -> Energy:
    return tuple(system.interactions)
