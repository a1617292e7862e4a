"""Whole runs against textbook results and against the dense reference."""

import numpy as np
import pytest
from scipy.special import erfc

import linksim
from tests import reference
from tests.helpers import gains, listed, run, scene

SINGLE = {"tx.elements": [1, 1], "rx.elements": [1, 1], "waveform.size": 64, "metrics": ["errors"]}
BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


def gray_error_rate(bits, snr):
    """Cho and Yoon's exact sum (IEEE Trans. Commun. 50(7), 2002)."""
    if bits == 1:
        return erfc(np.sqrt(snr)) / 2
    side, total = 2 ** (bits // 2), 0
    for k in range(1, bits // 2 + 1):
        for i in range(side - side // 2**k):
            step = i * 2 ** (k - 1) / side
            weight = (-1) ** int(step) * (2 ** (k - 1) - int(step + 0.5))
            total = total + weight * erfc((2 * i + 1) * np.sqrt(1.5 * snr / (side**2 - 1)))
    return total / side / (bits // 2)


@pytest.mark.parametrize("modulation", BITS)
@pytest.mark.parametrize("kind", ["ofdm", "otfs", "afdm"])
def test_bit_error_rates_match_theory_on_awgn_and_flat_rayleigh(kind, modulation):
    snr_db = 3.0 * BITS[modulation] - 2
    keys = SINGLE | {"waveform.kind": kind, "link.modulation": modulation, "snr_db": snr_db}
    keys |= {"link.feedback_period_s": 1.0, "duration_s": 0.75}
    awgn = linksim.summary(run(listed([{}], keys)))
    assert awgn["ber"] == pytest.approx(
        gray_error_rate(BITS[modulation], 10 ** (snr_db / 10)), 0.04
    )

    fading = {"channel.paths": [], "channel.path_count": 1, "channel.max_range_m": 0}
    rayleigh = linksim.summary(run(listed([], keys | fading, max_speed_m_s=0)))
    powers = -np.log((np.arange(20_000) + 0.5) / 20_000)
    expected = gray_error_rate(BITS[modulation], powers * 10 ** (snr_db / 10)).mean()
    assert abs(rayleigh["ber"] - expected) < rayleigh["ber_high"] - rayleigh["ber_low"] < 0.01


@pytest.mark.parametrize(("tx", "rx"), [([1, 1], [1, 1]), ([2, 2], [3, 1]), ([4, 4], [8, 8])])
def test_snr_is_that_of_one_element_pair(tx, rx):
    keys = SINGLE | {"tx.elements": tx, "rx.elements": rx, "metrics": ["errors", "rate"]}
    log = run(
        listed([{"aod_azimuth_deg": 70, "aoa_zenith_deg": 50}], keys, snr_db=3, duration_s=0.05)
    )
    n_t, n_r, snr = np.prod(tx), np.prod(rx), 10**0.3
    measured = 1 / np.mean(10 ** (-log.sinr_db[1:] / 10))
    assert float(measured) == pytest.approx(snr * n_t**2 * n_r, rel=0.04)
    np.testing.assert_allclose(log.rate_bps_hz, np.log2(1 + snr * n_t * n_r))


def test_an_element_receives_the_power_of_all_transmitters():
    def power(frames):
        return np.mean(np.abs(frames.samples) ** 2, axis=(1, 2))

    keys = {"link.precoder": "none", "link.streams": 4, "metrics": ["angles"], "duration_s": 0.2}
    log = run(listed([{"aod_azimuth_deg": 40}], keys, snr_db=0), metrics={"power": power})
    assert float(log.power.mean()) == pytest.approx(4 + 1, rel=0.03)


def test_the_doppler_in_the_samples_is_the_one_asked_for():
    def doppler_hz(frames):
        turned = frames.samples[:, 0] / frames.sent.samples[:, 0, 8:]
        return np.angle(turned[:, 1:] / turned[:, :-1]).mean(axis=1) * 20e6 / (2 * np.pi)

    scenario = listed([{"doppler_hz": 12_345.0}], SINGLE, snr_db=120, duration_s=0.001)
    np.testing.assert_allclose(run(scenario, metrics={"hz": doppler_hz}).hz, 12_345, rtol=1e-3)


@pytest.mark.parametrize("kind", ["ofdm", "otfs", "afdm"])
def test_the_log_rebuilds_the_papers_channel_and_rate(kind):
    c1 = 0.137 if kind == "afdm" else 0.0
    scenario = scene({"waveform.kind": kind, "waveform.c1": c1})
    log, wavelength = run(scenario), scenario.wavelength_m
    row = log.isel(frame=30)
    paths = [
        reference.Path(
            gains(row)[p] * np.sqrt(3),
            round(float(row.path_delay_s[p]) * 20e6),
            float(row.path_doppler_hz[p]) * 16 / 20e6,
            np.radians([row.aoa_azimuth_deg[p], row.aoa_zenith_deg[p]]),
            np.radians([row.aod_azimuth_deg[p] + 180, 180 - row.aod_zenith_deg[p]]),
        )
        for p in range(3)
    ]
    link = reference.Link(paths, 16, (2, 2), (3, 2), c1)
    h = link.matrix(row.tx_shape_m.values / wavelength, row.rx_shape_m.values / wavelength)
    flat = link.matrix(np.zeros(4), np.zeros(6))
    assert float(row.rate_bps_hz) == pytest.approx(reference.log2_det(h, 0.1) / 16, abs=1e-9)
    assert float(row.rigid_rate_bps_hz) == pytest.approx(
        reference.log2_det(flat, 0.1) / 16, abs=1e-9
    )
    demodulator = reference.demodulator(kind, 16, c1, scenario.waveform.c2, 4)
    h = np.kron(np.eye(6), demodulator) @ h @ np.kron(np.eye(4), demodulator).conj().T
    np.testing.assert_allclose(linksim.effective_channel(log, 30), h, atol=1e-9)


def test_the_papers_departure_convention_is_the_opposite_direction():
    paths = [{"aod_azimuth_deg": 30.0, "aod_zenith_deg": 70.0}]
    log = run(listed(paths, {"channel.aod_convention": "paper"}))
    np.testing.assert_allclose([log.aod_azimuth_deg[0, 0], log.aod_zenith_deg[0, 0]], [-150, 110])


def test_only_lmmse_survives_a_subcarrier_of_doppler():
    paths = [{"doppler_hz": 15e3}, {"doppler_hz": -12e3, "delay_s": 1e-7, "aoa_azimuth_deg": 30}]
    keys = {"waveform.size": 1024, "metrics": ["errors"], "duration_s": 0.002}
    lmmse, one_tap = (
        run(listed(paths, keys | {"link.detector": name})).bit_errors.sum() / (8 * 2048)
        for name in ("lmmse", "one-tap")
    )
    assert lmmse == 0 and one_tap > 0.2


def test_four_streams_over_two_paths_fail_even_without_noise():
    keys = {"snr_db": 300, "metrics": ["errors"], "control.policy": "random"}
    with pytest.warns(linksim.LinksimWarning, match="link.streams"):
        figures = linksim.summary(run(linksim.Scenario.load("paper", keys)))
    assert figures["ber"] == pytest.approx(0.18, abs=0.03)


def test_a_waveform_of_ones_own_must_be_unitary():
    class SingleCarrier:
        size, scale = 16, 1

        def modulate(self, symbols):
            return self.scale * np.asarray(symbols)

        demodulate = modulate

    log = run(scene(snr_db=40), waveform=SingleCarrier())
    assert log.bit_errors.sum() == 0
    SingleCarrier.scale = 2
    with pytest.raises(linksim.LinksimError, match="unitary"):
        linksim.Simulation(scene(), waveform=SingleCarrier())


def test_the_highway_preset_shows_everything_working():
    figures = linksim.summary(run("highway"))
    assert figures["gain_over_rigid_bps_hz"] > 0.3
    assert figures["ber"] < 1e-2
    assert figures["found_share"] > 0.9
