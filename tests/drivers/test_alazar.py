"""QCoDeS's ATS9360 driver as the digitizer, over its twin and the simulated fridge."""

import numpy as np
import pytest

import pdhqubit
from lab import CONFIG, ROOT, command, simulate
from pdhqubit import InputError, PulseSequence, RunError
from pdhqubit.pulses import Pulse, Record, Request, Shot, Tone, Window
from pdhqubit.rig import Acquirer, Roles, validate_plan
from pdhqubit.rig.adapters import _alazar
from pdhqubit.testing import DigitizerTests

ALAZAR = ROOT / "stations" / "simulated-alazar.yaml"
FREQUENCY = 6.7e9  # far from the resonator


class TestAsADigitizer(DigitizerTests):
    @pytest.fixture
    def station(self):
        with pdhqubit.open_station(ALAZAR) as station:
            yield station


def tone_on(station, time_of_flight=0.0, repeats=30):
    """One acquisition of a plain pulse."""
    shot = Shot((Pulse(0, 1e-6, (Tone(FREQUENCY, -25),)),), (Record(0, (("tone", FREQUENCY),)),))
    window = Window(2.2e-6 - time_of_flight, 0.4e-6, 3.3e-6, time_of_flight)
    return take(station, Request((shot,), repeats, 20e-6, window, FREQUENCY))


def take(station, request):
    roles = Roles(station.components)
    acquirer = Acquirer(roles, validate_plan(roles, [request]), roles.clock.now())
    try:
        (batch,) = acquirer.prepare(request)
        acquirer.start(batch)
        return acquirer.fetch(batch)
    finally:
        assert acquirer.make_safe() == []


QUIET = {"fridge.noise": 0, "fridge.time_of_flight": 1.9e-6}


@pytest.fixture(scope="module")
def on_the_sa220p():
    with pdhqubit.open_station(ROOT / "stations" / "simulated.yaml", QUIET) as station:
        return abs(tone_on(station).shots().tone.mean().item())


@pytest.mark.parametrize(
    "params",
    [
        {"rig.sample_rate": 333e6},
        {"rig.sample_rate": 1.8e9},
        {"rig.sample_rate": 800e6, "digitizer.clock_source": "INTERNAL_CLOCK"},
        {"rig.digitizer_channels": [1]},
    ],
)
def test_its_volts_are_the_other_cards(on_the_sa220p, params):
    params = QUIET | {"fridge.output_gain": 71, "rig.require_lock": False} | params
    with pdhqubit.open_station(ALAZAR, params) as station:
        acquisition = tone_on(station)
    size = np.abs(acquisition.shots().tone).mean().item()
    assert size == pytest.approx(on_the_sa220p * 10**-0.5, rel=0.03)
    assert all((codes % 16 == 8).all() for codes in acquisition.traces.codes)  # 12 bits


def test_a_delay_off_the_cards_grid_moves_the_record_by_just_that():
    with pdhqubit.open_station(ALAZAR, QUIET) as station:
        arrivals = []
        for samples in (0, 7, 500, 509):
            traces = tone_on(station, samples / 500e6, repeats=1).traces
            field = traces.codes[0][0] + 1j * traces.codes[1][0]
            size = np.abs(field - field[:50].mean())
            arrivals.append(samples + np.argmax(size > size.max() / 2))
    assert arrivals == pytest.approx([2e-6 * 500e6] * 4, abs=2)


def test_records_spread_over_several_buffers_keep_their_order(monkeypatch):
    codes = []
    for size in (2**26, 50_000):
        monkeypatch.setattr(_alazar, "_BUFFER_BYTES", size)
        with pdhqubit.open_station(ALAZAR) as station:
            station.fridge.seed(1)
            codes.append(tone_on(station).traces.codes)
    np.testing.assert_array_equal(*codes)


def test_a_colleagues_settings_are_overridden_and_put_back():
    with pdhqubit.open_station(ALAZAR) as station:
        card = station.digitizer
        with card.syncing():
            card.external_sample_rate(1_000_000_000)
            card.decimation(1)
            card.trigger_source1("CHANNEL_A")
            card.trigger_delay(4000)
            card.timeout_ticks(100)
            card.aux_io_mode("AUX_IN_TRIGGER_ENABLE")
        before = {name: parameter.get() for name, parameter in card.parameters.items()}
        assert tone_on(station).shots().sizes["shot"] == 30
        assert {name: parameter.get() for name, parameter in card.parameters.items()} == before
        assert card.trigger_delay.synced_to_card


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"rig.sample_rate": 250e6}, "sample_rate"),
        ({"rig.sample_rate": 600e6, "digitizer.clock_source": "INTERNAL_CLOCK"}, "sample_rate"),
        ({"rig.digitizer_range": 2.5}, "digitizer_range"),
        ({"rig.trigger_level": 3}, "trigger_level"),
        ({"digitizer.clock_source": "FAST_EXTERNAL_CLOCK"}, "clock_source"),
    ],
)
def test_what_the_card_cannot_do_is_refused_before_a_run(tmp_path, params, message):
    with pytest.raises(InputError, match=message):
        simulate("single-shot", tmp_path, params, ALAZAR, shots=100)


@pytest.mark.parametrize("kind", ["lost_trigger", "dropped_connection", "overrange"])
def test_a_passing_fault_costs_one_retry(tmp_path, kind):
    fault = {"fridge.fault": kind, "fridge.fault_instrument": "digitizer", "fridge.fault_after": 2}
    run = simulate("single-shot", tmp_path, fault, ALAZAR, shots=400, blocks=4)
    assert run.status == "finished"
    assert run.summary().retries.sum() == 1


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"fridge.unplugged": "trigger"}, "trigger cable"),
        ({"fridge.unplugged": "digitizer_reference"}, "10 MHz cable"),
        ({"fridge.output_gain": 100}, "clipped"),
    ],
)
def test_a_lasting_fault_is_named(tmp_path, params, message):
    with pytest.raises(RunError, match=message):
        simulate("single-shot", tmp_path, params, ALAZAR, shots=100)


def test_check_passes():
    outcome = command("check", "--station", ALAZAR, "--config", CONFIG)
    assert outcome.status == 0, outcome.out
    assert "ATS9360" in outcome.out


def test_unlocked_pdh_reads_the_qubit(tmp_path):
    run = simulate("single-shot", tmp_path, None, ALAZAR, shots=4000, condition="unlocked")
    assert run.results["fidelity"]["pdh"] > 0.83
    assert run.results["fidelity"]["heterodyne"] < 0.7


def test_a_rate_that_the_triggers_cannot_follow_is_warned_of(tmp_path):
    run = simulate("single-shot", tmp_path, {"rig.sample_rate": 333e6}, ALAZAR, shots=200)
    assert any("false fringes" in warning for warning in run.warnings)


@pytest.mark.parametrize("rate", [500e6, 700e6])
def test_a_tones_phase_does_not_follow_its_start(rate):
    starts = np.linspace(0, 23.7e-9, 12)
    pulses = [Pulse(start, 2e-6, (Tone(FREQUENCY + 30e6, -25),)) for start in starts]
    shots = tuple(Shot((p,), (Record(p.start, (("tone", FREQUENCY + 30e6),)),)) for p in pulses)
    request = Request(shots, 2, 20e-6, Window(0.5e-6, 1e-6, 1.6e-6, 1.9e-6), FREQUENCY)
    with pdhqubit.open_station(ALAZAR, QUIET | {"rig.sample_rate": rate}) as station:
        tone = take(station, request).shots().tone.values
    assert np.abs(np.angle(tone / tone[0], deg=True)).max() < 1


@pytest.mark.parametrize(("readout", "condition"), [("pdh", "unlocked"), ("heterodyne", "locked")])
def test_a_users_ramsey_off_the_grid_has_its_fringes_and_no_others(tmp_path, readout, condition):
    def ramsey(delay):
        return PulseSequence().x90().wait(delay).x90(phase=2 * np.pi * 1e6 * delay).measure()

    delays = np.linspace(3e-9, 1.9871e-6, 17)
    with pdhqubit.open_station(ALAZAR) as station:
        t2 = station.fridge.q1.t2()
        run = pdhqubit.sweep(
            ramsey,
            station,
            CONFIG,
            over={"delay": delays},
            shots=300,
            readout=readout,
            condition=condition,
            db=tmp_path / "a.db",
            seed=0,
            progress=False,
        )
    summary = run.summary()
    expected = (1 + np.cos(2 * np.pi * 1e6 * delays) * np.exp(-delays / t2)) / 2
    assert np.abs(summary.population - expected).max() < 0.2
    assert np.mean(((summary.population - expected) / summary.population_err) ** 2) < 4
