"""Generates a scheme's stages for a model, as freestanding C++ that the CPU and CUDA drivers both wrap.

No text of the user's enters it, only numbers. The functions reach their data through a `Cell`; `cell.h` describes it.

- An *update* is the code of one of the scheme's functions. Several of the scheme's stages may share it.
- A *pass* is one of the scheme's stages: an update, run on every site with some numbers.
- A driver's *stage* is a run of passes with no need to wait for the neighbours in between.
- A *buffer* holds the values that the sites share. If a stage reads what its neighbours move at the same time, there
  are two: it reads one and writes the other.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from importlib.resources import files
from typing import NamedTuple

import numpy as np
import torch

from ...energy.colouring import Group
from ...energy.polynomial import Component
from ...schemes.base import STATE, Stage, show_state
from ..base import Job, Unavailable
from .expression import array
from .registers import Registers
from .site import KernelSite
from .tables import Resources

# A rate with more statements than this is one function that the stages call, in place of a copy in each.
MAX_INLINE_RATE = 450
# A pass has this many numbers: the stage's own, padded with zeros, and then its colour.
NUMBERS = 3


def header(name: str) -> str:
    """The text of a hand-written C++ or CUDA file, by its path within `engines`."""
    return files("torchepld.engines").joinpath(name).read_text()


def require_supported(job: Job) -> None:
    """Raise `Unavailable` if the job needs something that only the torch engine can do."""
    system = job.system
    wants_gradients = job.scheme_override is None and any(
        value.initial(job.members).requires_grad for value in system.given.values()
    )
    if job.run.chart == "angles":
        raise Unavailable('run.chart is "angles"')
    if system.extra:
        raise Unavailable("the model has an extra energy in Python")
    if wants_gradients:
        raise Unavailable("gradients are to flow to a parameter")


class Update(NamedTuple):
    """The code of the stages that share an update."""

    name: str
    sites: list[list[KernelSite]]  # by sublattice, one function for each group that moves

    @property
    def functions(self) -> list[KernelSite]:
        return list(itertools.chain.from_iterable(self.sites))

    def contains(self, *words: str) -> bool:
        """Whether its code has any of these words."""
        lines = (line for site in self.functions for line in site.program.lines)
        return any(word in line for line in lines for word in words)


@dataclass
class DriverStage:
    """A row of `SiteCode.stages`, and the `Stage` of cell.h."""

    first_pass: int
    read_buffer: int
    write_buffer: int
    reads_neighbours: bool = False


class SiteCode(Resources):
    """The generated `text`, and what a driver must provide for it.

    Attributes:
        registers: Where each sublattice keeps its numbers.
        buffers: How many copies of the shared values there are, 1 or 2.
        updates: The code, by the scheme's function. The first only shows the state to the neighbours.
        passes: (passes, 3): each one's update, its time in half steps, and its visit, which picks its random numbers.
        numbers: (passes, NUMBERS): the numbers of each pass.
        stages: (stage_count + 1, 4): the driver's stages, as in `DriverStage`. The last row only ends the passes.
        segments: A step in order: ranges of the driver's stages, and between them the scheme's stages on the host.
        statements: Roughly how many a cell executes in a step.
        flops: The same for floating-point operations.
    """

    def __init__(self, job: Job) -> None:
        require_supported(job)
        super().__init__(job)
        self.scheme = job.scheme
        self.has_host_stages = any(stage.on_host for stage in self.scheme.stages)
        self.registers = [
            Registers(self.system, sublattice, all_in_row=self.has_host_stages)
            for sublattice in self.system.sublattices
        ]
        self.buffers = 1 if self.scheme.in_place else 2
        self._outlined_rates = _rate_functions(self, self.registers) if self._rate_is_long() else []
        self.updates: dict[Callable[..., None], Update] = {}
        for stage in [Stage(show_state), *self.scheme.stages]:
            if not stage.on_host and stage.update not in self.updates:
                self.updates[stage.update] = self._generate(stage)
        self._share_moved_values()
        self._tabulate_passes()
        self._arrange_stages()
        self.statements = self._per_step(lambda line: 1)
        self.flops = self._per_step(_flops)
        self.text = "\n".join([self._sizes(), *self._functions(), self._dispatch()])

    def _rate_is_long(self) -> bool:
        """Whether the stages should call one copy of the rate. Schemes that work in place do not use it."""
        if self.scheme.in_place:
            return False
        if sum(len(interaction.polynomial) for interaction in self.system.interactions) > MAX_INLINE_RATE:
            return True
        # To count its lines, it is generated with tables of its own, so that it claims no place in the real ones.
        trial = Resources(self.job)
        trial.made = self.made
        registers = [Registers(self.system, sublattice, all_in_row=False) for sublattice in self.system.sublattices]
        line_count = sum(len(site.program.lines) for site in _rate_functions(trial, registers))
        return line_count > MAX_INLINE_RATE or trial.looped_products > 0

    def _generate(self, stage: Stage) -> Update:
        """Call the stage's update with symbols: once for each sublattice, or with colours once for each group on it."""
        colouring = self.scheme.colouring
        sites = []
        for sublattice in self.system.sublattices:
            groups: Sequence[Group | None] = [None]
            if colouring and stage.colour is not None:
                groups = [group for group in colouring.groups if sublattice in group.sublattices]
            sites.append([self._trace(stage, sublattice, group) for group in groups])
        function = getattr(stage.update, "func", stage.update)  # a `functools.partial` has no name of its own
        return Update(f"{function.__name__.strip('_')}{len(self.updates)}", sites)

    def _trace(self, stage: Stage, sublattice: int, group: Group | None) -> KernelSite:
        """One generated function. The stage's numbers and its colour stay symbols, so other stages can share it."""
        site = KernelSite(self, self.registers[sublattice], sublattice)
        if self._outlined_rates:
            site.outlined_rate = f"rate_{sublattice}"
        *numbers, colour = (site.pass_number(place) for place in range(NUMBERS))
        keywords = dict(zip(stage.numbers, numbers))
        if group:
            site.only(group, colour)
            stage.update(site, group, **keywords)
        else:
            stage.update(site, **keywords)
        return site

    def _share_moved_values(self) -> None:
        """End each function with the stores of what the neighbours read, which is known once all are generated."""
        for function, update in self.updates.items():
            # Colours keep a site's moments apart from their readers, but any neighbour may read its PRESENCE at any
            # time. So in a single buffer only `show_state`, during which nobody reads, may store it.
            with_presence = function is show_state or self.buffers > 1
            for site in update.functions:
                site.share(with_presence)

    def _tabulate_passes(self) -> None:
        """Set `passes` and `numbers`."""
        update_number = {function: number for number, function in enumerate(self.updates)}
        passes = []
        numbers = []
        for stage in self.scheme.stages:
            if stage.on_host:
                continue
            passes.append([update_number[stage.update], stage.half_steps, stage.visit])
            padding = [0.0] * (NUMBERS - 1 - len(stage.numbers))
            numbers.append([*stage.numbers.values(), *padding, stage.colour or 0])
        self.passes = np.array(passes)
        self.numbers = np.array(numbers, float)

    def _arrange_stages(self) -> None:
        """Join the passes into the driver's stages, and set `stages`, `stage_count` and `segments`.

        A stage ends with the first pass that reads the neighbours or shows them something, or before the host's turn.
        """
        stages: list[DriverStage] = []
        self.segments: list[range | Stage] = []
        pass_number = 0
        buffer = 0  # the one that holds the newest values
        for on_host, run in itertools.groupby(self.scheme.stages, lambda stage: stage.on_host):
            if on_host:
                self.segments += run
                continue
            first_stage = len(stages)
            stage_is_open = False
            for stage in run:
                update = self.updates[stage.update]
                reads_neighbours = update.contains("cell.near(", "rate_")
                shows_values = any(site.moved for site in update.functions)
                if not stage_is_open:
                    stages.append(DriverStage(pass_number, read_buffer=buffer, write_buffer=buffer))
                if shows_values:
                    buffer = (buffer + 1) % self.buffers
                stages[-1].write_buffer = buffer
                stages[-1].reads_neighbours = reads_neighbours
                stage_is_open = not reads_neighbours and not shows_values
                pass_number += 1
            self.segments.append(range(first_stage, len(stages)))
        assert buffer == 0 and isinstance(self.segments[-1], range), "a step must end as it began, and in a kernel"
        self.stage_count = len(stages)
        stages.append(DriverStage(pass_number, read_buffer=0, write_buffer=0))
        self.stages = np.array([astuple(stage) for stage in stages])

    def _per_step(self, cost_of: Callable[[str], int]) -> int:
        """The cost of a line, summed over the lines that a cell executes in a step, roughly."""
        colouring = self.scheme.colouring
        fraction_of_one_colour = 1 / colouring.count if colouring else 1
        total = 0.0
        for stage in self.scheme.stages:
            if stage.on_host:
                continue
            update = self.updates[stage.update]
            sites = update.functions
            if update.contains("rate_"):
                sites += self._outlined_rates
            # The lines that add to a loop's sums run once in each turn, so they are counted apart.
            cost = sum(cost_of(line) for site in sites for line in site.program.lines if "sum[" not in line)
            if update.contains("rate_", "cell.weight("):
                cost += cost_of("fused(") * self.looped_products
            total += cost if stage.colour is None else cost * fraction_of_one_colour
        return max(1, int(total))

    def first_places(self, area: str) -> list[int]:
        """Where each sublattice's part of a cell's "row" or "work" begins, and then the size of the whole."""
        sizes = [len(registers.places[area]) for registers in self.registers]
        return [0, *itertools.accumulate(sizes)]

    def places(self, register: str, components: Sequence[Component]) -> np.ndarray:
        """(components, sublattices): the places in a cell's row, or -1 for what a sublattice does not keep there."""
        table = np.full((len(self.registers), len(components)), -1, np.int32)
        first_places = self.first_places("row")
        for sublattice, registers in enumerate(self.registers):
            for index, component in enumerate(components):
                place = registers.places["row"].get((register, component))
                if place is not None:
                    table[sublattice, index] = first_places[sublattice] + place
        return table.T

    def _sizes(self) -> str:
        """The constants and small tables that the drivers are compiled with. `cell.h` says what they mean."""
        system = self.system
        first_row = self.first_places("row")
        first_work = self.first_places("work")
        sizes = {
            "SITES": len(system.sites),
            "PARAMS": system.params,
            "WIDTH": system.width,
            "UPDATES": len(self.updates),
            "ROW": first_row[-1],
            "WORK": first_work[-1],
            "SITE_ROW": int(max(np.diff(first_row))),
            "SITE_WORK": int(max(np.diff(first_work))),
            "NEIGHBOURS": len(self.offsets),
            "SHARED": len(self.shared),
            "BUFFERS": self.buffers,
            "NUMBERS": NUMBERS,
        }
        sizes |= {kind.upper(): len(slots) for kind, slots in self.coefficients.slots.items()}
        tables = {
            "first_row": first_row,
            "first_work": first_work,
            "state_place": self.places(STATE, system.layout.components).T.ravel().tolist(),
        }
        lines = [f"constexpr int {name} = {size};" for name, size in sizes.items()]
        for name, table in tables.items():
            values = ", ".join(map(str, table))
            lines.append(f"INLINE constexpr int {name}(int n) {{ const int table[] = {{{values}}}; return table[n]; }}")
        return "\n".join(lines) + "\n"

    def _functions(self) -> list[str]:
        """The definitions of the outlined rates, and of each update for each sublattice and group."""
        definitions = []
        for site in self._outlined_rates:
            definitions.append(_definition(f"OUTLINE void rate_{site.sublattice}(const Cell& cell, V* y)", site))
        for update in self.updates.values():
            for sites in update.sites:
                for group, site in enumerate(sites):
                    signature = f"INLINE void {update.name}_{site.sublattice}_{group}(Cell& cell)"
                    definitions.append(_definition(signature, site))
        return definitions

    def _dispatch(self) -> str:
        """The drivers' one entry, `update<UPDATE, SITE, V>(cell)`, which picks the functions when it is compiled."""
        lines = ["template <int UPDATE, int SITE, class V, class Cell>", "INLINE void update(Cell& cell) {"]
        for number, update in enumerate(self.updates.values()):
            for sublattice, sites in enumerate(update.sites):
                calls = " ".join(f"{update.name}_{sublattice}_{group}<V>(cell);" for group in range(len(sites)))
                lines.append(f"  if constexpr (UPDATE == {number} && SITE == {sublattice}) {{ {calls} }}")
        return "\n".join([*lines, "}", ""])

    def source(self, platform: str, *driver: str) -> str:
        """A whole translation unit: the `platform`'s arithmetic, the site code, and the `driver`'s files."""
        real = "double" if self.job.dtype == torch.float64 else "float"
        parts = [
            f"// Generated by torchepld.\ntypedef {real} Real;\n",
            header(platform),
            header("kernels/noise.h"),
            header("kernels/solve.h"),
            self.text,
            header("kernels/cell.h"),
            *map(header, driver),
        ]
        return "\n".join(parts)


def _rate_functions(resources: Resources, registers: list[Registers]) -> list[KernelSite]:
    """Each sublattice's rate, as a function that overwrites the point `y` with dy/dt."""
    sites = []
    for sublattice, site_registers in enumerate(registers):
        site = KernelSite(resources, site_registers, sublattice)
        y = array(site.number(site.program.node(f"y[{index}]")) for index in range(len(site.params)))
        for index, rate in enumerate(site.rate(y)):
            site.program.do(f"y[{index}] = {{0}}", rate.node(), overwrites=f"y[{index}]")
        sites.append(site)
    return sites


def _definition(signature: str, site: KernelSite) -> str:
    return f"template <class V, class Cell>\n{signature} {{\n{site.program.body()}}}\n"


def _flops(line: str) -> int:
    """The floating-point operations in a line of generated code."""
    if "fused" in line:
        return 2
    return int(any(operator in line for operator in (" * ", " + ", " - ")))
