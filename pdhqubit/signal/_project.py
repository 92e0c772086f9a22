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
from numpy.typing import NDArray

from pdhqubit.signal._jit import Kernel, claim, input_array, intrinsic, share

# A tile is 2 records by 6 columns (3 tones): 12 sums, which with their operands fill the 16
# vector registers of x86.
COLUMNS = 6
RUN = 4  # vectors of integer products that are added in int32 before they become floats
_PADDED = 8  # a tile's columns in the table of totals, rounded up to whole vectors
_SPAN = 256  # vectors summed before the total moves to float64
_BLOCK = 32  # records that share a span's coefficients while those are in cache
_AHEAD = 2  # records between the one that is summed and the one that is prefetched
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
            _add_block(first, second, top, rows, table, totals)
            for column in range(out.shape[1]):
                place = column // COLUMNS * _PADDED + column % COLUMNS
                for row in range(rows):
                    out[top + row, column] = scales[column] * totals[row, place]


@numba.njit(inline="always")
def _add_block(
    first: NDArray, second: NDArray, top: int, rows: int, table: NDArray, totals: NDArray
) -> None:
    """Add `rows` records from `top` on to `totals`, a span of samples at a time."""
    _, groups, vectors, _, lanes = table.shape
    for begin in range(0, vectors, _SPAN):
        end = min(begin + _SPAN, vectors)
        sample = begin * lanes
        last = min((end - 1) * lanes, first.shape[1] - lanes) - sample
        for group in range(groups):
            coefficients = _address(table, (0, group, begin))
            for row in range(0, rows, 2):
                one, two = top + row, top + min(row + 1, rows - 1)  # an odd one is summed twice
                far, far_sample = one + _AHEAD, sample
                if row + _AHEAD >= _BLOCK:  # on to this block's next span, or the next block
                    far, far_sample = (far - _BLOCK, end * lanes) if end < vectors else (far, 0)
                places = (one, sample), (two, sample), (far, far_sample), (far + 1, far_sample)
                total = _address(totals, (row, group * _PADDED))
                _add_tile(
                    first,
                    second,
                    table,
                    places,
                    (total, total + totals.strides[0]),
                    coefficients,
                    end - begin,
                    last,
                )


def _locate(builder: Any, array: Any, index: Any) -> Any:
    address = builder.ptrtoint(array.data, cgutils.intp_t)
    for axis, step in enumerate(cgutils.unpack_tuple(builder, index)):
        stride = builder.extract_value(array.strides, axis)
        address = builder.add(address, builder.mul(step, stride))
    return address


@intrinsic
def _address(typer: Any, array: Any, index: Any) -> Any:
    """The address of array[index]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _locate(builder, context.make_array(array)(context, builder, args[0]), args[1])

    return types.intp(array, types.UniTuple(types.intp, len(index))), emit


@intrinsic
def _add_tile(
    typer: Any,
    first: Any,
    second: Any,
    table: Any,
    places: Any,
    totals: Any,
    coefficients: Any,
    vectors: Any,
    last: Any,
) -> Any:
    """Add two records times the `coefficients` to two `totals`, both given as addresses.

    `places` is the (record, sample) of the two to sum and of two to prefetch. Each channel
    gives so many `vectors`, of which the last starts `last` samples in.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        i, q, packed = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip((first, second, table), args, strict=False)
        )
        places, totals = (cgutils.unpack_tuple(builder, each) for each in args[3:5])
        coefficients, vectors, last = args[5:]
        tile = _Tile(context, builder, first.dtype, table.dtype)
        with cgutils.for_range(builder, builder.extract_value(packed.shape, 0)) as channel:
            is_q = cgutils.is_true(builder, channel.index)
            rows = [
                builder.select(is_q, _locate(builder, q, place), _locate(builder, i, place))
                for place in places
            ]
            skipped = builder.mul(channel.index, builder.extract_value(packed.strides, 0))
            tile.sweep(rows[:2], rows[2:], builder.add(coefficients, skipped), vectors, last)
        tile.add_to(totals)
        tile.align_stack()

    pair = types.UniTuple(types.intp, 2)
    return types.void(first, second, table, types.UniTuple(pair, 4), pair, *[types.intp] * 3), emit


class _Tile:
    """Emits the vector code of one tile."""

    def __init__(self, context: Any, builder: Any, sample: Any, coefficient: Any) -> None:
        self.builder = builder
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
            for _ in range(2)
        ]

    def sweep(self, rows: Any, ahead: Any, table: Any, vectors: Any, last: Any) -> None:
        """Take in one channel: whole runs, then any vectors that are left, one by one."""
        builder, index = self.builder, cgutils.intp_t
        rest = builder.sub(vectors, builder.urem(vectors, index(RUN)))
        with cgutils.for_range_slice(builder, index(0), rest, index(RUN)) as (step, _):
            self._prefetch(ahead, step)
            self._multiply(rows, table, step, RUN, last)
        self._prefetch(ahead, rest)
        with cgutils.for_range(builder, vectors, start=rest) as loop:
            self._multiply(rows, table, loop.index, 1, last)

    def _multiply(self, rows: Any, table: Any, step: Any, count: int, last: Any) -> None:
        """Take in `count` vectors from number `step` on. None starts later than sample `last`."""
        builder, index = self.builder, cgutils.intp_t
        start = builder.mul(step, index(self.lanes))
        *offsets, final = (builder.add(start, index(k * self.lanes)) for k in range(count))
        offsets.append(builder.select(builder.icmp_signed("<", final, last), final, last))
        table = self._advance(table, step, COLUMNS * VECTOR_BYTES)
        starts = [[self._advance(row, at, self.sample_bytes) for at in offsets] for row in rows]
        data = [[self._load(at, self.samples, 0, 1) for at in row] for row in starts]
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

    def _prefetch(self, rows: Any, step: Any) -> None:
        """Ask for a run of vectors from number `step` on. A prefetch cannot fault."""
        for row in rows:
            start = self._advance(row, step, self.lanes * self.sample_bytes)
            for byte in range(0, RUN * self.lanes * self.sample_bytes, _CACHE_LINE):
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
