"""Clocks and locks, judged from time stamps and from a tone's phase."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pdhqubit.config import with_unit
from pdhqubit.diagnostics._bench import PERIOD, Bench, Recording
from pdhqubit.diagnostics._tones import Tones
from pdhqubit.diagnostics._verdict import Verdict, failed, ok, skipped

_CLOCKS_AGREE = 2e-8  # free crystals differ by a hundred times as much
_STEADY = math.radians(10)  # in the 0.15 s of one recording
_BLOCKS = 8
_SAME_BEAT = 30.0  # Hz


def clocks(bench: Bench, recording: Recording) -> Verdict:
    """The AWG sends its triggers a period apart, and the digitizer times them."""
    traces, demodulation = recording.acquisition.traces, recording.acquisition.batch.demodulation
    awg, digitizer = bench.roles.wiring.awg, bench.roles.wiring.digitizer
    if not bench.roles.wiring.capabilities.digitizer.time_stamps:
        return skipped(f"{digitizer} has no time stamps. Clocks that differ fail the lock check")
    early = (demodulation.trigger_delay - traces.first_sample) * demodulation.sample_rate
    if early.min() < -1.01 or early.max() > 2.01:  # the delay itself may be a sample out
        return failed(
            f"{digitizer} reports first samples up to {np.abs(early).max():.1f} samples from the "
            "trigger delay, so the tones' phases would be wrong. Check its library's version."
        )
    seen = traces.seconds - traces.seconds[0] + traces.fraction - traces.first_sample
    due = np.arange(len(seen)) * PERIOD
    (slope, _), covariance = np.polyfit(due, seen - due, 1, cov=True)
    if abs(slope) > _CLOCKS_AGREE + 5 * math.sqrt(covariance[0, 0]):
        return failed(
            f"{awg} and {digitizer} differ by {abs(slope) * 1e6:.2g} ppm. Check that both have "
            "reference_source external, from the same 10 MHz."
        )
    return ok(f"{awg} and {digitizer} agree to {max(abs(slope) * 1e6, 0.001):.1g} ppm")


def lock(bench: Bench, recording: Recording, tones: Tones) -> Verdict:
    """No query tells whether a generator is locked, but a free one's tone turns."""
    roles, line = bench.roles, recording.line(tones.line, tones.mirrored)
    names = roles.wiring.readout, roles.wiring.lo
    wander, noise = _wander(line)
    if wander < _STEADY + 6 * noise:
        return ok(f"{names[0]} and {names[1]} keep their phase within {np.degrees(wander):.1f}°")
    beat = _beat(line, recording)
    turning = f"the tones' phase turns at {with_unit(abs(beat), 'Hz', 3)} or an alias of that."
    for adapter in (roles.readout, roles.lo, roles.digitizer):
        if adapter is not None and adapter.reference() == "internal":
            return failed(f"{turning} Set {adapter.name}.reference_source to external.")
    for generator in filter(None, (roles.readout, roles.lo)):
        if problem := generator.lock_problem():
            return failed(
                f"{turning} {generator.name} reports {problem}. Check the 10 MHz cable to "
                f"{generator.name}, and the reference frequency that it expects."
            )
    # A generator that has lost its reference runs no differently on its own.
    free = bench.record(replace(bench.pattern, locked=False))
    unchanged = abs(_beat(free.line(tones.line, tones.mirrored), free) - beat) < _SAME_BEAT
    likely, other = names if unchanged else names[::-1]
    return failed(
        f"{turning} Check the 10 MHz cable to {likely} and {likely}.reference_frequency; failing "
        f"that, the same for {other}."
    )


def stamps(bench: Bench, first: Recording, later: Recording, tones: Tones, locked: bool) -> Verdict:
    """Only the time stamps tie one acquisition's phase to the next's."""
    before, after = (recording.acquisition.traces for recording in (first, later))
    gap = (after.seconds[0] - before.seconds[-1]) + (after.fraction[0] - before.fraction[-1])
    cure = "Heterodyne readout and drift would be wrong; PDH and the scissors phase would not."
    if not bench.roles.wiring.capabilities.digitizer.time_stamps:
        return skipped(
            f"{bench.roles.digitizer.name} has none, so the phase is lost between points"
        )
    if gap <= 0 or bench.acquirer.phase_jumps:
        return failed(f"they start afresh with each acquisition. {cure}")
    if not locked:
        return ok("they run on between acquisitions")
    lines = [recording.line(tones.line, tones.mirrored) for recording in (first, later)]
    jump = abs(np.angle(lines[1].mean() / lines[0].mean()))
    if jump > _STEADY + 6 * math.hypot(*(_wander(line)[1] for line in lines)):
        return failed(f"the phase jumps by {np.degrees(jump):.0f}° between acquisitions. {cure}")
    return ok(f"they run on between acquisitions, and keep the phase to {np.degrees(jump):.1f}°")


def _wander(line: NDArray[np.complex128]) -> tuple[float, float]:
    """How far the phase strays from its mean, and how far noise alone moves it, in radians."""
    blocks = np.array([part.mean() for part in np.array_split(line, _BLOCKS)])
    # From the amplitude's scatter, which a turning phase leaves alone.
    noise = np.abs(line).std() / np.abs(line).mean() * math.sqrt(_BLOCKS / len(line))
    wander = np.abs(np.angle(blocks * blocks.mean().conj())).max()
    return float(wander), float(noise)


def _beat(line: NDArray[np.complex128], recording: Recording) -> float:
    spacing = PERIOD * len(recording.acquisition.batch.request.shots)
    size = 16 * len(line)
    return float(np.fft.fftfreq(size, spacing)[np.abs(np.fft.fft(line, size)).argmax()])
