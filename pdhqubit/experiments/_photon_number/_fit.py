"""One fit of the resonator's spectra and the Ramsey fringes, since both depend on the resonator.

The fringes give the photons inside. The dip depth turns those into the flux at the chip, and the
spectrum's height over the noise turns that flux into the efficiency.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.optimize import least_squares

from pdhqubit.analysis import Estimate, photon_flux, resonator_fields
from pdhqubit.config import Qubit
from pdhqubit.experiments._photon_number._pulses import NOISE, Timing
from pdhqubit.storage import StoredRun

_MODEL_ERROR = 0.003  # of the incident tone; no spectrum is trusted further
_SIGNIFICANT = 6.0  # standard errors


class Values(NamedTuple):
    detuning: float  # Hz, of g's resonance above the config's
    linewidth: float
    shift: float
    depth: float = 0.8
    skew: float = 0.0  # radians by which a mismatch turns the dip
    tilt: float = 0.0  # of the lines' gain and
    turn: float = 0.0  # phase, in one of the config's linewidths
    warm: float = 0.03  # the share of e without the π pulse
    flipped: float = 0.85  # and how much the pulse adds
    loss: float = 80.0  # dB


class Spectrum(NamedTuple):
    power: float
    detuning: NDArray[np.float64]
    prepared: NDArray[np.float64]
    mean: NDArray[np.complex128]
    sigma: NDArray[np.float64]  # of the mean, in each quadrature
    noise: NDArray[np.complex64]  # shots with no tone

    @classmethod
    def of(cls, shots: xr.Dataset, power: float) -> "Spectrum":
        tone, lit = shots["carrier"].values, shots["prepared"].values != NOISE
        keys = shots["detuning"].values[lit] + 1j * shots["prepared"].values[lit]
        kinds, kind, counts = np.unique(keys, return_inverse=True, return_counts=True)
        real, imag, power_in = (np.bincount(kind, x) / counts for x in _moments(tone[lit]))
        mean = real + 1j * imag
        variance = (power_in - np.abs(mean) ** 2).clip(0) / (2 * counts - 2)
        sigma = np.sqrt(variance + (_MODEL_ERROR * np.abs(mean).max()) ** 2 + 1e-30)
        return cls(power, kinds.real.astype(float), kinds.imag, mean, sigma, tone[~lit])


@dataclass(frozen=True)
class Model:
    """What is stored, and what given `Values` would make of it."""

    configured: Qubit
    spectra: list[Spectrum]
    ramsey: xr.Dataset

    @classmethod
    def of(cls, run: StoredRun, qubit: Qubit) -> "Model":
        powers = run.summary("spectrum")["power"].values
        return cls(qubit, list(map(Spectrum.of, run.each_point("spectrum"), powers)), run.summary())

    def qubit(self, v: Values) -> Qubit:
        resonator = {
            "resonator_frequency": self.configured.resonator_frequency + v.detuning,
            "linewidth": abs(v.linewidth),
            "dispersive_shift": v.shift,
            "dip_depth": abs(v.depth),
            "input_loss": v.loss,
        }
        return self.configured.model_copy(update=resonator)

    def transmission(self, v: Values, detuning: NDArray, excited: NDArray | float) -> NDArray:
        """The mean S21 over the window, with the ring-up, and with e decaying as it goes."""
        timing, half = Timing.of(self.configured), np.pi * abs(v.linewidth)
        g = 2j * np.pi * (v.detuning - detuning) - half
        e, decay = g + 2j * np.pi * v.shift, 1 / self.configured.t1

        def mean(rate: NDArray | float) -> NDArray:
            span = (rate - 1e-6) * timing.window_length
            return np.exp(rate * timing.window_start) * np.expm1(span) / span

        def filtered(rate: NDArray | float) -> NDArray:
            """What g's resonator makes of exp(rate t)."""
            return (mean(rate) - mean(g)) / (rate - g)

        field = filtered(0.0) + excited * (e - g) / e * (filtered(e - decay) - filtered(-decay))
        lines = np.exp((v.tilt + 1j * v.turn) * (detuning - v.detuning) / self.configured.linewidth)
        return lines * (1 - abs(v.depth) * np.exp(1j * v.skew) * half * field)

    def scaled(self, v: Values, spectrum: Spectrum) -> tuple[complex, NDArray]:
        """The incident tone at the digitizer that fits best, and S21."""
        shape = self.transmission(v, spectrum.detuning, v.warm + v.flipped * spectrum.prepared)
        weights = shape.conj() / spectrum.sigma**2
        return (weights @ spectrum.mean) / (weights @ shape), shape

    def exponent(self, v: Values, carrier: float) -> complex:
        """−β + iφ of a probe of 0 dBm, up to the middle of the second π/2 pulse."""
        timing = Timing.of(self.configured)
        end = timing.probe + timing.ring_down + self.configured.pi_duration / 2
        time = (np.arange(600) + 0.5) * (end / 600)
        g, e = resonator_fields(self.qubit(v), [(carrier, 0.0)], timing.probe, 0.0, time)
        return complex(2j * np.pi * v.shift * end * np.mean(g.conj() * e))

    def exponents(self, v: Values) -> NDArray:
        carriers, kind = np.unique(self.ramsey["probe_frequency"].values, return_inverse=True)
        each = np.array([self.exponent(v, carrier) for carrier in carriers], complex)
        return each[kind] * 10 ** (self.ramsey["power"].values / 10)

    def fringe_misfit(self, exponents: NDArray, handedness: int) -> NDArray:
        """Both fringes of a point are noisy. `handedness` is the sense of the drive's phase."""
        ratio = np.exp(np.minimum(exponents.real, 0) + 1j * handedness * exponents.imag)
        fringe, dark, sigma = (self.ramsey[key].values for key in ("fringe", "dark", "fringe_err"))
        misfit = np.nan_to_num((fringe - dark * ratio) / (sigma * np.hypot(1, np.abs(ratio))))
        return np.concatenate([misfit.real, misfit.imag], axis=-1)

    def spectrum_misfit(self, v: Values) -> NDArray:
        parts = [(s.mean - np.multiply(*self.scaled(v, s))) / s.sigma for s in self.spectra]
        # Where the shift is small, a spectrum hardly tells it from the share of e.
        usual = [(v.warm - 0.03) / 0.05, (v.flipped - 0.85) / 0.2]
        return np.concatenate([*(p.real for p in parts), *(p.imag for p in parts), usual])

    def signal_to_noise(self, v: Values) -> float:
        """Of an incident tone of 0 dBm in one shot: its size over one quadrature's noise."""
        noise = np.concatenate([s.noise - s.noise.mean() for s in self.spectra])
        sizes = [abs(self.scaled(v, s)[0]) / 10 ** (s.power / 20) for s in self.spectra]
        return float(np.mean(sizes) / np.sqrt(np.mean(np.abs(noise) ** 2) / 2 + 1e-30))

    def efficiency(self, v: Values) -> float:
        """N photons give a signal-to-noise of 2 √(ηN)."""
        flux = photon_flux(0, v.loss, self.configured.resonator_frequency)
        return self.signal_to_noise(v) ** 2 / (4 * flux * Timing.of(self.configured).window_length)


@dataclass(frozen=True)
class Calibration:
    model: Model
    best: Values
    deviations: NDArray[np.float64]  # rows: independent steps of one standard error
    handedness: int = 1
    problem: str | None = None

    def estimate(self, quantity: Callable[[Values], float], relative: float = 0.0) -> Estimate:
        """`relative` is an error of its own that the fit does not know of."""
        value = quantity(self.best)
        steps = [quantity(Values(*(self.best + row / 10))) - value for row in self.deviations]
        return Estimate(value, math.hypot(10 * math.hypot(*steps), relative * value))

    def efficiency(self, factor: Callable[[Values], float] = lambda _: 1.0) -> Estimate:
        noise_shots = sum(spectrum.noise.size for spectrum in self.model.spectra)
        return self.estimate(lambda v: factor(v) * self.model.efficiency(v), noise_shots**-0.5)


def fit_spectra(model: Model) -> Calibration:
    """The resonator alone. Its `loss` is the largest that the noise allows, with η = 1."""
    qubit, last = model.configured, model.spectra[-1]
    g, e = (last.detuning[np.argmin(abs(last.mean) + 1e9 * (last.prepared != k))] for k in (0, 1))
    guesses = {(0.0, qubit.dispersive_shift), (g, qubit.dispersive_shift), (g, e - g or 1e3)}
    starts = [Values(place, qubit.linewidth, shift) for place, shift in sorted(guesses)]
    best, deviations, misfit = _solve(model, model.spectrum_misfit, starts)
    best = best._replace(loss=best.loss - 10 * math.log10(model.efficiency(best) + 1e-30))
    errors, problem = Values(*np.linalg.norm(deviations, axis=0)), None
    if not (_SIGNIFICANT * errors.depth < abs(best.depth) < 1.5) or misfit > 25:
        problem = "there is no resonator near the config's. Run tune-up first"
    elif abs(best.shift) < 3 * errors.shift or best.flipped < 0.2:
        problem = "the π pulse does not move the resonator. Run tune-up first"
    return Calibration(model, best, deviations, problem=problem)


def fit_everything(model: Model) -> Calibration:
    first = fit_spectra(model)
    if first.problem:
        return first
    dark, sigma = model.ramsey["dark"].values, model.ramsey["fringe_err"].values
    if not np.nansum(np.abs(dark / sigma) ** 2 - 2) > 2 * _SIGNIFICANT * math.sqrt(dark.size + 20):
        flat = "there is no Ramsey fringe. Run tune-up first, and give the config's qubit its t2"
        return Calibration(model, first.best, first.deviations, problem=flat)
    gains = np.arange(-6, 40, 0.1)
    tried = np.multiply.outer(10 ** (gains / 10), model.exponents(first.best))
    costs = np.array([(model.fringe_misfit(tried, sense) ** 2).sum(axis=1) for sense in (1, -1)])
    row, column = np.unravel_index(np.argmin(costs), costs.shape)
    sense, start = 1 - 2 * int(row), first.best._replace(loss=first.best.loss - gains[column])

    def misfits(v: Values) -> NDArray:
        return np.append(model.spectrum_misfit(v), model.fringe_misfit(model.exponents(v), sense))

    best, deviations, _ = _solve(model, misfits, [start])
    problem = None
    if np.mean(model.fringe_misfit(model.exponents(best), sense) ** 2) > 4:
        problem = "the fringes do not follow the model. Check the qubit's frequency and π pulse"
    elif not np.linalg.norm(deviations[:, -1]) < 1.5:
        problem = "the probe's effect is lost in the noise. Raise the setting shots"
    return Calibration(model, best, deviations, sense, problem)


def loss_from(found: Calibration, part: complex) -> Estimate:
    """The loss that dephasing alone gives (`part` 1), or the phase alone (1j)."""
    exponents = found.model.exponents(found.best)
    own = exponents.real if part == 1 else 1j * exponents.imag
    fit = least_squares(
        lambda x: found.model.fringe_misfit(exponents + x[0] * own, found.handedness), [0.0]
    )
    scale, error = 1 + fit.x[0], 1 / (np.linalg.norm(fit.jac) + 1e-30)
    if scale < 3 * error:
        return Estimate()
    return Estimate(found.best.loss - 10 * math.log10(scale), 10 / math.log(10) * error / scale)


def _solve(
    model: Model, misfits: Callable[[Values], NDArray], starts: list[Values]
) -> tuple[Values, NDArray, float]:
    """The best values, their deviations, and the mean square misfit, by which those have grown."""
    scales = np.array([model.configured.linewidth] * 3 + [1, 1, 0.1, 0.1, 1, 1, 10])

    def scaled(x: NDArray) -> NDArray:
        return np.nan_to_num(misfits(Values(*(x * scales))), nan=1e6, posinf=1e6, neginf=-1e6)

    with np.errstate(all="ignore"):
        fits = [
            least_squares(scaled, start / scales, method="lm", max_nfev=500) for start in starts
        ]
    fit = min(fits, key=lambda fit: fit.cost)
    misfit = 2 * fit.cost / (fit.fun.size - len(scales))
    _, singular, axes = np.linalg.svd(fit.jac, full_matrices=False)
    deviations = axes / np.maximum(singular, 1e-6)[:, None] * scales * math.sqrt(max(misfit, 1))
    return Values(*(fit.x * scales).tolist()), deviations, misfit


def _moments(tone: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    return tone.real, tone.imag, np.abs(tone.astype(complex)) ** 2
