"""Channel estimation from embedded pilots and from pilot blocks."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import linksim
from linksim.modem.chain import Modem
from linksim.modem.estimation.equalizer import MatrixPaths, equalized
from linksim.modem.estimation.estimator import ChannelEstimate, estimate_channel
from linksim.modem.pilots import layout_of
from linksim.modem.sounding import measure_taps
from linksim.phy.batch import power
from linksim.phy.paths import Paths
from linksim.phy.surface import direction
from linksim.randomness import complex_normal
from linksim.scenario.build_link import make_link, make_modem
from tests.helpers import listed, run, scene

EMBEDDED = {
    "link.csi": "pilots",
    "link.pilot_layout": "embedded",
    "link.modulation": "16qam",
    "waveform.size": 256,
    "waveform.prefix": 16,
    "control.policy": "rigid",
    "metrics": ["errors"],
    "duration_s": 0.002,
}
BLOCKS = EMBEDDED | {"link.pilot_layout": "blocks", "waveform.size": 64}


@dataclass(frozen=True)
class SingleCarrier:
    size: int

    def modulate(self, symbols):
        return np.asarray(symbols, complex)

    demodulate = modulate


def draw_paths(frames, delays, dopplers_hz):
    """With random phases and directions; delays are in samples at 20 MHz."""
    rng, shape = np.random.default_rng(1), (frames, len(delays))
    ends = (direction(*rng.uniform(30, 150, (2, *shape))) for _ in range(2))
    gain = np.exp(2j * np.pi * rng.random(shape)) / np.sqrt(len(delays))
    return Paths(
        gain,
        *(np.tile(each, (frames, 1)) for each in (np.divide(delays, 20e6), dopplers_hz)),
        *ends,
    )


def received(keys, paths):
    """What the estimator is handed of frames sent through these paths, and the true channel."""
    scenario = scene(keys)
    link, rng, handed = make_link(scenario), np.random.default_rng(2), []
    modem: Modem = make_modem(scenario, link)
    flat = np.zeros((len(paths), link.elements))
    channel, precoder = link.response(paths, flat), link.precoder(flat, paths)

    def noisy(samples):
        return samples + complex_normal(rng, samples.shape, link.noise)

    def keep(frames):
        handed.append(frames)
        return ChannelEstimate(np.zeros((len(frames), 1, link.rx.size, link.streams)), 0)

    samples = noisy(channel.apply(modem.send(modem.formats[0], rng, precoder)[2], link.prefix))
    blocks = link.pilots and noisy(
        channel.apply(link.pilots.samples, link.prefix, link.pilots.start)
    )
    replace(modem, estimator=keep).receive(modem.formats[0], samples, blocks, precoder, None)
    return handed[0], channel.precoded(precoder)


def error_power(frames, estimate, truth):
    """What the estimate's error adds to a received sample, measured with fresh symbols."""
    link = frames.link
    shape = len(frames), len(frames.data), link.prefix + link.waveform.size
    probe = complex_normal(np.random.default_rng(3), shape, 1)
    error = truth.apply(probe, link.prefix)
    for rows, response in estimate.responses(link):
        error[rows] -= response.apply(probe[rows], link.prefix)
    return power(error).mean(axis=(1, 2))


@pytest.mark.parametrize("kind", ["ofdm", "otfs", "afdm", "own"])
def test_embedded_pilots_cost_under_1_db_at_more_than_a_subcarrier_of_doppler(kind):
    keys = EMBEDDED | {"waveform.size": 1024, "snr_db": 5, "duration_s": 0.001}
    scenario = scene(keys | ({} if kind == "own" else {"waveform.kind": kind}))
    own = {"waveform": SingleCarrier(1024)} if kind == "own" else {}
    told, estimated = (
        run(scenario.replace({"link.csi": csi}), **own) for csi in ("perfect", "pilots")
    )
    assert abs(told.path_doppler_hz).max() * 1024 / 20e6 > 1.3
    assert (told.sinr_db - estimated.sinr_db).max() < 1


@pytest.mark.parametrize("layout", [EMBEDDED, BLOCKS])
def test_delays_and_dopplers_are_found_off_the_grid(layout):
    delays, dopplers_hz = [0, 1.3, 4.65], [31_234.0, -17_890.0, 4_321.0]
    keys = layout | {"channel.delays": "fractional", "snr_db": 40}
    frames, truth = received(keys, draw_paths(2, delays, dopplers_hz))
    estimate = estimate_channel(frames)
    for frame in range(2):
        strongest = np.sort(np.argsort(-power(estimate.matrix[frame]).sum(axis=(1, 2)))[:3])
        np.testing.assert_allclose(estimate.doppler_hz[frame, strongest], dopplers_hz, atol=150)
        pulses = truth.weights[frame] / draw_paths(2, delays, dopplers_hz).gain[frame, :, None]
        np.testing.assert_allclose(estimate.pulse[frame, strongest], pulses.real, atol=0.01)


@pytest.mark.parametrize("layout", [EMBEDDED, BLOCKS])
@pytest.mark.parametrize("kind", ["ofdm", "otfs", "afdm"])
def test_256_qam_has_no_floor(layout, kind):
    paths = [
        {"aod_azimuth_deg": 50, "aoa_azimuth_deg": 60, "doppler_hz": 15e3},
        {"aod_azimuth_deg": 110, "aoa_azimuth_deg": 120, "doppler_hz": -15e3, "delay_s": 1e-7},
    ]
    keys = {"link.modulation": "256qam", "link.streams": 2, "link.precoder": "none", "snr_db": 80}
    log = run(listed(paths, layout | keys | {"waveform.kind": kind}))
    assert not log.bit_errors.any() and log.channel_error_db.max() < -85


def test_paths_that_share_a_tap_and_nearly_a_doppler_leave_no_floor():
    paths = draw_paths(8, [0, 0, 0, 1, 1], [-6e3, 0, 7e3, 20e3, 21e3])
    frames, truth = received(EMBEDDED | {"link.modulation": "256qam", "snr_db": 50}, paths)
    assert error_power(frames, estimate_channel(frames), truth).max() < 0.3 * frames.noise


@pytest.mark.parametrize(("streams", "delays"), [(1, [0, 1, 2]), (2, [0, 1, 2]), (2, [10, 15])])
def test_eight_pilots_find_strong_paths_or_admit_that_they_did_not(streams, delays):
    paths = draw_paths(8, delays, [26e3, -18e3, 0][: len(delays)])
    keys = EMBEDDED | {"waveform.size": 64, "link.streams": streams, "link.modulation": "qpsk"}
    frames, truth = received(keys | {"snr_db": 20}, paths)
    estimate = estimate_channel(frames)
    lost = error_power(frames, estimate, truth) > frames.noise
    assert lost.mean() <= (0.25 if delays[0] else 0)
    assert (estimate.error_variance[lost] > 10 * frames.noise).all()


SHORT = EMBEDDED | {"waveform.size": 64, "link.streams": 2}


@pytest.mark.parametrize(
    ("keys", "delays", "most_db", "most_paths"),
    [
        # It needs the distrust, the momentum, the cross-covariance and the raised bar for births.
        (EMBEDDED | {"link.modulation": "256qam", "snr_db": 15}, [0, 1, 3], 0.28, 3.4),
        # It needs eager steps with their falloff, the prior on a path's power, and patience.
        (SHORT | {"snr_db": 9}, [0, 0, 1, 1, 2], 1.9, 4.3),
        # It needs the restarts.
        (SHORT | {"link.modulation": "qpsk", "snr_db": 20}, [10, 15], 8, 2.5),
    ],
    ids=["unsure", "scant", "late"],
)
def test_hard_frames_cost_little_snr_and_get_no_false_paths(keys, delays, most_db, most_paths):
    dopplers_hz = [3e4, -2e4, 5e3, 0, 1e4][: len(delays)]
    frames, truth = received(keys, draw_paths(24, delays, dopplers_hz))
    estimate = estimate_channel(frames)
    assert 10 * np.log10(1 + error_power(frames, estimate, truth) / frames.noise).mean() < most_db
    assert estimate.matrix.any(axis=(2, 3)).sum(axis=1).mean() < most_paths


@pytest.mark.parametrize("delays", [[0, 1, 3], [0, 0, 0]])
def test_phase_noise_is_stated_as_error_and_not_fitted_by_paths(delays):
    keys, variance = EMBEDDED | {"link.streams": 2, "snr_db": 35}, 0.0025
    frames, _ = received(keys, draw_paths(12, delays, [3e4, -2e4, 5e3]))
    phases = np.random.default_rng(4).normal(scale=variance**0.5, size=(12, 1, 256))
    shaken = estimate_channel(replace(frames, samples=frames.samples * np.exp(1j * phases)))
    white = shaken.error_variance / power(frames.samples).mean(axis=(1, 2))
    # The error lies in the two streams' half of the four outputs, where it is twice as strong.
    assert 0.7 * variance < np.median(white + shaken.distortion) < 2.5 * variance
    assert shaken.matrix.any(axis=(2, 3)).sum(axis=1).mean() < 3.5
    if not any(delays):  # On a flat channel it harms each stream alike, however weak.
        assert np.median(shaken.distortion) > variance / 2


@pytest.mark.parametrize("size", [16, 37])
def test_conjugate_gradients_reach_the_dense_lmmse_solution(size):
    rng, prefix = np.random.default_rng(5), 6
    matrix, weights = complex_normal(rng, (2, 2, 3), 1), complex_normal(rng, (2, 4), 1)
    paths = MatrixPaths(matrix, np.array([0, 3]), weights, np.array([0.02, -0.013]))
    phases, n = np.exp(2j * np.pi * rng.random(prefix)), np.arange(size)
    prefixed = np.concatenate([np.eye(size)[-prefix:] * phases[:, None], np.eye(size)])
    dense = sum(
        np.kron(
            matrix[p].T * weights[p, w],
            np.exp(2j * np.pi * paths.doppler[p] * n)[:, None]
            * prefixed[prefix + n - paths.first_tap[p] - w],
        )
        for p, w in np.ndindex(weights.shape)
    )
    heard, nothing = complex_normal(rng, (3, size), 1), np.zeros((2, size), complex)
    gram = dense.conj().T @ dense + np.eye(2 * size) / 10
    expected = np.linalg.solve(gram, dense.conj().T @ heard.ravel())
    found = equalized(paths, heard, 10.0, phases, nothing, nothing, tolerance=1e-16)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", -8), ("256qam", 10)])
def test_the_stated_error_is_near_the_real_one_where_decisions_are_unsure(modulation, snr_db):
    paths = draw_paths(16, [0, 1, 3], [30e3, -20e3, 5e3])
    frames, truth = received(EMBEDDED | {"link.modulation": modulation, "snr_db": snr_db}, paths)
    estimate = estimate_channel(frames)
    ratio = estimate.error_variance.mean() / error_power(frames, estimate, truth).mean()
    assert 0.5 < ratio < 3


@pytest.mark.parametrize("layout", [EMBEDDED, BLOCKS, EMBEDDED | {"waveform.size": 64}])
def test_no_bit_of_a_frame_depends_on_its_batch(layout):
    keys = {"channel.scatterers": [], "channel.path_count": 5, "snr_db": 6, "duration_s": 0.00125}
    together, alone = (run(scene(layout | keys), burst_frames=burst) for burst in (None, 1))
    frames, _ = received(layout, draw_paths(4, [0, 0, 1, 2, 5], [3e4, -2e4, 5e3, 0, 1e4]))
    whole = estimate_channel(frames)
    for k in range(len(frames)):
        blocks = frames.block_samples
        columns = {"samples": frames.samples, "precoder": frames.precoder, "block_samples": blocks}
        one = {name: each if each is None else each[k : k + 1] for name, each in columns.items()}
        single = estimate_channel(replace(frames, **one))
        np.testing.assert_array_equal(single.matrix[0], whole.matrix[k])
        assert single.error_variance[0] == whole.error_variance[k]
    for name in ("sinr_db", "channel_error_db"):
        np.testing.assert_array_equal(together[name], alone[name])


@pytest.mark.parametrize("layout", [EMBEDDED, BLOCKS])
@pytest.mark.parametrize("value", [0, np.nan])
def test_silence_gives_a_channel_of_zeros(layout, value):
    frames, _ = received(layout, draw_paths(1, [0, 1], [0, 0]))
    blocks = None if frames.block_samples is None else np.full_like(frames.block_samples, value)
    silent = replace(frames, samples=np.full_like(frames.samples, value), block_samples=blocks)
    estimate = estimate_channel(silent)
    assert not estimate.matrix.any() and np.isfinite(estimate.error_variance).all()


@pytest.mark.parametrize("side", [2, 4])
def test_a_sounding_gives_each_taps_matrix_down_to_the_noise(side):
    """At 4 × 4, a Doppler of 24.5 kHz turns a path once during the sounding."""
    link = make_link(scene(BLOCKS | {"tx.elements": [side, side]}))
    sounding, paths = link.sounding, draw_paths(2, [0, 2, 16], [24.5e3, -38e3, 1e4])
    channel = link.response(paths, np.zeros((2, link.elements)))
    heard = channel.apply(sounding.samples, link.prefix, sounding.start)
    heard += complex_normal(np.random.default_rng(0), heard.shape, link.noise)
    turned = np.exp(2j * np.pi * channel.doppler * (sounding.start + (sounding.size - 1) / 2))
    truth = np.einsum("fpk,fp,frp,ftp->fkrt", channel.taps(), turned, channel.rx, channel.tx)
    errors = power(measure_taps(link, heard) - truth).mean(axis=(0, 2, 3))
    assert errors.max() < 2 * link.noise / sounding.size


@pytest.mark.parametrize(("size", "streams"), [(16, 1), (100, 2), (256, 4)])
def test_pilots_take_their_share_of_the_symbols_at_the_same_total_power(size, streams):
    layout = layout_of(make_link(scene(EMBEDDED | {"waveform.size": size})), streams)
    assert ((layout.pilots != 0).sum(axis=1) == size // 8).all()
    frame = layout.place(np.ones((1, streams, layout.data_count), complex))
    np.testing.assert_allclose(power(frame).mean(axis=-1), 1)


@pytest.mark.parametrize("keys", [{"waveform.size": 16}, {"link.pilot_share": 0.01}])
def test_too_few_pilots_are_refused_before_the_run(keys):
    with pytest.raises(linksim.LinksimError, match=r"link\.pilot_share.*need at least 4"):
        linksim.Simulation(scene(EMBEDDED | keys))


def test_an_own_estimators_pulse_must_fit_the_prefix():
    def late(frames):
        matrix = np.ones((len(frames), 1, frames.samples.shape[1], len(frames.data)))
        return ChannelEstimate(matrix, 14, pulse=np.ones((len(frames), 1, 4)))

    with pytest.raises(linksim.LinksimError, match="what the pulse leaves of the prefix, 13"):
        run(scene(EMBEDDED), estimator=late)
