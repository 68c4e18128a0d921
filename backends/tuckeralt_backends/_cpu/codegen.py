"""LLVM code for the product of a thin matrix with a tensor that does not fit in cache.

BLAS first copies a panel of the big operand and then multiplies it, so with a thin matrix the
memory and the arithmetic take turns. These kernels multiply the tensor where it lies while they
prefetch what comes next. Each is compiled for one shape, so every stride is a constant.

A kernel is `void(tensor, weights, out, scratch, first, count)`. It does `count` units of work
from unit `first`, and different units write different entries.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import binding, ir

from .layout import ROWS, Kernel, Layout
from .threads import split

INDEX, LANE = ir.IntType(64), ir.IntType(32)
FOR_READING_INTO_L2 = LANE(0), LANE(2), LANE(1)  # L2 keeps more fetches in flight than L1
CACHE_LINE = 64
ACCUMULATORS = 12  # of 16 vector registers; the rest hold the operands
DEPTH = 8  # rows of the tensor in flight: the ways of an L1 cache, so that any stride fits


@dataclass(frozen=True)
class _Matrix:
    """A strided matrix in the generated code. An index is an int or an LLVM value."""

    builder: Any
    pointer: Any
    row_step: int
    column_step: int = 1

    def at(self, row: Any, column: Any = 0) -> _Matrix:
        pointer = self.pointer
        for index, step in (row, self.row_step), (column, self.column_step):
            if not isinstance(index, int):
                pointer = self.builder.gep(pointer, [self.builder.mul(index, INDEX(step))])
            elif index:
                pointer = self.builder.gep(pointer, [INDEX(index * step)])
        return _Matrix(self.builder, pointer, self.row_step, self.column_step)

    def steps(self, row_step: int) -> _Matrix:
        """The matrix that starts here and has neighbouring reals as its columns."""
        return _Matrix(self.builder, self.pointer, row_step)


class _Writer:
    """Writes one kernel."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.real = ir.DoubleType() if layout.itemsize == 8 else ir.FloatType()
        pointer = self.real.as_pointer()
        self.module = ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [pointer] * 4 + [INDEX] * 2)
        function = ir.Function(self.module, signature, "kernel")
        signature = ir.FunctionType(ir.VoidType(), [pointer] + [LANE] * 3)
        self.prefetch = ir.Function(self.module, signature, "llvm.prefetch.p0")
        self.code = ir.IRBuilder(function.append_basic_block())
        self.tensor, self.weights, self.out, self.scratch, first, count = function.args
        unit = self.rows_unit if layout.columns == 1 else self.panel_unit
        self.loop(count, lambda index: unit(self.code.add(first, index)))
        self.code.ret_void()

    def rows_unit(self, unit: Any) -> None:
        """Along the last mode: a few rows of the tensor times the weights, n × padded k."""
        n, k, lanes = self.layout.size, self.layout.rank, self.layout.lanes
        row = self.code.mul(unit, INDEX(ROWS))
        tensor = _Matrix(self.code, self.tensor, n).at(row)
        out = _Matrix(self.code, self.out, k).at(row)
        vectors = -(-k // lanes)
        weights = _Matrix(self.code, self.weights, vectors * lanes)
        following = tensor.at(ROWS).steps(ROWS)
        for group in split(vectors, -(-vectors * ROWS // ACCUMULATORS)):
            starts = range(group.start * lanes, group.stop * lanes, lanes)
            sums = self.tile(
                tensor, weights, ROWS, [(j, lanes) for j in starts], n, None,
                [following] if group.start == 0 else [],
            )  # fmt: skip
            for (i, j), total in sums.items():
                self.store(out.at(i, j), self.shuffle(total, range(min(lanes, k - j))))

    def panel_unit(self, unit: Any) -> None:
        """Along any other mode: the weights, n × k, times a panel of one matrix of the stack.

        The panel is read in bands of `DEPTH` rows. Until the last band its sums lie side by
        side in scratch memory, since the rows of `out` may all fall in one set of the cache.
        """
        code, layout = self.code, self.layout
        item, panel = code.udiv(unit, INDEX(layout.panels)), code.urem(unit, INDEX(layout.panels))
        strips, rest = divmod(layout.columns, layout.strip)
        usual = INDEX(layout.panel_strips)
        start = code.mul(panel, usual)
        is_last = code.icmp_signed("==", panel, INDEX(layout.panels - 1))
        count = code.select(is_last, code.sub(INDEX(strips), start), usual)
        tensor, out = (
            _Matrix(code, pointer, layout.columns, layout.strip).at(code.mul(item, INDEX(n)), start)
            for pointer, n in [(self.tensor, layout.size), (self.out, layout.rank)]
        )
        weights = _Matrix(code, self.weights, layout.parts, layout.parts * layout.rank)
        scratch = _Matrix(code, self.scratch, layout.strip, layout.strip * layout.rank)

        def band(row: Any, depth: int, source: _Matrix | None, target: _Matrix) -> None:
            def strip(index: Any, width: int) -> None:
                # Strips go down the band, but memory is fastest along it: fetch row by row.
                fetched = code.mul(index, INDEX(DEPTH))
                ahead = (
                    tensor.at(row)
                    .at(depth)
                    .at(code.udiv(fetched, usual), code.urem(fetched, usual))
                )
                self.strip(
                    weights.at(0, row), tensor.at(row, index).steps(layout.columns), width, depth,
                    source and source.at(0, index).steps(source.row_step),
                    target.at(0, index).steps(target.row_step), ahead.steps(layout.strip),
                )  # fmt: skip

            self.loop(count, lambda index: strip(index, layout.strip))
            if rest:
                with code.if_then(is_last):
                    strip(count, rest)

        bands, head = divmod(layout.size - 1, DEPTH)
        band(0, head + 1, None, scratch if bands else out)
        if bands > 1:
            self.loop(
                INDEX(bands - 1),
                lambda i: band(
                    code.add(code.mul(i, INDEX(DEPTH)), INDEX(head + 1)), DEPTH, scratch, scratch
                ),
            )
        if bands:
            band(layout.size - DEPTH, DEPTH, scratch, out)

    def strip(
        self,
        weights: _Matrix,
        tensor: _Matrix,
        width: int,
        depth: int,
        source: _Matrix | None,
        target: _Matrix,
        ahead: _Matrix,
    ) -> None:
        """target = source + weights @ tensor, on `width` columns."""
        vectors, column = [], 0
        while column < width:  # only power-of-two vectors map to registers
            vectors.append((column, min(self.layout.lanes, 1 << (width - column).bit_length() - 1)))
            column += vectors[-1][1]
        lines = [ahead.at(0, j) for j in range(0, width, CACHE_LINE // self.layout.itemsize)]
        rank = self.layout.rank
        for group in split(rank, -(-rank // (ACCUMULATORS // len(vectors)))):
            sums = self.tile(
                weights.at(group.start), tensor, group.stop - group.start, vectors, depth,
                source and source.at(group.start), lines if group.start == 0 else [],
            )  # fmt: skip
            for (i, j), total in sums.items():
                self.store(target.at(group.start + i, j), total)

    def tile(
        self,
        left: _Matrix,
        right: _Matrix,
        rows: int,
        vectors: Sequence[tuple[int, int]],
        depth: int,
        initial: _Matrix | None,
        ahead: Sequence[_Matrix],
    ) -> dict[tuple[int, int], Any]:
        """initial + left @ right in registers, for `vectors` given as (column, width)."""
        code = self.code
        sums = {
            (i, j): self.load(initial.at(i, j), width) if initial else self.vector(width)(None)
            for i in range(rows)
            for j, width in vectors
        }

        def step(inner: Any, *carried: Any) -> list[Any]:
            totals = dict(zip(sums, carried, strict=True))
            for matrix in ahead:
                code.call(self.prefetch, [matrix.at(inner).pointer, *FOR_READING_INTO_L2])
            operands = {j: self.load(right.at(inner, j), width) for j, width in vectors}
            for part in range(self.layout.parts):
                if part:  # (a + bi)·z = a·z + b·(iz)
                    operands = {j: self.times_i(z) for j, z in operands.items()}
                for i in range(rows):
                    scalar = self.load(left.at(i, inner).steps(1).at(part), 1)
                    for j, width in vectors:
                        spread = self.shuffle(scalar, [0] * width)
                        term = code.fmul(spread, operands[j], flags=["contract"])
                        totals[i, j] = code.fadd(totals[i, j], term, flags=["contract"])
            return list(totals.values())

        return dict(zip(sums, self.loop(INDEX(depth), step, list(sums.values())), strict=True))

    def loop(self, count: Any, body: Callable[..., Any], carried: Sequence[Any] = ()) -> Any:
        """`for i in range(count): carried = body(i, *carried)`, for a count of at least 1."""
        code = self.code
        before, inside = code.block, code.append_basic_block()
        code.branch(inside)
        code.position_at_end(inside)
        initial = [INDEX(0), *carried]
        variables = [code.phi(value.type) for value in initial]
        final = body(*variables) or []
        index = code.add(variables[0], INDEX(1))
        for variable, first, later in zip(variables, initial, [index, *final], strict=True):
            variable.add_incoming(first, before)
            variable.add_incoming(later, code.block)
        after = code.append_basic_block()
        code.cbranch(code.icmp_signed("<", index, count), inside, after)
        code.position_at_end(after)
        return final

    def vector(self, width: int) -> Any:
        return ir.VectorType(self.real, width)

    def load(self, place: _Matrix, width: int) -> Any:
        pointer = self.code.bitcast(place.pointer, self.vector(width).as_pointer())
        return self.code.load(pointer, align=self.layout.itemsize)

    def store(self, place: _Matrix, value: Any) -> None:
        pointer = self.code.bitcast(place.pointer, value.type.as_pointer())
        self.code.store(value, pointer, align=self.layout.itemsize)

    def shuffle(self, value: Any, lanes: Sequence[int], other: Any = None) -> Any:
        mask = ir.VectorType(LANE, len(lanes))(list(lanes))
        return self.code.shuffle_vector(value, other or value, mask)

    def times_i(self, pairs: Any) -> Any:
        width = pairs.type.count
        lanes = [lane - 1 if lane % 2 else width + lane + 1 for lane in range(width)]
        return self.shuffle(pairs, lanes, self.code.fneg(pairs))


def compile_kernel(layout: Layout) -> Kernel:
    kernel: Kernel = machine_code(str(_Writer(layout).module), pointers=4, integers=2)
    return kernel


def machine_code(source: str, pointers: int, integers: int) -> Any:
    """The function `kernel` of some LLVM code, for this processor."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(
        cpu=binding.get_host_cpu_name(), features=binding.get_host_cpu_features().flatten()
    )
    module = binding.parse_assembly(source)
    module.verify()
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * pointers, *[ctypes.c_int64] * integers)
    kernel: Any = prototype(engine.get_function_address("kernel"))
    kernel.engine = engine  # the code lives as long as its engine
    return kernel
