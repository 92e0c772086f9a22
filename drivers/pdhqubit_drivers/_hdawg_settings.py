"""The HDAWG's nodes that decide how a core plays, named without their `/devN/`."""

from collections.abc import Iterable, Iterator

from pdhqubit_drivers._hdawg_link import Link

SAMPLE_RATE = "system/clocks/sampleclock/freq"
GROUPING = "system/awg/channelgrouping"
GAP_CHECKS = "raw/system/awg/runtimechecks/enable"  # gaps in playback go to the error log
REGISTERS = 16
_MIXER_MODE = 6  # the core multiplies I + iQ by its two sine generators, as an IQ mixer would


def playback(link: Link, core: int, modulated: bool) -> Iterator[tuple[str, float]]:
    """Settings under which a core plays its waves as uploaded, once, and nothing else.

    If `modulated`, the table's phases turn the waves. The oscillator stands still meanwhile.
    """
    yield f"awgs/{core}/single", 1
    yield f"awgs/{core}/time", 0
    for side in (0, 1):
        yield f"awgs/{core}/outputs/{side}/modulation/mode", _MIXER_MODE if modulated else 0
        yield f"awgs/{core}/outputs/{side}/hold", 0
        yield f"sigouts/{2 * core + side}/direct", 0
        for other in (0, 1):
            yield f"awgs/{core}/outputs/{side}/gains/{other}", float(side == other)
            yield f"sines/{2 * core + side}/enables/{other}", 0
    if modulated:
        several = "MF" in link.options.split()  # four oscillators to a core, in place of one
        oscillator = 4 * core if several else core
        yield f"oscs/{oscillator}/freq", 0.0
        for sine in (2 * core, 2 * core + 1):
            yield f"sines/{sine}/harmonic", 1
            if several:
                yield f"sines/{sine}/oscselect", oscillator


def changed_by_playing(link: Link, cores: Iterable[int]) -> Iterator[str]:
    """Every setting that the driver may write for these cores, in an order that restores them.

    The outputs' switches and the reference are left out.
    """
    yield from (SAMPLE_RATE, GROUPING, GAP_CHECKS)
    yield from (f"awgs/{core}/synchronization/enable" for core in range(link.cores))
    for core in cores:
        yield from (f"awgs/{core}/userregs/{index}" for index in range(REGISTERS))
        for side in (0, 1):
            n = 2 * core + side
            yield from (f"sigouts/{n}/{name}" for name in ("range", "offset", "delay", "filter"))
            yield from (f"triggers/out/{n}/source", f"triggers/out/{n}/delay")
            yield from (f"awgs/{core}/outputs/{side}/amplitude", f"sines/{n}/phaseshift")
            if link.has_precompensation:
                yield f"sigouts/{n}/precompensation/enable"
        # After the range and the offset, which the direct path overrides.
        yield from (node for node, _ in playback(link, core, modulated=True))
