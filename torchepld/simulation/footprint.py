"""The peak memory of a run, estimated before anything large is allocated.

The counts are of numbers per site and member. They are not derived, but fitted from above to measured peaks, and
tests/simulation/test_memory.py holds them to that. What the recorders keep is counted in recording.py.

Bytes are listed under the key of the run file that sets them, so that a refusal can name the key to change.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from ..algebra.ordered import PRODUCTS_PER_ROW
from ..energy.evaluation import components_of
from ..energy.system import System
from ..engines.base import TABLE_ELEMENTS, Job
from ..engines.memory import FIXED_BYTES, MIN_BYTES_PER_SITE, Needs, free_bytes
from ..measure.averages import BLOCKS
from ..measure.recorders import Recorder
from ..model.protocol import Initial
from ..states.search import search_bytes
from .stepper import LARGE_STATE

DOUBLE = 8  # bytes of a float64
MIN_STATE_BYTES = 4 * DOUBLE  # per site and member: the two complex amplitudes of a spin 1/2
MIN_BYTES_PER_MEMBER = 7 * DOUBLE * BLOCKS  # the block sums of the fewest averages
PER_LONG_RANGE_SOURCE = 50  # numbers for its transforms, kernels and copies between the stages
PER_STATIC_TABLE = 12  # numbers for a coefficient that differs from place to place
PER_TIMED_TABLE = 90  # the same, if it also depends on time

# The states that the recorders get at a time hold at least this many numbers. On a CPU more would leave the cache.
MAX_BATCH_NUMBERS = 2**21
# On a GPU a batch costs about a hundred launches and one wait whatever its size, so it grows up to this many numbers,
# as far as measuring it takes no more than that fraction of the spare memory.
GPU_BATCH_NUMBERS = 2**27
GPU_BATCH_MEMORY_FRACTION = 1 / 4


class EngineBytes(NamedTuple):
    """Per site and member."""

    held: float  # for the whole run
    stepping: float  # in addition, while a step is taken


def min_host_bytes(cells: int, members: int) -> dict[str, float]:
    """Bytes of the host that any model takes, which can be refused before the model is lowered."""
    return {
        "lattice.size": cells * (MIN_BYTES_PER_SITE + MIN_STATE_BYTES * members),
        "run.ensembles": members * MIN_BYTES_PER_MEMBER,
    }


def _terms_per_site(system: System) -> float:
    """The products that H has, and the neighbours' variables that are fetched for them."""
    count = 0
    for interaction in system.interactions:
        variables = {variable for monomial in interaction.polynomial for variable in monomial}
        count += len(variables) + len(interaction.polynomial)
    return count / len(system.sites)


def _component_count(system: System) -> int:
    """The different moments and coordinates that H holds."""
    return len(components_of(interaction.polynomial for interaction in system.interactions))


def _long_range_sources(system: System) -> int:
    return sum(len(term.sources) for term in system.long_range)


def _table_bytes(job: Job) -> float:
    """Coefficients that differ from place to place or in time, as they are worked out and laid out."""
    system = job.system
    coefficients = [interaction.coefficient for interaction in system.interactions]
    coefficients += [term.strength for term in system.friction]
    coefficients.append(system.temperature)
    total = 0.0
    for coefficient in coefficients:
        if coefficient.per_place:
            numbers = PER_TIMED_TABLE if coefficient.timed else PER_STATIC_TABLE
            total += DOUBLE * job.shape[0] * system.lattice.cells * numbers
    if system.timed_keys():
        total += 4 * DOUBLE * TABLE_ELEMENTS
    return total


def _engine_bytes(job: Job, fused: bool) -> EngineBytes:
    """Of a `fused` engine, or else of the torch engine."""
    system = job.system
    itemsize = job.dtype.itemsize
    long_range = DOUBLE * PER_LONG_RANGE_SOURCE * _long_range_sources(system)
    if not fused:
        # Copies of the state for the stages, the graph of H for its gradient, and the matrices of friction's solve
        damped_operators = sum(len(term.operators) for term in system.friction)
        for_friction = 3 * damped_operators * (system.layout.amplitude_count + damped_operators)
        numbers = 12 * system.width + 4 * _terms_per_site(system) + for_friction
        return EngineBytes(held=itemsize * system.width, stepping=itemsize * numbers + long_range)
    # The CPU's kernel lends its scratch to a few rows at a time, unless stages on the host come in between.
    copies = 1.5 if job.device.type == "cpu" and not system.long_range else 5.5
    return EngineBytes(held=itemsize * copies * system.width + long_range, stepping=0.0)


def _start_bytes(job: Job, initial: Initial) -> float:
    """Per site and member: making the initial state, which is always done in float64."""
    system = job.system
    numbers = 4.6 * system.width
    if initial.state == "thermal":  # a kernel of its own, the hybrid move's copies, and the energy's parts
        numbers += 4 * system.params + 16 * system.levels + 2 * _terms_per_site(system)
    elif initial.state == "ground" or not initial._is_random:  # the phonons are put at rest by differentiating
        for_phonons = 4 * _component_count(system) if system.phonons else 0
        numbers += 8 * system.levels + for_phonons
    return DOUBLE * numbers


def _measuring_bytes(job: Job) -> float:
    """Per site and member: one frame, and the temporaries of measuring it."""
    system = job.system
    temporaries = system.params + 3 * _component_count(system) + 4 * system.levels
    return job.dtype.itemsize * system.params + DOUBLE * temporaries


def _min_frames(job: Job) -> int:
    return max(1, MAX_BATCH_NUMBERS // math.prod(job.shape))


def frames_per_batch(job: Job, needs: Needs, recorders: Iterable[Recorder] = (), ranks_on_device: int = 1) -> int:
    """How many states the engine stores before the recorders measure them. `needs` is the `footprint`."""
    if job.device.type == "cpu":
        return _min_frames(job)
    system = job.system
    members, sites, _ = job.shape
    # A CPU measures a batch in pieces. A GPU takes it whole, with all the products of H and all its transforms.
    for_energy = 2 * _terms_per_site(system) + PER_LONG_RANGE_SOURCE * _long_range_sources(system)
    per_site = _measuring_bytes(job) + DOUBLE * for_energy
    per_site += DOUBLE * 3 * PRODUCTS_PER_ROW * system.layout.amplitude_count  # the two factors, and their products
    per_frame = members * sites * per_site + sum(recorder.bytes_per_frame() for recorder in recorders)

    spare_bytes = free_bytes(job.device) / ranks_on_device - needs.total
    frames_that_fit = int(GPU_BATCH_MEMORY_FRACTION * spare_bytes / per_frame)
    frames_wanted = GPU_BATCH_NUMBERS // math.prod(job.shape)
    return max(_min_frames(job), min(frames_that_fit, frames_wanted))


def footprint(job: Job, fused: bool, initial: Initial) -> Needs:
    """The peak memory of a job on its device and on the host, with a `fused` engine or the torch engine."""
    system = job.system
    itemsize = job.dtype.itemsize
    members, sites, width = job.shape
    all_sites = members * sites
    frames = max(1, min(_min_frames(job), job.run.last_step))

    held, stepping = _engine_bytes(job, fused)
    if all_sites * width <= LARGE_STATE:
        held += itemsize * width  # the stepper's copy of the last finite state
    # Starting, stepping and measuring take turns, so only the largest of them counts.
    transient = max(
        _start_bytes(job, initial),
        stepping + frames * itemsize * system.params,
        frames * _measuring_bytes(job),
    )
    neighbour_tables = sites * (100 + 3 * _terms_per_site(system))
    ground_search = search_bytes(system, fused) if initial.state == "ground" else 0
    on_device = all_sites * (held + transient) + neighbour_tables + _table_bytes(job) + ground_search
    long_range_tables = sum(getattr(term, "table_bytes", 0) for term in system.long_range)

    needs = Needs(job.device)
    needs.add_to_device({"lattice.size": on_device})
    needs.add_to_host({"lattice.size": FIXED_BYTES + long_range_tables})
    if job.device.type != "cpu":
        checkpoint_and_results = 2 * itemsize * width * all_sites
        kernel_trial = 7 * DOUBLE * width * sites * min(members, 2)
        on_host = max(checkpoint_and_results, kernel_trial) + neighbour_tables + _table_bytes(job)
        needs.add_to_host({"lattice.size": on_host})
    return needs
