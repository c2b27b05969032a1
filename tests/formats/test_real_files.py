import json

import numpy as np
import pytest

from eisacq.formats import read_file


def test_every_real_file_is_exported_exactly_or_refused(data, cli):
    files = json.loads((data / "expected.json").read_text(encoding="utf-8"))["files"]
    assert len(files) >= 49
    for name, expected in files.items():
        outcome = cli("export", data / name, "--format", "spectra")
        if not expected.get("n_spectra"):
            assert (outcome.status, outcome.out) == (2, ""), name
            assert ("title is missing" if expected.get("expect_error") else "no spectrum") in outcome.err
            continue
        table = np.array([line.split(",")[:4] for line in outcome.out.splitlines()[1:]], dtype=float)
        assert table[-1, 0] + 1 == expected["n_spectra"], name
        for number, spectrum in enumerate(expected["spectra"]):
            points = table[table[:, 0] == number, 1:]
            assert len(points) == spectrum["n_points"], name
            np.testing.assert_allclose(points[[0, -1]], [spectrum["first"], spectrum["last"]], rtol=1e-8)
        if "aborted" in expected:
            assert ("broken off" in outcome.err) == expected["aborted"]


def test_acim_sweeps_get_their_own_steps_without_the_false_current(data):
    recording = read_file(data / "arbin/acim_lfp_2sweeps.xlsx")
    assert [step.kind for step in recording.steps] == ["rest", "eis", "discharge", "rest", "eis", "discharge"]
    assert [spectrum.step for spectrum in recording.spectra] == [1, 4]
    assert recording.spectra[1].rest_s == pytest.approx(7200, abs=1)
    assert recording.steps[2].capacity_ah == pytest.approx(-0.2482, abs=1e-4)
    samples = recording.samples.read()
    assert np.abs(samples["current_a"][samples["step"] == 1]).max() < 0.01


def test_a_gamry_ocv_curve_is_a_rest_before_the_sweep(data):
    recording = read_file(data / "gamry/eispot_ocvcurve.DTA")
    assert [step.kind for step in recording.steps] == ["rest", "eis"]
    assert recording.spectra[0].amplitude_rms[0] == pytest.approx(0.01)
    samples = recording.samples.read()
    assert (np.diff(samples["time_s"]) > 0).all()
    assert np.isnan(samples["temperature_c"]).all()


def test_channel_data_has_samples_and_is_refused_where_spectra_are_needed(data, cli):
    path = data / "arbin/channel_spaced_headers.csv"
    first = cli("export", path, "--format", "samples").out.splitlines()[1]
    assert first.startswith("30.0005,0.0,3.534595,0.0,24.66422,0,rest")
    assert "Arbin channel data" in cli("export", path).err
