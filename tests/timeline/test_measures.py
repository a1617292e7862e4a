"""The capacity, the rate through the beams and the SINR say what they claim to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import linksim
from linksim.phy.qam import LOWEST_SINR_DB, sinr_db
from tests.helpers import listed, normal, run, scene

pytestmark = pytest.mark.filterwarnings("ignore::linksim.errors.LinksimWarning")


@pytest.mark.parametrize("snr_db", [-20, 10])
@pytest.mark.parametrize(("speed_m_s", "tolerance"), [(0, 1e-9), (208, 1e-3), (13_000, 0.02)])
def test_the_capacity_is_water_filling_on_the_dense_channel(speed_m_s, tolerance, snr_db):
    """The faster speeds are 0.016 and one subcarrier of Doppler."""
    keys = {
        "waveform.size": 16,
        "waveform.prefix": 8,
        "channel.path_count": 5,
        "rx.elements": [3, 1],
    }
    scenario = linksim.Scenario(metrics=["capacity"], duration_s=4e-4, max_speed_m_s=speed_m_s)
    log = run(scenario.replace(keys | {"control.policy": "random"}, snr_db=snr_db))
    for frame in range(4):
        singular = np.linalg.svd(linksim.effective_channel(log, frame), compute_uv=False)
        floors = 10 ** (-snr_db / 10) / singular**2
        level = brentq(lambda mu, floors=floors: (mu - floors).clip(0).sum() - 4 * 16, 0, 1e6)
        expected = np.log2(level / floors).clip(0).sum() / 16
        assert log.capacity_bps_hz[frame] == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("side", [1, 4])
def test_a_total_power_does_not_grow_with_the_elements(side):
    keys = {"tx.elements": [side, side], "rx.elements": [1, 1], "snr_reference": "total"}
    log = run(listed([{}], keys, metrics=["rate", "capacity"], duration_s=2e-4))
    assert_allclose(log.rate_bps_hz, np.log2(1 + 10))
    assert_allclose(log.capacity_bps_hz, np.log2(1 + 10 * side**2))


@pytest.mark.parametrize("keys", [{}, {"link.detector": "one-tap"}, {"link.csi": "pilots"}])
def test_the_beamformed_rate_has_the_precoders_gain(keys):
    log = run(listed([{}], keys, metrics=["rate", "errors"], duration_s=2e-4))
    assert_allclose(log.rate_bps_hz, np.log2(1 + 10 * 4 * 6))
    assert_allclose(log.beamformed_rate_bps_hz, np.log2(1 + 10 * 4**2 * 6))


def test_estimates_that_carry_nothing_never_beat_those_that_carry_something():
    def median_db(keys, **parts):
        scenario = scene(keys | {"waveform.size": 64}, metrics=["errors"], duration_s=0.02)
        return float(run(scenario, **parts).sinr_db.median())

    def zeros(frames):
        return np.zeros((len(frames.samples), *frames.data.shape))

    weak = median_db({"snr_db": -20})
    assert -12 < weak < 0
    assert median_db({"snr_db": -20}, detector=zeros) == LOWEST_SINR_DB
    assert median_db({"snr_db": -60, "link.csi": "pilots"}) < -20
    assert median_db({"snr_db": -30}) == pytest.approx(weak - 10, abs=2)


def test_a_dead_stream_counts_as_carrying_nothing_and_hides_no_other():
    rng = np.random.default_rng(0)
    sent = normal(rng, 1, 2, 20_000)
    for deviation in (1e15, 30):
        estimates = sent + normal(rng, *sent.shape) * np.array([[0.1], [deviation]])
        assert sinr_db(sent, estimates) == pytest.approx(10 * np.log10(101**0.5 - 1), abs=0.1)
    estimates = sent + normal(rng, *sent.shape) * np.array([[0.1], [0.2]])
    assert sinr_db(sent, estimates) == pytest.approx(-10 * np.log10(0.025), abs=0.1)


def test_shrinking_the_estimates_gains_nothing():
    rng = np.random.default_rng(0)
    sent = normal(rng, 1, 1, 20_000)
    estimates = sent + 2 * normal(rng, *sent.shape)
    for scale in (1, 0.2, 1e-3):
        assert sinr_db(sent, scale * estimates, unbiased=False) == pytest.approx(-6, abs=0.3)
