"""The schemes: their order, what they conserve, what they sample, and their bytes."""

import numpy as np
import pytest
import torch
from combinations import FEATURES, NEED_DYNAMICS, covering_seeds, features_of, random_model
from helpers import HEISENBERG, final_state, ring, sigmas
from hypothesis import given
from hypothesis import strategies as st

import torchepld as ep
from torchepld.energy import colouring
from torchepld.energy.phonons import modes as phonons
from torchepld.model.lowering.lowering import lower
from torchepld.schemes import metropolis

pytestmark = pytest.mark.filterwarnings("ignore:.*(independent samples|not exact at any dt|too short)")


def model(terms, site=None, kind="chain", size=3, T=0.0):
    return ep.Model(
        ep.Lattice(kind, size), site or ep.Site(1), [ep.Bond(HEISENBERG, -1, shell=1), *terms], bath=ep.Bath(T)
    )


def mode(**values):
    return ep.Phonon(**({"couples_to": "Qzx", "name": "x", "coupling": 0.4, "frequency": 1.3} | values))


CONSERVATIVE = {
    "odd ring, bond phonons": model([mode(), ep.Phonon(HEISENBERG, coupling=0.2, frequency=2, shell=1)]),
    "anisotropic dipoles": model([ep.Onsite("0.3 * Sz**2 + 0.01 * O44")], ep.Site(2.2, mode="dipole")),
    "anharmonic": model([mode(), ep.Onsite("0.1 * x**4 + 0.2 * x**2 * Sz"), ep.Bond("0.1 * x_i * x_j", shell=1)]),
    "plane waves": model([mode(frequency="1 + k")]),
}
DISSIPATIVE = {
    "driven and damped": model([mode(damping=0.3, drive="sin(3 * t)"), ep.Onsite("Sx", "cos(2 * t)")]),
    "friction, own image": model([ep.Gilbert("S", 0.3), ep.Onsite("Sz**2 + Sx")], size=1),
}


def fitted_order(system, integrator, steps):
    def end(integrator, steps):
        return final_state(system, steps, ep.Run(dt=0.5 / steps, integrator=integrator), device="cpu")

    exact = end("rk4", 1000)
    errors = [(end(integrator, n) - exact).abs().max() for n in steps]
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize(("integrator", "order"), [("rk4", 4), ("midpoint", 2)])
def test_the_order_of_a_runge_kutta_rule(integrator, order):
    assert fitted_order(DISSIPATIVE["driven and damped"], integrator, [20, 40, 80]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("name", CONSERVATIVE | DISSIPATIVE)
def test_split_is_of_second_order(name):
    assert fitted_order((CONSERVATIVE | DISSIPATIVE)[name], "split", [40, 80, 160]) == pytest.approx(2, abs=0.1)


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize(("name", "dt"), list(zip(CONSERVATIVE, [1.0, 0.1, 0.1, 1.0])))
def test_split_conserves_the_energy_to_rounding(name, dt):
    simulation = ep.Simulation(CONSERVATIVE[name], ep.Run(dt=dt, integrator="split", ensembles=2))
    start, before = simulation.state.clone(), simulation.energy()
    simulation.advance(300)
    assert (simulation.energy() - before).abs().max() < 1e-12 < 0.1 < (simulation.state - start).abs().max()


def test_split_says_where_it_is_not_exact():
    with pytest.warns(ep.EpldWarning, match=r"second order.*onsite\[0\] is not linear"):
        ep.Simulation(CONSERVATIVE["anisotropic dipoles"], ep.Run(integrator="split"))
    assert "metropolis" in ep.Simulation(model([mode(damping=0.1), ep.Onsite("x**4")], T=0.1)).describe().equilibrium
    assert '"split", exact' in ep.Simulation(ring(T=0.2)).describe().equilibrium


def ring_misses(integrator, sites=7):
    run = ep.Run(integrator=integrator, dt=2, thermalize=1000, steps=20_000, sample_every=20, ensembles=16, seed=1)
    table = ep.Simulation(ring(sites, T=0.2), run).run().thermodynamics
    exact = ep.exact_ring(0.2, sites=sites, g=0.5)
    return max(sigmas(table, name, exact[name])[0] for name in ("energy", "total_energy", "specific_heat"))


@pytest.mark.parametrize("integrator", ["split", "metropolis"])
def test_an_odd_ring_has_its_exact_equilibrium_at_a_huge_step(integrator):
    assert ring_misses(integrator) < 4


def too_much_noise(monkeypatch):
    root = phonons.safe_root
    monkeypatch.setattr(phonons, "safe_root", lambda square: root(1.06 * square))


def too_lenient(monkeypatch):
    monkeypatch.setattr(metropolis, "_exponential", lambda x, y: (x * x + y * y) * 0.55)


@pytest.mark.parametrize(("integrator", "damage"), [("split", too_much_noise), ("metropolis", too_lenient)])
def test_validate_accepts_a_scheme_and_fails_a_wrong_one(integrator, damage, monkeypatch):
    run = ep.Run(integrator=integrator, dt=1, thermalize=500, steps=4000, sample_every=10, seed=2)
    assert ep.validate(ring(7, T=0.2), run, ep.Initial(sweeps=200)).passed
    damage(monkeypatch)
    assert not ep.validate(ring(7, T=0.2), run, ep.Initial(sweeps=200)).passed
    assert ring_misses(integrator) > 4


def test_split_and_metropolis_agree_with_bond_phonons_plane_waves_and_springs():
    terms = [mode(damping=0.4), ep.Bond("0.15 * x_i * x_j", shell=1)]
    terms += [ep.Phonon(HEISENBERG, coupling=0.3, frequency=1, damping=0.3, shell=1)]
    terms += [ep.Phonon("Qxy", coupling="0.3 * k", frequency="1 + k", damping=0.3)]

    def energies(integrator, T):
        run = ep.Run(integrator=integrator, dt=0.7, thermalize=200, steps=1000, sample_every=10, ensembles=128)
        table = ep.Simulation(model(terms, T=T), run).run().thermodynamics
        return table[["energy", "total_energy"]].to_numpy(), table[["energy_err", "total_energy_err"]].to_numpy()

    (split, error), (sampled, other), (warmer, _) = (
        energies("split", 0.5),
        *(energies("metropolis", T) for T in (0.5, 0.53)),
    )
    assert (abs(split - sampled) < 4 * np.hypot(error, other)).all()
    assert (abs(split - warmer) > 4 * np.hypot(error, other)).any()


@pytest.mark.parametrize("integrator", ["split", "metropolis"])
def test_threads_batches_and_cuts_do_not_change_a_bit(integrator, tmp_path):
    def state(threads, members, cuts):
        torch.set_num_threads(threads)
        for steps in cuts:
            run = ep.Run(integrator=integrator, dt=0.5, steps=steps, ensembles=members)
            results = ep.Simulation(ring([61, 45], kind="square", T=0.2), run, device="cpu").run(
                tmp_path / f"{threads}"
            )
        return results.state[0]

    assert torch.equal(state(1, 3, [7]), state(2, 1, [3, 7]))


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"T": 0}, "bath.temperature"),
        ({"T": "1 + t"}, "bath.temperature"),
        ({"T": 1, "noise": "quantum"}, "bath.noise"),
    ],
)
def test_metropolis_refuses_what_has_no_equilibrium(changes, key):
    with pytest.raises(ep.InputError) as error:
        ep.Simulation(ring(**changes), ep.Run(integrator="metropolis"))
    assert error.value.key == key


@given(st.integers(2, 70), st.integers(2, 70), st.integers(1, 3), st.booleans())
def test_a_large_odd_lattice_is_coloured_from_a_small_tile(width, height, shell, periodic):
    lattice = ep.Lattice("triangular", [width, height], periodic=periodic)
    system = lower(ep.Model(lattice, ep.Site(0.5), [ep.Bond(HEISENBERG, shell=shell)]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(colouring, "MAX_TILE_CELLS", 1)
        found = colouring.colour(system, system.energy, [])
    colours, (first, second) = found.groups[0].colours.initial(system.sweep.select())[0].numpy(), lattice.bonds(shell).T
    assert ((colours[first] != colours[second]) | (first == second)).all() and max(found.tile) < 10


SAMPLED_INTEGRATORS = ["rk4", "split", "metropolis"]
MODELS_PER_INTEGRATOR = 6


@pytest.mark.parametrize("integrator", SAMPLED_INTEGRATORS)
def test_the_sample_of_random_models_has_every_feature(integrator):
    models = [random_model(seed, integrator) for seed in covering_seeds(integrator, MODELS_PER_INTEGRATOR)]
    expected = FEATURES if integrator == "metropolis" else FEATURES | NEED_DYNAMICS
    assert set().union(*map(features_of, models)) == expected


@pytest.mark.filterwarnings("ignore::torchepld.EpldWarning")  # random models deserve many
@pytest.mark.parametrize("integrator", SAMPLED_INTEGRATORS)
@pytest.mark.parametrize("number", range(MODELS_PER_INTEGRATOR))
def test_a_sample_of_combined_features_agrees_between_the_engines(integrator, number):
    seed = covering_seeds(integrator, MODELS_PER_INTEGRATOR)[number]
    system, run = random_model(seed, integrator), ep.Run(dt=0.02, ensembles=2, integrator=integrator, seed=seed)
    fused, reference = (final_state(system, 2, run, backend=backend) for backend in ("fused", "torch"))
    assert (fused - reference).abs().max() < (1e-5 if system.bath.temperature else 1e-10)
