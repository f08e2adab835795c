"""Equal physics gives equal results, however the model is entered. `equivalent_models` has the magnets and the ways.

Each `..._results` function takes one entry of a magnet, and returns named arrays in the frame and the units of the
magnet's first description. Two entries must then give the same arrays.
"""

import functools
from dataclasses import replace

import equivalent_models as models
import numpy as np
import pytest
from equivalent_models import WAYS, entered, random_magnet, random_state, symmetric_magnet
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import torchepld as ep

# Relative to an array's largest entry. What is computed at a given state differs only by rounding. What follows from a
# minimisation also differs by the force that is left.
ROUNDING = 1e-10
MINIMISED = 1e-6
STANDARD_ERRORS = 4.5  # one comparison in 150,000 exceeds this by chance

OMEGA = np.linspace(0.2, 12, 40)
FWHM = 0.6  # twice the spacing of OMEGA, so that no mode hides between two energies
GENERIC_Q = np.array([[0.137, 0.291, 0.053], [-0.411, 0.223, 1.319], [1.23, -0.64, 0.38]])

# Between them they have every term, every kind of spin, and one to three dimensions.
MAGNETS = {
    "chain": random_magnet("chain", 1, "SU(N)", models.EXTRAS, seed=0),
    "honeycomb": random_magnet("honeycomb", 0.5, "SU(N)", ("atoms",), seed=0),
    "triangular": random_magnet("triangular", 1, "dipole", ("phonon", "friction"), seed=0),
}
# Stripes, which have two and three orientations.
STRIPES = {
    "square": symmetric_magnet("square", 0.5, "SU(N)", [0.6, 1.0], z_factor=1.3),
    "triangular": symmetric_magnet("triangular", 0.5, "SU(N)", [1.0, 0.4], z_factor=1.3),
}


def name_of(value):
    return getattr(value, "__name__", None)


# What is compared


def dynamics_results(first, entry):
    """The energy of a random state, and where a few steps without noise take it."""
    state = random_state(first, np.random.default_rng(1))
    model, frame = entry.model(), entry.frame
    simulation = ep.Simulation(model, ep.Run(dt=0.02 / frame.energy), backend="torch")
    simulation.state = entry.enter_state(state)[None]
    results = {"energy": simulation.energy().numpy() / frame.energy}
    simulation.advance(3)
    results["later energy"] = simulation.energy().numpy() / frame.energy
    _, one_copy = np.unique(entry.sites_of(state), return_index=True)
    results["later spins"] = model.expect("S", simulation.state)[0].numpy()[one_copy] @ frame.rotation
    return results


def intensities(first, entry, excitations):
    """Broadened maps (Q, omega, ...) at generic Q. Unlike lists of modes, they do not show dark, folded branches."""
    frame = entry.frame
    Q = first.first_wave_vectors(GENERIC_Q[:, : len(first.vectors)])
    maps = excitations.intensity(OMEGA * frame.energy, entry.enter_wave_vectors(Q), fwhm=FWHM * frame.energy)
    maps = {name: values[0].numpy() * frame.energy for name, values in maps.items()}
    tensor = np.zeros((len(Q), len(OMEGA), 3, 3), complex)
    for a, b in zip(*np.triu_indices(3)):
        name = "xyz"[a] + "xyz"[b]
        tensor[..., a, b] = maps[name] if a == b else maps[f"{name}_re"] + 1j * maps[f"{name}_im"]
        tensor[..., b, a] = tensor[..., a, b].conj()
    results = {"neutron": maps["neutron"], "tensor": frame.rotation.T @ tensor @ frame.rotation}
    if "u" in maps:
        results["displacements"] = maps["u"] / frame.length**2
    return results


def excitations_of(entry, domains=False):
    # The channel "a" is left out: it adds the phonon terms without interference, and a doubled cell has twice as many.
    channels = ["neutron", "tensor", "u"] if entry.has(models.Spring) else ["neutron", "tensor"]
    return ep.Excitations(entry.model(), ep.Modes(channels=channels, domains=domains))


def ordering_vector(entry, ground):
    """(3,): Cartesian, in the first description."""
    return entry.first_wave_vectors(ground.table[["k1", "k2", "k3"]].to_numpy()[0, : len(entry.vectors)])


def ground_results(first, entry):
    """The ground state that a search finds, and its linear modes."""
    excitations = excitations_of(entry)
    table = excitations.ground.table
    return intensities(first, entry, excitations) | {
        "ground energy": table["energy"].to_numpy() / entry.frame.energy,
        "magnetization": table["magnetization"].to_numpy(),
        "ordering vector": ordering_vector(entry, excitations.ground),
    }


def domain_results(first, entry):
    return intensities(first, entry, excitations_of(entry, domains=True))


def thermal_samples(entry, members=200):
    """Each member's energy and mean spin (members, 4), after a thermal start."""
    model = entry.model()
    run = ep.Run(dt=0.01 / entry.frame.energy, ensembles=members)
    simulation = ep.Simulation(model, run, ep.Initial("thermal", sweeps=200), backend="torch")
    energy = simulation.energy().numpy() / entry.frame.energy
    spin = model.expect("S", simulation.state).mean(1).numpy() @ entry.frame.rotation
    return np.column_stack([energy, spin])


# How it is compared


def differing(expected, actual, tolerance):
    """The names of the results that differ, each with its relative difference."""
    assert expected.keys() == actual.keys()
    differences = {}
    for name in expected.keys() - {"ordering vector"}:
        size = np.abs(expected[name]).max()
        assert size > 1e-4, f"{name} vanishes, so that its comparison would show nothing"
        assert expected[name].shape == actual[name].shape
        differences[name] = float(np.abs(actual[name] - expected[name]).max() / size)
    assert len(differences) >= 2
    return {name: difference for name, difference in differences.items() if not difference < tolerance}


def is_same_order(k, other, cell):
    """Whether two Cartesian ordering vectors agree but for their sign and a reciprocal vector of the `cell`."""
    return any(models.is_whole(cell @ (k + sign * other) / (2 * np.pi)) for sign in (-1, 1))


def standard_errors_apart(samples, others):
    """For each column, the difference of two independent means over its standard error."""
    variance = samples.var(0, ddof=1) / len(samples) + others.var(0, ddof=1) / len(others)
    return np.abs(samples.mean(0) - others.mean(0)) / np.sqrt(variance)


def both_results(first, entry):
    return dynamics_results(first, entry), ground_results(first, entry)


@functools.cache
def first_results(name):
    return both_results(MAGNETS[name], MAGNETS[name])


@functools.cache
def first_domain_results(name):
    return domain_results(STRIPES[name], STRIPES[name])


def assert_same_physics(first, expected, entry):
    dynamics, ground = both_results(first, entry)
    assert differing(expected[0], dynamics, ROUNDING) == {}
    assert differing(expected[1], ground, MINIMISED) == {}
    # Here the order need only agree in the entry's cell, which may be the larger one. A test below asks for more.
    cell = entry.vectors @ entry.frame.rotation / entry.frame.length
    assert is_same_order(expected[1]["ordering vector"], ground["ordering vector"], cell)


def is_refused(magnet, ways):
    """A dipole is a direction, so it has no matrices that could be written in another basis."""
    return magnet.mode == "dipole" and models.own_matrices in ways


def assert_refused(entry):
    with pytest.raises(ep.InputError, match="dipole mode needs a spin") as refusal:
        entry.model()
    assert refusal.value.key == "site.spin"


# Energies, motion, ground states and modes


@pytest.mark.parametrize("way", WAYS, ids=name_of)
@pytest.mark.parametrize("name", MAGNETS)
def test_each_way_gives_the_same_results(name, way):
    first = MAGNETS[name]
    entry = entered(first, [way])
    assert repr(entry) != repr(first), "this way changes nothing"
    if is_refused(first, [way]):
        assert_refused(entry)
    else:
        assert_same_physics(first, first_results(name), entry)


def test_random_magnets_entered_in_several_ways_at_once_give_the_same_results():
    compared = []

    # Shrinking would repeat a slow search hundreds of times. The test above tells which way is at fault.
    @settings(max_examples=10, phases=[Phase.generate])
    @given(
        crystal=st.sampled_from(list(models.CRYSTALS)),
        spin=st.sampled_from(models.SPINS),
        extras=st.sets(st.sampled_from(models.EXTRAS)),
        ways=st.lists(st.sampled_from(WAYS), min_size=4, max_size=8, unique=True),
        seed=st.integers(0, 2**32),
    )
    def compare(crystal, spin, extras, ways, seed):
        first = random_magnet(crystal, *spin, extras, seed)
        if is_refused(first, ways):
            assert_refused(entered(first, ways, seed))
            ways = [way for way in ways if way is not models.own_matrices]
        assert_same_physics(first, both_results(first, first), entered(first, ways, seed))
        compared.append(crystal)

    compare()
    assert len(compared) >= 10
    assert len(set(compared)) >= 3


def bonds_reversed_without_transposing(magnet, rng):
    return replace(magnet, terms=tuple(replace(term, ends=term.ends[::-1]) for term in magnet.terms))


def frame_turned_without_the_field(magnet, rng):
    return replace(models.turned_frame(magnet, rng), tesla=magnet.tesla)


def length_unit_without_the_masses(magnet, rng):
    return replace(models.in_units(magnet, 1.0, 1.1), masses=magnet.masses)


def frame_turned_without_the_friction(magnet, rng):
    turned = models.turned_frame(magnet, rng)
    terms = [
        replace(term, matrix=old.matrix) if isinstance(term, models.Friction) else term
        for term, old in zip(turned.terms, magnet.terms)
    ]
    return replace(turned, terms=tuple(terms))


@pytest.mark.parametrize(
    ("name", "wrong_way", "must_differ"),
    [
        ("chain", bonds_reversed_without_transposing, {"energy", "later spins", "neutron", "tensor"}),
        ("chain", frame_turned_without_the_field, {"energy", "ground energy", "magnetization", "neutron"}),
        ("chain", frame_turned_without_the_friction, {"later energy", "later spins", "neutron"}),
        ("honeycomb", length_unit_without_the_masses, {"energy", "neutron", "displacements"}),
    ],
    ids=name_of,
)
def test_a_wrong_way_is_caught(name, wrong_way, must_differ):
    expected = first_results(name)
    dynamics, ground = both_results(MAGNETS[name], entered(MAGNETS[name], [wrong_way]))
    caught = differing(expected[0], dynamics, ROUNDING) | differing(expected[1], ground, MINIMISED)
    assert must_differ <= caught.keys()


def test_a_gradient_of_the_exchange_does_not_depend_on_the_direction_of_the_bonds():
    def energy(offset):
        bond = ep.Bond("dot(S_i, S_j)", "1 + 0.1 * rx", offsets=[[offset]])
        model = ep.Model(ep.Lattice("chain", 4), ep.Site(0.5), [bond])
        return float(ep.Simulation(model, initial=ep.Initial(directions=[0, 0, 1]), backend="torch").energy())

    assert energy(-1) == pytest.approx(energy(1), rel=ROUNDING)


# Ordering vectors and standard points


def antiferromagnetic_chain():
    return symmetric_magnet("chain", 0.5, "SU(N)", [1.0], z_factor=1.3)


@pytest.mark.parametrize(
    "way",
    [
        models.sheared_cell,
        models.doubled_cell,
    ],
    ids=name_of,
)
def test_the_ordering_vector_is_that_of_a_bragg_peak(way):
    first = antiferromagnetic_chain()
    entry = entered(first, [way])
    k = ordering_vector(entry, ep.ground_state(entry.model()))
    assert is_same_order(k, np.array([np.pi, 0, 0]), first.vectors)
    assert not is_same_order(k, np.zeros(3), first.vectors)


def test_uncoupled_layers_have_the_ground_state_of_one():
    first = antiferromagnetic_chain()
    entry = models.in_three_dimensions(first, None, layers=3)
    for seed in range(4):
        ground = ep.ground_state(entry.model(), seed=seed)
        assert ground.table["energy"][0] == pytest.approx(-1.3 / 4, rel=MINIMISED)
        assert np.abs(ordering_vector(entry, ground)) == pytest.approx([np.pi, 0, 0], abs=MINIMISED)


def standard_point_results(entry, point):
    """The distance of a standard point from G, and the brightest mode there. Symmetry leaves its direction open."""
    table = ep.linear_modes(entry.model(), ep.Modes(path=["G", point], points=2, channels=["S"]))
    columns = [f"q{axis + 1}" for axis in range(len(entry.vectors))]
    q = table[columns].to_numpy()
    at_point = table[(q == q[-1]).all(1)]
    brightest = at_point.loc[at_point["weight_S"].idxmax()]
    return {
        "distance": np.linalg.norm(entry.first_wave_vectors(q[-1]), keepdims=True),
        "omega": np.array([brightest["omega"] / entry.frame.energy]),
    }


def standard_point_cases():
    for way in WAYS:
        yield "triangular", "K", way
        if way in (models.in_three_dimensions, models.as_open_slab):
            yield "chain", "Z", way  # the crystal is now tetragonal, and that convention has its X across the chain
        else:
            yield "chain", "X", way


@pytest.mark.parametrize(("crystal", "point", "way"), list(standard_point_cases()), ids=name_of)
def test_standard_points_are_those_of_the_primitive_cell(crystal, point, way):
    pytest.importorskip("seekpath")
    first = symmetric_magnet(crystal, 0.5, "SU(N)", [-1.0], z_factor=1.3)
    # The magnon of a ferromagnet has s sum_neighbours (Jz - J cos Q.r).
    distance, omega = {"chain": (np.pi, 1.3 + 1), "triangular": (4 * np.pi / 3, 3 * (1.3 + 0.5))}[crystal]
    expected = {"distance": np.array([distance]), "omega": np.array([omega])}
    assert differing(expected, standard_point_results(entered(first, [way]), point), MINIMISED) == {}


# Domains


def domain_cases():
    for way in WAYS:
        if way is not models.as_open_slab:  # it is refused, as a test below requires
            yield way


@pytest.mark.parametrize("way", list(domain_cases()), ids=name_of)
@pytest.mark.parametrize("name", STRIPES)
def test_each_way_gives_the_same_mean_over_domains(name, way):
    first = STRIPES[name]
    actual = domain_results(first, entered(first, [way]))
    assert differing(first_domain_results(name), actual, MINIMISED) == {}


@pytest.mark.parametrize("name", STRIPES)
def test_one_domain_differs_from_the_mean_over_domains(name):
    first = STRIPES[name]
    one_domain = intensities(first, first, excitations_of(first))
    assert differing(first_domain_results(name), one_domain, 0.1).keys() == {"neutron", "tensor"}


def test_domains_of_an_open_slab_are_refused():
    with pytest.raises(ep.InputError, match="open lattice") as refusal:
        excitations_of(entered(STRIPES["square"], [models.as_open_slab]), domains=True)
    assert refusal.value.key == "modes.domains"


@pytest.mark.parametrize("way", [models.turned_frame, models.in_three_dimensions], ids=name_of)
def test_the_domains_of_a_chain_lie_all_around_it(way):
    """The spins choose any direction across the chain, and the mean over domains must not remember which."""
    chain = models.bare_magnet("chain", 0.5, "SU(N)")
    easy_plane = models.Exchange(ends=models.shells(chain)[0][0], matrix=-np.diag([0.5, 1, 1]))
    first = replace(chain, terms=(easy_plane,))
    assert differing(domain_results(first, first), domain_results(first, entered(first, [way])), MINIMISED) == {}


def test_friction_without_symmetry_leaves_one_domain():
    """Inversion and time reversal are left, which only shift the stripes. So the mean changes nothing."""
    friction = models.Friction(ends=np.zeros((1, 3)), matrix=np.array([[9, 2, 1], [2, 3, 1], [1, 1, 5]]) / 100)
    first = replace(STRIPES["square"], terms=(*STRIPES["square"].terms, friction))
    one_domain = intensities(first, first, excitations_of(first))
    assert differing(one_domain, domain_results(first, first), MINIMISED) == {}


@pytest.mark.parametrize(
    "baths",
    [
        [],
        [ep.Gilbert("S", 0.4)],
        [ep.Phonon(["Sx", "Sy"], coupling=0.3, frequency=1.5, damping=0.3)],
    ],
)
def test_the_mean_over_domains_is_that_over_the_states_given_one_by_one(baths):
    """A triclinic ferromagnet has two domains, up and down. Its spins precess on ellipses, which damping tilts."""
    lattice = ep.Lattice(vectors=[[1, 0.1, 0.2], [0.3, 1.2, 0.1], [0.1, 0.4, 1.5]], size=1)
    bond = ep.Bond(exchange=np.diag([-0.4, -1, -1.5]).tolist(), offsets=[[1, 0, 0]])
    model = ep.Model(lattice, ep.Site(0.5), [bond, *baths])

    def neutron(sign, domains):
        modes = ep.Modes(channels=["neutron"], domains=domains)
        excitations = ep.Excitations(model, modes, ep.Initial(directions=[0, 0, sign]))
        return excitations.intensity(OMEGA, GENERIC_Q, fwhm=FWHM)["neutron"].numpy()

    mean = (neutron(1, domains=False) + neutron(-1, domains=False)) / 2
    actual = {"from up": neutron(1, domains=True), "from down": neutron(-1, domains=True)}
    assert differing(dict.fromkeys(actual, mean), actual, MINIMISED) == {}


# Thermal starts

WARM = replace(random_magnet("chain", 1, "SU(N)", ("phonon", "atoms", "modulation"), seed=0), temperature=0.5)


@functools.cache
def warm_samples():
    return thermal_samples(WARM)


def test_thermal_starts_agree_when_all_ways_are_taken_at_once():
    apart = standard_errors_apart(warm_samples(), thermal_samples(entered(WARM, WAYS)))
    assert apart.shape == (4,)
    assert apart.max() < STANDARD_ERRORS


def test_a_thermal_start_at_a_wrong_temperature_is_caught():
    too_warm = replace(WARM, temperature=1.2 * WARM.temperature)
    assert standard_errors_apart(warm_samples(), thermal_samples(too_warm))[0] > STANDARD_ERRORS


def test_uncoupled_layers_have_the_thermal_start_of_one():
    """A cold easy-axis ferromagnet, whose whole moment gains about 3 T by reversing in a weak field."""
    plane = symmetric_magnet("square", 0.5, "SU(N)", [-1.0], z_factor=1.5)
    first = replace(plane, period=4 * plane.vectors, tesla=np.array([0, 0, 0.03]), temperature=0.02)
    layers = models.in_three_dimensions(first, None, layers=4)
    apart = standard_errors_apart(thermal_samples(first), thermal_samples(layers, members=100))
    assert apart.max() < STANDARD_ERRORS
