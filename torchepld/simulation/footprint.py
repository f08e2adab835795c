"""The peak memory of a run, estimated before anything large is allocated.

The counts are of numbers per site and member, fitted from above to measured peaks. tests/simulation/test_memory.py
holds them to that. What the recorders keep is counted by the recorders.
"""

import math
from collections.abc import Iterable

from ..algebra.ordered import PRODUCTS_PER_ROW
from ..energy.evaluation import components_of
from ..energy.system import System
from ..engines.base import TABLE_ELEMENTS, Job
from ..engines.memory import FIXED_BYTES, LEAST_PER_SITE, Needs, free_bytes
from ..measure.averages import BLOCKS
from ..measure.recorders import Recorder
from ..model.protocol import Initial
from ..states.search import search_bytes
from .stepper import LARGE_STATE

DOUBLE = 8
LEAST_PER_MEMBER = 7 * DOUBLE * BLOCKS  # bytes of the block sums of the fewest averages
PER_LONG_RANGE_SOURCE = 50  # its transforms, kernels and copies between the stages
PER_STATIC_TABLE, PER_TIMED_TABLE = 12, 90  # of a coefficient that differs from place to place

# The states that the recorders get at a time hold at least this many numbers. On a CPU more would leave the cache.
BATCH_NUMBERS = 2**21
# On a GPU a batch costs about a hundred launches and one wait whatever its size, so it grows up to this many numbers,
# as far as measuring it takes no more than that fraction of the spare memory.
GPU_BATCH_NUMBERS = 2**27
GPU_BATCH_MEMORY_FRACTION = 1 / 4


def lower_bound(cells: int, members: int) -> dict[str, float]:
    """Bytes of the host that any model takes, which can be refused before the model is lowered."""
    return {"lattice.size": cells * (LEAST_PER_SITE + 32 * members), "run.ensembles": members * LEAST_PER_MEMBER}


def _terms_per_site(system: System) -> float:
    """The products that H has, and the neighbours' variables that are fetched for them."""
    polynomials = [each.polynomial for each in system.interactions]
    fetched = sum(len({variable for monomial in each for variable in monomial}) for each in polynomials)
    return (fetched + sum(map(len, polynomials))) / len(system.sites)


def _table_bytes(job: Job) -> float:
    """Coefficients that differ from place to place, as they are worked out and laid out."""
    system, total = job.system, 0.0
    coefficients = [each.coefficient for each in system.interactions] + [term.strength for term in system.friction]
    for each in (*coefficients, system.temperature):
        if each.per_place:
            total += (
                DOUBLE * job.shape[0] * system.lattice.cells * (PER_TIMED_TABLE if each.timed else PER_STATIC_TABLE)
            )
    return total + (4 * DOUBLE * TABLE_ELEMENTS if system.timed_keys() else 0)


def _engine_bytes(job: Job, fused: bool) -> tuple[float, float]:
    """Per site and member: what the engine holds, and what more a step takes for a while."""
    system, size = job.system, job.dtype.itemsize
    long_range = DOUBLE * PER_LONG_RANGE_SOURCE * sum(len(term.sources) for term in system.long_range)
    if not fused:
        friction = sum(len(term.operators) for term in system.friction)
        numbers = (
            12 * system.width + 4 * _terms_per_site(system) + 3 * friction * (system.layout.amplitude_count + friction)
        )
        return size * system.width, size * numbers + long_range
    # The CPU's kernel lends its scratch to a few rows at a time, unless stages on the host come in between.
    copies = 1.5 if job.device.type == "cpu" and not system.long_range else 5.5
    return size * copies * system.width + long_range, 0.0


def _start_bytes(job: Job, initial: Initial) -> float:
    """Per site and member."""
    system = job.system
    numbers = 4.6 * system.width
    if initial.state == "thermal":  # a kernel of its own, the hybrid move's copies, and the energy's parts
        numbers += 4 * system.params + 16 * system.levels + 2 * _terms_per_site(system)
    elif initial.state == "ground" or not initial._is_random:  # the phonons are put at rest by differentiating
        numbers += 8 * system.levels + (4 * len(_components(system)) if system.phonons else 0)
    return DOUBLE * numbers


def _components(system: System) -> set:
    return components_of(each.polynomial for each in system.interactions)


def _measuring_bytes(job: Job) -> float:
    """Per site and member: one frame, and the temporaries of measuring it."""
    system = job.system
    temporaries = system.params + 3 * len(_components(system)) + 4 * system.levels
    return job.dtype.itemsize * system.params + DOUBLE * temporaries


def _fewest_frames(job: Job) -> int:
    return max(1, BATCH_NUMBERS // math.prod(job.shape))


def frames_per_batch(job: Job, needs: Needs, recorders: Iterable[Recorder] = (), ranks_on_device: int = 1) -> int:
    """How many states the engine stores before the recorders measure them. `needs` is the `footprint`."""
    if job.device.type == "cpu":
        return _fewest_frames(job)
    system = job.system
    members, sites, _ = job.shape
    # A CPU measures a batch in pieces. A GPU takes it whole, with all the products of H and all its transforms.
    sources = sum(len(term.sources) for term in system.long_range)
    per_site = _measuring_bytes(job) + DOUBLE * (2 * _terms_per_site(system) + PER_LONG_RANGE_SOURCE * sources)
    per_site += DOUBLE * 3 * PRODUCTS_PER_ROW * system.layout.amplitude_count  # the two factors, and their products
    per_frame = members * sites * per_site + sum(recorder.bytes_per_frame() for recorder in recorders)
    spare = free_bytes(job.device) / ranks_on_device - needs.total
    fitting = int(GPU_BATCH_MEMORY_FRACTION * spare / per_frame)
    return max(_fewest_frames(job), min(fitting, GPU_BATCH_NUMBERS // math.prod(job.shape)))


def footprint(job: Job, fused: bool, initial: Initial) -> Needs:
    system, run, size = job.system, job.run, job.dtype.itemsize
    members, sites, width = job.shape
    units = members * sites
    frames = max(1, min(_fewest_frames(job), run.last_step))
    measuring = _measuring_bytes(job)
    held, stepping = _engine_bytes(job, fused)
    held += size * width * (units * width <= LARGE_STATE)  # the last sound state
    passing = max(_start_bytes(job, initial), stepping + frames * size * system.params, frames * measuring)
    neighbours = sites * (100 + 3 * _terms_per_site(system))
    search = search_bytes(system, fused) if initial.state == "ground" else 0
    needs = Needs(job.device)
    needs.add_to_device({"lattice.size": units * (held + passing) + neighbours + _table_bytes(job) + search})
    needs.add_to_host(
        {"lattice.size": FIXED_BYTES + sum(getattr(term, "table_bytes", 0) for term in system.long_range)}
    )
    if job.device.type != "cpu":  # a checkpoint and the results, and the kernel's trial on two members
        trial = 7 * DOUBLE * width * sites * min(members, 2)
        needs.add_to_host({"lattice.size": max(2 * size * width * units, trial) + neighbours + _table_bytes(job)})
    return needs
