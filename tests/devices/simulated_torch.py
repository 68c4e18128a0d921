"""A PyTorch device that carries values, refuses host operands, and counts transfers.

Registering it is private PyTorch API and holds for the whole process.
"""

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

from .meter import METER

NAME = "simgpu"
aten = torch.ops.aten


class Runtime(backend_registration._DummyBackendModule):
    def mem_get_info(self, device):
        return METER.capacity, METER.capacity

    def memory_reserved(self, device):
        return 0

    memory_allocated = memory_reserved


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.nbytes > METER.capacity:
            raise torch.OutOfMemoryError("the simulated device is full")
        values = values.resolve_conj().resolve_neg()
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(),
            dtype=values.dtype, device=f"{NAME}:0",
        )  # fmt: skip
        tensor.host_values = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


class Simulation(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


def each_tensor(function, value):
    if isinstance(value, list | tuple):
        return [each_tensor(function, item) for item in value]
    return function(value) if isinstance(value, torch.Tensor) else value


def dispatch(func, args, kwargs):
    tensors = []
    each_tensor(tensors.append, args)
    stays = any(isinstance(x, OnDevice) for x in tensors)
    if stays and any(not isinstance(x, OnDevice) and x.ndim for x in tensors):
        raise RuntimeError(f"{func} got tensors on two devices")
    if (device := kwargs.get("device")) is not None:
        arrives = torch.device(device).type == NAME
        if func is aten._to_copy.default and arrives != stays:
            (METER.uploads if arrives else METER.reads).append(args[0].numel())
        stays, kwargs = arrives, kwargs | {"device": torch.device("cpu")}
    if stays and func is aten._local_scalar_dense.default:
        METER.reads.append(1)
    out = func(*each_tensor(lambda x: getattr(x, "host_values", x), args), **kwargs)
    if not stays:
        return out
    if func._schema.is_mutable:
        return args[0]
    wrapped = each_tensor(OnDevice, out)
    return tuple(wrapped) if isinstance(out, tuple) else wrapped


def install():
    backend_registration._setup_privateuseone_for_python_backend(NAME, Runtime())
    Simulation().__enter__()
