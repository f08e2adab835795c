"""The fused engines against the torch engine, and the bit-for-bit promises."""

import os
import threading
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import HEISENBERG, everything, final_state, ring
from hypothesis import given
from hypothesis import strategies as st

import torchepld as ep
from torchepld.crystal.lattice import shifted_cells
from torchepld.engines.cpu import schedule as scheduling
from torchepld.engines.cpu.layout import Layout, l1_bytes
from torchepld.engines.kernels.cache import cached


def llg(T):
    terms = [ep.Bond(HEISENBERG, -1, shell=1), ep.Gilbert("S", "0.2 + t")]
    return ep.Model(ep.Lattice("triangular", [5, 3], periodic=[True, False]), ep.Site(0.5), terms, bath=ep.Bath(T))


@pytest.mark.parametrize(
    ("model", "integrator", "steps", "tolerance"),
    [
        (ring(), "rk4", 100, 1e-10),
        (ring(T=0.3), "rk4", 100, 1e-5),
        (ring(1, T=0.3), "midpoint", 20, 1e-5),
        (ring(3, T="0.3 + t", noise="quantum"), "rk4", 30, 1e-5),
        (everything(), "rk4", 100, 1e-10),
        (everything("0.2 * exp(-t)"), "midpoint", 10, 1e-5),
        (llg(0), "rk4", 30, 1e-10),
        (llg(np.linspace(0, 1, 15)), "rk4", 30, 1e-5),
        (ring(2, T=0.1, more=[ep.Gilbert("G", 0.1)]), "rk4", 20, 1e-5),
        (ring(2, T=0.1, spin=2, g=0.1, more=[ep.Gilbert("G", 0.3), ep.Gilbert("S", 0.1)]), "rk4", 20, 1e-5),
        (ring(2, spin=1.5, more=[ep.Gilbert("G", 2)]), "rk4", 20, 1e-10),
        (
            ring(5, more=[ep.Bond(f"Sx_i * Sy_j + {n} * Sz_i * Sz_j", "t / 9", offsets=n) for n in range(1, 8)]),
            "rk4",
            9,
            1e-10,
        ),
        (ring(2, kind="pyrochlore", spin=3.5, g=0.02), "rk4", 10, 1e-10),
        (ep.Model(ep.Lattice("chain", 2), ep.Site(1)), "rk4", 3, 1e-10),
        (ring(4, T=0.1, noise="quantum", w="1 + k", g="0.1j * kx * cos(t)"), "rk4", 5, 1e-5),
        (ring(4, w="1 + k"), "midpoint", 3, 1e-10),
    ],
)
@pytest.mark.filterwarnings("ignore:.*run.dt")
def test_fused_agrees_with_torch(model, integrator, steps, tolerance, device):
    run = ep.Run(ensembles=3, seed=7, integrator=integrator)
    fused, reference = (
        final_state(model, steps, run, backend=backend, device=device) for backend in ("fused", "torch")
    )
    assert (fused - reference).abs().max() < tolerance


@pytest.mark.parametrize(
    ("operator", "strength", "shells"),
    [
        (HEISENBERG, "0.1", 23),
        (HEISENBERG, "0.1 * cos(t + rx)", 22),
        ("Sx_i * Sx_j + Sy_i * Sy_j + {shell} * Sz_i * Sz_j", "0.01", 21),
        ("Sx_i * Sx_j + Qxy_i * Qxy_j + 0.3 * Sz_i * Sz_j", "0.1", 20),
    ],
)
def test_loops_over_many_neighbours_agree_with_torch(operator, strength, shells):
    terms = [ep.Bond(operator.format(shell=n), f"{strength} / {n}", shell=n) for n in range(1, shells + 1)]
    model = ep.Model(ep.Lattice("honeycomb", [5, 4], periodic=[True, False]), ep.Site(1), terms)
    assert ep.Simulation(model, device="cpu")._stepper.engine.code.looped_products
    fused, reference = (final_state(model, 5, backend=backend, device="cpu") for backend in ("fused", "torch"))
    assert (fused - reference).abs().max() < 1e-12


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_float32_follows_float64(backend, device):
    single, double = (
        final_state(ring(T=0.3), 30, dtype=dtype, backend=backend, device=device) for dtype in ("float32", "float64")
    )
    assert single.dtype == torch.float32
    assert 0 < (single - double).abs().max() < 1e-5


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_member_does_not_depend_on_the_batch(backend):
    alone, few, many = (final_state(ring(T=0.3), 12, ep.Run(ensembles=n), backend=backend) for n in (1, 3, 37))
    assert torch.equal(alone, many[:1]) and torch.equal(few, many[:3])
    assert not torch.equal(many[0], many[1])
    swept = final_state(ring(T="heat", heat=[0.3, 0.0, 0.3]), 12, ep.Run(ensembles=3), backend=backend)
    assert torch.equal(swept[:3], few) and not torch.equal(swept[6:], few)


@pytest.mark.parametrize(
    ("kind", "size", "members"),
    [("chain", 10, 70), ("chain", 3001, 1), ("square", [61, 47], 3), ("cubic", [13, 17, 9], 1)],
)
def test_threads_and_tiles_do_not_change_a_bit(kind, size, members, monkeypatch):
    monkeypatch.setattr(scheduling, "RUN_ROWS", 3)  # so that these small lattices have several tiles
    monkeypatch.setattr(scheduling, "TILE_RUNS", 2)
    model, run, states = ring(size, kind=kind, T=0.2), ep.Run(ensembles=members), []
    for threads in (1, 2, 3):
        torch.set_num_threads(threads)
        states.append(final_state(model, 7, run, device="cpu"))
    assert torch.equal(states[0], states[1]) and torch.equal(states[0], states[2])
    assert (states[0] - final_state(model, 7, run, backend="torch", device="cpu")).abs().max() < 1e-5


@pytest.mark.parametrize("state", ["thermal", "ground"])
def test_a_prepared_start_does_not_depend_on_the_batch_or_the_threads(state):
    starts = []
    for members, threads in ((1, 1), (900, 2)):
        torch.set_num_threads(threads)
        initial = ep.Initial(state, sweeps=20, starts=2)
        starts.append(final_state(ring(T=0.2), 0, ep.Run(ensembles=members), initial, device="cpu")[0])
    assert torch.equal(*starts)


@st.composite
def arrangements(draw):
    d = draw(st.integers(1, 3))
    size = draw(st.lists(st.integers(1, (900, 40, 12)[d - 1]), min_size=d, max_size=d))
    lattice = ep.Lattice(vectors=np.eye(d), size=size, periodic=draw(st.lists(st.booleans(), min_size=d, max_size=d)))
    offsets = draw(st.lists(st.tuples(*[st.integers(-3, 3)] * d), max_size=4, unique=True))
    threads, lanes = draw(st.integers(1, 5)), draw(st.sampled_from([2, 4, 8, 16]))
    return (
        lattice,
        offsets,
        threads,
        Layout(lattice, offsets, draw(st.integers(1, 9)), lanes, draw(st.sampled_from([900, 30_000])), threads),
    )


@given(arrangements())
def test_every_lane_finds_its_neighbours(arrangement):
    lattice, offsets, _, layout = arrangement
    member = np.arange(layout.lanes) // layout.parts * lattice.cells
    shared = np.full((layout.shared_rows, layout.lanes), -1)
    shared[: layout.rows] = np.where(layout.cells < 0, -2, member + layout.cells)
    for ghost, first, second, pattern in layout.merges:
        shared[ghost] = np.append(shared[first], shared[second])[layout.patterns[pattern]]
    for column, offset in enumerate(offsets):
        far = shifted_cells(lattice, offset)[layout.cells]
        assert (
            (shared[layout.neighbours[:, column]] == np.where(far < 0, -1, member + far)) | (layout.cells < 0)
        ).all()


@pytest.mark.parametrize(("text", "parts"), [("48K\n", 1), ("32K\n", 2), ("0K\n", 2), ("", 2), (None, 2)])
def test_a_ring_is_cut_only_if_it_outgrows_the_first_cache(monkeypatch, tmp_path, text, parts):
    if text is not None:
        (tmp_path / "size").write_text(text)
    monkeypatch.setattr("torchepld.engines.cpu.layout.l1_bytes", lambda: l1_bytes(tmp_path / "size"))
    assert Layout(ep.Lattice("chain", 10), [(1,), (-1,)], 256, 16, 4096, 1).parts == parts


@given(arrangements(), st.integers(1, 6), st.integers(1, 3))
def test_the_schedule_keeps_every_dependency_and_cannot_deadlock_or_run_out_of_scratch(arrangement, run, runs):
    _, _, threads, layout = arrangement
    with mock.patch.multiple(scheduling, RUN_ROWS=run, TILE_RUNS=runs):
        schedule, done = scheduling.plan(layout, 4, threads), np.zeros(np.prod(layout.strip_grid), int)
    for tasks in schedule.tasks:
        stages = np.zeros_like(done)
        for first, last, _ in tasks:
            stages[first:last] += 1
            assert np.count_nonzero(stages[layout.strip_of_row] % 4) <= schedule.in_flight
    queues = [tasks.tolist()[::-1] for tasks in schedule.tasks]
    while any(queues):
        before = done.sum()
        for queue in queues:
            while queue:
                first, last, stage = queue[-1]
                waits, touched = (
                    pairs[(pairs[:, 0] >= first) & (pairs[:, 0] < last), 1]
                    for pairs in (schedule.waits, layout.contacts)
                )
                if (done[waits] < stage).any():
                    break
                assert (done[first:last] == stage).all() and np.isin(done[touched], [stage, stage + 1]).all()
                done[first:last] += 1
                queue.pop()
        assert done.sum() > before
    assert (done == schedule.depth).all()


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="these are x86 targets")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_narrower_vectors_agree(monkeypatch, dtype):
    native = final_state(ring(13, T=0.3), 50, device="cpu", dtype=dtype)
    monkeypatch.setenv("CXX", "g++ -march=x86-64")
    assert (native - final_state(ring(13, T=0.3), 50, device="cpu", dtype=dtype, backend="fused")).abs().max() < 1e-5
    if torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512"):
        monkeypatch.setenv("CXX", "g++ -march=haswell")
        assert torch.equal(native, final_state(ring(13, T=0.3), 50, device="cpu", dtype=dtype, backend="fused"))


def test_without_a_compiler_auto_warns_and_fused_stops(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.warns(ep.EpldWarning, match="slower torch engine.*compiler"):
        assert ep.Simulation(ring(), device="cpu").engine.startswith("torch, because no working C++ compiler")
    with pytest.raises(ep.RunError, match="compiler"):
        ep.Simulation(ring(), device="cpu", backend="fused")


def test_a_sweep_compiles_once():
    def source(**values):
        return ep.Simulation(ring(**values), device="cpu")._stepper.engine.code.text

    assert source(T=0.1) == source(J=-2, g="x", w=3, T="x", x=[0.1, 0.2])


def test_a_damaged_unwritable_or_contended_cache_is_harmless(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHEPLD_CACHE", str(tmp_path))
    found = []
    threads = [
        threading.Thread(target=lambda: found.append(cached("key", lambda: b"kernel" * 10**5))) for _ in range(8)
    ]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    assert found == [b"kernel" * 10**5] * 8 and cached("key", pytest.fail) == found[0]
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert cached("key", lambda: b"again") == b"again"
    monkeypatch.setenv("TORCHEPLD_CACHE", str(entry / "below a file"))
    assert cached("key", lambda: b"built") == b"built"
