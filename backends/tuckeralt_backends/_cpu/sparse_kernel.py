"""A compiled loop for the sparse product: each entry adds an outer product to its row's block."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from numpy.typing import NDArray

from .compiled import compiling, may_compile

MIN_WORK = 2**21  # multiply-adds: less does not repay compiling
MAX_WIDTH = 64

# For row in [top, bottom), entry of that row, q < count:
#     out[row, q, :] += weights[entry, q] * dense[columns[entry], :]
_SOURCE = """
define void @kernel(i32* %starts, i32* %columns, REAL* %weights, REAL* %dense, REAL* %out,
                    i64 %top, i64 %bottom, i64 %count, i64 %stride) {
begin:
  %size = mul i64 %count, WIDTH
  br label %row
row:
  %r = phi i64 [%top, %begin], [%r1, %next]
  %r1 = add i64 %r, 1
  %first.at = getelementptr i32, i32* %starts, i64 %r
  %last.at = getelementptr i32, i32* %starts, i64 %r1
  %first.32 = load i32, i32* %first.at
  %last.32 = load i32, i32* %last.at
  %first = sext i32 %first.32 to i64
  %last = sext i32 %last.32 to i64
  %block = mul i64 %r, %size
  %any = icmp slt i64 %first, %last
  br i1 %any, label %entry, label %next
entry:
  %e = phi i64 [%first, %row], [%e1, %added]
  %column.at = getelementptr i32, i32* %columns, i64 %e
  %column.32 = load i32, i32* %column.at
  %column = sext i32 %column.32 to i64
  %line = mul i64 %column, WIDTH
  %line.at = getelementptr REAL, REAL* %dense, i64 %line
  %line.in = bitcast REAL* %line.at to LINE*
  %vector = load LINE, LINE* %line.in, align 4
  %own = mul i64 %e, %stride
  br label %term
term:
  %q = phi i64 [0, %entry], [%q1, %term]
  %index = add i64 %own, %q
  %weight.at = getelementptr REAL, REAL* %weights, i64 %index
  %weight = load REAL, REAL* %weight.at
  %one = insertelement LINE undef, REAL %weight, i32 0
  %all = shufflevector LINE %one, LINE undef, <WIDTH x i32> zeroinitializer
  %offset = mul i64 %q, WIDTH
  %place = add i64 %block, %offset
  %sum.at = getelementptr REAL, REAL* %out, i64 %place
  %sum.in = bitcast REAL* %sum.at to LINE*
  %old = load LINE, LINE* %sum.in, align 4
  %product = fmul contract LINE %all, %vector
  %new = fadd contract LINE %old, %product
  store LINE %new, LINE* %sum.in, align 4
  %q1 = add i64 %q, 1
  %more.terms = icmp slt i64 %q1, %count
  br i1 %more.terms, label %term, label %added
added:
  %e1 = add i64 %e, 1
  %more.entries = icmp slt i64 %e1, %last
  br i1 %more.entries, label %entry, label %next
next:
  %more.rows = icmp slt i64 %r1, %bottom
  br i1 %more.rows, label %row, label %end
end:
  ret void
}
"""


def band_filler(
    starts: NDArray[Any],
    columns: NDArray[Any],
    weights: NDArray[Any],
    dense: NDArray[Any],
    out: NDArray[Any],
) -> Callable[[tuple[int, int]], None] | None:
    """What adds a band of rows to `out`, or None to leave that to SciPy."""
    count, width, size = weights.shape[1], dense.shape[1], dense.itemsize
    if not (
        weights.size * width >= MIN_WORK
        and width <= MAX_WIDTH
        and weights.dtype == dense.dtype == out.dtype
        and dense.dtype in ("=f4", "=f8")
        and all(x.dtype == "=i4" for x in (starts, columns))
        and all(x.flags.c_contiguous for x in (starts, columns, dense, out))
        and (count == 1 or weights.strides[1] == size)
        and may_compile()
    ):
        return None
    with compiling:
        kernel = _kernel("double" if size == 8 else "float", width)
    arrays = starts, columns, weights, dense, out
    stride = weights.strides[0] // size
    return lambda band: kernel(*(x.ctypes.data for x in arrays), *band, count, stride)


@lru_cache(maxsize=64)
def _kernel(real: str, width: int) -> Any:
    from .codegen import machine_code

    source = _SOURCE.replace("LINE", "<WIDTH x REAL>").replace("REAL", real)
    return machine_code(source.replace("WIDTH", str(width)), pointers=5, integers=4)
