"""Bringing an acquisition out of the SA220P's memory."""

from collections.abc import Sequence
from ctypes import POINTER, byref, c_double, c_int64
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdhqubit_drivers._aqmd3 import ADC_OVERRANGE, Session
from pdhqubit_drivers._buffers import RecordPool, in_parts, runs_of
from pdhqubit_drivers._errors import InstrumentError

_RAIL = 32760  # two 14-bit steps below full scale, since corrections fill the lowest two bits


@dataclass(frozen=True, eq=False)
class Records:
    """One acquisition. Volts are `codes * scale + offset`. Later acquisitions leave it alone."""

    codes: tuple[NDArray[np.int16], ...]  # (records, samples), one for each enabled channel
    scale: tuple[float, ...]  # volts per code
    offset: tuple[float, ...]  # volts
    sample_rate: float
    first_sample: NDArray[np.float64]  # seconds after the trigger: the delay less 0 to 1 sample
    seconds: NDArray[np.float64]  # time stamp of the first sample, whole seconds
    fraction: NDArray[np.float64]  # and the rest
    overrange: bool  # some of these codes are at the rails


class RecordReader:
    """Fetches through one transfer buffer, kept so that its pages stay mapped."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._buffer = np.empty(0, np.int16)
        self._pool = RecordPool()

    def read(self, channels: Sequence[str], records: int, samples: int) -> Records:
        needed = c_int64()
        self._session.call("QueryMinWaveformMemory", 16, records, 0, samples, byref(needed))
        if not needed.value <= self._buffer.size <= 4 * needed.value:
            self._buffer = np.empty(needed.value, np.int16)
        parts = [self._read_channel(channel, records, samples) for channel in channels]
        return Records(
            codes=tuple(part.codes[0] for part in parts),
            scale=tuple(part.scale[0] for part in parts),
            offset=tuple(part.offset[0] for part in parts),
            sample_rate=parts[0].sample_rate,
            first_sample=parts[0].first_sample,
            seconds=parts[0].seconds,
            fraction=parts[0].fraction,
            overrange=any(part.overrange for part in parts),
        )

    def _read_channel(self, channel: str, records: int, samples: int) -> Records:
        count, period, scale, offset = c_int64(), c_double(), c_double(), c_double()
        points, starts = np.zeros((2, records), np.int64)
        first_sample, seconds, fraction = np.zeros((3, records))
        fetch: tuple[Any, ...] = (
            "FetchMultiRecordWaveformInt16",
            channel.encode(),
            *(0, records, 0, samples, self._buffer.size),
            _pointer(self._buffer),
            byref(count),
            *map(_pointer, (points, starts, first_sample, seconds, fraction)),
            *map(byref, (period, scale, offset)),
        )
        # The card's flag may be about samples between the records, so only the codes are judged.
        flagged = self._session.call(*fetch, allow=(ADC_OVERRANGE,))
        if flagged and count.value != records:
            raise InstrumentError(
                f"{self._session.name}: {channel} clipped (overrange), perhaps between records, "
                "and the card withholds its data. Lower the powers or the gain."
            )

        whole = (points >= samples) & (starts >= 0) & (starts + samples <= self._buffer.size)
        if (complete := int(whole[: count.value].sum())) != records:
            raise InstrumentError(
                f"{self._session.name}: {channel} returned {complete} of {records} whole records."
            )
        codes, at_rail = self._gather(starts, samples)
        return Records(
            codes=(codes,),
            scale=(scale.value,),
            offset=(offset.value,),
            sample_rate=float(round(1 / period.value)),
            first_sample=first_sample,
            seconds=seconds,
            fraction=fraction,
            overrange=at_rail,
        )

    def _gather(self, starts: NDArray[np.int64], samples: int) -> tuple[NDArray[np.int16], bool]:
        """Each record starts at its own first valid point, so the buffer cannot be reshaped."""
        codes, runs = self._pool.empty(len(starts), samples), runs_of(self._buffer, samples)
        at_rail = []

        def copy(rows: slice) -> None:
            codes[rows] = part = runs[starts[rows]].view(np.int16).reshape(-1, samples)
            at_rail.append(part.max() >= _RAIL or part.min() <= -_RAIL)

        in_parts(copy, len(starts), samples)
        return codes, any(at_rail)


def _pointer(array: NDArray[Any]) -> Any:
    return array.ctypes.data_as(POINTER(np.ctypeslib.as_ctypes_type(array.dtype)))
