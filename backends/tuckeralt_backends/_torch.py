"""PyTorch, on the CPU and on CUDA. The CUDA path has run on a simulated device only."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch.utils.dlpack import from_dlpack

from ._accelerator import OUT_OF_MEMORY, Accelerator, CsrProducts, in_chunks
from ._cpu.kernels import kernels
from ._cpu.threads import split
from ._fallback import with_host_fallback
from ._notices import ignoring
from ._numpy import NumpyBackend
from ._protocol import Array, Backend, BackendUnavailableError
from ._torch_precision import full_precision
from ._torch_products import TrackedProduct, is_tracked
from ._uploads import Arrival, transfer_dtype

DOT_LENGTH = 256  # longer single-precision sums lose digits
KERNEL_BYTES = 2**26  # from here on, our own product gains more than PyTorch's idle threads cost it
GRAM_BAND = 128  # rows from which a band of a Gram matrix is an efficient product
_FAILURE: type[Exception] = torch.linalg.LinAlgError  # type: ignore[attr-defined]


class TorchBackend(Accelerator):
    name = "torch"

    def __init__(self, device: Any = None) -> None:
        try:
            place = torch.device("cpu" if device is None else device)
        except RuntimeError as error:
            raise BackendUnavailableError(f"PyTorch knows no device {device!r}") from error
        if place.type in ("meta", "mps"):
            raise BackendUnavailableError(
                f"the {place.type} device cannot compute in float64: move the tensor to 'cpu'"
            )
        if place.type != "cpu":
            module = getattr(torch, place.type, None)
            count = module.device_count() if module and module.is_available() else 0
            if (place.index or 0) >= count:
                raise BackendUnavailableError(
                    f"PyTorch {torch.__version__} finds {count} {place.type} devices, so not "
                    f"{str(place)!r}. Install a CUDA build of torch and the NVIDIA driver."
                )
            self.block_bytes = 2**28
            if place.index is None:  # so that "cuda" is known to be where a tensor on "cuda:0" is
                place = torch.device(place.type, getattr(module, "current_device", int)())
        self._place, self.device = place, str(place)

    @classmethod
    def owning(cls, array: object) -> Self | None:
        if not isinstance(array, torch.Tensor):
            return None
        if array.layout != torch.strided or array.is_nested or array.is_quantized:
            raise TypeError("got a sparse, nested or quantized tensor; a dense one is needed here")
        return cls(array.device)

    def asarray(self, array: Array, dtype: DTypeLike) -> Array:
        if isinstance(array, np.ndarray | np.generic):
            stays = self.device == "cpu"
            array = np.asarray(array, dtype if stays else transfer_dtype(array.dtype, dtype))
            is_irregular = any(step < 0 or step % array.itemsize for step in array.strides)
            shareable = array.flags.writeable and array.flags.aligned and not is_irregular
            array = torch.from_numpy(array if shareable else array.copy("K"))
        elif not isinstance(array, torch.Tensor):
            array = from_dlpack(array)
        array, wanted = array.detach(), _torch_dtype(dtype)
        if array.itemsize < wanted.itemsize:  # in one step, PyTorch would widen it on the host
            array = array.to(self._place)
        return array.to(self._place, wanted).resolve_conj().resolve_neg()

    def to_numpy(self, array: Array) -> NDArray[Any]:
        array = array.detach().cpu().to(_torch_dtype(self.dtype(array)))
        if torch._C._functorch.is_functorch_wrapped_tensor(array):
            raise TypeError(
                "this call cannot run under torch.func, since it reads values. For grad, use "
                "tuckeralt.nn.tucker or nn.Projection. In place of vmap, use tucker_batch."
            )
        host: NDArray[Any] = array.numpy(force=True)
        return host

    def zeros(self, shape: Sequence[int], dtype: DTypeLike) -> Array:
        return torch.zeros(tuple(shape), dtype=_torch_dtype(dtype), device=self._place)

    def contiguous(self, array: Array) -> Array:
        return array.resolve_conj().contiguous()

    def concatenate(self, arrays: Sequence[Array], axis: int) -> Array:
        return torch.cat(list(arrays), axis)

    def where(self, condition: Array, chosen: Array, otherwise: Array) -> Array:
        return torch.where(condition, chosen, otherwise)

    def dtype(self, array: Array) -> np.dtype[Any]:
        if array.is_complex():
            return np.dtype(f"c{max(8, array.element_size())}")
        if array.is_floating_point():  # float32 holds bfloat16 and the 8-bit types exactly
            return np.dtype(f"f{max(4, array.element_size())}")
        return np.dtype(str(array.dtype).removeprefix("torch."))

    def strides(self, array: Array) -> Sequence[int]:
        return tuple(array.stride())

    def permute(self, array: Array, axes: Sequence[int]) -> Array:
        return array.permute(tuple(axes))

    @in_chunks
    @with_host_fallback(_FAILURE)
    def _svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        # CUDA's default, Jacobi, is less accurate. It is kept for a batch, which gesvd would
        # take one matrix at a time.
        driver = "gesvd" if matrix.is_cuda and matrix.ndim == 2 else None
        left, values, right = _finite(torch.linalg.svd(matrix, full_matrices=False, driver=driver))
        return left, values, right

    @in_chunks
    @with_host_fallback(_FAILURE)
    def _eigh(self, matrix: Array, count: int) -> tuple[Array, Array]:
        values, vectors = _finite(torch.linalg.eigh(matrix))
        return values.flip(-1), vectors[..., -count:].flip(-1)

    @in_chunks
    @with_host_fallback(_FAILURE)
    def _qr(self, matrix: Array) -> tuple[Array, Array]:
        basis, triangle = _finite(torch.linalg.qr(matrix))
        return basis, triangle

    def _triangle(self, matrix: Array) -> Array:
        if not matrix.is_cpu:  # checking would wait, so keep dependent columns from underflowing
            wide = matrix.to(torch.promote_types(matrix.dtype, torch.float64))
            return torch.linalg.qr(wide, mode="r")[1].to(matrix.dtype)
        try:
            return _finite(torch.linalg.qr(matrix, mode="r"))[1]
        except _FAILURE:
            return self._qr(matrix)[1]

    def matmul(self, left: Array, right: Array) -> Array:
        if is_tracked(left, right):
            return TrackedProduct.apply(self, left, right)  # type: ignore[no-untyped-call]
        return left @ right

    def stack_product(self, stack: Array, matrix: Array) -> Array:
        if is_tracked(stack, matrix):
            if stack.shape[-1] == 1:
                return self.matmul(stack[..., 0], matrix.mT)[..., None]
            return self.matmul(matrix[..., None, :, :], stack)
        tracked = stack.requires_grad or matrix.requires_grad
        if self.device == "cpu" and not tracked and stack.nbytes >= KERNEL_BYTES:
            views = self.to_numpy(stack), self.to_numpy(matrix)
            out = kernels.mode_product(*views, matrix.ndim - 1, torch.get_num_threads())
            if out is not None:
                return torch.from_numpy(out)
        (left, _, right), matrix = stack.shape[-3:], matrix.resolve_conj()
        if 1 in (left, right) or self._folds(stack, matrix):
            return super().stack_product(stack, matrix)
        # `matmul` would copy the matrix for each one of the stack.
        if matrix.ndim == 2:
            return torch.bmm(matrix.expand(left, -1, -1), stack)
        if matrix.shape[-2] <= right:
            return super().stack_product(stack, matrix)
        product = stack.mT.flatten(-3, -2) @ matrix.mT
        return product.unflatten(-2, (left, right)).mT.contiguous()

    def inner_product(self, left: Array, right: Array) -> Array:
        if right is left and self._is_large(left):
            return super().squared_norm(left, max(0, left.ndim - 2))
        if left.ndim > 2:
            return super().inner_product(left, right)
        wide = torch.promote_types(left.dtype, torch.float64)
        flat = left.reshape(-1).to(wide)
        return torch.vdot(flat, flat if right is left else right.reshape(-1).to(wide)).real

    @in_chunks
    def _cholesky_qr(self, matrix: Array) -> tuple[Array, Array, Array]:
        lower = torch.linalg.cholesky_ex(squares := matrix.mH @ matrix)[0]
        solve = partial(torch.linalg.solve_triangular, lower.mH, upper=True, left=False)
        return self._by_columns(solve, matrix, -2), lower, squares

    @in_chunks
    def _cholesky_solve(self, matrix: Array, right: Array) -> tuple[Array]:
        lower = torch.linalg.cholesky_ex(matrix)[0]
        half = torch.linalg.solve_triangular(lower, right, upper=False)
        return (torch.linalg.solve_triangular(lower.mH, half, upper=True),)

    def _csr(self, starts: NDArray[Any], columns: NDArray[Any], width: int) -> CsrProducts:
        _silence_beta_notice()
        index_dtype = np.result_type(starts, columns)
        indices = self.asarray(starts, index_dtype), self.asarray(columns, index_dtype)

        def matrix(values: Array) -> Array:
            shape = len(starts) - 1, width
            return torch.sparse_csr_tensor(
                *indices, values, shape, device=self._place, check_invariants=False
            )

        def products(rows: Array, dense: Array) -> list[Array]:
            dense = self.contiguous(dense)
            return [torch.mm(matrix(values), dense) for values in rows]

        return products

    def _sums_of_squares(self, runs: Array) -> Array:
        return torch.linalg.vector_norm(runs.conj() if runs.is_conj() else runs, dim=-1).square()

    def less_product(self, array: Array, left: Array, right: Array, weight: float = 1) -> Array:
        return (torch.addmm if left.ndim == 2 else torch.baddbmm)(array, left, right, alpha=-weight)

    def _upload(self, slab: NDArray[Any], dtype: DTypeLike) -> Arrival:
        module = getattr(torch, self._place.type)
        if not hasattr(module, "Stream"):
            return super()._upload(slab, dtype)
        pinned = torch.empty(slab.shape, dtype=_torch_dtype(dtype), device="cpu", pin_memory=True)
        pinned.numpy()[...] = slab
        array, side = torch.empty_like(pinned, device=self._place), module.Stream(self._place)
        side.wait_stream(module.current_stream(self._place))  # queued work may still use its memory
        with module.stream(side):
            array.copy_(pinned, non_blocking=True)

        def arrive(keeping: object = pinned) -> Array:
            side.synchronize()
            return array

        return arrive

    def gram(self, matrix: Array) -> Array:
        rows = matrix.shape[-2]
        if self.device != "cpu" or matrix.ndim > 2 or rows < 2 * GRAM_BAND:
            return super().gram(matrix)
        # PyTorch has no symmetric rank-k update: take one triangle, band by band.
        gram = matrix.new_empty((rows, rows))
        for band in split(rows, min(4, rows // GRAM_BAND)):
            part = matrix[band.start :] @ matrix[band].mH
            gram[band.start :, band] = part
            gram[band, band.start :] = part.mH
        return gram

    def squared_norm(self, array: Array, lead: int = 0) -> Array:
        if self._is_large(array):
            return super().squared_norm(array, lead)
        flat = self.permute(array, self.memory_order(array, lead)).flatten(lead)
        if not lead and flat.numel() < DOT_LENGTH**2:
            return self.inner_product(flat, flat)
        if flat.is_complex():
            flat = torch.view_as_real(flat.resolve_conj()).flatten(lead)
        whole = flat.shape[-1] - flat.shape[-1] % DOT_LENGTH
        if whole < DOT_LENGTH**2:
            return flat.double().square().sum(-1)
        norms = torch.linalg.vector_norm(flat[..., :whole].unflatten(-1, (-1, DOT_LENGTH)), dim=-1)
        return torch.cat([norms, flat[..., whole:]], -1).double().square().sum(-1)

    def peak(self, array: Array, lead: int = 0) -> Array:
        return abs(array).amax(tuple(range(lead, array.ndim)))

    @contextmanager
    def running(self) -> Iterator[None]:
        kind = self._place.type
        with ExitStack() as stack:
            if full_precision.users_value().is_lowered:
                stack.enter_context(full_precision.held())
            can_cast = torch.amp.autocast_mode.is_autocast_available(kind)
            if can_cast and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
            try:
                yield
            except torch.OutOfMemoryError as error:
                raise MemoryError(OUT_OF_MEMORY.format(device=self.device)) from error

    def shortcut(self, array: Array) -> tuple[Backend, Array] | None:
        """On the CPU, NumPy's calls cost less, and most calls of a run are on small matrices."""
        if self.device != "cpu" or type(self) is not TorchBackend:
            return None
        try:
            view = array.detach().resolve_conj().resolve_neg().numpy()
        except (TypeError, RuntimeError):  # a dtype that NumPy lacks, or a tensor with no storage
            return None
        host = NumpyBackend().with_threads(torch.get_num_threads())
        return host.shortcut(view) or (host, view)

    def free_bytes(self) -> int:
        if self.device == "cpu":
            return super().free_bytes()
        module = getattr(torch, self._place.type)
        cached = module.memory_reserved(self._place) - module.memory_allocated(self._place)
        return int(module.mem_get_info(self._place)[0] + cached)


@cache
def _silence_beta_notice() -> None:
    """PyTorch warns once in a process that CSR tensors are in beta. The user did not choose one."""
    with ignoring("Sparse CSR tensor support is in beta"):
        starts, columns = (torch.zeros(n, dtype=torch.int64, device="cpu") for n in (2, 0))
        torch.sparse_csr_tensor(
            starts, columns, columns.float(), (1, 1), device="cpu", check_invariants=False
        )


def _finite(parts: Sequence[Array]) -> Sequence[Array]:
    """Near the underflow, the CPU's solvers can give NaN without a word."""
    if parts[0].is_cpu and not all(part.sum().isfinite() for part in parts):
        raise _FAILURE("the solver gave NaN")
    return parts


def _torch_dtype(dtype: DTypeLike) -> torch.dtype:
    found: torch.dtype = getattr(torch, np.dtype(dtype).name)
    return found
