import numpy as np
import pytest

from eisacq.errors import InputError
from eisacq.signals.distortion import at_digitiser, at_source
from eisacq.signals.estimator import RADIUS_95, estimate
from eisacq.signals.generators import periodic
from eisacq.signals.imperfections import Imperfections
from eisacq.spectrum import PointFlag

SHAPES = ["sine", "triangle", "sawtooth", "square"]


def fft_ratio(current, voltage, cycles):
    return np.fft.rfft(voltage)[cycles] / np.fft.rfft(current)[cycles]


@pytest.mark.parametrize("shape", SHAPES)
def test_a_clean_record_is_exact_and_unflagged(cell, shape):
    (tone,) = estimate(*cell.record(shape), [1.0], sinusoidal=shape == "sine")
    assert cell.error(tone) < 1e-10
    assert tone.flags == PointFlag.NONE
    assert tone.dc_voltage_v == pytest.approx(3.7)


def test_harmonics_of_a_square_give_points_of_their_own(cell):
    tones = estimate(*cell.record("square"), [1.0, 3.0, 5.0], sinusoidal=False)
    assert max(map(cell.error, tones)) < 1e-10


def test_jittered_times_and_a_broken_cycle(cell, rng):
    time_s = np.sort(np.arange(437) / 100 + rng.normal(0, 0.003, 437))
    assert cell.error(estimate(*cell.at(time_s, {1.0: 1}), time_s, [1.0])[0]) < 1e-9


def test_drift_and_a_start_up_transient_are_removed(cell):
    current, voltage, period_s = cell.record(cycles=3)
    time_s = np.arange(len(current)) * period_s
    voltage += 0.004 * time_s + 0.001 * time_s**2 + 0.01 * np.exp(-time_s / 0.3)
    assert abs(fft_ratio(current, voltage, 3) / cell.z(1) - 1) > 0.05
    assert cell.error(estimate(current, voltage, period_s, [1.0])[0]) < 1e-3


def test_spikes_and_lost_samples_are_replaced_and_flagged(cell, rng):
    current, voltage, period_s = cell.record()
    voltage += rng.normal(0, 1e-5, len(voltage))
    voltage[[3, 400, 401, 777]] += (0.5, -2, 1, 0.01)
    current[50] = np.nan
    (tone,) = estimate(current, voltage, period_s, [1.0])
    assert cell.error(tone) < 2e-4
    assert tone.flags == PointFlag.REPAIRED


@pytest.mark.parametrize(
    ("shape", "channel"),
    [*((shape, "voltage") for shape in SHAPES), ("sine", "current"), ("triangle", "current")],
)
def test_a_clipped_channel_is_repaired(cell, rng, shape, channel):
    current, voltage, period_s = cell.record(shape, cycles=16)
    hardware = Imperfections.model_validate({"snr_db": 40, f"{channel}_clipping": "70 %"})
    record = at_digitiser(current, voltage, period_s, hardware, rng)
    (tone,) = estimate(*record, period_s, [1.0], sinusoidal=shape == "sine")
    assert tone.flags == PointFlag.CLIPPED | PointFlag.REPAIRED
    assert cell.error(tone) < abs(fft_ratio(*record, 16) / cell.z(1) - 1) / 3


@pytest.mark.parametrize(
    "hardware",
    [
        {"source_clipping": "70 %"},
        {"source_noise": "30 %"},
        {"ripple": "30 %", "ripple_frequency": "7 Hz"},
        {"voltage_step": "0.5 mV", "current_step": "20 mA"},
    ],
)
def test_source_errors_and_coarse_converters_are_not_taken_for_clipping(cell, rng, hardware):
    hardware = Imperfections.model_validate(hardware)
    asked = np.tile(periodic("sine", 1.0, 128), 8)
    current = at_source(asked, 1 / 128, hardware, rng)
    record = at_digitiser(current, cell.response(current, 1 / 128), 1 / 128, hardware, rng)
    assert not np.allclose(record[0], asked)
    (tone,) = estimate(*record, 1 / 128, [1.0])
    assert cell.error(tone) < 3e-3
    assert not tone.flags & PointFlag.CLIPPED


def test_noise_that_passes_through_the_cell_is_no_error(cell, rng):
    current = np.tile(periodic("sine", 1.0, 128), 3) + rng.normal(0, 0.7, 384)
    voltage = cell.response(current, 1 / 128) + 0.002 * np.arange(384) / 384
    (tone,) = estimate(current, voltage, 1 / 128, [1.0])
    assert cell.error(tone) < 5e-4
    assert tone.snr_db > 55


@pytest.mark.parametrize("count_v", [5e-4, 2e-6])
def test_the_flat_tops_of_a_square_on_a_resistor_are_left_alone(count_v):
    current = np.tile(periodic("square", 0.05, 332), 3)
    voltage = np.round((3.6 + 0.03 * current) / count_v) * count_v
    (tone,) = estimate(current, voltage, 1 / 332, [1.0], sinusoidal=False)
    assert not tone.flags
    assert tone.z_ohm == pytest.approx(0.03, rel=2e-3)


def test_a_noisy_square_current_on_its_rails_is_repaired(cell, rng):
    current, voltage, period_s = cell.record("square", cycles=32)
    record = at_digitiser(current, voltage, period_s, Imperfections(snr_db=10, current_clipping="70 %"), rng)
    assert cell.error(estimate(*record, period_s, [1.0], sinusoidal=False)[0]) < 0.04


def test_skew_turns_the_phase(cell, rng):
    record = at_digitiser(*cell.record(), Imperfections(skew="10 ms"), rng)
    assert np.angle(estimate(*record, 1 / 128, [1.0])[0].z_ohm / cell.z(1)) == pytest.approx(0.02 * np.pi)


def test_a_tone_above_nyquist_is_flagged(cell):
    assert estimate(*cell.at(np.arange(200) / 10, {7.3: 1}), 0.1, [7.3])[0].flags & PointFlag.ALIASED


def test_thd_is_that_of_the_response(cell):
    current, voltage, period_s = cell.record()
    voltage += 0.03 * abs(cell.z(1)) * np.cos(2 * np.pi * 2 * np.arange(len(voltage)) * period_s)
    assert estimate(current, voltage, period_s, [1.0])[0].thd == pytest.approx(0.03)


def test_under_white_noise_it_matches_the_fft_and_knows_its_error(cell, rng):
    ours, plain, covered = [], [], []
    for _ in range(300):
        record = at_digitiser(*cell.record(cycles=4, points=64), Imperfections(snr_db=5), rng)
        (tone,) = estimate(*record, 1 / 64, [1.0])
        ours.append(tone.z_ohm - cell.z(1))
        plain.append(fft_ratio(*record, 4) - cell.z(1))
        covered.append(abs(ours[-1]) < RADIUS_95 * tone.stderr_ohm)
    assert np.linalg.norm(ours) < 1.1 * np.linalg.norm(plain)
    assert 0.9 < np.mean(covered) < 0.99


def test_an_open_circuit_gives_no_number():
    (tone,) = estimate(np.zeros(64), np.full(64, 3.7), 1 / 16, [1.0])
    assert np.isnan(tone.z_ohm)
    assert tone.flags & PointFlag.POOR_QUALITY


def test_too_few_samples():
    with pytest.raises(InputError, match="too short"):
        estimate(np.ones(4), np.ones(4), 0.25, [1.0])
