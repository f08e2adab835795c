"""Generates a scheme's stages for a model, as freestanding C++ that the CPU and CUDA drivers both wrap.

No text of the user's enters it, only numbers. The functions reach their data through a `Cell`; `cell.h` describes it.
"""

import itertools
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import torch

from ...schemes.base import STATE, Stage, show_state
from ..base import Job, Unavailable
from .expression import array
from .site import KernelSite, Registers
from .tables import Resources

LONG_RATE = 450  # statements, beyond which the stages call one copy of the rate
NUMBERS = 3  # that a pass has: the stage's own, then its colour


def header(name: str) -> str:
    return files("torchepld.engines").joinpath(name).read_text()


def require_supported(job: Job) -> None:
    system = job.system
    obstacles = {
        'run.chart is "angles"': job.run.chart == "angles",
        "the model has an extra energy in Python": bool(system.extra),
        "gradients are to flow to a parameter": job.own_scheme is None
        and any(value.initial(job.members).requires_grad for value in system.given.values()),
    }
    for reason, present in obstacles.items():
        if present:
            raise Unavailable(reason)


class Update(NamedTuple):
    """The code of the stages that share an update."""

    name: str
    sites: list[list[KernelSite]]  # by sublattice, one function for each group that moves

    def contains(self, *words: str) -> bool:
        return any(
            word in line for group in self.sites for site in group for line in site.program.lines for word in words
        )


class SiteCode(Resources):
    """The generated `text`, and what a driver must provide for it.

    A driver's *stage* is some *passes* with no need to wait for the neighbours in between. `passes` (n, 3) has each
    one's update, time and visit, and `stages` (n + 1, 4) the first pass, the buffers that are read and written, and
    whether neighbours are read. `segments` lists the ranges of stages, and the scheme's stages on the host among them.
    """

    def __init__(self, job: Job) -> None:
        require_supported(job)
        super().__init__(job)
        self.scheme = job.scheme
        self.has_host_stages = any(stage.on_host for stage in self.scheme.stages)
        self.registers = [Registers(self.system, b, self.has_host_stages) for b in self.system.sublattices]
        self.buffers = 1 if self.scheme.in_place else 2
        self._rates = self._long_rates()
        self.updates: dict[Any, Update] = {}
        for stage in [Stage(show_state), *self.scheme.stages]:
            if not stage.on_host and stage.update not in self.updates:
                self.updates[stage.update] = self._generate(stage)
        for function, update in self.updates.items():
            # Colours keep a site's moments apart from their readers, but any neighbour may read its PRESENCE at any
            # time. So in a single buffer only `show_state`, during which nobody reads, may store it.
            with_presence = function is show_state or self.buffers > 1
            for site in itertools.chain.from_iterable(update.sites):
                site.share(with_presence)
        self._arrange_stages()
        self.statements, self.flops = (self._per_step(count) for count in (lambda _: 1, _flops))
        self.text = "\n".join([self._sizes(), *self._functions(), self._dispatch()])

    def _site(self, sublattice: int) -> KernelSite:
        return KernelSite(self, self.registers[sublattice], sublattice)

    def _long_rates(self) -> list[KernelSite]:
        """Each sublattice's rate as a function that overwrites y, or nothing if they are short or not needed."""

        def written_with(resources: Resources, registers: list[Registers]) -> list[KernelSite]:
            sites = [KernelSite(resources, each, sublattice) for sublattice, each in enumerate(registers)]
            for site in sites:
                y = array(site.number(site.program.node(f"y[{n}]")) for n in range(len(site.params)))
                for n, rate in enumerate(site.rate(y)):
                    site.program.do(f"y[{n}] = {{0}}", rate.node(), overwrites=f"y[{n}]")
            return sites

        if self.scheme.in_place:
            return []
        if sum(len(each.polynomial) for each in self.system.interactions) > LONG_RATE:
            return written_with(self, self.registers)
        trial = Resources(self.job)
        trial.made = self.made
        sites = written_with(trial, [Registers(self.system, b, False) for b in self.system.sublattices])
        is_long = sum(len(site.program.lines) for site in sites) > LONG_RATE or trial.looped_products
        return written_with(self, self.registers) if is_long else []

    def _generate(self, stage: Stage) -> Update:
        colouring, sites = self.scheme.colouring, []
        for sublattice in self.system.sublattices:
            groups: list[Any] = [None]
            if colouring and stage.colour is not None:
                groups = [group for group in colouring.groups if sublattice in group.sublattices]
            sites.append([self._site(sublattice) for _ in groups])
            for site, group in zip(sites[-1], groups):
                site.outlined_rate = f"rate_{sublattice}" if self._rates else ""
                numbers = [site.pass_number(n) for n in range(NUMBERS)]
                if group:
                    site.only(group, numbers[-1])
                stage.update(site, *([group] if group else []), **dict(zip(stage.numbers, numbers)))
        name = getattr(stage.update, "func", stage.update).__name__.strip("_")
        return Update(f"{name}{len(self.updates)}", sites)

    def _arrange_stages(self) -> None:
        passes: list[Any] = []
        stages: list[Any] = []
        numbers, buffer = [], 0
        self.segments: list[range | Stage] = []
        for on_host, run in itertools.groupby(self.scheme.stages, lambda stage: stage.on_host):
            first, joins = len(stages), False
            for stage in run:
                if on_host:
                    self.segments.append(stage)
                    continue
                update = self.updates[stage.update]
                reads, shows = (
                    update.contains("cell.near(", "rate_"),
                    any(s.moved for each in update.sites for s in each),
                )
                if not joins:
                    stages.append([len(passes), buffer, buffer, False])
                buffer = (buffer + shows) % self.buffers
                stages[-1][2:], joins = [buffer, reads], not reads and not shows
                passes.append([list(self.updates).index(stage.update), stage.half_steps, stage.visit])
                numbers.append(
                    [*stage.numbers.values(), *[0.0] * (NUMBERS - 1 - len(stage.numbers)), stage.colour or 0]
                )
            self.segments += [] if on_host else [range(first, len(stages))]
        assert buffer == 0 and isinstance(self.segments[-1], range), "a step must end as it began, and in a kernel"
        self.passes, self.numbers = np.array(passes), np.array(numbers, float)
        self.stage_count, self.stages = len(stages), np.array([*stages, [len(passes), 0, 0, 0]])

    def _per_step(self, count: Any) -> int:
        """Summed over the lines that a cell executes in a step, roughly."""
        total, share = 0.0, 1 / self.scheme.colouring.count if self.scheme.colouring else 1
        for stage in self.scheme.stages:
            if not stage.on_host:
                update = self.updates[stage.update]
                sites = [site for group in update.sites for site in group] + self._rates * update.contains("rate_")
                lines = sum(count(line) for site in sites for line in site.program.lines if "sum[" not in line)
                looped = count("fused(") * self.looped_products * update.contains("rate_", "cell.weight(")
                total += (lines + looped) * (1 if stage.colour is None else share)
        return max(1, int(total))

    def first_places(self, area: str) -> list[int]:
        """Where each sublattice's part of a cell's "row" or "work" begins, and then its size."""
        return [0, *itertools.accumulate(len(registers.places[area]) for registers in self.registers)]

    def places(self, register: str, components: Any) -> np.ndarray:
        """(components, sublattices): the places in a cell's row, or -1."""
        by_sublattice = zip(self.first_places("row"), (registers.places["row"] for registers in self.registers))
        table = [
            [first + own[register, c] if (register, c) in own else -1 for c in components]
            for first, own in by_sublattice
        ]
        return np.array(table, np.int32).T

    def _sizes(self) -> str:
        system, rows, works = self.system, self.first_places("row"), self.first_places("work")
        sizes = {
            "SITES": len(system.sites),
            "PARAMS": system.params,
            "WIDTH": system.width,
            "UPDATES": len(self.updates),
        }
        sizes |= {"ROW": rows[-1], "WORK": works[-1]}
        sizes |= {"SITE_ROW": int(max(np.diff(rows))), "SITE_WORK": int(max(np.diff(works)))}
        sizes |= {
            "NEIGHBOURS": len(self.offsets),
            "SHARED": len(self.shared),
            "BUFFERS": self.buffers,
            "NUMBERS": NUMBERS,
        }
        sizes |= {kind.upper(): len(slots) for kind, slots in self.coefficients.slots.items()}
        tables = {
            "first_row": rows,
            "first_work": works,
            "state_place": self.places(STATE, system.layout.components).T.ravel().tolist(),
        }
        lines = [f"constexpr int {name} = {size};" for name, size in sizes.items()]
        for name, table in tables.items():
            values = ", ".join(map(str, table))
            lines.append(f"INLINE constexpr int {name}(int n) {{ const int table[] = {{{values}}}; return table[n]; }}")
        return "\n".join(lines) + "\n"

    def _functions(self) -> list[str]:
        template = "template <class V, class Cell>\n"
        found = [
            f"{template}OUTLINE void rate_{site.sublattice}(const Cell& cell, V* y) {{\n{site.program.body()}}}\n"
            for site in self._rates
        ]
        return found + [
            f"{template}INLINE void {update.name}_{site.sublattice}_{n}(Cell& cell) {{\n{site.program.body()}}}\n"
            for update in self.updates.values()
            for group in update.sites
            for n, site in enumerate(group)
        ]

    def _dispatch(self) -> str:
        lines = ["template <int UPDATE, int SITE, class V, class Cell>", "INLINE void update(Cell& cell) {"]
        for number, update in enumerate(self.updates.values()):
            for b, group in enumerate(update.sites):
                calls = " ".join(f"{update.name}_{b}_{n}<V>(cell);" for n in range(len(group)))
                lines.append(f"  if constexpr (UPDATE == {number} && SITE == {b}) {{ {calls} }}")
        return "\n".join([*lines, "}", ""])

    def source(self, platform: str, *driver: str) -> str:
        """A whole translation unit."""
        real = "double" if self.job.dtype == torch.float64 else "float"
        parts = [header(platform), header("kernels/noise.h"), header("kernels/solve.h"), self.text]
        parts += [header("kernels/cell.h"), *map(header, driver)]
        return "\n".join([f"// Generated by torchepld.\ntypedef {real} Real;\n", *parts])


def _flops(line: str) -> int:
    return 2 if "fused" in line else int(any(sign in line for sign in (" * ", " + ", " - ")))
