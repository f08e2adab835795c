"""Dispersive, global and bond phonons, the Ohmic limit, coloured noise, and the memory form."""

import numpy as np
import pytest
import torch
from helpers import HEISENBERG, density_matrices, final_state, ring, sigmas
from scipy.integrate import quad, solve_ivp
from scipy.signal import welch

import torchepld as ep
from torchepld.algebra.operators import quadrupole_matrices, spin_matrices
from torchepld.energy import bath
from torchepld.energy.coefficient import Coefficient

HONEYCOMB = ep.Lattice("honeycomb", [2, 3])
RANDOM = np.random.default_rng(1)
BAND_COUPLING, BAND_FREQUENCY = RANDOM.normal(size=(6, 3, 2, 2, 2)) @ [0.1, 0.1j], 1 + RANDOM.random((6, 3))
TWO = ["Qxy", "Qz2"]


def on_honeycomb(term):
    return ep.Model(HONEYCOMB, ep.Site(1), [ep.Bond(HEISENBERG, -0.5, shell=1), term])


@pytest.mark.parametrize(
    "term",
    [
        ep.Phonon("Q", coupling="0.2 * k**-0.5 * exp(1j * kx)", frequency="k", drive=0.1),
        ep.Phonon([HEISENBERG, "Sx_i * Sz_j"], coupling=0.3, frequency=1, shell=2),
        ep.PhononBands(TWO, coupling=BAND_COUPLING, frequency=BAND_FREQUENCY),
        ep.GlobalPhonons(TWO, coupling=BAND_COUPLING.reshape(3, 12, 2), frequency=[1, 2, 0]),
    ],
    ids=["acoustic", "bond", "bands", "global"],
)
@pytest.mark.filterwarnings("ignore:.*direction that the shell chose")
def test_without_damping_the_energy_is_conserved(term, device):
    series = ep.Simulation(on_honeycomb(term), ep.Run(dt=0.01, steps=30), device=device).run().series
    assert np.ptp(series["total_energy"]) < 1e-7 and np.ptp(series["phonon_im_norm"]) > 1e-3


def test_flat_plane_waves_are_einstein_phonons_noise_included(device):
    waves, local = (
        final_state(ring(5, w=w, T=0.2, noise="quantum-thermal"), 15, backend="torch", device=device)
        for w in ("0.5 + 0 * k", 0.5)
    )
    assert (waves - local).abs().max() < 1e-12


def test_bands_by_fft_equal_the_same_modes_written_out(device):
    origins = HONEYCOMB.positions()[::2] - HONEYCOMB.positions()[0]
    phases = np.exp(-1j * HONEYCOMB.wave_vectors() @ origins.T) / np.sqrt(6)
    dense = np.einsum("knsx,kr->knrsx", BAND_COUPLING, phases).reshape(18, 12, 2)
    bands = ep.PhononBands(TWO, coupling=BAND_COUPLING, frequency=BAND_FREQUENCY, damping=0.2)
    written_out = ep.GlobalPhonons(TWO, coupling=dense, frequency=BAND_FREQUENCY.ravel(), damping=0.2)
    states = [
        final_state(on_honeycomb(term), 15, initial=ep.Initial(phonons="zero"), device=device)
        for term in (bands, written_out)
    ]
    assert (states[0] - states[1])[..., :6].abs().max() < 1e-12
    cell = ep.Modes(q=[[0.5, 0]])
    modes = [
        ep.linear_modes(on_honeycomb(term), cell, ep.Initial(directions=[0, 0, 1])) for term in (bands, written_out)
    ]
    assert (
        np.allclose(modes[0][["omega", "width"]], modes[1][["omega", "width"]], atol=1e-7) and len(modes[0]) == 24 + 18
    )


def test_a_mode_of_zero_frequency_stays_at_zero(device):
    state = final_state(ring(6, g="0.1 / sqrt(k)", w="k", T=0.3), 10, device=device)
    assert state[..., 6:].sum(1).abs().max() < 1e-13 < state[..., 6:].abs().min()


def test_su2_friction_is_the_stochastic_llg_equation(device):
    """Step by step, with the same random field: dS/dt = S x B - (alpha / S) S x dS/dt, with alpha = K S."""
    friction, temperature, dt = 0.6, 0.2, 0.002
    model = ep.Model(
        ep.Lattice("chain", 1),
        ep.Site(0.5),
        [ep.Onsite("Sz", -1), ep.Gilbert("S", friction)],
        bath=ep.Bath(temperature),
    )
    simulation = ep.Simulation(model, ep.Run(dt=dt), device=device)
    spin = model.site.expect("S", simulation.state)[0, 0].cpu().numpy()
    for eta in simulation._job.noise.normal(2, 3, 0, 100)[..., 0, 0].cpu().numpy() * np.sqrt(
        2 * temperature * friction / dt
    ):

        def llg(_, s, eta=eta):
            torque = np.cross(s, eta + np.array([0, 0, 1]))
            return (torque - friction * np.cross(s, torque)) / (1 + (friction / 2) ** 2)

        spin = solve_ivp(llg, (0, dt), spin, rtol=1e-10, atol=1e-12).y[:, -1]
    simulation.advance(100)
    assert model.site.expect("S", simulation.state)[0, 0].tolist() == pytest.approx(spin, abs=1e-6)


def test_a_fast_phonon_converges_to_gilbert_friction(device):
    def spin(term):
        model = ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), [ep.Onsite("Sz", -1), term])
        return model.site.expect(
            "S", final_state(model, 50_000, ep.Run(dt=2e-4), ep.Initial(directions=[1, 0, -1]), device=device)
        )

    limit = spin(ep.Gilbert("S", 0.2))
    errors = [
        (spin(ep.Phonon("S", coupling=(0.2 * w * w) ** 0.5, frequency=w, damping=w / 2)) - limit).norm()
        for w in (50, 100, 200)
    ]
    assert np.array(errors[:-1]) / errors[1:] == pytest.approx(2, abs=0.15) and errors[-1] < 0.005


def test_friction_on_quadrupoles_thermalises_a_single_ion(device):
    model = ep.Model(ep.Lattice("chain", 16), ep.Site(1), [ep.Onsite("Sz**2"), ep.Gilbert("Q", 0.2)], bath=ep.Bath(0.5))
    table = (
        ep.Simulation(model, ep.Run(thermalize=3000, steps=20_000, sample_every=20, ensembles=16), device=device)
        .run()
        .thermodynamics
    )

    def exact(T):  # u = <Sz^2> has the density 2u
        return quad(lambda u: u * u * np.exp(-u / T), 0, 1)[0] / quad(lambda u: u * np.exp(-u / T), 0, 1)[0]

    assert sigmas(table, "energy", exact(0.5)) < 4 < sigmas(table, "energy", exact(0.55))


def test_the_filters_have_their_spectra_over_the_stated_bands():
    def spectrum(part, x):
        return np.abs((part.residues / (1j * x[:, None] - part.poles)).sum(1)) ** 2

    x, y, one = np.geomspace(1e-4, 10, 500), np.geomspace(1 / 300, 1 / 2, 500), Coefficient.constant(1)
    for sign in (1, -1):
        assert np.abs(spectrum(bath.thermal(one), sign * x) * np.expm1(x) / x - 1).max() < 0.004
        assert np.abs(spectrum(bath.zero_point(one), sign * y) / (y / 2) - 1).max() < 0.02


@pytest.mark.parametrize("noise", ["quantum-thermal", "quantum"])
@pytest.mark.filterwarnings("ignore:.*will not thermalise")
def test_the_measured_spectrum_of_coloured_noise_is_within_two_percent(noise, device):
    """With w = gamma -> 0, each step adds -i Gamma dt / (1 + i) to a."""
    dt, mode = 0.03, ep.Phonon("Sz", coupling=0, frequency=1e-10, damping=1e-10)
    heat = ep.Bath(1.0, noise=noise, cutoff=20 if noise == "quantum" else None)
    run, record = ep.Run(dt=dt, steps=8192, sample_every=10**6), ep.Record(series=0, snapshots=8193)
    state = (
        ep.Simulation(
            ep.Model(ep.Lattice("chain", 400), ep.Site(0.5), [mode], bath=heat), run, record=record, device=device
        )
        .run()
        .snapshots["state"]
    )
    frequency, density = welch(
        np.diff(state[:, 0, :, 4] + 1j * state[:, 0, :, 5], axis=0).T / dt,
        1 / dt,
        nperseg=4096,
        detrend=False,
        return_onesided=False,
    )
    e = 2 * np.pi * np.abs(frequency).clip(1e-9)
    ratio = density / (e / np.expm1(e) + (e / 2 if noise == "quantum" else 0))
    for low, high in ((0.2, 2), (2, 4), (4, 7)):
        band = ratio[:, (e > low) & (e < high)].mean(1)
        assert abs(band.mean() - 1) + 2 * band.std() / np.sqrt(len(band)) < 0.02


@pytest.mark.filterwarnings("ignore:.*will not thermalise")
def test_a_phonon_freezes_out_as_einsteins_does(device):
    mode, temperatures = ep.Phonon("Sz", coupling=0, frequency=1, damping=0.05), [0.2, 0.4, 1.0]
    heat = ep.Bath("T", noise="quantum-thermal")
    model = ep.Model(ep.Lattice("chain", 64), ep.Site(0.5), [mode], bath=heat, parameters={"T": temperatures})
    table = (
        ep.Simulation(model, ep.Run(dt=0.05, thermalize=3000, steps=10_000, ensembles=8), device=device)
        .run()
        .thermodynamics
    )

    def exact(T):
        return quad(
            lambda e: 0.1 * abs(e) / np.expm1(abs(e) / T) / abs((1 + 0.05j) * e - 1) ** 2, -30, 30, points=[0, 1]
        )[0] / (2 * np.pi)

    assert sigmas(table, "total_energy", [exact(T) for T in temperatures]).max() < 4
    assert sigmas(table, "total_energy", temperatures).min() > 20
    assert table["total_energy"].tolist() == pytest.approx(1 / np.expm1(1 / np.array(temperatures)), abs=0.015)


def test_the_memory_equation_has_the_markov_trajectory(device):
    """Two sites and no phonon variables: the field on Q is 2 g^2 Re of the integral of G(t - t') Q(t')."""
    g, w, z, dipoles, quadrupoles = 0.5, 1.5, 1 + 0.2j, spin_matrices(3), quadrupole_matrices(3)
    start = np.array([[1, 0.5j, 0.2], [0.1, 1, -0.3 + 0.4j]])

    def by_memory(steps, dt):
        c, history = start / np.linalg.norm(start, axis=1, keepdims=True), np.zeros((steps + 1, 2, 5))

        def rate(c, n):
            spins, history[n] = (
                np.einsum("ia,xab,ib->ix", c.conj(), matrices, c).real for matrices in (dipoles, quadrupoles)
            )
            kernel = (-1j / z * np.exp(-1j * w * dt * np.arange(n, -1, -1) / z)).real
            field = 2 * g * g * np.trapezoid(kernel[:, None, None] * history[: n + 1], dx=dt, axis=0)
            h = np.tensordot(-2 * spins[::-1], dipoles, 1) + np.tensordot(field, quadrupoles, 1)
            return -1j * np.einsum("iab,ib->ia", h, c)

        for n in range(steps):  # Heun
            slope = rate(c, n)
            c = c + dt / 2 * (slope + rate(c + dt * slope, n + 1))
        return density_matrices(torch.tensor(np.hstack([c.real, c.imag])), 3)

    markov = final_state(
        ring(2, g=g, w=w, gamma=0.3),
        3000,
        ep.Run(dt=0.001),
        ep.Initial(amplitudes=start, phonons="zero"),
        device=device,
    )
    extrapolated = (4 * by_memory(1500, 0.002) - by_memory(750, 0.004)) / 3
    assert (extrapolated - density_matrices(markov[0], 3)).abs().max() < 1e-6


@pytest.mark.parametrize(
    ("model", "options", "key"),
    [
        (ring(T=0.1, noise="quantum", more=[ep.Gilbert("S")]), {}, "bath.noise"),
        (ring(more=[ep.ExtraEnergy(lambda state, t: state.sum((1, 2)))]), {"backend": "fused"}, "--backend.*extra"),
        (ring(more=[ep.Phonon(HEISENBERG, coupling="k", frequency=1, shell=1)]), {}, r"phonon\[1\]"),
        (ep.Model(ep.Lattice("chain", 4, periodic=False), ep.Site(1), ring(w="k").terms), {}, "lattice.periodic"),
        (ring(more=[ep.Gilbert(TWO, matrix=[[1, 2], [2, 1]])]), {}, r"gilbert\[0\].matrix"),
        (ring(more=[ep.PhononBands(TWO, coupling=BAND_COUPLING, frequency=1)]), {}, r"phonon_bands\[0\].coupling"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(model, options, key):
    with pytest.raises(ep.InputError, match=key):
        ep.Simulation(model, **options)
