"""One playback, from the AWG's connectors to the digitizer's codes."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numba
import numpy as np
from numpy.typing import NDArray

from pdhqubit_drivers._buffers import RecordPool
from pdhqubit_drivers._threads import MOST_THREADS, for_each
from pdhqubit_twins._amplifier import Compressing, compresses
from pdhqubit_twins._background import Background
from pdhqubit_twins._cache import Cache
from pdhqubit_twins._detection import Heterodyne, SquareLaw
from pdhqubit_twins._drive import Transmon, drive_segments
from pdhqubit_twins._field import Field
from pdhqubit_twins._frequency_noise import FrequencyNoise
from pdhqubit_twins._lines import Lines
from pdhqubit_twins._oscillators import Oscillators, stream, true_frequency
from pdhqubit_twins._resonator import Feed, Hanger, feed
from pdhqubit_twins._signals import CaptureSetup, GeneratorState, Playback
from pdhqubit_twins._transmon import History, events, history
from pdhqubit_twins._truth import PLANCK, QubitTruth, Truth, amplitude_ratio
from pdhqubit_twins._upconversion import STEP, emit

_BLOCK = 2**16  # samples that a thread works on at once, to stay in its cache
_STRETCH = 2**14  # records prepared at once
_EVENTS_WORTH_A_THREAD = 4000
_FORGETS = 30  # lifetimes after which a qubit's past is of no account
_RING_DOWN = 2.4  # over the linewidth: the time in which the photon number falls by e^15

_Detector = Heterodyne | SquareLaw | Compressing


@dataclass(frozen=True)
class Scene:
    """The AWG's playback, and everything else as it stood at the start."""

    number: int  # since seeding
    start: Fraction  # s on the fridge's clock
    playback: Playback
    generators: dict[str, GeneratorState]
    truth: Truth
    qubits: tuple[QubitTruth, ...]
    unplugged: str

    @property
    def awg_rate(self) -> float:
        error = 0 if self.playback.external_reference else self.truth.awg_clock_error
        return self.playback.sample_rate * (1 + error)

    @property
    def end(self) -> Fraction:
        length = max((core.length for core in self.playback.cores if core), default=0)
        return self.start + int(length) / Fraction(self.awg_rate)

    def frequency(self, role: str) -> Fraction:
        return true_frequency(role, self.generators[role], self.truth)


class Synthesis:
    """Makes records, and remembers where each playback left the qubits."""

    def __init__(self, seed: int, square_law: bool, generators: dict[str, GeneratorState]) -> None:
        self._seed, self._square_law = seed, square_law
        self._oscillators = Oscillators(seed, generators)
        self._cache = Cache()
        self.pool = RecordPool()
        self.background = Background()
        self._scene = -1
        self._noises: dict[int, FrequencyNoise] = {}
        self._qubits: tuple[QubitTruth, ...] = ()  # as they are during the present playback
        # Each qubit's level, and when: before the present playback, and after it.
        self._before: dict[int, tuple[int, float]] = {}
        self._after: dict[int, tuple[int, float]] = {}

    def record(
        self,
        scene: Scene,
        setup: CaptureSetup,
        times: NDArray[np.float64],
        clock_error: float,
        acquisition: int,
        codes: list[NDArray[np.int16]],
    ) -> set[int]:
        """Fill `codes` with records that begin `times` after the start; which channels clipped."""
        self._cache.age()
        if scene.number != self._scene:
            self._scene, self._before = scene.number, dict(self._after)
            self._qubits = tuple(self._moved(scene, k) for k in range(len(scene.qubits)))
        truth, cache = scene.truth, self._cache
        state = scene.generators["readout"]
        readout = emit("readout", state, scene.playback.cores[1], truth, scene.unplugged, cache)
        scale = readout.full_scale / amplitude_ratio(truth.readout_loss)
        delays = truth.time_of_flight + self._oscillators.path_delay(
            truth, float(scene.start) + times
        )
        frequency = float(scene.frequency("readout"))
        key = int(stream(self._seed, "noise", scene.number, acquisition).integers(2**63))
        common = (setup, truth, scene.unplugged, key, scale)
        detector: _Detector
        if self._square_law:
            beat, detector = 0.0, SquareLaw(*common, frequency)
        else:
            beat = float(scene.frequency("readout") - scene.frequency("lo"))
            cycles = self._cycles(scene, "readout", times) - self._cycles(scene, "lo", times)
            cycles += beat * times % 1 - frequency * delays
            detector = Heterodyne(*common, scene.generators["lo"], beat / (1 + clock_error), cycles)
            if compresses(truth):
                detector = Compressing(detector, truth, scale, beat / setup.sample_rate)
        lines = Lines(
            truth,
            truth.jpa_enabled and not self._square_law,
            frequency,
            beat,
            setup.sample_rate * detector.oversampling,
            tuple(Hanger.of(qubit, frequency) for qubit in self._qubits),
            tuple(qubit.dip_depth for qubit in scene.qubits),
        )
        pulses = feed(readout, scene.playback.sample_rate, setup.sample_rate, cache)
        rate = lines.sample_rate * (1 + clock_error)
        step = STEP / scene.awg_rate * rate
        samples = (setup.record_size + 2 * detector.margin) * detector.oversampling
        # The pulses' shapes wander with the lines too, but by femtoseconds within a playback.
        first = (times - delays[0]) * rate - detector.margin * detector.oversampling
        watched = np.floor(np.column_stack([first, first + samples]) / step).astype(np.int64)
        histories = self._histories(scene, pulses, lines, scale, watched)
        field = Field(pulses, lines, histories, first, samples, step, cache)
        return _render(field, samples, detector, codes)

    def _moved(self, scene: Scene, number: int) -> QubitTruth:
        """A qubit whose resonator stands at its mean frequency over the playback."""
        if number not in self._noises:
            randoms = (stream(self._seed, name, number) for name in ("flicker", "fluctuator"))
            self._noises[number] = FrequencyNoise(*randoms)
        qubit = scene.qubits[number]
        offset = self._noises[number].mean(qubit, float(scene.start), float(scene.end))
        return replace(qubit, resonator_frequency=qubit.resonator_frequency + offset)

    def _cycles(self, scene: Scene, role: str, times: NDArray[np.float64]) -> NDArray[np.float64]:
        state = scene.generators[role]
        return self._oscillators.cycles(role, state, scene.truth, scene.start, times)

    def _histories(
        self, scene: Scene, pulses: Feed, lines: Lines, scale: float, watched: NDArray[np.int64]
    ) -> list[History]:
        state, core = scene.generators["drive"], scene.playback.cores[0]
        drive = emit("drive", state, core, scene.truth, scene.unplugged, self._cache)
        frequency, rate = float(scene.frequency("drive")), scene.playback.sample_rate
        transmons = [Transmon.of(qubit, drive, frequency, rate) for qubit in scene.qubits]
        step, start = STEP / rate, float(scene.start)
        earliest = min(int(watched[0, 0]), -pulses.margin)
        begins = [
            earliest - math.ceil(self._rest(k, qubit, start) / step)
            for k, qubit in enumerate(scene.qubits)
        ]
        horizon = int(watched[-1, 1]) + 2
        ring_down = math.ceil(_RING_DOWN / min(q.linewidth for q in scene.qubits) / step)
        lit = np.column_stack([pulses.start + pulses.margin, pulses.end + ring_down])
        continuous = any(transmon.feels(drive.idle) for transmon in transmons)
        stretches = drive_segments(
            drive, continuous, np.concatenate([lit, watched]), max(begins), horizon
        )
        timeline = events(pulses, stretches, horizon)
        histories: dict[int, History] = {}

        def follow(k: int) -> None:
            qubit, hanger = scene.qubits[k], lines.hangers[k]
            flux = scale**2 / (PLANCK * qubit.resonator_frequency)
            photons = qubit.dip_depth * flux / (np.pi * qubit.linewidth)
            random = stream(self._seed, "qubit", k, scene.number)
            level = self._before.get(k, (0, 0.0))[0]
            seen = (pulses, hanger, photons, transmons[k], stretches)
            histories[k] = history(random, level, begins[k], timeline, *seen, self._cache)

        # Each qubit has a random stream of its own, so threads cannot change the outcome.
        numbers = range(len(scene.qubits))
        worth_threads = timeline.shape[1] > _EVENTS_WORTH_A_THREAD
        for_each(follow, numbers, min(_threads(), len(numbers)) if worth_threads else 1)
        for k in numbers:
            self._after[k] = (int(histories[k].level[-1]), start + horizon * step)
        return [histories[k] for k in numbers]

    def _rest(self, number: int, qubit: QubitTruth, until: float) -> float:
        """Seconds for which to follow a qubit before a playback: at least a ring-up's worth."""
        since = self._before.get(number, (0, -math.inf))[1]
        return max(min(until - since, _FORGETS * qubit.t1), 5 / qubit.linewidth)


def _threads() -> int:
    return min(numba.config.NUMBA_NUM_THREADS, MOST_THREADS)  # type: ignore[attr-defined]


def _render(
    field: Field, samples: int, detector: _Detector, codes: list[NDArray[np.int16]]
) -> set[int]:
    records, block = len(codes[0]), max(_BLOCK // samples, 1)
    clipped: set[int] = set()

    def work(rows: slice) -> None:
        part = np.empty((rows.stop - rows.start, 2, samples), np.float32)
        field.fill(part, rows.start)
        out = [channel[rows] for channel in codes]
        clipped.update(k for k, hit in enumerate(detector.detect(part, rows.start, out)) if hit)

    done = 0
    while done < records:
        stop = field.prepare(done, min(done + _STRETCH, records))
        blocks = [slice(k, min(k + block, stop)) for k in range(done, stop, block)]
        for_each(work, blocks, min(_threads(), len(blocks) // 2))
        done = stop
    return clipped
