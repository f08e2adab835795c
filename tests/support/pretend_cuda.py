"""A pretend CUDA device that holds real numbers.

Its tensors lie in host memory, but their storage is registered as the device's. Every torch call is then held to
CUDA's rules: no arithmetic between the two kinds, and no numpy view of the device's. It shows misplaced tensors, and
counts calls, transfers and memory. It says nothing of speed, or of what a real driver does.
"""

import contextlib
import types
import weakref
from collections import Counter

import numpy as np
import pytest
import torch
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CPU = torch.device("cpu")
TAKE_ONLY_A_SHAPE = {"view_as", "expand_as", "reshape_as"}
CROSS_DEVICES = {"copy_", "grad", "backward", "result_type", "is_same_size", "__set__"}
INDEXING = {"__getitem__", "__setitem__"}
READ_BACK = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "allclose", "nonzero"}


def _storage(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


class PretendCuda(TorchFunctionMode):
    """`counts` has "calls" that made a tensor on the device, "uploads", and "waits" of the host for the device."""

    def __init__(self, gpus=1, capacity=16e9):
        super().__init__()
        self.gpus, self.capacity, self.current = gpus, capacity, 0
        self.counts, self.held, self.peak = Counter(), 0, 0
        self._homes = {}  # id of a storage -> its device

    def home(self, tensor):
        return self._homes.get(id(_storage(tensor)), CPU)

    def _settle(self, tensor, device):
        storage = _storage(tensor)
        if device != CPU and id(storage) not in self._homes:
            size = storage.nbytes() if tensor.layout == torch.strided else 0
            if self.held + size > self.capacity:
                raise torch.OutOfMemoryError("CUDA out of memory on the pretend device")
            self._homes[id(storage)], self.held = device, self.held + size
            self.peak = max(self.peak, self.held)
            weakref.finalize(storage, self._release, id(storage), size)
        return tensor

    def _release(self, key, size):
        del self._homes[key]
        self.held -= size

    def _named(self, name):
        device = torch.device(name)
        return torch.device("cuda", self.current) if device == torch.device("cuda") else device

    def _moved(self, tensor, source, target):
        if source == target:
            return self._settle(tensor, target)
        self.counts["waits" if target == CPU else "uploads"] += 1
        return self._settle(tensor.clone(), target)

    def _to(self, tensor, *arguments, device=None, **options):
        source, kept = self.home(tensor), []
        for argument in arguments:
            if isinstance(argument, torch.Tensor):
                device, options["dtype"] = self.home(argument), argument.dtype
            elif isinstance(argument, str | torch.device):
                device = argument
            else:
                kept.append(argument)
        converted = tensor.to(*kept, **options) if kept or options else tensor
        return self._moved(converted, source, source if device is None else self._named(device))

    def _check(self, name, tensors, homes):
        """The device of the result."""
        if name in INDEXING and homes[0] != CPU:  # indices may come from the host, and a copy may too
            return homes[0]
        if name in CROSS_DEVICES or name in TAKE_ONLY_A_SHAPE:
            return homes[-1] if name == "grad" else homes[0]
        if name == "__setitem__" and set(homes[:-1]) == {CPU} and len(homes) == 2:
            return CPU
        involved = {home for tensor, home in zip(tensors, homes) if home != CPU or tensor.ndim}
        if len(involved) > 1:
            shown = [f"{tuple(tensor.shape)} on {home}" for tensor, home in zip(tensors, homes)]
            raise RuntimeError(f"Expected all tensors to be on the same device, but {name} got {', '.join(shown)}")
        return involved.pop()

    def _uploads(self, name, arguments, homes):
        """Whether a call that names no device copies numbers from the host all the same."""
        if name == "new_tensor":
            return True
        if homes[0] == CPU or name not in (*INDEXING, "copy_"):
            return False
        given = [*arguments[1], *arguments[2:]] if isinstance(arguments[1], tuple) else arguments[1:]
        host_tensors = [x for x in given if isinstance(x, torch.Tensor) and x.ndim and self.home(x) == CPU]
        return bool(host_tensors) or any(isinstance(x, list | np.ndarray) for x in given)

    def __torch_function__(self, function, _, arguments=(), options=None):
        options, name = dict(options or {}), getattr(function, "__name__", "")
        if name in ("to", "cpu", "cuda"):
            return self._to(*arguments, *([] if name == "to" else [name]), **options)
        tensors = _tensors((arguments, options))
        homes = [self.home(tensor) for tensor in tensors]
        if options.get("device") is not None and torch.device(options["device"]).type != "meta":
            target, options["device"] = self._named(options["device"]), CPU
            made = function(*arguments, **options)
            if name in ("tensor", "as_tensor", "asarray"):
                return self._moved(made, homes[0] if homes else CPU, target)
            self.counts["calls"] += target != CPU
            return self._settle(made, target)
        if set(homes) <= {CPU}:
            return function(*arguments, **options)
        if name == "__get__":
            place = {"device": homes[0], "is_cuda": True, "is_cpu": False}
            if (attribute := getattr(function.__self__, "__name__", "")) in place:
                return place[attribute]
        if name == "__array__" or (name == "numpy" and not options.get("force")):
            raise TypeError("can't convert a cuda tensor to numpy. Use Tensor.cpu() first.")
        device = self._check(name, tensors, homes)
        self.counts["uploads"] += self._uploads(name, arguments, homes)
        self.counts["waits"] += name in READ_BACK
        result = function(*arguments, **options)
        given = {id(_storage(tensor)) for tensor in tensors}
        made = [tensor for tensor in _tensors(result) if id(_storage(tensor)) not in given]
        self.counts["calls"] += bool(made) or name == "__setitem__" or (name.endswith("_") and name[0] != "_")
        for tensor in made:
            self._settle(tensor, device)
        return result


@contextlib.contextmanager
def pretend_cuda(gpus=1, capacity=16e9):
    """Within it, torch.cuda reports `gpus` devices, and tensors can be put on them."""
    mode = PretendCuda(gpus, capacity)
    answers = {
        "is_available": lambda: True,
        "device_count": lambda: gpus,
        "current_device": lambda: mode.current,
        "set_device": lambda index: setattr(mode, "current", index),
        "synchronize": lambda device=None: None,
        "mem_get_info": lambda device=None: (capacity - mode.held, capacity),
        "memory_reserved": lambda device=None: mode.held,
        "memory_allocated": lambda device=None: mode.held,
        "get_device_name": lambda device=None: "a pretend GPU",
        "get_device_capability": lambda device=None: (8, 0),
        "get_device_properties": lambda device: types.SimpleNamespace(uuid=str(device), multi_processor_count=108),
    }
    torch.func.grad(torch.sin)(torch.zeros(()))  # what torch imports for this would look for a real driver
    with pytest.MonkeyPatch.context() as patch:
        for name, answer in answers.items():
            patch.setattr(torch.cuda, name, answer)
        with mode:
            yield mode
