"""However the rack is cabled, the same physics must come back."""

import numpy as np
import pytest

import pdhqubit
from lab import CONFIG, STATION, edited, simulate

# A perfect rack and qubit, in which a settled tone is the hanger's closed form.
IDEAL = {
    f"fridge.{name}": 0
    for name in [
        *("noise", "dispersion", "wander", "jpa_tilt", "compression", "lo_frequency_error"),
        *("leakage_i", "leakage_q", "image_gain", "image_phase", "mixer_gain", "mixer_phase"),
        *("q1.thermal_population", "q1.preparation_error"),
    ]
} | {"fridge.jpa_bandwidth": 1e12, "fridge.q1.t1": 1.0, "fridge.q1.critical_photons": 1e12}
SETTLED = {
    "readout.duration": "8us",
    "readout.window_start": "6us",
    "readout.window_length": 1.51e-6,
}


def ground_tones(folder, params, **settings):
    """(shots, 3) with the qubit left in g, over two acquisitions."""
    params = IDEAL | {"fridge.q1.rabi_frequency": 0} | params
    run = simulate("single-shot", folder, params, shots=40, blocks=2, **SETTLED | settings)
    points = [run.shots(index) for index in range(2)]
    return np.concatenate([[p.lower, p.carrier, p.upper] for p in points], axis=1).T


def hanger_tones(carrier=6.7725e9 - 1.189e6 / 2):
    detuning = carrier + np.array([-30e6, 0, 30e6]) - 6.7725e9
    sent = np.array([-1, 0, 1]) * 10 ** (-3 / 20) + np.array([0, 1, 0])
    return sent * (1 - 0.9 / (1 + 2j * detuning / 594e3))


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"rig.intermediate_frequency": "-50 MHz"},
        {"rig.intermediate_frequency": "43.21 MHz"},
        {"rig.digitizer_channels": [1]},
        {"rig.digitizer_channels": [1], "rig.intermediate_frequency": "-50 MHz"},
        {"rig.digitizer_channels": [2, 1], "fridge.swapped_iq": True},
        {"rig.sample_rate": "500 MS/s"},
        {"rig.sample_rate": "1 GS/s"},
        {"rig.sample_rate": "2 GS/s"},
    ],
    ids=str,
)
def test_tones_are_the_hangers_closed_form(tmp_path, params):
    tones, expected = ground_tones(tmp_path, params), hanger_tones()
    # Each shot on its own, so that a phase which differs between acquisitions would show.
    common = tones[0, 1] / expected[1]
    assert np.abs(tones / common - expected).max() < 0.01


def test_swapped_cables_lose_the_tones_unless_the_config_says_mirrored(tmp_path):
    swapped = {"fridge.swapped_iq": True}
    lost = ground_tones(tmp_path, swapped)
    found = ground_tones(tmp_path, swapped, **{"mixers.mirrored": True})
    assert np.abs(lost).max() < 0.02 * np.abs(found).min()


def test_a_shorter_time_of_flight_in_the_config_turns_only_the_sidebands(tmp_path):
    right = ground_tones(tmp_path, {}).mean(axis=0)
    early = ground_tones(tmp_path, {}, **{"readout.time_of_flight": "295 ns"}).mean(axis=0)
    beta = -2 * np.pi * 30e6 * 5e-9
    assert np.angle(early / right) == pytest.approx([-beta, 0, beta], abs=0.01)


def test_the_image_correction_removes_a_tone_on_anothers_image(tmp_path):
    # The lower sideband lies at -10 MHz, where the mixer puts the image of the carrier.
    params = {"rig.intermediate_frequency": "10 MHz", "fridge.mixer_gain": 1.0}
    gain = 10 ** (1 / 20)
    image = {"mixers.down_image_ratio": (gain - 1) / (gain + 1), "mixers.down_image_phase": 180}
    options = {"modulation_frequency": 20e6}
    clean = ground_tones(tmp_path, params | {"fridge.mixer_gain": 0}, **options)[0]

    def error(**mixers):
        tones = ground_tones(tmp_path, params, **options, **mixers)[0]
        return abs(tones[0] / tones[1] - clean[0] / clean[1])

    assert error() > 0.02
    assert error(**image) < 0.003


def test_the_simulated_station_loads_in_plain_qcodes(tmp_path):
    from qcodes.station import Station

    station = Station(config_file=str(STATION), default=False)
    try:
        for name in reversed(list(station.config["instruments"])):
            station.load_instrument(name)
        run = pdhqubit.run("single-shot", station, CONFIG, db=tmp_path / "a.db", shots=1000)
    finally:
        station.close_all_registered_instruments()
    assert run.simulated
    assert run.results["fidelity"]["pdh"] > 0.8


def test_more_records_than_the_card_holds_are_taken_in_batches(tmp_path):
    twin = 'library: "pdhqubit_twins:AqMD3Twin"'
    small = (twin, twin + "\n      library_options: {memory_samples: 300000}")
    station = edited(STATION, tmp_path / "station.yaml", small)
    run = simulate("single-shot", tmp_path, station=station, shots=2000, blocks=2)
    shots = run.shots(0)
    assert shots.prepared.values.tolist() == [0, 1] * 1000
    assert np.all(np.diff(shots.time) > 0)
    assert np.sum(np.diff(shots.time) > 200.001e-6) >= 5  # the pauses between batches
    assert run.results["fidelity"]["heterodyne"] > 0.83
