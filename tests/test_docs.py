"""The manual's examples and the tutorials run, and the manual covers the public surface."""

import doctest
import inspect
import re
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import contestants
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from helpers import ROOT
from tb2j_files import exchange_file

import torchepld as ep
from torchepld.cli import _parser
from torchepld.io.runfile import TABLES, TERMS, keys_of

pytestmark = pytest.mark.filterwarnings("ignore::torchepld.EpldWarning")  # examples are cut to a few steps
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("exchange.out").write_text(exchange_file("", ""))
    for text in blocks(page, "toml"):
        Path("ring.toml").write_text(text)
        assert (
            ep.Simulation.from_file("ring.toml", {"run.steps": 3, "run.thermalize": 0, "initial.sweeps": 1}).run().step
            == 3
        )
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
    for line in re.findall(r"^torchepld (.*)", "".join(blocks(page, "sh")), re.M):
        assert _parser().parse_args(shlex.split(line, comments=True)).command
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("name", ep.__all__)
def test_a_public_docstrings_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {key: getattr(ep, key) for key in ep.__all__} | {"ep": ep, "torchepld": ep, "torch": torch, "np": np}
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(names[name], name, globs=names):
        runner.run(test)
    assert not runner.failures


def test_the_reference_lists_every_public_name_where_it_is_defined():
    listed = re.findall(r"^::: (.*)", (ROOT / "docs" / "api.md").read_text(), re.M)
    assert sorted(listed) == sorted(f"{getattr(ep, name).__module__}.{name}" for name in ep.__all__)


def undocumented_arguments(function):
    """The arguments of a function, or of a class's constructor, that have no entry under `Args:`."""
    text = inspect.getdoc(function) or ""
    if inspect.isclass(function):
        text += "\n\n" + (inspect.getdoc(function.__init__) or "")
    entries = re.findall(r"^    ([\w*, ]+):", "".join(re.findall(r"^Args:\n((?:    .*\n?)+)", text, re.M)), re.M)
    documented = set(re.findall(r"\w+", " ".join(entries)))
    arguments = [name for name in inspect.signature(function).parameters if name != "self" and name[0] != "_"]
    return [name for name in arguments if name not in documented]


@pytest.mark.parametrize(
    "name", sorted(set(ep.__all__) - {"RunError", "Stopped", "EpldWarning"})
)  # these take a message
def test_every_public_argument_is_documented(name):
    public = getattr(ep, name)
    callables = {name: public}
    if inspect.isclass(public) and not issubclass(public, BaseException):
        methods = inspect.getmembers(public, lambda member: inspect.isfunction(member) or inspect.ismethod(member))
        callables |= {method: function for method, function in methods if not method.startswith("_")}
    missing = {label: undocumented_arguments(function) for label, function in callables.items()}
    assert {label: arguments for label, arguments in missing.items() if arguments} == {}


def test_an_argument_that_only_the_prose_mentions_is_not_documented():
    def damp(friction, matrix):
        """Damp with a `matrix`.

        Args:
            friction: The size of the damping.
        """

    assert undocumented_arguments(damp) == ["matrix"]


def test_the_architecture_page_shows_real_files():
    shown = blocks(ROOT / "docs" / "architecture.md", "py")
    assert shown == [(ROOT / "torchepld" / name).read_text() for name in ("model/terms/onsite.py", "schemes/rk4.py")]


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in ep.__all__ if f"`{name}" not in manual or not getattr(ep, name).__doc__] == []


# The sections that describe each table of the run file, as "page#heading".
TERMS_SECTIONS = ["terms.md#Terms", "crystals.md#Crystals"]
DESCRIBED_IN = {
    "lattice": ["run-file.md#Keys", "crystals.md#Crystals"],
    "site": ["terms.md#Kinds of site", "crystals.md#Crystals"],
    "bath": ["run-file.md#Keys"],
    "initial": ["run-file.md#Keys"],
    "run": ["run-file.md#Keys"],
    "record": ["outputs.md#What to record"],
    "spectrum": ["spectra.md#Spectra and neutron intensities"],
    "modes": ["modes.md#Keys"],
    "powder": ["modes.md#Keys"],
    "import": ["importing.md#Importing"],
    "bond": TERMS_SECTIONS,
    "onsite": TERMS_SECTIONS,
    "phonon": TERMS_SECTIONS,
    "cluster": TERMS_SECTIONS,
    "gilbert": ["terms.md#Terms"],
    "disorder": ["terms.md#Disorder and vacancies"],
    "vacancies": ["terms.md#Disorder and vacancies"],
    "field": ["crystals.md#Crystals"],
    "dipolar": ["crystals.md#Crystals"],
    "vibrations": ["atoms.md#Moving atoms"],
    "reservoir": ["atoms.md#Reservoirs"],
}


def description(table, place):
    """The text from a heading to the next, less the rows whose first column assigns them to another table."""
    page, heading = place.split("#")
    text = re.sub(r"^```.*?^```", "", (ROOT / "docs" / page).read_text(), flags=re.M | re.S)
    section = re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^#|\Z)", text, re.M | re.S)[1]
    kept, owners = [], []
    for line in section.splitlines():
        first_cell = line.split("|")[1] if line.startswith("|") else "prose"
        if first_cell.strip():  # an empty cell continues the row above
            owners = re.findall(r"`\[+(\w+)\]+`", first_cell)
        if not owners or table in owners:
            kept.append(line)
    return "\n".join(kept)


@pytest.mark.parametrize("table", TABLES | TERMS)
def test_every_key_is_where_the_manual_describes_its_table(table):
    text = "\n".join(description(table, place) for place in DESCRIBED_IN[table])
    assert [key for key in keys_of((TABLES | TERMS)[table]) if not re.search(rf"`{key}(`| =)", text)] == []


def test_a_key_of_one_table_does_not_count_for_its_neighbour():
    assert "`cutoff`" in description("bath", "run-file.md#Keys")
    assert "`cutoff`" not in description("run", "run-file.md#Keys")


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("skyrmions", {"size": 12, "steps": 3000}),
        ("pump_probe", {"sites": 2, "frequencies": 41}),
        ("fit_parameters", {"sites": 2, "frames": 4}),
    ],
)
def test_a_tutorial_asserts_its_physics_at_small_size(name, size):
    figure = runpy.run_path(str(ROOT / "experiments" / "tutorials" / f"{name}.py"))["main"](**size)
    assert figure.axes
    plt.close(figure)


@pytest.mark.skipif(not shutil.which("c++"), reason="it needs a C++ compiler")
def test_the_benchmarks_plain_loop_does_the_same_physics(tmp_path):
    """Otherwise the ratios against it would mean nothing. One member's energy scatters by T sqrt(C / sites)."""
    contestants.program("plain_loop", tmp_path)
    printed = subprocess.check_output([tmp_path / "plain_loop", "48", "10", "8000", "0.5"])
    exact = ep.exact_ring([0.5, 0.2], g=0.5)
    misses = abs(float(printed.split()[1]) - exact["energy"]) / (0.5 * (exact["specific_heat"][0] / 480) ** 0.5)
    assert misses[0] < 4 < misses[1]
