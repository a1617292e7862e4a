import numpy as np
import pytest
from numpy.testing import assert_allclose

from linksim import AFDM, OFDM, OTFS, LinksimError
from linksim.phy.channel import Sampling
from linksim.phy.link import eigen_beams
from linksim.phy.paths import Paths
from linksim.phy.qam import BITS_PER_SYMBOL, QAM
from linksim.phy.surface import angles_deg, direction
from tests.helpers import normal


@pytest.mark.parametrize("bits", BITS_PER_SYMBOL.values())
def test_constellations_have_unit_energy_and_neighbours_differ_in_one_bit(bits):
    points = QAM(bits).points
    assert_allclose(np.mean(np.abs(points) ** 2), 1)
    distance = np.abs(points[:, None] - points)
    first, second = np.nonzero(np.isclose(distance, distance[distance > 0].min()))
    assert (np.bitwise_count(first ^ second) == 1).all()


@pytest.mark.parametrize("bits", BITS_PER_SYMBOL.values())
def test_decisions_pick_the_nearest_point(bits):
    symbols = 2 * normal(np.random.default_rng(bits), 500)
    nearest = np.abs(symbols[:, None] - QAM(bits).points).argmin(axis=1)
    assert (QAM(bits).decide(symbols) == nearest).all()


@pytest.mark.parametrize("waveform", [OFDM(12), OTFS(3, 4), AFDM(12)])
def test_waveforms_act_on_the_last_axis_and_refuse_another_length(waveform):
    symbols = normal(np.random.default_rng(0), 2, 3, 12)
    assert_allclose(waveform.modulate(symbols)[1, 2], waveform.modulate(symbols[1, 2]))
    assert_allclose(waveform.demodulate(waveform.modulate(symbols)), symbols)
    with pytest.raises(LinksimError, match="12 values"):
        waveform.modulate(np.ones(13))


def test_zenith_counts_from_up_and_the_normal_is_at_ninety_degrees():
    assert_allclose(direction(np.array(90.0), np.array(90.0)), [0, 1, 0], atol=1e-15)
    assert_allclose(angles_deg(np.array([0.0, -0.5, 0.75**0.5])), [-90, 30])


def test_eigen_beams_span_the_leading_eigenvectors():
    rng = np.random.default_rng(1)
    steering, powers = normal(rng, 6, 4), rng.uniform(size=4)
    vectors = np.linalg.eigh(steering * powers @ steering.conj().T)[1][:, ::-1]
    overlap = vectors[:, :2].conj().T @ eigen_beams(steering, np.sqrt(powers), 2)
    assert_allclose(np.abs(overlap), np.eye(2), atol=1e-12)


@pytest.mark.parametrize("delay", [0.0, 0.3, 1.5, 2.999])
def test_a_fractional_delay_shifts_a_tone_as_theory_says(delay):
    one, pointing = np.ones((1, 1)), np.zeros((1, 1, 3))
    paths = Paths(one, delay * one, 0 * one, pointing, pointing)
    response = Sampling(1.0, 32).response(paths, one[None], one[None])
    n = np.arange(-40, 64)
    received = response.apply(np.exp(0.2j * np.pi * n)[None, None], 40)[0, 0]
    assert_allclose(received, np.exp(0.2j * np.pi * (n[40:] - delay - 15)), atol=0.025)
