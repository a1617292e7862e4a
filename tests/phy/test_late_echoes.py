"""Echoes beyond the prefix: the samples against a convolution, and the rate against theory."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import linksim
from linksim.errors import collected_warnings
from linksim.phy import banded
from linksim.phy.channel import Sampling
from linksim.phy.late import split_late
from linksim.scenario.build_control import make_optimizer
from linksim.timeline.simulation import quiet_simulation
from tests import reference
from tests.helpers import assert_same_rows, gains, listed, scene
from tests.morphing.test_objective import ONE, differences

SAMPLE_S = 50e-9
ONE_PAIR = {"tx.elements": [1, 1], "rx.elements": [1, 1], "link.precoder": "none"}
CODED = {"link.coding": "ldpc", "link.streams": "adaptive", "control.objective": "goodput"}


def with_echo(delay, keys=None, gain=0.1, **echo):
    """A direct path of gain 1, and an echo so many samples after it. The prefix is 8."""
    paths = [{}, {"gain": gain, "delay_s": delay * SAMPLE_S, **echo}]
    return listed(paths, {"channel.normalize": False, "metrics": ["rate", "errors"]} | (keys or {}))


def run(scenario, **parts):
    return quiet_simulation(scenario, **parts).run()


def recorded(scenario, **parts):
    """The log, and all that was received."""
    bursts = []

    class Tap(linksim.Channel):
        def propagate(self, sent):
            bursts.append(super().propagate(sent))
            return bursts[-1]

    return run(scenario, channel=Tap, **parts), type(bursts[0]).join(bursts)


@pytest.mark.parametrize("kind", ["ofdm", "afdm"])
@pytest.mark.parametrize("delay", [9, 13, 32])
def test_frames_back_to_back_meet_one_long_convolution(kind, delay):
    keys = {"frame_period_s": 24 * SAMPLE_S, "duration_s": 240 * SAMPLE_S, "snr_db": 300}
    scenario = with_echo(delay, ONE_PAIR | keys | {"waveform.kind": kind}, doppler_hz=3e4)
    _, received = recorded(scenario, burst_frames=3)
    stream, n = received.sent.samples.ravel(), np.arange(240) - 8
    heard = stream + 0.1 * np.exp(2j * np.pi * 3e4 * n * SAMPLE_S) * np.roll(stream, delay)
    assert_allclose(received.samples[1:, 0], heard.reshape(10, 24)[1:, 8:], atol=1e-12)


def test_an_echo_brings_the_tail_of_the_frames_own_pilot_blocks():
    scenario = with_echo(12, ONE_PAIR | {"link.csi": "pilots", "snr_db": 300, "duration_s": 1e-4})
    _, received = recorded(scenario)
    blocks = quiet_simulation(scenario).setup.link.pilots.samples[0]
    stream = np.append(blocks, received.sent.samples[0, 0])
    assert_allclose(received.samples[0, 0], (stream + 0.1 * np.roll(stream, 12))[-16:], atol=1e-12)


@pytest.mark.parametrize("delay", [12, 24, 400])
def test_between_sparse_frames_the_block_before_has_the_links_own_power(delay):
    log, received = recorded(with_echo(delay, ONE_PAIR | {"snr_db": 300, "duration_s": 0.1}))
    symbols = linksim.OFDM(16).demodulate(received.sent.samples[:, 0, 8:])
    own = linksim.OFDM(16).modulate(symbols @ linksim.effective_channel(log, 0).T)
    rest, stray = np.abs(received.samples[:, 0] - own) ** 2, min(delay - 8, 16)
    assert rest[:, :stray].mean() == pytest.approx(0.01, rel=0.1)
    assert rest[:, stray:].max(initial=0) < 1e-20


@pytest.mark.parametrize("detector", ["lmmse", "one-tap", "iterative"])
def test_a_told_receiver_meets_an_echo_as_noise(detector):
    keys = {"snr_db": 30, "link.detector": detector, "duration_s": 0.05}
    log = run(with_echo(30, ONE_PAIR | keys))
    sinr = 1 / (0.01 + 0.001)
    assert_allclose([log.rate_bps_hz, log.beamformed_rate_bps_hz], np.log2(1 + sinr))
    assert -10 * np.log10(np.mean(10 ** (-log.sinr_db / 10))) == pytest.approx(19.6, abs=0.3)


def test_an_array_rejects_an_echo_from_another_direction_but_not_from_the_same():
    keys = {"snr_db": 30, "tx.elements": [1, 1], "rx.elements": [2, 1], "duration_s": 0.05}
    same, other = (run(with_echo(30, keys, aoa_azimuth_deg=angle)) for angle in (90, 0))
    assert_allclose(same.rate_bps_hz, np.log2(1 + 2 / (0.02 + 0.001)))
    assert_allclose(other.rate_bps_hz, np.log2(1 + 2 / 0.001))
    assert other.sinr_db.median() - same.sinr_db.median() == pytest.approx(13.2, abs=0.7)


def test_the_rate_is_the_dense_one_under_coloured_noise():
    scenario = scene({"waveform.prefix": 1, "metrics": ["rate", "capacity"]})
    log, link = run(scenario), quiet_simulation(scenario).setup.link
    row, noise, h = log.isel(frame=-1), 0.1 * np.eye(6, dtype=complex), 0
    for path, gain in enumerate(gains(row)):
        rx, tx = (
            surface.size**0.5
            * reference.response_vector(
                surface.elements,
                row[f"{end}_shape_m"].values / scenario.wavelength_m,
                *np.radians([row[f"{way}_{angle}_deg"][path] for angle in ("azimuth", "zenith")]),
            )
            for surface, end, way in ((link.rx, "rx", "aoa"), (link.tx, "tx", "aod"))
        )
        delay = round(float(row.path_delay_s[path]) / SAMPLE_S)
        if delay > 1:
            noise += 4 * abs(gain) ** 2 * np.outer(rx, rx.conj())
        else:
            doppler = float(row.path_doppler_hz[path]) * 16 * SAMPLE_S
            h = h + np.kron(gain * np.outer(rx, tx), reference.path_matrix(16, delay, doppler))
    assert noise.trace().real > 1
    whitened = np.kron(np.linalg.inv(np.linalg.cholesky(noise)), np.eye(16)) @ h
    assert_allclose(row.rate_bps_hz, reference.log2_det(whitened, 1) / 16)
    assert row.capacity_bps_hz > row.rate_bps_hz


def test_a_late_echo_does_not_widen_the_band(monkeypatch):
    def band_width(size, inputs, spread):
        spreads.append(spread)
        return widest(size, inputs, spread)

    spreads, widest = [], banded.band_width
    monkeypatch.setattr(banded, "band_width", band_width)
    run(with_echo(80, {"waveform.size": 256}))
    assert set(spreads) == {0}


def test_a_delay_filter_is_cut_where_the_prefix_ends():
    ones = np.ones((1, 1, 4))
    paths = linksim.Paths(ones[0], np.array([[0.3, 3.5, 7.2, 20.1]]), ones[0], ones, ones)
    whole = Sampling(1.0, 6).response(paths, ones, ones)
    covered, late = split_late(whole, 8)
    assert covered.tap_count == 9
    assert_allclose(covered.taps(), whole.taps()[..., :9])
    assert_allclose(late, (np.abs(whole.taps()[..., 9:]) ** 2).sum(axis=-1))


@pytest.mark.parametrize("keys", [{}, CODED, CODED | {"link.combiner": "eigen"}])
@pytest.mark.parametrize("wavefront", ["plane", "spherical"])
def test_the_optimisers_climb_the_same_rate_with_its_exact_gradient(keys, wavefront):
    scene_keys = {"waveform.prefix": 1, "waveform.size": 64, "channel.line_of_sight": True}
    scenario = scene(scene_keys | keys | {"channel.wavefront": wavefront})
    setup = quiet_simulation(scenario).setup
    link, paths = setup.link, setup.source.paths(ONE, np.zeros(1))
    objective = make_optimizer(scenario, link).objective(paths)
    shapes = link.random_shapes(np.random.default_rng(0).random(link.entries))
    (value, gradient), expected = objective(shapes[None], ONE), differences(objective, shapes)
    assert objective.late.any()
    assert np.abs(gradient - expected).max() < 1e-4 * np.abs(expected).max()
    if not keys:
        assert_allclose(value, link.rate_bps_hz(link.response(paths, shapes[None])), rtol=2e-3)


def test_link_adaptation_foresees_the_interference():
    keys = {"snr_db": 40, "waveform.size": 128, "duration_s": 0.02}
    log = run(with_echo(100, CODED | ONE_PAIR | keys, gain=0.3))
    assert log.block_error.mean() < 0.15
    assert 0.6 < log.goodput_bps_hz.mean() / log.rate_bps_hz.mean() < 1


@pytest.mark.parametrize(
    "keys",
    [
        {"channel.delays": "fractional", "channel.filter_taps": 2, "link.phase_noise": "3gpp"},
        {"control.csi": "estimated"},
        {"frame_period_s": 17 * SAMPLE_S, "duration_s": 5e-5, "waveform.prefix": 1},
    ],
)
def test_neither_bursts_nor_metrics_change_a_bit_while_an_echo_crosses_the_prefix(keys):
    racer = {"channel.scatterers.0.velocity_m_s": [-3000, 0, 0], "max_speed_m_s": 3000}
    scenario = scene(racer | {"waveform.prefix": 3, "metrics": ["rate", "errors"]} | keys)
    log = run(scenario)
    assert log.path_delay_s.max() > scenario.waveform.prefix * SAMPLE_S
    assert_same_rows(log, run(scenario, burst_frames=1))
    assert_same_rows(log, run(scenario.replace(metrics=["rate"])))


def test_targets_and_their_map_survive_a_late_echo():
    log = run(scene({"waveform.prefix": 1, "metrics": ["targets"]}))
    assert np.isfinite(linksim.plots.delay_doppler(log).collections[0].get_array()).all()


def test_one_warning_gives_the_share_and_the_prefix():
    with collected_warnings() as messages:
        linksim.Simulation(with_echo(14, CODED | {"metrics": ["rigid_goodput"]})).run()
    (message,) = messages
    assert "'path 1'" in message and "0.99% of the power" in message and "to 14 or" in message


def test_an_echo_that_the_checks_did_not_see_is_warned_of_once_in_the_run():
    class Later(linksim.Channel):
        def propagate(self, sent):
            received = super().propagate(sent)
            delay_s = received.paths.delay_s * (sent.index[:, None] + 1)
            return replace(received, paths=replace(received.paths, delay_s=delay_s))

    with collected_warnings() as messages:
        linksim.Simulation(with_echo(2), channel=Later).run()
    assert ["beyond waveform.prefix = 8" in message for message in messages] == [True]
