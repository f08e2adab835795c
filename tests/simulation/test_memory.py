"""The estimate that work is refused by, against the peak that the system measures."""

import json
import platform
import subprocess
import sys

import peak_memory
import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it reads /proc and tunes glibc's malloc")


def test_every_estimate_covers_the_measured_peak_and_is_not_far_above():
    done = subprocess.run([sys.executable, peak_memory.__file__], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    ratios = {name: estimate / peak for name, peak, estimate in map(json.loads, done.stdout.splitlines())}
    assert list(ratios) == list(peak_memory.WORK)
    assert {name: ratio for name, ratio in ratios.items() if not 1 <= ratio < 4} == {}
