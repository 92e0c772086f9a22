"""The inner loop of demodulation: records times a packed matrix, read once and in place.

It is written in portable LLVM vector code, because the auto-vectoriser neither keeps twelve
sums in registers nor prefetches. All of it stays in this file, since numba watches only this
file to know that its disk cache is stale.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic
from numpy.typing import NDArray

from pdhqubit.signal._jit import Kernel, claim, input_array, share

# A tile is 2 records by 6 columns (3 tones): 12 sums, which with their operands fill the 16
# vector registers of x86.
COLUMNS = 6
RUN = 4  # vectors of integer products that are added in int32 before they become floats
_PADDED = 8  # a tile's columns in the table of totals, rounded up to whole vectors
_SPAN = 64  # vectors summed before the total moves to float64; their coefficients fit in L1
_BLOCK = 32  # records that share a span's coefficients while those are in L1
_AHEAD = 4  # records between the one that is summed and the one that is prefetched
_TASK = 1 << 18  # samples that a thread claims at a time, for three tones
_WORTH_A_THREAD = 1 << 19  # likewise; waking a thread for less costs more than it saves
_CACHE_LINE = 64  # bytes


def _vector_bytes() -> int:
    features = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        features = get_host_cpu_features()
    return 32 if "+avx2" in features.split(",") else 16


VECTOR_BYTES = _vector_bytes()


def project(channels: list[NDArray], table: NDArray, scales: NDArray, out: NDArray) -> None:
    """Fill complex `out` from one or two channels, whose samples must be adjacent in memory."""
    shots, samples = channels[0].shape
    lanes = table.shape[-1]
    if samples < lanes:
        channels = [np.pad(channel, ((0, 0), (0, lanes - samples))) for channel in channels]
    per_shot = samples * table.shape[0] * table.shape[1]
    task = _BLOCK * max(1, _TASK // (_BLOCK * per_shot))
    threads = min(shots * per_shot // _WORTH_A_THREAD, -(-shots // task))
    kernel = KERNELS[channels[0].dtype.type, table.dtype.type].compiled
    arrays = channels[0], channels[-1], table, scales, out.view(np.float64)
    share(kernel, *arrays, np.zeros(1, np.int64), task, threads=threads)


def _project(
    first: NDArray,
    second: NDArray,
    table: NDArray,
    scales: NDArray,
    out: NDArray,
    claimed: NDArray,
    task: int,
) -> None:
    """Claim `task` records at a time until none is left.

    The order of a record's sums depends on neither its thread nor its neighbours.
    """
    shots = len(first)
    totals = np.empty((_BLOCK, table.shape[1] * _PADDED))
    while True:
        start = claim(claimed, task)
        if start >= shots:
            return
        for top in range(start, min(start + task, shots), _BLOCK):
            rows = min(_BLOCK, shots - top)
            for row in range(_BLOCK):
                for column in range(totals.shape[1]):
                    totals[row, column] = 0.0
            for channel in range(len(table)):
                records = second if channel else first
                if channel + 1 < len(table):
                    following = _address(second, (top, 0))
                else:
                    following = _address(first, (top + _BLOCK, 0))
                _add_block(records, top, rows, table, channel, following, totals)
            for column in range(out.shape[1]):
                place = column // COLUMNS * _PADDED + column % COLUMNS
                for row in range(rows):
                    out[top + row, column] = scales[column] * totals[row, place]


@numba.njit(inline="always")
def _add_block(
    records: NDArray,
    top: int,
    rows: int,
    table: NDArray,
    channel: int,
    following: int,
    totals: NDArray,
) -> None:
    """Add one channel of a block to `totals`. The address `following` is read next."""
    _, groups, vectors, _, lanes = table.shape
    stride = records.strides[0]
    for begin in range(0, vectors, _SPAN):
        end = min(begin + _SPAN, vectors)
        last = min((end - 1) * lanes, records.shape[1] - lanes) - begin * lanes
        here = _address(records, (top, begin * lanes))
        onward = _address(records, (top, end * lanes)) if end < vectors else following
        for group in range(groups):
            coefficients = _address(table, (channel, group, begin))
            for row in range(0, rows, 2):
                partner = min(row + 1, rows - 1)  # an odd record out is summed twice
                far = row + _AHEAD
                ahead = here + far * stride if far < _BLOCK else onward + (far - _BLOCK) * stride
                total = _address(totals, (row, group * _PADDED))
                _add_tile(
                    records,
                    table,
                    (here + row * stride, here + partner * stride),
                    (ahead, ahead + stride),
                    (total, total + totals.strides[0]),
                    coefficients,
                    end - begin - 1,
                    last,
                )


@intrinsic
def _address(typer: Any, array: Any, index: Any) -> Any:
    """The address of array[index], in bounds or not."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder, args[0])
        address = builder.ptrtoint(view.data, cgutils.intp_t)
        for axis in range(len(index)):
            step, stride = (builder.extract_value(each, axis) for each in (args[1], view.strides))
            address = builder.add(address, builder.mul(step, stride))
        return address

    return types.intp(array, types.UniTuple(types.intp, len(index))), emit


@intrinsic
def _add_tile(
    typer: Any,
    records: Any,
    table: Any,
    rows: Any,
    ahead: Any,
    totals: Any,
    coefficients: Any,
    steps: Any,
    last: Any,
) -> Any:
    """Add two `rows` times `coefficients` to two `totals`, prefetching two rows `ahead`.

    A row gives `steps` vectors, and one more that starts at sample `last`. The arrays are
    passed for their types alone; the rest are addresses.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows, ahead, totals = (cgutils.unpack_tuple(builder, pair) for pair in args[2:5])
        coefficients, steps, last = args[5:]
        tile = _Tile(context, builder, records.dtype, table.dtype, rows, coefficients)
        index, run = cgutils.intp_t, cgutils.intp_t(RUN)
        rest = builder.sub(steps, builder.urem(steps, run))

        def offset(step: Any) -> Any:
            return builder.mul(step, index(tile.lanes))

        with cgutils.for_range_slice(builder, index(0), rest, run) as (step, _):
            tile.prefetch(ahead, offset(step), RUN)
            tile.multiply(offset(step), step, RUN)
        tile.prefetch(ahead, offset(rest), RUN + 1)
        with cgutils.for_range(builder, steps, start=rest) as loop:
            tile.multiply(offset(loop.index), loop.index, 1)
        tile.multiply(last, steps, 1)
        tile.add_to(totals)
        tile.align_stack()

    pair = types.UniTuple(types.intp, 2)
    return types.void(records, table, pair, pair, pair, *[types.intp] * 3), emit


class _Tile:
    """Emits the vector code of one tile."""

    def __init__(
        self, context: Any, builder: Any, sample: Any, coefficient: Any, rows: Any, table: Any
    ) -> None:
        self.builder, self.rows, self.table = builder, rows, table
        self.lanes = VECTOR_BYTES * 8 // coefficient.bitwidth
        self.sample_bytes = sample.bitwidth // 8
        self.samples = ir.VectorType(context.get_data_type(sample), self.lanes)
        self.coefficients = ir.VectorType(context.get_data_type(coefficient), self.lanes)
        self.integer = coefficient == types.int16
        self.sum = self.coefficients
        if self.integer:
            self.sum = ir.VectorType(ir.FloatType(), self.lanes // 2)
        self.sums = [
            [cgutils.alloca_once_value(builder, self.sum(None)) for _ in range(COLUMNS)]
            for _ in rows
        ]

    def multiply(self, offset: Any, step: Any, count: int) -> None:
        """Take in `count` vectors, from sample `offset` of the rows and `step` of the table."""
        builder = self.builder
        rows = [self._advance(row, offset, self.sample_bytes) for row in self.rows]
        table = self._advance(self.table, step, COLUMNS * VECTOR_BYTES)
        data = [[self._load(row, self.samples, k, 1) for k in range(count)] for row in rows]
        if self.samples != self.coefficients:
            data = [[builder.sitofp(x, self.coefficients) for x in row] for row in data]
        for column in range(COLUMNS):
            places = range(column, count * COLUMNS, COLUMNS)
            factors = [self._load(table, self.coefficients, k, VECTOR_BYTES) for k in places]
            for row, sums in zip(data, self.sums, strict=True):
                total = builder.load(sums[column])
                for term in self._products(row, factors):
                    total = builder.fadd(total, term, flags=["contract"])
                builder.store(total, sums[column])

    def _products(self, data: list[Any], factors: list[Any]) -> list[Any]:
        builder, pairs = self.builder, list(zip(data, factors, strict=True))
        if not self.integer:
            return [builder.fmul(x, factor, flags=["contract"]) for x, factor in pairs]
        # Widen, multiply and add neighbours: one pmaddwd on x86.
        wide = ir.VectorType(cgutils.int32_t, self.lanes)
        total = ir.VectorType(cgutils.int32_t, self.lanes // 2)(None)
        for x, factor in pairs:
            product = builder.mul(builder.sext(x, wide), builder.sext(factor, wide))
            even, odd = (self._pick(product, product, range(k, self.lanes, 2)) for k in (0, 1))
            total = builder.add(total, builder.add(even, odd))
        return [builder.sitofp(total, self.sum)]

    def prefetch(self, rows: Any, offset: Any, count: int) -> None:
        """Ask for `count` vectors from sample `offset` on. A prefetch cannot fault."""
        for row in rows:
            start = self._advance(row, offset, self.sample_bytes)
            for byte in range(0, count * self.lanes * self.sample_bytes, _CACHE_LINE):
                self._fetch(self._pointer(start, cgutils.int8_t, byte))

    def align_stack(self) -> None:
        """Keep spilled sums from straddling cache lines.

        LLVM aligns the stack only for a variable that needs it and whose address is used.
        """
        anchor = cgutils.alloca_once(self.builder, cgutils.int8_t)
        anchor.align = VECTOR_BYTES
        self._fetch(anchor)

    def add_to(self, totals: Any) -> None:
        """Sum each vector's lanes, folding vectors in twos until each lane is one column."""
        builder, lanes = self.builder, self.sum.count
        wide = ir.VectorType(ir.DoubleType(), lanes)
        for sums, total in zip(self.sums, totals, strict=True):
            vectors = [builder.load(each) for each in sums] + [self.sum(None)] * (_PADDED - COLUMNS)
            for width in (1 << k for k in range(lanes.bit_length() - 1)):
                low = [k - width + lanes if k & width else k for k in range(lanes)]
                high = [k + width for k in low]
                vectors = [
                    builder.fadd(self._pick(x, y, low), self._pick(x, y, high))
                    for x, y in zip(vectors[::2], vectors[1::2], strict=True)
                ]
            for k, vector in enumerate(vectors):
                value = builder.fadd(self._load(total, wide, k, 8), builder.fpext(vector, wide))
                builder.store(value, self._pointer(total, wide, k), align=8)

    def _fetch(self, pointer: Any) -> None:
        word = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        self.builder.call(function, [pointer, word(0), word(3), word(1)])  # read, keep, data

    def _advance(self, address: Any, count: Any, size: int) -> Any:
        return self.builder.add(address, self.builder.mul(count, cgutils.intp_t(size)))

    def _pointer(self, address: Any, kind: Any, index: int) -> Any:
        start = self.builder.inttoptr(address, kind.as_pointer())
        return self.builder.gep(start, [cgutils.intp_t(index)])

    def _load(self, address: Any, kind: Any, index: int, align: int) -> Any:
        return self.builder.load(self._pointer(address, kind, index), align=align)

    def _pick(self, x: Any, y: Any, lanes: Any) -> Any:
        mask = ir.VectorType(cgutils.int32_t, len(lanes))(list(lanes))
        return self.builder.shuffle_vector(x, y, mask)


def _kernel(sample: Any, coefficient: Any) -> Kernel:
    sample, coefficient = numba.from_dtype(sample), numba.from_dtype(coefficient)
    records = input_array(sample, 2)
    return Kernel(
        _project,
        f"project_{sample}_{coefficient}",
        *(records, records, coefficient[:, :, :, :, ::1], types.float64[::1]),
        *(types.float64[:, ::1], types.int64[::1], types.int64),
    )


# By the types of the samples and of the table.
KERNELS = {
    pair: _kernel(*pair)
    for pair in [
        (np.int16, np.int16),
        (np.int16, np.float32),
        (np.float32, np.float32),
        (np.float64, np.float64),
    ]
}
