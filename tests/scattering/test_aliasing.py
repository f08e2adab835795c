"""Nothing from outside omega_max shows within it, however a run is cut up."""

import shutil
import types

import numpy as np
import pytest
import torch
from helpers import DATA
from hypothesis import given, settings
from hypothesis import strategies as st
from pretend_cuda import pretend_cuda

import torchepld as ep
from torchepld.measure.spectrum import SpectrumRecorder, spectrum_doubts
from torchepld.model.lowering.lowering import lower
from torchepld.scattering.antialiasing import LowPass

pytestmark = pytest.mark.filterwarnings("ignore:.*(The run|The point|Results.doubts):torchepld.errors.EpldWarning")
UP = ep.Initial(directions=[0, 0, 1])


def one_spin(terms, **options):
    return ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), terms, **options)


def weight_within(spectrum, channel):
    return spectrum[channel].sum((1, 2)) * np.diff(spectrum["omega"])[0]


def doubted(results, ensembles=1):
    return [point for point, _ in spectrum_doubts(results._parts["spectrum"], ensembles)]


def through(lowpass, values, cuts):
    pending, samples = torch.zeros(lowpass.span, values.shape[1]), []
    for positions in np.split(np.arange(len(values)), cuts):
        complete, pending = lowpass(pending, positions, values[positions])
        samples.append(complete)
    return torch.cat(samples)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 30), st.floats(0.02, 0.33), st.sets(st.integers(1, 999), max_size=8))
def test_the_filter_passes_its_band_stops_its_images_and_ignores_cuts(every, share, cuts):
    rate = 2 * np.pi / every
    lowpass, steps = LowPass(every, share * rate), np.arange(1000)[:, None]
    passed, stopped = np.linspace(0, share * rate, 9), np.linspace(min((1 - share) * rate, np.pi), np.pi, 9)
    values = torch.tensor(np.cos(steps * np.append(passed, stopped)), dtype=torch.float32)
    samples = through(lowpass, values, [])
    assert torch.equal(samples, through(lowpass, values, sorted(cuts)))
    assert samples[:, 0].numpy() == pytest.approx(1, abs=1e-5)
    lagging = np.cos((steps[::every] - lowpass.span // 2 * every) * passed)
    assert np.abs(samples[:, :9].numpy() - lagging)[lowpass.span :].max() < 3e-4
    assert every == 2 or samples[lowpass.span :, 9:].abs().max() < 3e-4


@pytest.mark.parametrize("drive", ["0.5 * cos(6 * t)", lambda t: 0.5 * np.cos(6 * t)])
def test_a_drive_leaves_no_ghost_and_counts_in_the_static_factor(drive, device, monkeypatch):
    too_low = types.SimpleNamespace(fastest=1.0)  # a bound that misses the drive
    monkeypatch.setattr("torchepld.measure.spectrum.frequencies", lambda *_: too_low)
    model = one_spin([ep.Onsite("Sz", -1), ep.Onsite("Sx", drive), ep.Gilbert("S", 0.4)])
    run, record = ep.Run(dt=0.02, thermalize=3000, steps=4000, sample_every=1), ep.Record(q=[0], channels=["Sy"])

    def results(**choice):
        spectrum = ep.Spectrum(omega_max=1.8, resolution=0.08, channels=["Sy"], **choice)
        return ep.Simulation(model, run, UP, record, spectrum, device=device).run()

    filtered, plain = results(), results(filter=False)
    weight = filtered.thermodynamics["Sy_q0"][0]
    assert weight_within(filtered.spectrum, "Sy") < 1e-6 * weight and doubted(filtered) == []
    assert filtered.spectrum["Sy_static"] == pytest.approx(weight, rel=5e-3)
    assert weight_within(plain.spectrum, "Sy") > 0.9 * weight and doubted(plain) == [0]


def test_a_drive_in_an_extra_energy_leaves_no_ghost():
    site = ep.Site(0.5)
    drive = ep.ExtraEnergy(lambda state, t: 0.2 * np.cos(30 * t) * site.expect("Sx", state).sum(-1))
    model, spectrum = one_spin([drive]), ep.Spectrum(omega_max=2, resolution=0.5, channels=["Sy"])
    simulation = ep.Simulation(model, ep.Run(dt=0.04, steps=300), UP, ep.Record(series=0), spectrum)
    assert 2 * np.pi / 0.04 / simulation._recorders["spectrum"].every == pytest.approx(30, abs=2)
    found = simulation.run().spectrum
    assert weight_within(found, "Sy") < 1e-5 * found["Sy_static"]
    assert found["Sy_static"] == pytest.approx((0.2 / 30 / 2) ** 2 / 2, rel=0.01)


def anharmonic(fields, **choice):
    """A spin that swings in its own mean field, at frequencies far above omega_max."""
    model = one_spin([ep.Bond("Sz_i * Sz_j", 4, offsets=[1]), ep.Onsite("Sx", "h")], parameters={"h": fields})
    spectrum = ep.Spectrum(omega_max=0.8, resolution=0.05, channels=["Sy", "Sx"], **choice)
    return ep.Simulation(model, ep.Run(dt=0.02, steps=7000), UP, ep.Record(series=0), spectrum)


def test_harmonics_of_nonlinear_motion_are_found_and_filtered_member_by_member():
    fields = np.linspace(2.3, 4, 12)
    checked, plain = anharmonic(fields).run(), anharmonic(fields, filter=False).run()
    ghosts = weight_within(plain.spectrum, "Sy") / plain.spectrum["Sy_static"][:, 0]
    assert ghosts.max() > 1e-4 and set(doubted(plain)) >= set(np.flatnonzero(ghosts > 1e-5))
    for channel in ("Sx", "Sy"):
        assert (weight_within(checked.spectrum, channel) < 1e-6 * checked.spectrum[f"{channel}_static"][:, 0]).all()
        assert checked.spectrum[f"{channel}_static"] == pytest.approx(plain.spectrum[f"{channel}_static"], rel=0.05)
    assert 0 < checked._parts["spectrum"].arrays["filtered_0"].sum() < len(fields) and doubted(checked) == []


def test_bytes_depend_neither_on_chunks_nor_threads_nor_stops_within_a_check(tmp_path, monkeypatch):
    fields = np.linspace(2.3, 4, 12)
    whole = anharmonic(fields).run().spectrum
    monkeypatch.setattr("torchepld.simulation.footprint.MAX_BATCH_NUMBERS", 48 * 37)
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        for steps in (333, 4000, 7000):
            simulation = anharmonic(fields)
            object.__setattr__(simulation._run, "steps", steps)
            cut = simulation.run(tmp_path).spectrum
    finally:
        torch.set_num_threads(threads)
    assert all(whole[name].tobytes() == cut[name].tobytes() for name in whole)


@pytest.mark.parametrize(("choice", "right"), [({}, True), ({"filter": False}, False)])
def test_the_tail_of_a_broad_line_is_its_own(choice, right):
    """A free mode has S = (gamma T / pi w) / |z omega - w|^2."""
    model = one_spin([ep.Phonon("Sz", coupling=0, frequency=1, damping=0.5)], bath=ep.Bath(0.3))
    wanted = ep.Spectrum(omega_max=4, resolution=0.1, channels=["a"], **choice)
    run, initial = ep.Run(dt=0.02, steps=20_000, ensembles=32, seed=2), ep.Initial("thermal", sweeps=1)
    results = ep.Simulation(model, run, initial, ep.Record(series=0), wanted).run()
    omega, found = results.spectrum["omega"], results.spectrum["a"][0, 0]
    tail = omega < -2
    ratio = (found / (0.5 * 0.3 / np.pi / np.abs((1 + 0.5j) * omega - 1) ** 2))[tail].mean()
    error = 1 / np.sqrt(32 * 360 * 2 / (2 * np.pi))  # so many independent frequencies
    assert (abs(ratio - 1) < 4 * error) == right and doubted(results, 32) == ([] if right else [0])


@pytest.mark.parametrize("choice", [None, True])
def test_a_gpu_gets_the_same_sums_with_calls_that_do_not_grow_with_the_members(choice):
    terms = [ep.Vacancies(0.2), ep.Phonon("Sz", coupling=0.1, frequency=1)]
    model = ep.Model(ep.Lattice("honeycomb", 2), ep.Site(0.5), terms)
    wanted = ep.Spectrum(omega_max=3, resolution=0.5, channels=["neutron", "tensor", "a"], filter=choice)

    def sums(members, device):
        system, run = lower(model, members), ep.Run(dt=0.05, steps=500, ensembles=members)
        recorder = SpectrumRecorder(system, run, wanted, system.sweep.select(), torch.device(device))
        steps = recorder.due(0, 500)
        frames = torch.tensor(np.random.default_rng(0).normal(size=(len(steps), members, 8, 6)), device=device)
        recorder.take(steps[:50], frames[:50])
        recorder.restore(recorder.save())
        recorder.take(steps[50:], frames[50:])
        return recorder.save().arrays["sums"]

    expected, calls = sums(2, "cpu"), []
    for members in (7, 2):
        with pretend_cuda() as gpu:
            found = sums(members, "cuda")
            calls.append(gpu.counts["calls"])
    assert np.abs(found - expected).max() < 1e-5 * expected.max() and calls[0] == calls[1] > 0


def test_a_spectrum_of_format_1_goes_on_as_it_began(tmp_path):
    folder = shutil.copytree(DATA / "format1", tmp_path / "stored")
    every = ep.load(folder)._parts["spectrum"].metadata["every"]
    resumed = ep.Simulation.from_file(folder / "run.toml", {"run.steps": 400}).run(folder).spectrum
    fresh, spins = ep.Simulation.from_file(folder / "run.toml"), []
    while fresh.step <= 400:
        spins.append(fresh.model.site.expect("S", fresh.state)[0].cpu().numpy())
        fresh.advance(every)
    hop = int(np.ceil(2 / 2 / (every * 0.02)))
    waves, times = np.fft.fft(spins, axis=1, norm="ortho"), (np.arange(3 * hop) - (3 * hop - 1) / 2) * every * 0.02
    window = np.exp(-4 * times**2) / np.linalg.norm(np.exp(-4 * times**2))
    pieces = np.lib.stride_tricks.sliding_window_view(waves, 3 * hop, axis=0)[::hop]
    moving = (pieces - (pieces @ window**2)[..., None]) * window
    expected = (np.abs(moving @ np.exp(1j * np.outer(times, resumed["omega"]))) ** 2).sum(2).mean(0)
    assert resumed["S"][0] == pytest.approx(expected * every * 0.02 / (2 * np.pi), abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"path": [[0], [1e9]]}, "spectrum.path: .*absurd"),
        ({"path": [[0], [9e5]]}, "spectrum.path: .*wave vectors"),
        ({"resolution": 1e-310}, "spectrum.resolution: .*no memory"),
        ({"resolution": 1e-200, "omega_max": 1e-199}, "spectrum.resolution: .*no memory"),
        ({"omega_max": 1e200}, "spectrum.omega_max: .*cannot resolve"),
        ({"radii": [1e200]}, "spectrum.radii: .*absurd"),
        ({"q": [[0.1, 0, 0]]}, "spectrum.q: the lattice has one direction, but this wave vector has 3"),
        ({"plane": [[0], [0.5], [1]]}, "spectrum.plane: .*one line"),
        ({"filter": "yes"}, "spectrum.filter: .*true or false"),
        ({"directions": 5}, "spectrum.directions: .*radii"),
    ],
)
def test_absurd_spectra_are_refused(changes, message):
    model = ep.Model(ep.Lattice("chain", 10), ep.Site(0.5), [ep.Onsite("Sz")])
    with pytest.raises(ep.InputError, match=message):
        ep.Simulation(model, spectrum=ep.Spectrum(**{"omega_max": 5, "resolution": 0.5} | changes))
