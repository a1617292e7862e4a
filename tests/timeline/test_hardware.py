"""Each impairment against its theory."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.signal import periodogram

import linksim
from linksim import LinksimError, Scenario, Simulation
from linksim.phy.hardware import PhaseNoise, phase_noise_density
from tests.helpers import assert_same_rows, listed, run, scene

ONE_PAIR = {"tx.elements": [1, 1], "rx.elements": [1, 1], "link.precoder": "none", "snr_db": 250}
ALL = {
    "link.frequency_offset_hz": "0.1 ppm",
    "link.timing_offset_s": "10 ns",
    "link.phase_noise": "3gpp",
    "tx.position_error_wavelengths": 0.02,
    "rx.position_error_wavelengths": 0.02,
}


def heard(keys, **more):
    """The first burst over one still path of unit gain, with the link."""
    bursts = []

    class Tapped(linksim.Channel):
        def propagate(self, sent):
            bursts.append(super().propagate(sent))
            return bursts[-1]

    scenario = listed([{}], ONE_PAIR | keys, metrics=["errors"], **{"duration_s": 1e-3} | more)
    simulation = Simulation(scenario, channel=Tapped)
    simulation.run()
    return bursts[0], simulation.setup.link


def test_a_carrier_offset_turns_data_and_pilots_by_one_running_phase():
    burst, link = heard({"link.frequency_offset_hz": "0.1 ppm", "link.csi": "pilots"})
    for received, sent, start in (
        (burst.samples, burst.sent.samples, 0),
        (burst.pilots, link.sounding.samples, link.sounding.start),
    ):
        time_s = burst.time_s[:, None, None] + (start + np.arange(received.shape[-1])) / 20e6
        turned = sent[..., link.prefix :] * np.exp(2j * np.pi * 2800 * time_s)
        assert_allclose(received, turned, atol=1e-9)


def test_an_offset_in_ppm_follows_the_carrier(tmp_path):
    scenario = Scenario(link={"frequency_offset_hz": "-0.1 ppm"})
    scenario.save(tmp_path / "a.toml")
    assert scenario.link.frequency_offset_hz == -2800
    assert Scenario.load(tmp_path / "a.toml", {"carrier_hz": 3e9}).link.frequency_offset_hz == -300


def test_a_carrier_offset_costs_one_tap_its_inter_carrier_interference():
    keys = ONE_PAIR | {"link.detector": "one-tap", "waveform.size": 64}
    scenario = listed(
        [{}], keys | {"link.frequency_offset_hz": 0.05 * 20e6 / 64}, metrics=["errors"]
    )
    kept = (np.sinc(0.05) / np.sinc(0.05 / 64)) ** 2
    assert run(scenario).sinr_db.mean() == pytest.approx(10 * np.log10(kept / (1 - kept)), abs=0.3)


def test_a_timing_offset_turns_each_subcarrier_in_step_with_its_frequency():
    burst, link = heard({"link.timing_offset_s": "10 ns", "link.csi": "pilots"})
    pairs = (burst.samples, burst.sent.samples), (burst.pilots, link.sounding.samples[None])
    for received, sent in pairs:
        turns = np.exp(-2j * np.pi * np.fft.fftfreq(received.shape[-1], 1 / 20e6) * 10e-9)
        expected = np.fft.fft(sent[0, :, link.prefix :]) * turns
        assert_allclose(np.fft.fft(received[0]), expected, atol=1e-9)


def test_a_perfect_receiver_loses_nothing_to_the_offsets():
    plain = scene(metrics=["rate", "errors"], snr_db=20)
    offsets = {"link.timing_offset_s": "20 ns", "link.frequency_offset_hz": "1 ppm"}
    ideal = run(plain.replace({"control.policy": "rigid"}))
    real = run(plain.replace(offsets | {"control.policy": "rigid"}))
    assert_allclose(real.rate_bps_hz, ideal.rate_bps_hz)
    assert real.sinr_db.mean() == pytest.approx(float(ideal.sinr_db.mean()), abs=0.3)


def test_the_spectrum_has_the_levels_of_tr_38_803():
    levels_db = 10 * np.log10(phase_noise_density(np.logspace(4, 7, 4), 29.55e9))
    assert_allclose(levels_db, [-87.4, -96.9, -99.4, -109.0], atol=0.06)
    assert phase_noise_density(1e5, 59.1e9) == pytest.approx(4 * phase_noise_density(1e5, 29.55e9))


def test_drawn_phases_have_that_spectrum_within_frames_and_across_them():
    frames = np.arange(400)
    phases = PhaseNoise(0, 28e9, 30.72e6, 100, 412).phases(frames, frames * 1e-3)
    offset_hz, density = periodogram(phases, 30.72e6, "hann", return_onesided=False)
    bins = [4, 16, 64, 200]
    expected = phase_noise_density(offset_hz[bins], 28e9)
    assert_allclose(density.mean(axis=(0, 1))[bins], expected, rtol=0.15)
    assert (
        abs(np.corrcoef(np.diff(phases[:, 0]).ravel(), np.diff(phases[:, 1]).ravel())[0, 1]) < 0.01
    )

    # The second difference of a frame's mean phase, 1 ms apart, sees the slow part.
    def weighted(hz):
        window = np.sinc(hz * 512 / 30.72e6) ** 2
        return 2 * phase_noise_density(hz, 28e9) * 16 * np.sin(np.pi * hz * 1e-3) ** 4 * window

    theory = sum(quad(weighted, low, low + 1e3)[0] for low in np.arange(0, 2e5, 1e3))
    assert np.diff(phases.mean(axis=-1), 2, axis=0).var() == pytest.approx(theory, rel=0.2)


def test_phase_noise_limits_a_perfect_receiver_to_the_jitter_within_a_frame():
    keys = ONE_PAIR | {"link.phase_noise": "3gpp", "waveform.size": 256}
    log = run(listed([{}], keys, metrics=["errors"], duration_s=0.03))
    hz = np.linspace(1, 10e6, 200_000)
    jitter = phase_noise_density(hz, 28e9) * (1 - np.sinc(hz * 256 / 20e6) ** 2)
    both_ends = 2 * 2 * np.trapezoid(jitter, hz)
    assert (10 ** (-log.sinr_db / 10)).mean() == pytest.approx(both_ends, rel=0.05)


def test_position_errors_cost_a_beam_the_gain_that_ruze_gives():
    keys = {"tx.elements": [32, 32], "tx.position_error_wavelengths": 0.1, "rx.elements": [1, 1]}
    path = {"aod_azimuth_deg": 50, "aod_zenith_deg": 70}
    log = run(listed([path], keys, metrics=["rate", "errors"], duration_s=2e-4, snr_db=0))
    gain = (2 ** float(log.beamformed_rate_bps_hz[0]) - 1) / 1024**2
    assert gain == pytest.approx(np.exp(-((2 * np.pi * 0.1) ** 2)), rel=0.06)


def test_the_twin_and_the_flat_rate_meet_the_same_hardware():
    coded = scene(ALL | {"link.coding": "ldpc", "waveform.size": 64}, duration_s=0.004)
    coded = coded.replace(metrics=["rate", "rigid_rate", "rigid_goodput"])
    moving, flat = run(coded), run(coded.replace({"control.policy": "rigid"}))
    assert_allclose(moving.rigid_rate_bps_hz, flat.rate_bps_hz)
    assert_allclose(moving.rigid_goodput_bps_hz, flat.goodput_bps_hz)
    ideal = run(coded.replace(dict.fromkeys(ALL) | {"control.policy": "rigid"}))
    assert np.abs(ideal.rate_bps_hz - flat.rate_bps_hz).max() > 1e-3
    matrix = linksim.effective_channel(moving, 9)
    log2_det = np.linalg.slogdet(np.eye(256) + matrix.conj().T @ matrix / 0.1)[1] / np.log(2)
    assert log2_det / 64 == pytest.approx(float(moving.rate_bps_hz[9]))


def test_no_impairment_depends_on_bursts_duration_or_metrics():
    scenario = scene(ALL | {"link.pilot_layout": "embedded", "waveform.size": 64}, duration_s=0.004)
    plain = run(scenario.replace(metrics=["errors"]))
    other = scenario.replace(metrics=["errors", "targets"], duration_s=0.003)
    assert_same_rows(plain, run(other, burst_frames=1), ["sinr_db", "bit_errors"])
    told = scene(ALL, duration_s=0.004)
    assert_same_rows(*(run(told.replace(metrics=["rate", *more])) for more in ([], ["errors"])))


def test_a_frame_at_rest_is_its_own_rigid_rival_in_any_batch():
    class Blocked(linksim.Channel):
        def propagate(self, sent):
            received = super().propagate(sent)
            weights = received.response.weights / 2
            return replace(received, response=replace(received.response, weights=weights))

    scenario = scene(ALL, metrics=["rate", "rigid_rate"], duration_s=0.002)
    log = run(scenario, channel=Blocked)
    at_rest = ~log.rx_shape_m.values.any(axis=1)
    assert 0 < at_rest.sum() < len(at_rest)
    np.testing.assert_array_equal(log.rigid_rate_bps_hz[at_rest], log.rate_bps_hz[at_rest])
    assert_same_rows(log, run(scenario.replace(metrics=["rigid_rate"]), channel=Blocked))


def test_a_subclass_that_moves_the_paths_keeps_the_hardware():
    class Louder(linksim.Channel):
        def propagate(self, sent):
            received = super().propagate(sent)
            return replace(received, paths=replace(received.paths, gain=2 * received.paths.gain))

    scenario = listed([{}], ONE_PAIR | ALL, metrics=["errors"], duration_s=1e-3)
    assert_allclose(run(scenario, channel=Louder).sinr_db, run(scenario).sinr_db, atol=1e-6)


@pytest.mark.parametrize(
    ("key", "value", "cure"),
    [
        ("link.timing_offset_s", 10, "10 ns is 1e-8"),
        ("link.timing_offset_s", "400 ns", "Set waveform.prefix to"),
        ("link.timing_offset_s", "-40 ns", "early by half a sample"),
        ("link.frequency_offset_hz", "11 MHz", "alias"),
    ],
)
def test_offsets_that_no_receiver_could_follow_are_refused(key, value, cure):
    with pytest.raises(LinksimError, match=cure):
        Simulation(scene({key: value}))
