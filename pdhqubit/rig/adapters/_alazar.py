"""The AlazarTech ATS9360, with QCoDeS's own driver, as the digitizer."""

import ctypes
import math
import mmap
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pdhqubit._errors import InputError, RunError, reason
from pdhqubit.config import with_unit
from pdhqubit.rig._adapter import QcodesAdapter, Reference
from pdhqubit.rig._digitizer import Capture, DigitizerCapabilities, DigitizerSetup
from pdhqubit.rig._faults import Fault

if TYPE_CHECKING:
    from pdhqubit.rig._wiring import Wiring

_RANGE = 0.4  # V peak; the card has no other
_SURVIVES = 3.0  # V peak
_BANDWIDTH = 800e6
_LOCKED = "EXTERNAL_CLOCK_10MHz_REF"
_LOCKED_RATES = range(300_000_000, 1_800_000_001, 1_000_000)
_TRIGGER_RANGE = 2.5  # V
_REARM_SAMPLES = 256
_TRIGGER_SHIFT = 20e-9  # the rig may move two triggers so much closer, to put them on samples
_DELAY_STEP = 16  # samples; 8 would do with both channels
_FULL_SCALE = 32760  # the highest 12-bit code, once it is signed and centred in 16 bits
_BUFFER_BYTES = 2**26  # the largest that QCoDeS's driver allows
_ACQUISITION_BYTES = 2**28
# Records without pre-trigger samples, from the call that starts the capture, A and B in turn.
_FLAGS = 0x200 | 0x1 | 0x1000


class ATS9360Adapter(QcodesAdapter):
    """For `qcodes.instrument_drivers.AlazarTech.AlazarTechATS9360`.

    The driver's `acquire` blocks from arming to the last record, and the AWG must start in
    between. So the card is set up through the driver's parameters, and read through its `api`.
    """

    needs: ClassVar[tuple[str, ...]] = (
        *("api", "sync_settings_to_card", "clock_source", "external_sample_rate", "sample_rate"),
        *("channel_range1", "trigger_engine1", "external_trigger_range", "timeout_ticks"),
    )

    def __init__(self, instrument: Any, wiring: "Wiring") -> None:
        super().__init__(instrument, wiring)
        if abs(wiring.trigger_level) > _TRIGGER_RANGE:
            raise InputError(
                f"rig.trigger_level: '{self.name}' triggers within ±{_TRIGGER_RANGE} V. Lower it."
            )
        self.capabilities = DigitizerCapabilities(
            # Nothing filters the input, so the band is what the rate leaves unfolded.
            rates=tuple((rate, min(0.45 * rate, _BANDWIDTH)) for rate in self._rates()),
            ranges=((2 * _RANGE, _SURVIVES),),
            rearm_time=max(_REARM_SAMPLES / wiring.sample_rate, 0.5e-6) + _TRIGGER_SHIFT,
            time_stamps=False,
            min_record=256,
            record_step=instrument.samples_divisor,
            delay_step=_DELAY_STEP,
        )
        self._was_synced: bool | None = None
        self._stale = True  # whether the card may differ from the driver's parameters
        self._setup: DigitizerSetup | None = None
        self._buffers: list[NDArray[np.uint16]] = []  # the card writes here until it is aborted

    def identify(self) -> str:
        """The model and the serial number."""
        self._check_clock()
        with self._translated():
            if (model := self.instrument.get_idn()["model"]) != "ATS9360":
                raise InputError(f"rig.digitizer: '{self.name}' is an {model}. Name an ATS9360.")
            return super().identify()

    def reference(self) -> Reference:
        """From the driver's `clock_source`."""
        return "external" if self.instrument.clock_source() == _LOCKED else "internal"

    def warnings(self) -> list[str]:
        """A rate at which the rig cannot put every trigger on a sample."""
        rates = self.wiring.sample_rate, self.wiring.capabilities.awg_rate
        if math.gcd(*map(round, rates)) * _TRIGGER_SHIFT >= 1:
            return []
        return [
            f"At {with_unit(rates[0], 'S/s')}, triggers fall anywhere between the samples of "
            f"{self.name}, so a swept delay gives false fringes. Set the rig's sample_rate to a "
            "multiple of 100 MS/s."
        ]

    def max_records(self, record_size: int) -> int:
        """The card streams into the computer's memory, so that is the limit."""
        self._check_clock()  # a run asks this before it switches anything on
        record = 4 * self.capabilities.samples_taken(record_size)
        return _ACQUISITION_BYTES // record if record <= _BUFFER_BYTES else 0

    def arm(self, setup: DigitizerSetup) -> None:
        """Send the setup, hand the card room for every record, and wait for triggers."""
        if setup.trigger_delay < 0:
            raise RunError(
                f"{self.name} cannot record before its trigger. Raise the time of flight."
            )
        self.abort()
        card, channels = self.instrument, len(setup.channels)
        samples = self.capabilities.samples_taken(setup.record_size)
        # All buffers are of one size, and the records must fill the last.
        most = min(setup.records, _BUFFER_BYTES // (2 * channels * samples))
        records = next(n for n in range(most, 0, -1) if setup.records % n == 0)
        with self._translated():
            self._configure(setup)
            api, handle = card.api, card._handle
            api.set_record_size(handle, 0, samples)
            api.before_async_read(
                handle, sum(setup.channels), 0, samples, records, setup.records, _FLAGS
            )
            for _ in range(setup.records // records):
                # A mapping starts on a page of memory, as the card needs.
                memory = np.frombuffer(mmap.mmap(-1, 2 * records * samples * channels), np.uint16)
                self._buffers.append(memory.reshape(records, samples, channels))
                api.post_async_buffer(handle, _address(memory), memory.nbytes)
            api.start_capture(handle)
        self._setup = setup

    def fetch(self, timeout: float) -> Capture:
        """Wait up to `timeout` seconds for the records."""
        card, setup, buffers = self.instrument, self._setup, self._buffers
        if setup is None:
            raise RunError(f"{self.name} was not armed.")
        deadline = time.monotonic() + timeout
        try:
            with self._translated():
                for buffer in buffers:
                    left = max(math.ceil(1e3 * (deadline - time.monotonic())), 1)
                    card.api.wait_async_buffer_complete(card._handle, _address(buffer), left)
        finally:
            self.abort()
        delay = _delay(setup)
        wanted = slice(delay % _DELAY_STEP, delay % _DELAY_STEP + setup.record_size)
        codes = tuple(
            _signed([b[:, wanted, n] for b in buffers]) for n in range(len(setup.channels))
        )
        return Capture(
            codes=codes,
            volts_per_code=_RANGE / _FULL_SCALE,
            clipped=any(c.max() >= _FULL_SCALE or c.min() <= -_FULL_SCALE for c in codes),
            # The card does not say where between two samples a trigger fell.
            first_sample=np.full(setup.records, (delay + 0.5) / setup.sample_rate),
        )

    def abort(self) -> None:
        """Stop the acquisition, if there is one."""
        self._setup = None
        with self._translated():
            self.instrument.api.abort_async_read(self.instrument._handle)
        self._buffers = []

    def recover(self, reconnect: bool) -> None:
        """The card cannot be asked for its settings, so all are sent again if it may have reset."""
        self._stale |= reconnect

    def restore(self) -> None:
        """Put the driver's parameters back, and the card too if it had followed them."""
        super().restore()
        self._stale = True
        if self._was_synced:
            with self._translated():
                self.instrument.sync_settings_to_card()
        self._was_synced = None

    def _rates(self) -> list[float]:
        # All are stored with a run, so of the locked rates only the round ones are given.
        rates = {round(self.wiring.sample_rate)}.intersection(_LOCKED_RATES)
        rates.update(_LOCKED_RATES[::100])
        # A station's rig is first judged before its file has chosen the clock.
        if self.instrument.clock_source.cache.get() != _LOCKED:
            rates.update(self._internal_rates())
        return sorted(map(float, rates))

    def _internal_rates(self) -> list[int]:
        return [rate for rate in self.instrument.sample_rate.val_mapping if isinstance(rate, int)]

    def _check_clock(self) -> None:
        source, rate = self.instrument.clock_source.cache.get(), self.wiring.sample_rate
        if source != _LOCKED and not (
            source == "INTERNAL_CLOCK" and rate in self._internal_rates()
        ):
            raise InputError(
                f"{self.name}.clock_source: {source} cannot be set to the rig's sample_rate of "
                f"{with_unit(rate, 'S/s')}. Choose {_LOCKED}."
            )

    def _configure(self, setup: DigitizerSetup) -> None:
        card = self.instrument
        if self._was_synced is None:
            self._was_synced = all(
                getattr(parameter, "synced_to_card", True) for parameter in card.parameters.values()
            )
        settings = {card.parameters[name]: value for name, value in self._settings(setup)}
        for parameter, value in settings.items():
            self.set_for_run(parameter, value)
        # Only when needed: sending the clock again makes it lock again.
        if self._stale or not all(parameter.synced_to_card for parameter in settings):
            self._stale = True
            card.sync_settings_to_card()
            self._stale = False

    def _settings(self, setup: DigitizerSetup) -> Iterator[tuple[str, Any]]:
        locked, rate = self.reference() == "external", round(setup.sample_rate)
        yield "external_sample_rate", rate if locked else "UNDEFINED"
        yield "sample_rate", "UNDEFINED" if locked else rate
        yield "decimation", 1
        for channel in (1, 2):
            yield f"coupling{channel}", "DC"
            yield f"bwlimit{channel}", "DISABLED"
        yield "trigger_operation", "TRIG_ENGINE_OP_J"
        yield "trigger_engine1", "TRIG_ENGINE_J"
        yield "trigger_source1", "EXTERNAL"
        yield "trigger_slope1", "TRIG_SLOPE_POSITIVE"
        yield "trigger_level1", 128 + round(127 * setup.trigger_level / _TRIGGER_RANGE)
        yield "trigger_engine2", "TRIG_ENGINE_K"
        yield "trigger_source2", "DISABLE"
        yield "external_trigger_coupling", "DC"
        yield "external_trigger_range", "ETR_2V5"
        yield "trigger_delay", _delay(setup) // _DELAY_STEP * _DELAY_STEP
        yield "timeout_ticks", 0  # any other value lets the card trigger itself
        if self.found(self.instrument.aux_io_mode) == "AUX_IN_TRIGGER_ENABLE":
            yield "aux_io_mode", "AUX_IN_AUXILIARY"  # or triggers would wait for that input

    @contextmanager
    def _translated(self) -> Iterator[None]:
        """The driver raises RuntimeError for everything, with the library's name for the error."""
        try:
            yield
        except (InputError, RunError):
            raise
        except RuntimeError as error:
            text = reason(error).partition(" with args")[0]
            if "ApiWaitTimeout" in text:
                raise Fault(
                    f"{self.name}: not every trigger came in time. Check the trigger cable and "
                    "the station's trigger_level",
                    keeps_phase=True,
                ) from error
            if "ApiPllNotLocked" in text:
                text = "cannot lock to its reference. Check the 10 MHz cable to ECLK"
            raise Fault(f"{self.name}: {text}", keeps_phase="ApiBufferOverflow" in text) from error


def _delay(setup: DigitizerSetup) -> int:
    """In samples, from the first one after the trigger."""
    return math.floor(round(setup.trigger_delay * setup.sample_rate, 6))


def _address(buffer: NDArray[np.uint16]) -> ctypes.c_void_p:
    return ctypes.c_void_p(buffer.ctypes.data)


def _signed(parts: list[NDArray[np.uint16]]) -> NDArray[np.int16]:
    """The 12 bits are the top of each word, and 0 V lies between codes 2047 and 2048."""
    codes = np.concatenate(parts)
    codes &= 0xFFF0
    codes ^= 0x8008
    return codes.view(np.int16)
