"""The tensors of this simulated device hold real numbers, mix with no others, and count the host's waits.

It has only the operators that torch lists for Apple's GPUs. Importing this changes torch for the whole
process, so only a subprocess does.
"""

from collections import defaultdict
from importlib.resources import files

import torch
import yaml
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated", 0)
aten = torch.ops.aten
# Their results' values or shapes must reach the host.
_WAITING = {"_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select", "bincount"}
_WAITING |= {"_unique2", "unique_consecutive", "_linalg_check_errors"}


def lacking_on_mps():
    """The names of the operators that have a kernel for the CPU and none for MPS."""
    table = files("torchgen") / "packaged/ATen/native/native_functions.yaml"
    backends = defaultdict(set)
    for entry in yaml.load(table.read_text(encoding="utf-8"), yaml.CSafeLoader):
        name = entry["func"].split("(")[0].split(".")[0].rstrip("_")
        for keys in entry.get("dispatch", ()):
            backends[name].update(key.strip() for key in keys.split(","))
    return {name for name, keys in backends.items() if "CPU" in keys and "MPS" not in keys}


_LACKING = lacking_on_mps()


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        options = {
            "strides": values.stride(),
            "storage_offset": values.storage_offset(),
            "dtype": values.dtype,
        }
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **options)
        tensor.held = values
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
        raise RuntimeError("the simulation is not on")

    def __repr__(self):
        return f"on the device: {self.held}"

    def tolist(self):
        return self.cpu().tolist()


class Simulation(TorchDispatchMode):
    def __init__(self, double=True):
        super().__init__()
        self.double = double
        self.waits = 0
        self.largest = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        keywords = dict(keywords or {})
        name = function.overloadpacket.__name__
        tensors = [each for each in tree_leaves((arguments, keywords)) if isinstance(each, torch.Tensor)]
        ours = [each for each in tensors if isinstance(each, OnDevice)]
        target = keywords.get("device")
        if not ours and target not in (DEVICE, torch.device(DEVICE.type)):
            return function(*arguments, **keywords)
        if name.rstrip("_") in _LACKING:
            raise NotImplementedError(f"{function} has no kernel for this device")
        indexing = name.startswith(("index", "_index_put"))
        copying = name in ("_to_copy", "copy_")
        strangers = [each for each in tensors if not isinstance(each, OnDevice) and each.ndim]
        if strangers and not (
            copying or (indexing and not any(each.is_floating_point() for each in strangers))
        ):
            raise RuntimeError(f"{function} was given tensors on two devices")
        if target is not None:
            keywords["device"] = torch.device("cpu")
        leaving = (target is not None and target.type == "cpu") or (
            name == "copy_" and ours[0] is not tensors[0]
        )
        masked = indexing and any(each.dtype == torch.bool for each in tensors[1:])
        self.waits += name in _WAITING or masked or (copying and leaving)
        plain, keywords_held = tree_map_only(OnDevice, lambda each: each.held, (arguments, keywords))
        result = function(*plain, **keywords_held)
        if leaving:
            return result
        result = tree_map_only(torch.Tensor, self._placed, result)
        return return_and_correct_aliasing(function, arguments, keywords, result) if ours else result

    def _placed(self, values):
        if not self.double and values.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device has no float64")
        self.largest = max(self.largest, values.numel())
        return OnDevice(values)
