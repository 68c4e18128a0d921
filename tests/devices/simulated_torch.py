"""A PyTorch device that carries values, refuses host operands, and counts its work.

Its `eigh` and SVD lose orthonormality wherever CUDA's use Jacobi's method.
Registering it is private PyTorch API and holds for the whole process.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

from .meter import METER, with_jacobi_drift

NAME = "simgpu"
aten = torch.ops.aten
SOLVERS = {
    "_linalg_svd": "svd",
    "_linalg_eigh": "eigh",
    "linalg_qr": "qr",
    "linalg_cholesky_ex": "cholesky",
    "linalg_solve_triangular": "triangular",
}
FREE = {"_unsafe_view", "empty", "empty_like", "new_empty", "_local_scalar_dense"}
FREE |= {"sparse_compressed_tensor"}
DOUBLE = torch.float64, torch.complex128
pinned = set()


class Stream:
    """A copy lands only when it is waited for."""

    current = None

    def __init__(self, device=None):
        self.copies, self.ordered = [], False

    def wait_stream(self, other):
        self.ordered = True

    def synchronize(self):
        while self.copies:
            target, source = self.copies.pop()
            target.copy_(source)
            METER.in_flight -= 1


class Runtime(backend_registration._DummyBackendModule):
    Stream = current_stream = Stream

    @contextmanager
    def stream(self, stream):
        Stream.current = stream
        yield
        Stream.current = None

    def mem_get_info(self, device):
        return METER.free, METER.capacity

    def memory_reserved(self, device):
        return 0

    memory_allocated = memory_reserved

    def reset_peak_memory_stats(self, device):
        METER.restart_peak()

    def max_memory_allocated(self, device):
        return METER.peak


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.layout == torch.sparse_csr:  # it shares the memory of its parts
            torch._validate_sparse_csr_tensor_args(
                values.crow_indices(), values.col_indices(), values.values(), values.shape
            )
            layout = {}
        else:
            storage = values.untyped_storage()
            METER.hold(storage, storage.nbytes(), torch.OutOfMemoryError)
            layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=f"{NAME}:0", **layout
        )
        tensor.host_values = values
        if values.layout == torch.strided:  # as on CUDA, conjugating and negating only set a bit
            torch._C._set_conj(tensor, values.is_conj())
            torch._C._set_neg(tensor, values.is_neg())
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


class Simulation(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # that wrapper would take a tenth of the time of every operation

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


def each_tensor(function, value):
    if type(value) in (int, float, bool):  # which is faster than asking PyTorch
        return value
    if isinstance(value, (list, tuple)):
        return [each_tensor(function, item) for item in value]
    return function(value) if isinstance(value, torch.Tensor) else value


def dispatch(func, args, kwargs):
    if (place := kwargs.get("device")) and torch.device(place).type == NAME:
        assert not kwargs.get("pin_memory"), "only the host's memory can be pinned"
        assert kwargs.get("generator") is None, "the generator is the CPU's"
    if kwargs.get("pin_memory"):
        out = func(*args, **kwargs | {"pin_memory": False})
        pinned.add(out.data_ptr())
        METER.pinned_bytes.append(out.nbytes)
        return out
    if func is aten.copy_.default and Stream.current:
        return copy_on_a_stream(*args)
    tensors = []
    each_tensor(tensors.append, args)
    stays, name = any(isinstance(x, OnDevice) for x in tensors), func.overloadpacket.__name__
    if stays and any(not isinstance(x, OnDevice) and x.ndim for x in tensors):
        raise RuntimeError(f"{func} got tensors on two devices")
    crosses = False
    if (device := kwargs.get("device")) is not None:
        arrives = torch.device(device).type == NAME
        if crosses := func is aten._to_copy.default and arrives != stays:
            entries = args[0].numel()
            if arrives:  # PyTorch converts on the host, and then copies
                METER.upload(entries, entries * (kwargs.get("dtype") or args[0].dtype).itemsize)
            else:
                METER.reads.append(entries)
        stays, kwargs = arrives, kwargs | {"device": torch.device("cpu")}
    if stays and func is aten._local_scalar_dense.default:
        METER.reads.append(1)
    out = func(*each_tensor(lambda x: getattr(x, "host_values", x), args), **kwargs)
    if not stays:
        return out
    if not (func.is_view or crosses or name in FREE):
        each_tensor(tensors.append, out)
        METER.kernel(name, [stored_entries(x) for x in tensors if x.dtype in DOUBLE])
        each_tensor(lambda x: METER.allocations.append(x.nbytes), out)
    if name in SOLVERS:
        METER.solvers.append((SOLVERS[name], tuple(args[0].shape)))
        out = as_jacobi_would(SOLVERS[name], args[0], out)
    if func._schema.is_mutable:
        return args[0]
    wrapped = each_tensor(OnDevice, out)
    return tuple(wrapped) if isinstance(out, tuple) else wrapped


def stored_entries(tensor):
    values = getattr(tensor, "host_values", tensor)
    if values.layout == torch.sparse_csr:
        return values._nnz()
    return min(values.numel(), values.untyped_storage().nbytes() // values.itemsize)


def as_jacobi_would(solver, matrix, out):
    def drifted(vectors):
        return torch.from_numpy(with_jacobi_drift(vectors.resolve_conj().numpy()))

    in_range = matrix.dtype == torch.float32 and 32 <= matrix.shape[-1] <= 512
    if solver == "eigh" and (matrix.ndim > 2 or in_range):
        return out[0], drifted(out[1])
    if solver == "svd":
        return drifted(out[0]), out[1], drifted(out[2].mT).mT
    return out


def copy_on_a_stream(target, source, non_blocking=False):
    assert Stream.current.ordered, "the copy may overwrite memory that is still in use"
    METER.upload(source.numel(), source.nbytes, non_blocking and source.data_ptr() in pinned)
    METER.in_flight += 1
    Stream.current.copies.append((target.host_values.fill_(99), source))
    return target


def install():
    backend_registration._setup_privateuseone_for_python_backend(NAME, Runtime())
    Simulation().__enter__()


class FromValues(TorchFunctionMode):
    """`torch.tensor` bypasses Python's dispatch, so it makes its tensor on the host first."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        device = (kwargs := kwargs or {}).get("device")
        is_factory = func in (torch.tensor, torch.as_tensor, torch.asarray)
        if is_factory and device and torch.device(device).type == NAME:
            return func(*args, **kwargs | {"device": "cpu"}).to(device)
        return func(*args, **kwargs)


def make_default():
    """As `torch.set_default_device("cuda")` does."""
    torch.set_default_device(f"{NAME}:0")
    FromValues().__enter__()
