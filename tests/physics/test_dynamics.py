"""The equations of motion, against closed forms and invariances."""

import numpy as np
import pytest
import torch
from helpers import HEISENBERG, density_matrices, final_state, ring
from scipy.linalg import expm

import torchepld as ep

BACKENDS = pytest.mark.parametrize("backend", ["fused", "torch"])


@pytest.mark.parametrize("levels", [2, 5, 16])
def test_one_site_follows_the_schroedinger_equation(levels, device):
    raw = np.random.default_rng(levels).normal(size=(levels, levels, 2)) @ [1, 1j]
    h = (raw + raw.conj().T) / levels
    model = ep.Model(ep.Lattice("chain", 1), ep.Site(dimension=levels, operators={"H": h}), [ep.Onsite("H")])
    simulation = ep.Simulation(model, ep.Run(dt=0.005), device=device)
    before, turn = density_matrices(simulation.state.cpu(), levels)[0, 0].numpy(), expm(-1j * h)
    assert np.allclose(simulation.fields()[0, 0].cpu(), h - np.trace(h) / levels * np.eye(levels))
    assert simulation.energy().item() == pytest.approx(np.trace(before @ h).real)
    simulation.advance(200)
    assert (
        np.abs(density_matrices(simulation.state.cpu(), levels)[0, 0].numpy() - turn @ before @ turn.conj().T).max()
        < 1e-9
    )


@BACKENDS
def test_a_driven_damped_phonon_follows_its_closed_form(backend, device):
    mode = ep.Phonon("Sz", coupling=0.4, frequency=1.5, damping=0.6, drive="0.3 * cos(2 * t)")
    model = ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), [mode])
    state = final_state(model, initial=ep.Initial(directions=[0, 0, 1], phonons="zero"), backend=backend, device=device)
    z, rates, forces = 1 + 0.4j, np.array([0, 2, -2]), np.array([0.2, 0.15, 0.15])
    expected = (forces / (z * rates - 1.5) * (np.exp(-1j * rates) - np.exp(-1.5j / z))).sum()
    assert complex(*state[0, 0, 4:]) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("integrator", "order"), [("rk4", 4), ("midpoint", 2)])
def test_order_of_convergence(integrator, order, device):
    model, counts = ring(4, more=[ep.Onsite("Sx", "sin(3 * t)")]), np.array([20, 40, 80, 160])
    states = [final_state(model, n, ep.Run(dt=1 / n, integrator=integrator), device=device) for n in (*counts, 10_000)]
    errors = [(state - states[-1]).abs().max() for state in states[:-1]]
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(order, abs=0.1)


def test_the_midpoint_rule_bounds_the_energy_error_where_rk4_drifts(device):
    def errors(integrator, dt=0.05):
        run = ep.Run(dt=dt, steps=10**6, integrator=integrator, sample_every=10**6)
        energy = ep.Simulation(ring(8, gamma=0), run, device=device).run().series["total_energy"].to_numpy()
        return np.abs(energy - energy[0])

    bounded, drifting = errors("midpoint"), errors("rk4")
    assert bounded[100:].max() < 1.5 * bounded[:100].max()
    assert bounded.mean() / errors("midpoint", 0.025).mean() == pytest.approx(4, rel=0.25)
    assert drifting[-1] > 1.5 * drifting[100] and drifting[-1] > bounded.max()


@pytest.mark.parametrize("friction", [[], [ep.Gilbert("Q", 0.1)]])
def test_the_two_charts_give_one_trajectory(friction, device):
    model, start = ring(2, T=0.1, more=friction), ep.Initial(amplitudes=[[1, "0.8j", 0.9], [1, -1, "0.7+0.4j"]])
    plain, angles = (
        final_state(model, 20, ep.Run(dt=0.004, chart=c), start, device=device) for c in ("amplitudes", "angles")
    )
    assert (density_matrices(plain, 3) - density_matrices(angles, 3)).abs().max() < 1e-6
    assert (plain[..., 6:] - angles[..., 6:]).abs().max() < 1e-6


def test_an_isotropic_model_is_blind_to_a_global_rotation(device):
    turn = torch.tensor(expm(-1j * np.tensordot([0.3, -1.1, 0.6], [ep.Site(1.5).operators[f"S{x}"] for x in "xyz"], 1)))
    model, energies = ring(5, spin=1.5, g=0.2, more=[ep.Bond(f"{HEISENBERG}**2", 0.1, shell=2)]), []
    c = torch.tensor(np.random.default_rng(0).normal(size=(5, 4, 2)) @ [1, 1j])
    for amplitudes in (c, c @ turn.T):
        results = ep.Simulation(model, ep.Run(steps=200), ep.Initial(amplitudes=amplitudes), device=device).run()
        energies.append(results.series[["energy", "total_energy", "magnetization", "phonon_im_norm"]].to_numpy())
    assert np.abs(energies[0] - energies[1]).max() < 1e-11


def test_a_vacancy_cuts_a_ring_open(device):
    strengths = -np.ones(6) * (ep.Lattice("chain", 6).bonds(1) != 5).all(1)
    cut = ep.Model(ep.Lattice("chain", 6), ep.Site(1), [ep.Bond(HEISENBERG, strengths, shell=1)])
    chain = ep.Model(ep.Lattice("chain", 5, periodic=False), ep.Site(1), [ep.Bond(HEISENBERG, -1, shell=1)])
    assert torch.allclose(final_state(cut, device=device)[:, :5], final_state(chain, device=device), rtol=0, atol=1e-13)


def test_an_extra_energy_acts_like_the_term_it_spells_out(device):
    extra = ep.ExtraEnergy(lambda state, t: t * ep.Site(1).expect("Sx", state).sum(-1))
    written, built_in = (ep.Simulation(ring(3, more=[term]), device=device) for term in (extra, ep.Onsite("Sx", "t")))
    assert "extra energy" in written.engine
    for simulation in (written, built_in):
        simulation.advance(20)
    assert torch.allclose(written.state, built_in.state, rtol=0, atol=1e-12)
    assert written.energy().item() == pytest.approx(built_in.energy().item())


def test_gradients_flow_through_a_noisy_trajectory(device):
    def loss(g, gamma, heat):
        model = ring(3, g="coupling", gamma="loss", T="heat", coupling=g, loss=gamma, heat=heat)
        simulation = ep.Simulation(model, ep.Run(dt=0.05), ep.Initial(phonons="rest"), backend="torch", device=device)
        simulation.advance(6)
        return simulation.energy(electronic=True).sum() + simulation.state[0, 0, 7]

    point = torch.tensor([0.5, 0.2, 0.3], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(*point), point)
    shifts = 1e-6 * torch.eye(3, dtype=torch.float64)
    differences = [
        (loss(*(point + shift).tolist()) - loss(*(point - shift).tolist())).item() / 2e-6 for shift in shifts
    ]
    assert gradient.tolist() == pytest.approx(differences, rel=1e-5)


def test_the_state_can_be_set_and_edited_in_place(device):
    simulation = ep.Simulation(ring(4, g=0), device=device)
    simulation.state = torch.eye(16)[0].expand(4, 16)
    assert simulation.energy().item() == pytest.approx(-1)
    simulation.state[0, 1, :3] = torch.tensor([0.0, 0, 1])
    simulation.advance(10)
    assert simulation.energy().item() == pytest.approx(0, abs=1e-12)
    with pytest.raises(ep.InputError, match="state"):
        simulation.state = 2 * simulation.state


def test_phonons_at_rest_ignore_the_drive_except_in_a_ground_state(device):
    terms = [ep.Onsite("Sz", -1), ep.Phonon("Sz", coupling=0.4, frequency=2, drive=0.6)]
    model, starts = (
        ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), terms),
        (ep.Initial(directions=[0, 0, 1]), ep.Initial("ground")),
    )
    assert [final_state(model, 0, initial=start, device=device)[0, 0, 4].item() for start in starts] == pytest.approx(
        [-0.1, -0.4]
    )


def test_the_relaxation_reaches_the_ground_state(device):
    last = ep.Simulation(ring(20), ep.Run(dt=0.02, steps=50_000), device=device).run().series.iloc[-1]
    expected = {
        "energy": -1,
        "total_energy": -7 / 6,
        "magnetization": 1,
        "quadrupole_norm": 3**-0.5,
        "phonon_re_norm": 3**-0.5,
    }
    assert last[list(expected)].to_dict() == pytest.approx(expected, abs=1e-6)
