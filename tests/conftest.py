import os

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def kernel_cache(tmp_path_factory):
    """Tests compile into a cache of their own, which their workers and child processes share."""
    base = tmp_path_factory.getbasetemp()
    os.environ.setdefault(
        "TORCHEPLD_CACHE", str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "kernels")
    )
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def one_thread():
    torch.set_num_threads(1)


@pytest.fixture(params=["cpu"] + ["cuda"] * torch.cuda.is_available())
def device(request):
    return request.param
