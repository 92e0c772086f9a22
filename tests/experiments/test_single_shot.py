import numpy as np
import pytest
import xarray as xr

import pdhqubit
from lab import CONFIG, STATION, command, edited, simulate
from pdhqubit.experiments._single_shot import Settings


def every_shot(run):
    return xr.concat([run.shots(k) for k in range(run.summary().sizes["index"])], "shot")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("single-shot")


@pytest.fixture(scope="module")
def locked(folder):
    return simulate("single-shot", folder)


@pytest.fixture(scope="module")
def timing(folder):
    return simulate("single-shot", folder, condition="timing")


def test_locked_readout_matches_the_paper(locked):
    fidelity = locked.results["fidelity"]
    assert 0.853 < fidelity["heterodyne"] < 0.883
    assert fidelity["pdh"] == pytest.approx(fidelity["heterodyne"], abs=0.015)
    assert locked.results["shots"] == {"g": 5000, "e": 5000}
    assert locked.warnings == []
    assert locked.summary()["fidelity_pdh"].mean() == pytest.approx(fidelity["pdh"], abs=0.01)


def test_the_database_alone_gives_the_same_result_and_a_figure(locked, folder):
    again = pdhqubit.load_run(locked.run_id, folder / "pdhqubit.db")
    assert again.results == locked.results
    assert again.figure().axes[0].get_xlabel() == "$I$ (mV)"


def test_an_unlocked_generator_loses_heterodyne_and_is_locked_again(tmp_path):
    with pdhqubit.open_station(STATION, {"fridge.unlocked_frequency_error": -1234}) as station:
        options = {"db": tmp_path / "a.db", "seed": 1, "progress": False}
        results = pdhqubit.run(
            "single-shot", station, CONFIG, condition="unlocked", **options
        ).results
        assert station.components["readout"].reference_source() == "external"
    fidelity = results["fidelity"]
    assert fidelity["heterodyne"] < 0.58
    assert min(fidelity["pdh"], fidelity["scissors"]) > 0.84
    assert results["tracking"]["frequency_offset_hz"] == pytest.approx(-1234, abs=2)


def test_timing_errors_leave_only_the_scissors_phase(timing):
    fidelity = timing.results["fidelity"]
    assert fidelity["pdh"] < 0.70
    assert fidelity["scissors"] > 0.83
    assert fidelity["tracked"] is None
    assert "does not apply" in timing.warnings[0]
    assert timing.results["shots"] == {"g": 5000, "e": 5000}


def test_the_stored_delays_are_the_ones_that_were_applied(timing):
    shots, digitizer = every_shot(timing), timing.summary()["digitizer_delay"].values
    assert np.unique(digitizer).size >= 50
    assert digitizer.max() == pytest.approx(224e-9)
    awg = shots["awg_delay"].values
    assert 31e-9 < awg.max() <= 32e-9
    assert np.array_equal(np.sort(awg[::2]), np.sort(awg[1::2]))

    beat = (shots["upper"] * shots["lower"].conj()).values
    late = np.repeat(digitizer, awg.size // digitizer.size) - awg
    undone = beat * np.exp(-2j * np.pi * 60e6 * late)
    assert abs(beat.mean()) < 0.1 * np.abs(beat).mean()
    assert abs(undone.mean()) > 0.95 * np.abs(beat).mean()


def test_tracking_makes_up_for_weak_sidebands(tmp_path, locked):
    results = simulate("single-shot", tmp_path, condition="unlocked", sideband_power=-55).results
    assert results["fidelity"]["tracked"] > locked.results["fidelity"]["heterodyne"] - 0.01
    assert results["fidelity"]["pdh"] < 0.8


def test_a_better_qubit_raises_the_fidelity_but_not_the_signal(tmp_path, locked):
    truth = {"fridge.q1.preparation_error": 0, "fridge.q1.t1": "40us"}
    results = simulate("single-shot", tmp_path, truth, shots=997).results
    assert results["fidelity"]["pdh"] > 0.95
    assert results["signal"] == pytest.approx(locked.results["signal"], rel=0.04)
    assert results["shots"] == {"g": 998, "e": 998}


def test_a_resumed_run_gives_one_whole_result(tmp_path):
    lasting = {"fridge.fault": "overrange", "fridge.fault_after": 3, "fridge.fault_count": -1}
    with pytest.raises(pdhqubit.RunError):
        simulate("single-shot", tmp_path, lasting, shots=2000)
    database = tmp_path / "pdhqubit.db"
    assert 0 < pdhqubit.load_run(1, database).results["shots"]["g"] < 2000

    resumed = command("resume", 1, "--station", STATION, "--db", database, "--json").json
    results = resumed["results"]
    assert results["shots"] == {"g": 2000, "e": 2000}
    assert min(results["fidelity"].values()) > 0.84
    assert results["snr"]["heterodyne"] == pytest.approx(results["snr"]["tracked"], rel=0.02)
    assert any("phase jumped" in warning for warning in resumed["warnings"])


def test_a_square_law_detector_gives_pdh_alone(tmp_path):
    station = edited(
        STATION,
        tmp_path / "square-law.yaml",
        ("      lo: lo\n", "      lo: null\n      detection: square_law\n"),
        ("digitizer_channels: [1, 2]", "digitizer_channels: [1]"),
        ("pdhqubit_twins.Fridge", "pdhqubit_twins.Fridge\n    init: {detection: square_law}"),
    )
    run = simulate("single-shot", tmp_path, station=station, condition="unlocked", shots=1000)
    assert list(run.results["fidelity"]) == ["pdh"]
    assert run.results["fidelity"]["pdh"] > 0.5 + 5 * run.results["fidelity_err"]["pdh"]
    assert run.warnings == []


def test_blocks_too_small_to_score_still_add_up(tmp_path):
    run = simulate("single-shot", tmp_path, condition="timing", shots=12, blocks=4)
    assert run.results["shots"] == {"g": 12, "e": 12}
    assert np.isfinite(run.summary()["pdh_g"]).all()


def test_states_that_cannot_be_told_apart_draw_a_warning(tmp_path):
    run = simulate("single-shot", tmp_path, {"fridge.q1.dispersive_shift": 0}, shots=1000)
    assert any("cannot tell g from e" in warning for warning in run.warnings)


def test_a_herald_takes_out_the_thermal_population(tmp_path):
    truth = {"fridge.q1.thermal_population": 0.1, "fridge.q1.preparation_error": 0}
    run = simulate("single-shot", tmp_path, truth, condition="unlocked", herald=True, shots=2000)
    for method in ("pdh", "scissors", "tracked"):
        assert run.results["fidelity"][method] == pytest.approx(0.875, abs=0.03)
        assert run.results["heralded_fidelity"][method] > 0.935
        assert run.results["heralded_share"][method] == pytest.approx(0.9, abs=0.03)
    assert run.results["heralded_fidelity"]["heterodyne"] is None
    assert "Upper sideband in e" in [ax.get_title() for ax in run.figure().axes]


def test_the_pulse_has_the_configs_edges(tmp_path):
    sizes = []
    for edge in (0, "500 ns"):
        changes = {"readout.edge": edge, "readout.window_start": 0, "readout.window_length": 2e-6}
        run = simulate("single-shot", tmp_path, shots=200, **changes)
        sizes.append(abs(every_shot(run)["upper"].values.mean()))
    assert sizes[1] / sizes[0] == pytest.approx(0.75, abs=0.04)


def test_no_block_passes_the_largest(tmp_path):
    run = simulate("single-shot", tmp_path, shots=20_001, blocks=2)
    assert run.summary().sizes["index"] == 3
    assert run.shots(0).sizes["shot"] <= 2 * 10_000


def test_a_run_stored_without_that_limit_keeps_its_blocks(tmp_path):
    stored = Settings.parse({"shots": 20_001, "blocks": 2}, str)  # as 0.1.0 wrote them
    run = simulate("single-shot", tmp_path, **stored.model_dump())
    assert run.summary().sizes["index"] == 2
