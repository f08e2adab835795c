"""torchepld selftest."""

import importlib.metadata
import math
import platform
from argparse import Namespace

import torch

from .. import __version__
from ..engines.choose import choose_device, choose_dtype
from ..validation.selftest import cases, check

PACKAGES = ("torch", "numpy", "cuda-bindings", "nvidia-cuda-nvrtc", "nvidia-cuda-nvrtc-cu12")


def _surroundings(device: torch.device, dtype: torch.dtype) -> list[str]:
    installed = {
        each.name.lower().replace("_", "-"): each.version for each in importlib.metadata.distributions() if each.name
    }
    lines = [
        f"torchepld {__version__}, Python {platform.python_version()}, {platform.platform()}",
        ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed),
    ]
    precision = str(dtype).removeprefix("torch.")
    if device.type == "cpu":
        return [*lines, f"the CPU with {torch.get_num_threads()} thread(s), in {precision}. No GPU is tested."]
    major, minor = torch.cuda.get_device_capability(device)
    gpu = f"{torch.cuda.get_device_name(device)} (sm_{major}{minor}, {torch.cuda.mem_get_info(device)[1] / 1e9:.0f} GB)"
    return [*lines, f"{device}: {gpu}, CUDA {torch.version.cuda}, in {precision}"]


def main(arguments: Namespace, began: float) -> int:
    device, dtype = choose_device(arguments.device), choose_dtype(arguments.dtype)
    print(*_surroundings(device, dtype), sep="\n")
    print(f"\n{'case':<28}{'scheme':<12}{'difference':>11}{'site steps/s':>14}", flush=True)
    faults = []
    for case in cases():
        outcome = check(case, device, dtype)
        miss, speed = ("-" if math.isnan(number) else f"{number:.1e}" for number in (outcome.miss, outcome.speed))
        verdict = f"FAILED: {outcome.fault}" if outcome.fault else "ok"
        print(f"{case.name:<28}{case.integrator:<12}{miss:>11}{speed:>14}  {verdict}", flush=True)
        faults.append(bool(outcome.fault))
    print(f"\n{faults.count(False)} passed, {faults.count(True)} failed")
    if any(faults):
        print("Please paste all of this into a bug report. --backend torch avoids the kernels meanwhile.")
    return int(any(faults))
