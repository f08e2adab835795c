"""The CUDA kernels compile with NVIDIA's compilers. `.ci/run` also runs this file with the oldest supported NVRTC."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from cuda_models import VARIANTS, make_job
from helpers import command, ring

from torchepld.engines.base import Unavailable
from torchepld.engines.cpu.compiler import load_library
from torchepld.engines.cuda.engine import cuda_source
from torchepld.engines.cuda.runtime import compile_image, nvrtc_version
from torchepld.engines.kernels.sitecode import SiteCode

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="NVIDIA's bindings need Linux")


@pytest.mark.skipif("EXPECTED_NVRTC" not in os.environ, reason="no version of NVRTC is asked for")
def test_the_nvrtc_that_was_asked_for_is_in_use():
    assert nvrtc_version() == os.environ["EXPECTED_NVRTC"]


def local_bytes(job, kernel, architecture):
    """Stack, spill stores and spill loads, from the compiler's log."""
    image, log = compile_image(cuda_source(SiteCode(job), [kernel]), architecture)
    assert image.startswith(b"\x7fELF") and log.count("Compiling entry function") == 1
    return [int(count) for count in re.findall(r"(\d+) bytes (?:spill|stack)", log)]


@pytest.mark.parametrize(
    ("kind", "size", "spin", "noise", "kernel", "architecture"),
    [
        ("honeycomb", [3, 3], 1.5, "classical", "staged", 90),
        ("kagome", [3, 3], 1.5, "classical", "resident", 90),
        ("pyrochlore", [3, 3, 3], 1.5, "classical", "resident", 80),
        ("chain", 10, 1, "quantum", "resident", 80),
    ],
)
def test_the_papers_phonons_do_not_spill_in_float64(kind, size, spin, noise, kernel, architecture):
    """experiments/gpu_registers.py compiles every combination."""
    job = make_job(ring(size, kind=kind, spin=spin, T=0.3, noise=noise))
    assert local_bytes(job, kernel, architecture) == [0, 0, 0]


@pytest.mark.parametrize(
    ("name", "kernel"), [("long bonds", "resident"), ("metropolis", "resident"), ("host stages, split", "staged")]
)
def test_nvrtc_compiles_the_other_kinds_of_stage(name, kernel):
    model, members, options, *_ = VARIANTS[name]
    assert local_bytes(make_job(model, members, **options), kernel, 80) == [0, 0, 0]


def test_the_printed_kernels_compile_as_they_stand(capsys):
    assert command("show", "ring", "--source", "cuda", "--dtype", "float32") == 0
    assert compile_image(capsys.readouterr().out, 80)[0]
    assert command("show", "ring", "--source", "cpu") == 0
    assert load_library(capsys.readouterr().out).lanes() >= 2


@pytest.mark.skipif(not shutil.which("nvcc"), reason="it needs the CUDA toolkit")
def test_the_printed_kernels_compile_with_nvcc(capsys, tmp_path):
    """Unlike NVRTC, nvcc includes CUDA's own headers, with whose names ours must not clash."""
    assert command("show", "thermodynamics", "--source", "cuda") == 0
    (tmp_path / "kernels.cu").write_text(capsys.readouterr().out)
    done = subprocess.run(["nvcc", "-std=c++17", "-c", "kernels.cu"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_failure_shows_the_first_errors_and_the_version():
    errors = "".join(f"__device__ int wrong{n}() {{ return missing{n}; }}\n" for n in range(5))
    warnings = "".join(f"__device__ void idle{n}() {{ int unused; }}\n" for n in range(20))
    with pytest.raises(Unavailable) as failure:
        compile_image(warnings + errors + warnings.replace("idle", "late"), 80)
    message = str(failure.value)
    assert message.startswith(f"NVRTC {nvrtc_version()} could not compile")
    assert re.findall(r"missing\d", message) == ["missing0", "missing1", "missing2"]
    assert message.endswith("and 2 more") and "unused" not in message
