"""Do the test pulses arrive, and as they were sent?"""

import math
from functools import cached_property

from pdhqubit.config import with_unit
from pdhqubit.diagnostics._bench import LONGEST_FLIGHT, SINGLE, THREE, Bench, Recording
from pdhqubit.diagnostics._spectrum import Spectrum
from pdhqubit.diagnostics._verdict import Verdict, failed, ok, skipped

_MISTUNED = 250e3  # Hz; anything less shows in the lock check
_COMPARABLE = 0.25  # a ratio of powers; a sound mixer's image is under a tenth of this
_HALVED = 0.04  # of the beat with an equal image; I or Q alone gives 1/16
_LEAST_REJECTION = 25.0  # dB; the image then moves the other sideband's phase by up to 3°
_PUMPED = 1.2  # the amplifiers' noise, with the LO on over with it off


class Tones:
    """Judges the first recording, and takes others to find what is missing from it."""

    def __init__(self, bench: Bench, first: Recording) -> None:
        self._bench, self._first, self._wiring = bench, first, bench.roles.wiring
        self.three, self.single = first.spectrum(THREE), first.spectrum(SINGLE)
        # Where THREE has its strongest line, and where SINGLE belongs.
        self._carrier = bench.modulation if self._wiring.square_law else bench.beat
        self._upper = bench.beat + bench.modulation
        self._lower = bench.beat - bench.modulation

    def carrier(self, spectrum: Spectrum | None = None) -> tuple[float, float]:
        """THREE's main line in V², with its error."""
        frequency = -self._carrier if self.mirrored else self._carrier
        spectrum = spectrum or self.three
        return spectrum.power(frequency), spectrum.power_err(frequency)

    @cached_property
    def mirrored(self) -> bool:
        sides = [sum(self.single.power(s * f) for f in (self._upper, self._lower)) for s in (1, -1)]
        return self._wiring.paired and sides[0] < _COMPARABLE * sides[1]

    @cached_property
    def line(self) -> float:
        """Where SINGLE came back, once any mirroring is undone."""
        return max((self._upper, self._lower), key=self._either_sign)

    def arrive(self) -> Verdict:
        if not _has_a_tone(self._first):
            return failed(f"no pulse reaches the digitizer. {self._missing_link()}", blocks=True)
        if problem := self._dead_channel() or self._mistuning() or self._missing_quadrature():
            return failed(problem, blocks=True)
        sign, step = -1 if self.mirrored else 1, self._bench.modulation
        places = {"lower": self._lower, "carrier": self._bench.beat, "upper": self._upper}
        if self._wiring.square_law:
            places = {"beat": step}
        seen = []
        for name, frequency in places.items():
            place = f"{name} at {with_unit(frequency, 'Hz', 4)}"
            if not self.three.holds(sign * frequency):
                return failed(
                    f"the {place} is lost in the noise. Check the JPA, the powers, the lines' "
                    "loss, and any filter before the digitizer.",
                    blocks=True,
                )
            volts = math.sqrt(self.three.power(sign * frequency))
            seen.append(f"{place}, {with_unit(volts, 'V', 2)}")
        return ok("; ".join(seen))

    def sides(self) -> Verdict:
        wiring = self._wiring
        if wiring.square_law:
            unknown = skipped("a square-law detector cannot tell the two sides apart")
            return self._poor_rejection(*self._image_from_beats()) or unknown
        problems = []
        if self.line != self._upper:
            problems.append(
                f"the sidebands have changed places. Swap the cables from {self._outputs} "
                f"to the I and Q inputs of {wiring.readout}."
            )
        if self.mirrored:
            channels = wiring.digitizer_channels
            problems.append(
                "the spectrum is mirrored about the LO. Swap the mixer's I and Q cables at the "
                f"digitizer, or set rig.digitizer_channels to [{channels[1]}, {channels[0]}]."
            )
        if problems:
            return failed(" Also, ".join(problems))
        image, error = self._image()
        rejection = f"{-10 * math.log10(max(image, 0) + 2 * error):.0f} dB"
        sound = ok(f"the upper sideband is above the carrier, at least {rejection} over its image")
        return self._poor_rejection(image, error) or sound

    def gate(self) -> Verdict:
        bench, marker = self._bench, self._bench.connector("readout_gate")
        bench.roles.awg.hold_gate(True)
        try:
            held = self.carrier(bench.record().spectrum(THREE))
        finally:
            bench.roles.awg.hold_gate(False)
        if held[0] > 0.01 * self.carrier()[0] + 5 * held[1]:
            return failed(
                f"{self._wiring.readout} passes RF while {marker} is low. Check that this marker "
                "goes to its TRIG input."
            )
        return ok(f"{self._wiring.readout} is silent while {marker} is low")

    @property
    def _outputs(self) -> str:
        """As in "AWG outputs 3 and 4"."""
        i, q = self._bench.connector("readout_i"), self._bench.connector("readout_q")
        (kind, _, first), (same, _, second) = i.rpartition(" "), q.rpartition(" ")
        return f"{kind}s {first} and {second}" if kind == same != "AWG" else f"{i} and {q}"

    def _poor_rejection(self, image: float, error: float) -> Verdict | None:
        """`image` is a share of the tone's power."""
        if image - 4 * error < 10 ** (-_LEAST_REJECTION / 10):
            return None
        return failed(
            f"the image rejection is {-10 * math.log10(image):.0f} dB, under "
            f"{_LEAST_REJECTION:g} dB, so each sideband leaks into the other. Check that the "
            f"cables from {self._outputs} are equally long, then rig.awg_delays and "
            "rig.awg_amplitudes. If these are right, run the experiment up-conversion."
        )

    def _image(self) -> tuple[float, float]:
        """SINGLE's image as a share of its power, with the error."""
        # THREE's sidebands were sent alike, so they show how the gain differs between the two.
        sides = [(self.three.power(f), self.three.power_err(f)) for f in (self._lower, self._upper)]
        tone = self.single.power(self._upper) * sides[0][0] / sides[1][0]
        image = self.single.power(self._lower) / tone
        from_gain = (image * error / power for power, error in sides)
        return image, math.hypot(self.single.power_err(self._lower) / tone, *from_gain)

    def _image_from_beats(self) -> tuple[float, float]:
        """Behind a square-law detector, SINGLE beats with its image at twice the modulation."""
        doubled = 2 * self._bench.modulation
        if doubled > self._wiring.digitizer_bandwidth:
            return 0.0, 0.0
        full = self._beat_with_equal_image()
        return self.single.power(doubled) / full, self.single.power_err(doubled) / full

    def _beat_with_equal_image(self) -> float:
        """In V². For amplitudes c and s, THREE's beat is 4 c s, and this one 2 (c + 2 s)²."""
        ratio = 10 ** ((self._bench.setup.settings.sideband_power - self._bench.carrier.power) / 20)
        return self.carrier()[0] * ((1 + 2 * ratio) ** 2 / (2 * ratio)) ** 2

    def _either_sign(self, frequency: float) -> float:
        return self.single.power(frequency) + self.single.power(-frequency)

    def _missing_link(self) -> str:
        bench, wiring = self._bench, self._wiring
        if _has_a_tone(bench.record(changes={"readout": {"gated": False}})):
            return (
                "It does with the gate held open. Check the cable from "
                f"{bench.connector('readout_gate')} to the TRIG input of {wiring.readout}."
            )
        path = f"the RF cable from {wiring.readout} to the fridge"
        rest = (
            f"the lines' loss, the cables from {self._outputs}, and that the time of "
            f"flight is under {with_unit(LONGEST_FLIGHT, 's')}."
        )
        if wiring.lo is None:
            return f"Check {path}, the detector's cable to digitizer channel 1, {rest}"
        unpumped = bench.record(changes={"lo": None})
        if self.three.noise > _PUMPED * unpumped.spectrum(THREE).noise:
            return f"The amplifiers' noise does, so the mixer works. Check {path}, {rest}"
        cables = "cables to the digitizer" if wiring.paired else "cable to digitizer channel 1"
        return (
            f"The noise is the same with the LO off. Check the cable from {wiring.lo} to the "
            f"mixer, rig.lo_power, the mixer's {cables}, and the amplifiers' supplies."
        )

    def _dead_channel(self) -> str | None:
        if not self._wiring.paired:
            return None
        spectra = [self._first.spectrum(SINGLE, channel) for channel in (0, 1)]
        powers = [(spectrum.lit - spectrum.dark).max() for spectrum in spectra]
        if min(powers) > _COMPARABLE * max(powers):
            return None
        weak, strong = (1, 2) if powers[0] < powers[1] else (2, 1)
        return (
            f"the tones are on channel {strong} alone. Check the cable from the mixer to digitizer "
            f"channel {weak}."
        )

    def _mistuning(self) -> str | None:
        found = self.single.strongest()
        if self._wiring.square_law or found is None:
            return None
        if min(abs(abs(found) - abs(f)) for f in (self._upper, self._lower)) < _MISTUNED:
            return None
        return (
            f"a tone due at {with_unit(abs(self._upper), 'Hz', 4)} is at "
            f"{with_unit(abs(found), 'Hz', 4)}. Check the frequency offset and the reference of "
            f"{self._wiring.lo} and {self._wiring.readout}."
        )

    def _missing_quadrature(self) -> str | None:
        """With I or Q alone a tone comes with an equal image, and the two beat on a detector."""
        if self._wiring.square_law:
            doubled = 2 * self._bench.modulation
            halved = self.single.holds(doubled)
            halved &= self.single.power(doubled) > _HALVED * self._beat_with_equal_image()
        else:
            weaker, stronger = sorted(map(self._either_sign, (self._upper, self._lower)))
            halved = weaker > _COMPARABLE * stronger
        if not halved:
            return None
        has_i = self.three.holds(self._carrier) or self.three.holds(-self._carrier)
        name = "Q" if has_i else "I"
        output = self._bench.connector(f"readout_{name.lower()}")
        return (
            "a tone comes with an image as strong as itself. Check the cable from "
            f"{output} to the {name} input of {self._wiring.readout}."
        )


def _has_a_tone(recording: Recording) -> bool:
    return any(recording.spectrum(kind).strongest() is not None for kind in (THREE, SINGLE))
