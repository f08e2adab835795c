"""torchepld selftest: compare this machine's kernels with the torch engine, in a table fit for a bug report."""

import importlib.metadata
import math
import platform
from argparse import Namespace

import torch

from .. import __version__
from ..engines.choose import choose_device, choose_dtype
from ..validation.selftest import cases, check

# Those whose versions decide whether the kernels compile and run.
PACKAGES = ("torch", "numpy", "cuda-bindings", "nvidia-cuda-nvrtc", "nvidia-cuda-nvrtc-cu12")


def _surroundings(device: torch.device, dtype: torch.dtype) -> list[str]:
    """Lines that say which software and which device are tested."""
    installed = {}
    for package in importlib.metadata.distributions():
        if package.name:
            installed[package.name.lower().replace("_", "-")] = package.version
    lines = [
        f"torchepld {__version__}, Python {platform.python_version()}, {platform.platform()}",
        ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed),
    ]
    precision = str(dtype).removeprefix("torch.")
    if device.type == "cpu":
        return [*lines, f"the CPU with {torch.get_num_threads()} thread(s), in {precision}. No GPU is tested."]
    major, minor = torch.cuda.get_device_capability(device)
    _, memory = torch.cuda.mem_get_info(device)
    gpu = f"{torch.cuda.get_device_name(device)} (sm_{major}{minor}, {memory / 1e9:.0f} GB)"
    return [*lines, f"{device}: {gpu}, CUDA {torch.version.cuda}, in {precision}"]


def _number_text(number: float) -> str:
    return "-" if math.isnan(number) else f"{number:.1e}"


def main(arguments: Namespace, began: float) -> int:
    """Print each case as it ends. The exit status is 1 if any has failed."""
    device = choose_device(arguments.device)
    dtype = choose_dtype(arguments.dtype)
    print(*_surroundings(device, dtype), sep="\n")
    print(f"\n{'case':<28}{'scheme':<12}{'difference':>11}{'site steps/s':>14}", flush=True)
    passed = 0
    failed = 0
    for case in cases():
        outcome = check(case, device, dtype)
        difference = _number_text(outcome.miss)
        speed = _number_text(outcome.speed)
        if outcome.fault:
            failed += 1
            verdict = f"FAILED: {outcome.fault}"
        else:
            passed += 1
            verdict = "ok"
        print(f"{case.name:<28}{case.integrator:<12}{difference:>11}{speed:>14}  {verdict}", flush=True)
    print(f"\n{passed} passed, {failed} failed")
    if failed:
        print("Please paste all of this into a bug report. --backend torch avoids the kernels meanwhile.")
    return 1 if failed else 0
