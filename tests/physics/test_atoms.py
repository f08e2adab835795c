"""Moving atoms and reservoirs, against closed forms."""

import runpy
from contextlib import nullcontext

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from helpers import HEISENBERG, ROOT, final_state, sigmas
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_lyapunov

import torchepld as ep
from torchepld.energy.phonons.atoms import find_atoms
from torchepld.model.lowering.lowering import lower

SPRING = ep.Bond("0.5 * stretch**2", shell=1)
UP = ep.Initial(directions=[0, 0, 1])
# In most of these models the spins are bystanders, and it is of them that these warnings speak.
pytestmark = pytest.mark.filterwarnings(
    "ignore:bath.temperature is above 0", "ignore:.*independent samples", "ignore:.*has not equilibrated"
)


def chain(size, *terms, periodic=True, mass=1, damping=0.0, spin=0.5, bath=None, **parameters):
    terms = [ep.Vibrations(mass=mass, components="x", damping=damping), *terms]
    lattice = ep.Lattice("chain", size, periodic=periodic)
    return ep.Model(lattice, ep.Site(spin), terms, bath=bath or ep.Bath(), parameters=parameters)


def oxide(*terms, periodic=True, damping=0.0, T=0.0):
    """Two magnetic sites and one atom without a spin in a plane, so that a slot stays empty."""
    atoms = {"Ni": [[0, 0], [0.5, 0.5]], "O": [0.5, 0]}
    lattice = ep.Lattice(size=[3, 2], vectors=[[1, 0], [0, 1.2]], atoms=atoms, periodic=periodic)
    own = [
        ep.Vibrations(mass={"Ni": 2, "O": 0.7}, components="x", damping=damping),
        ep.Bond("stretch**2", between=[[0, 0], [0.5, 0]]),
        ep.Bond("0.5 * (ux_j - ux_i)**2", between=[[0.5, 0.5], [0.5, 0]]),
        ep.Bond("Sz_i * Sz_j * (1 + stretch)", offsets=[[0, 1]], sublattices=[1, 0]),
        ep.Onsite("0.3 * Sx"),
    ]
    return ep.Model(lattice, ep.Site(0.5, atoms="Ni"), [*own, *terms], bath=ep.Bath(T))


def with_atoms(model, u, p=0.0, members=1):
    """A state with all spins up, from (cells, atoms, axes) displacements and momenta."""
    system = lower(model)
    atoms, y = find_atoms(system), torch.zeros(system.params, members, system.lattice.sites, dtype=torch.float64)
    y[0] = 1
    for part, values in enumerate(np.broadcast_arrays(u, p)):
        first = 2 * system.levels + part * system.modes
        y[first + atoms.slots.start : first + atoms.slots.stop] = atoms.by_site(torch.tensor(values * 1.0)[None])
    return y.permute(1, 2, 0)


def atoms_of(model, state):
    """u and p, each (members, cells, atoms, axes)."""
    system = lower(model)
    atoms, bosons = find_atoms(system), state.permute(2, 0, 1)[2 * system.levels :].unflatten(0, (2, -1))
    return [atoms.by_atom(part[atoms.slots.start :]).numpy() for part in bosons]


def started(model, state, run, **options):
    simulation = ep.Simulation(model, run, **options)
    simulation.state = state
    return simulation


@pytest.mark.parametrize("integrator", ["rk4", "split"])
def test_the_current_through_a_harmonic_chain_is_that_of_the_lyapunov_equation(integrator):
    masses, frictions, temperatures = 1 + np.arange(4) / 4, np.array([1, 0, 0, 0.5]), np.array([1, 0, 0, 0.2])
    stiffness = np.diag([1.5, 2.5, 2.5, 1.5]) - np.eye(4, k=1) - np.eye(4, k=-1)
    drift = np.block([[np.zeros((4, 4)), np.diag(1 / masses)], [-stiffness, -np.diag(frictions)]])
    diffusion = np.diag(np.append(np.zeros(4), 2 * masses * frictions * temperatures))
    kinetic = solve_continuous_lyapunov(drift, -diffusion).diagonal()[4:] / masses
    left = ep.Reservoir(name="left", where="rx < 0.5", friction=1, temperature=1)
    right = ep.Reservoir(where="rx > 2.5", friction=0.5, temperature=0.2)
    model = chain(4, SPRING, ep.Onsite("0.25 * ux**2"), left, right, periodic=False, mass="1 + rx / 4")
    run = ep.Run(integrator=integrator, dt=0.05, thermalize=2000, steps=40_000, sample_every=30, ensembles=32)
    results = ep.Simulation(model, run).run()
    current = 1 - kinetic[0]
    assert sigmas(results.thermodynamics, "heat_left", current) < 4
    assert sigmas(results.thermodynamics, "heat_1", -current) < 4
    assert sigmas(results.thermodynamics, "heat_1", -1.1 * current) > 5
    assert sigmas(results.profiles, "temperature", kinetic).max() < 4


def test_the_heat_that_enters_is_the_energy_that_is_stored():
    pulse = ep.Reservoir(name="in", friction=0.4, temperature="2 * exp(-(t - 3)**2)", where="ry < 1")
    model = oxide(pulse, ep.Reservoir(name="out", friction=0.2))
    run = ep.Run(dt=0.025, steps=240, ensembles=96)
    series = ep.Simulation(model, run, UP, ep.Record(series=61)).run().series
    names = ("heat_in", "heat_out", "total_energy")
    gained, lost, energy = (series.pivot(index="member", columns="time", values=x).to_numpy() for x in names)
    stored = 12 * (energy[:, -1] - energy[:, 0])
    for power, fits in ((gained + lost, True), (gained, False)):
        misses = np.trapezoid(power, dx=0.1) - stored
        assert (abs(misses.mean()) < 4 * misses.std() / 96**0.5) == fits


@pytest.mark.parametrize("integrator, damping", [("split", 0), ("rk4", "0.2 * w")])
def test_the_engines_agree(integrator, damping):
    more = ep.Reservoir(friction="0.3 + 0.1 * t", where="rx < 1"), ep.Onsite("0.1 * ux**4", sublattices=[0])
    model = oxide(*more, periodic=[True, False], damping=damping, T=0.2)
    run = ep.Run(integrator=integrator, dt=0.03, ensembles=2)
    with pytest.warns(ep.EpldWarning, match="second order") if integrator == "split" else nullcontext():
        fused, reference = (final_state(model, 2, run, backend=name, device="cpu") for name in ("fused", "torch"))
    assert fused[..., 4:].abs().max() > 0.03
    assert torch.allclose(fused, reference, atol=1e-6)


@pytest.mark.parametrize("periodic", [True, [True, False], False])
def test_undamped_normal_modes_move_as_local_atoms_do(periodic):
    random = np.random.default_rng(0)
    u, p = 0.2 * random.normal(size=(2, 6, 3, 1))
    state = with_atoms(oxide(), u, p - p.mean((0, 1)))
    state[..., :4] = torch.nn.functional.normalize(torch.tensor(random.normal(size=(12, 4))), dim=-1)
    ends = []
    for damping in (0, 1e-13):
        simulation = started(oxide(periodic=periodic, damping=damping), state, ep.Run(dt=0.1), backend="torch")
        simulation.advance(2)
        ends.append(simulation.state)
    assert (ends[0] - state).abs().max() > 0.05
    assert torch.allclose(*ends, atol=1e-11)


@pytest.mark.filterwarnings("ignore:run.integrator", "ignore:run.dt")
@pytest.mark.parametrize("quartic", [0, 0.3])
def test_the_split_step_keeps_the_energy_and_is_of_second_order(quartic):
    terms = SPRING, ep.Bond(f"{HEISENBERG} * (1 + stretch) + {quartic} * stretch**4", shell=1)
    model = chain(4, *terms, mass=0.6)
    state = with_atoms(model, *0.3 * np.random.default_rng(1).normal(size=(2, 4, 1, 1)))
    state[0, 1, :2] = torch.tensor([0.6, 0.8], dtype=torch.float64)

    def run(integrator, steps):
        protocol = ep.Run(integrator=integrator, dt=2 / steps, steps=steps)
        return started(model, state, protocol, record=ep.Record(series=3)).run()

    assert np.ptp(run("split", 4).series["total_energy"]) < 1e-13
    exact, coarse, fine = (atoms_of(model, run(*x).state)[0] for x in (("rk4", 400), ("split", 20), ("split", 40)))
    assert np.abs(coarse - exact).max() / np.abs(fine - exact).max() == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("integrator, dt, damping", [("split", 1.7, 0), ("metropolis", 1, 0), ("split", 1.7, 0.3)])
def test_striction_acts_as_the_square_of_the_bond_energy(integrator, dt, damping):
    """(J + J' d) B + K d^2 / 2 leaves J B - J'^2 B^2 / 2K. For two spins 1/2, B is uniform in [-1/4, 1/4]."""
    bond = np.linspace(-0.25, 0.25, 20001)
    exact, rigid = (np.trapezoid(bond * x) / np.trapezoid(x) / 2 for x in np.exp([20 * bond**2, 0 * bond] - 10 * bond))
    terms = [
        ep.Vibrations(mass=1.3, components="x", damping=damping),
        ep.Bond(f"{HEISENBERG} * (1 - 2 * stretch) + 0.5 * stretch**2", shell=1),
        *[ep.Reservoir(friction=0.5)] * (not damping),
    ]
    model = ep.Model(ep.Lattice(size=8, vectors=[[3]], basis=[[0], [1 / 3]]), ep.Site(0.5), terms, bath=ep.Bath(0.1))
    # Without a bath of their own the spins keep each dimer's total, so the ensemble comes from the thermal start.
    run = ep.Run(integrator=integrator, dt=dt, steps=100, sample_every=5, ensembles=64)
    table = ep.Simulation(model, run, ep.Initial("thermal", sweeps=100)).run().thermodynamics
    assert sigmas(table, "energy", exact) < 4 < sigmas(table, "energy", rigid)
    assert sigmas(table, "lattice_temperature", 0.05 if damping else 0.1) < 4  # half the modes are zero modes


@pytest.mark.parametrize("integrator, size", [("rk4", 1), ("split", 1), ("split", 8)])
def test_a_normal_mode_obeys_the_papers_equation_and_a_zero_mode_rests(integrator, size):
    """With `size` atoms in a cell, so that both the small and the large cell's transforms are used."""
    lattice = ep.Lattice(size=8 // size, vectors=[[size]], basis=np.arange(size)[:, None] / size)
    terms = [ep.Vibrations(mass=0.5, components="x", damping="0.1 * w**2"), SPRING]
    model, w, wave = ep.Model(lattice, ep.Site(0.5), terms), 2.0, np.cos(np.pi / 2 * np.arange(8) + 0.3)
    start = with_atoms(model, (wave + 0.7).reshape(-1, size, 1), 0.2)
    simulation = started(model, start, ep.Run(integrator=integrator, dt=0.02))
    simulation.advance(100)
    a = np.exp(-1j * w * 2 / (1 + 0.1j * w))
    u, p = (part.ravel() for part in atoms_of(model, simulation.state))
    assert u == pytest.approx(a.real * wave + 0.7, abs=1e-6)
    assert p == pytest.approx(0.5 * w * a.imag * wave + 0.2, abs=1e-6)


@pytest.mark.parametrize("integrator, noise", [("split", "quantum-thermal"), ("rk4", "quantum")])
def test_each_mode_has_the_occupation_of_its_noise(integrator, noise):
    bath, w = ep.Bath(0.8, noise=noise), np.sqrt(1 + 2 * np.sin(np.pi * np.arange(16) / 16) ** 2)
    model = chain(16, SPRING, ep.Onsite("ux**2"), mass=2, damping="0.05 * w", bath=bath)
    e = np.linspace(1e-6, 10 * w.max(), 100_001)[:, None]
    spectra = {"classical": 0.8 + 0 * e, "quantum-thermal": e / np.expm1(e / 0.8)}
    spectra["quantum"] = spectra["quantum-thermal"] + e / 2
    response = sum(1 / np.abs((1 + 0.05j) * side * e - w) ** 2 for side in (1, -1))
    energies = {
        name: np.mean(w * np.trapezoid(0.1 * x * response, e, axis=0)) / 2 / np.pi for name, x in spectra.items()
    }
    run = ep.Run(integrator=integrator, dt=0.12, thermalize=450, steps=450, sample_every=25, ensembles=32)
    with pytest.warns(ep.EpldWarning, match="coloured") if integrator == "split" else nullcontext():
        table = ep.Simulation(model, run).run().thermodynamics
    for name, energy in energies.items():
        assert (sigmas(table, "total_energy", energy) < 4) == (name == noise)


@settings(max_examples=8)
@given(st.sampled_from(["square", "triangular", "honeycomb", "bcc"]), st.booleans(), st.integers(0, 99))
def test_the_strain_of_a_uniform_deformation_is_exact_also_at_an_open_edge(kind, cube, seed):
    lattice = ep.Lattice(kind, 3 if cube or kind != "bcc" else [3, 2, 2], periodic=False)
    model = ep.Model(lattice, ep.Site(0.5), [ep.Vibrations(mass=1)])
    gradient, positions = np.random.default_rng(seed).normal(size=(4, 3)), np.asarray(lattice.positions())
    gradient[positions.shape[1] : 3] = 0
    u = positions @ gradient[: positions.shape[1]] + gradient[3]
    state = with_atoms(model, u.reshape(lattice.cells, -1, 3))
    found = model.expect(["e_xx", "e_yy", "e_zz", "e_xy", "e_yz", "e_zx"], state)[0].numpy()
    exact = (gradient[:3] + gradient[:3].T)[[0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]] / 2
    # The corners of a honeycomb or of a bcc lattice have too few neighbours to span the space.
    enough = np.bincount(np.ravel(lattice.bonds(1)), minlength=lattice.sites) >= (5 if kind == "bcc" else 2)
    assert np.abs(found - exact)[enough].max(initial=0) < 1e-10


def test_force_constants_are_springs_also_on_an_open_lattice():
    along = np.diag([1.0, 0, 0])
    constants = {(0, 0, (0,)): 2 * along, (0, 0, (1,)): -along, (0, 0, (-1,)): -along}
    for periodic in (True, False):
        springs = chain(5, SPRING, periodic=periodic, damping=0.1)
        terms = [ep.Vibrations(mass=1, components="x", damping=0.1, force_constants=constants)]
        state, ends = with_atoms(springs, np.arange(5.0).reshape(5, 1, 1) ** 2), []
        for model in (springs, ep.Model(springs.lattice, springs.site, terms)):
            simulation = started(model, state, ep.Run(dt=0.1), backend="torch")
            simulation.advance(5)
            ends.append(simulation.state)
        assert torch.allclose(*ends, atol=1e-12) and not torch.allclose(ends[0], state, atol=0.1)


@pytest.mark.parametrize("damping", [0, 0.1])
def test_the_starts(damping):
    model = chain(4, ep.Bond(f"stretch**2 + {HEISENBERG} * (1 - stretch)", shell=1), periodic=False, damping=damping)
    assert not ep.Simulation(model).state[..., 4:].any()
    for initial, bond in ((UP, 0.25), (ep.Initial("ground"), -0.25)):
        u, p = atoms_of(model, ep.Simulation(model, initial=initial).state)
        assert u.ravel() == pytest.approx(bond / 2 * (np.arange(4) - 1.5), abs=1e-7) and not p.any()
    warm = ep.Model(model.lattice, model.site, model.terms, bath=ep.Bath(0.1))
    u, p = atoms_of(model, ep.Simulation(warm, ep.Run(ensembles=200), ep.Initial("thermal", sweeps=60)).state)
    assert np.abs([u.sum(1), p.sum(1)]).max() < 1e-12
    assert (p**2).sum(1).mean() == pytest.approx(0.3, abs=4 * 0.1 * (6 / 200) ** 0.5)


@pytest.mark.parametrize("size", [1, 8])
def test_a_members_bits_do_not_depend_on_the_batch(size):
    lattice = ep.Lattice(size=24 // size, vectors=[[size]], basis=np.arange(size)[:, None] / size)
    terms = [ep.Vibrations(mass="M", components="x", damping=0.1), SPRING, ep.Reservoir(friction=0.1)]
    ends = [
        final_state(ep.Model(lattice, ep.Site(0.5), terms, bath=ep.Bath(1), parameters={"M": masses}), 5, run)[0]
        for masses, run in ((2, ep.Run()), ([2, 3], ep.Run(ensembles=3)))
    ]
    assert torch.equal(*ends)


def test_a_run_resumes_to_the_bit(tmp_path):
    model = oxide(ep.Reservoir(friction=0.2, temperature=0.5), damping=0.1, T=0.2)
    whole = ep.Simulation(model, ep.Run(steps=40)).run()
    for steps in (20, 40):
        resumed = ep.Simulation(model, ep.Run(steps=steps)).run(tmp_path)
    assert torch.equal(whole.state, resumed.state)
    assert whole.profiles.equals(resumed.profiles)


@pytest.mark.parametrize("damping", [0, 0.3])
def test_the_validation_passes(damping):
    terms = [SPRING, ep.Onsite("0.3 * e_xx * Qz2 + 0.3 * e_xx * Qzx + 0.2 * Sy"), ep.Bond(HEISENBERG, -1, shell=1)]
    model = chain(4, *terms, *[ep.Reservoir(friction=0.5)] * (not damping), spin=1, damping=damping, bath=ep.Bath(0.5))
    run = ep.Run(integrator="split", dt=1, steps=400, sample_every=4)
    report = ep.validate(model, run, ep.Initial("thermal", sweeps=100))
    assert report.passed and ("phonon variance" in set(report.table["check"])) == bool(damping)


def test_the_default_mass_is_the_elements():
    lattice = ep.Lattice(size=1, vectors=[[3]], atoms={"Fe": [0], "O1": [0.3], "O2": [0.6]})
    system = lower(ep.Model(lattice, ep.Site(1, atoms="Fe"), [ep.Vibrations(mass={"O2": 2, "O": 1})]))
    assert find_atoms(system).mass.initial(system.sweep.select())[0] == pytest.approx([55.845 * 0.239225, 1, 2], 1e-5)
    assert system.energy_unit == "meV"


def test_parameters_and_phonons_keep_their_names_and_the_atoms_come_last():
    model = chain(2, ep.Phonon(name="stretch", frequency=1), ep.Onsite("u * Sz"), u=3)
    state = with_atoms(model, np.full((2, 1, 1), 0.5))
    assert state[0, 0].tolist() == [1, 0, 0, 0, 0, 0.5, 0, 0]
    assert model.expect(["ux", "stretch", "u"], state)[0, 0].tolist() == [0.5, 0, 3]


@pytest.mark.parametrize(
    "terms, periodic, message",
    [
        ([ep.Onsite("ux * Sz")], True, "whole crystal shifts along x"),
        ([ep.Onsite("ux * Sz + ux**2")], True, None),
        ([ep.Onsite("e_xx * Sz")], False, None),
        ([ep.Bond("ux_j * Sz_i", offsets=[[1]]), ep.Onsite("-ux * Sz")], True, None),
        ([ep.Bond("0.1 * stretch", shell=1)], True, "no effect"),  # the stretches of a ring add up to nothing
        ([ep.Bond("0.1 * stretch", shell=1)], False, "static force of 0.1 along x"),
        ([ep.Bond(f"stretch * ({HEISENBERG} - 0.25)", shell=1)], False, None),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_doubtful_coupling_is_warned_of(terms, periodic, message):
    with pytest.warns(ep.EpldWarning, match=message) if message else nullcontext():
        assert find_atoms(lower(chain(4, SPRING, *terms, periodic=periodic)))


HOT = ep.Reservoir(name="a", friction=1, temperature=2)


@pytest.mark.parametrize(
    "model, key, words",
    [
        (
            chain(4, SPRING, ep.Bond("-0.4 * stretch**2", shell=2), damping=0.1),
            "vibrations",
            r"q = \[0.25\] is unstable",
        ),
        (chain(4, damping=0.1), "vibrations.damping", "no springs"),
        (chain(4, SPRING, damping="1 - w"), "vibrations.damping", "negative"),
        (chain(4000, SPRING, damping=0.1, periodic=False), "lattice.size", "the lattice is open"),
        (chain(4, mass=None), "vibrations.mass", "no known element"),
        (chain(4, mass="rx"), "vibrations.mass", "above 0"),
        (chain(4, mass="1 + t"), "vibrations.mass", "time"),
        (chain(4, mass=[1, 2]), "vibrations.mass", "2 masses for 1"),
        (chain(4, ep.Vibrations(mass=1)), "vibrations", "twice"),
        (chain(4, ep.Onsite("stretch")), "onsite[0].operator", "belongs to a bond"),
        (chain(4, HOT, HOT), "reservoir[1].name", "too"),
        (chain(4, HOT, bath=ep.Bath(1, noise="quantum")), "reservoir[0]", "classical"),
        (ep.Model(ep.Lattice("chain", 2), ep.Site(1), [HOT]), "reservoir[0]", "vibrations"),
        (
            ep.Model(ep.Lattice("chain", 2), ep.Site(1), [ep.Vibrations(components="xw")]),
            "vibrations.components",
            "xyz",
        ),
    ],
)
def test_bad_input_is_refused_by_name(model, key, words):
    with pytest.raises(ep.InputError, match=words) as error:
        ep.Simulation(model).advance(1)
    assert error.value.key == key


def test_two_temperatures_have_no_equilibrium():
    model = chain(4, SPRING, HOT, bath=ep.Bath(1))
    for attempt in (lambda: ep.monte_carlo(model), lambda: ep.validate(model, ep.Run(steps=10))):
        with pytest.raises(ep.InputError, match=r"reservoir\[0\].temperature"):
            attempt()


@pytest.mark.parametrize(
    "name, size",
    [
        ("magnon_polarons", {"points": 8, "energies": 8}),
        ("pyrochlore_phonons", {"cubes": 2, "steps": 1500, "couplings": [0.3, 2]}),
    ],
)
def test_a_tutorial_asserts_its_physics_at_small_size(name, size):
    figure = runpy.run_path(str(ROOT / "experiments" / "tutorials" / f"{name}.py"))["main"](**size)
    assert figure.axes
    plt.close(figure)


@pytest.mark.parametrize("height", [2, 3, 5, 10.3])
def test_the_strain_of_a_layer_does_not_depend_on_the_empty_space_above_it(height):
    """At these heights the next layer is just as far away as some atoms of the same layer."""

    def frequencies(vectors):
        def offsets(*steps):
            return [[*step, 0][: len(vectors)] for step in steps]

        terms = [
            ep.Vibrations(mass=1, components="xy"),
            ep.Bond("0.5 * stretch**2", offsets=offsets([1, 0], [0, 1], [1, 1], [1, -1])),
            ep.Onsite("-1.2 * Sx + 0.4 * e_xy * Qxy"),
        ]
        model = ep.Model(ep.Lattice(vectors=vectors, size=1), ep.Site(1), terms)
        return ep.linear_modes(model, ep.Modes(q=offsets([0.2, 0])))["omega"].to_numpy()

    assert frequencies(np.diag([1, 1, height])) == pytest.approx(frequencies(np.eye(2)))
