from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import hadamard

import linksim
from linksim.modem.detectors import fitted_variances, lmmse
from linksim.modem.frames import Detection
from linksim.modem.pilots import layout_of
from linksim.scenario import build_link
from linksim.scenario.build_link import make_modem
from tests.helpers import normal, run, scene

DETECTORS = ["lmmse", "one-tap", "iterative"]
FAST = {"max_speed_m_s": 1700}  # Half a subcarrier of Doppler.
SINGLE = {"tx.elements": [1, 1], "rx.elements": [1, 1], "link.streams": 1, "snr_db": 22}


class Walsh:
    size = 64

    def modulate(self, symbols):
        return symbols @ hadamard(64) / 8

    demodulate = modulate


def scenario(detector, *changes, frames=48):
    """Five new paths in every frame, and two streams of coded 16-QAM."""
    keys = {"link.detector": detector, "link.coding": "ldpc", "link.mcs": 7, "link.streams": 2}
    for each in changes:
        keys |= each
    return linksim.Scenario(
        metrics=["errors"],
        frame_period_s=1e-4,
        duration_s=frames * 1e-4,
        waveform={"size": 64, "prefix": 8},
        link={"precoder": "none"},
        channel={"kind": "random", "path_count": 5, "max_range_m": 60},
        control={"policy": "rigid"},
    ).replace(keys)


def detected(scenario, detector=None, frames=48, **parts):
    """The data symbols that were sent, and the estimates and variances that reach the demapper."""
    simulation, rng = linksim.Simulation(scenario, **parts), np.random.default_rng(0)
    link, index = simulation.setup.link, np.arange(frames)
    modem, shapes = make_modem(scenario, link), np.zeros((frames, link.elements))
    response = link.response(simulation.setup.source.paths(index, 0.0 * index), shapes)
    precoder, (form,), seen = link.precoder(shapes, None), modem.formats, []

    def heard(clean):
        return clean + np.sqrt(link.noise) * normal(rng, *clean.shape)

    def spy(frames):
        seen.append((detector or modem.detector)(frames))
        return seen[-1]

    _, labels, sent = modem.send(form, rng, precoder)
    samples, blocks = heard(response.apply(sent, link.prefix)), None
    if link.pilots:
        blocks = heard(response.apply(link.pilots.samples, link.prefix, link.pilots.start))
    told = response.precoded(precoder)
    recovered = replace(modem, detector=spy).receive(form, samples, blocks, precoder, told)
    variances = np.empty((frames, form.streams, link.waveform.size))
    for (rows, _), each in zip(recovered.known, seen, strict=True):
        variances[rows] = each.variances
    variances = layout_of(link, form.streams).take(variances)
    return recovered.constellation[labels], recovered.estimates, variances


def assert_calibrated(sent, estimates, variances, low=0.85, high=1.2):
    """Among the surest third of the symbols, the least sure, and those between."""
    order = np.argsort(variances, axis=None)
    for third in np.array_split((np.abs(estimates - sent) ** 2 / variances).flat[order], 3):
        assert low < third.mean() < high
    weights = 1 / (variances + 0.05)
    gain = (weights * estimates * sent.conj()).sum() / (weights * np.abs(sent) ** 2).sum()
    assert abs(gain - 1) < 0.05


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("kind", ["ofdm", "otfs", "afdm", "own"])
@pytest.mark.parametrize("changes", [{"link.streams": 4}, FAST | {"snr_db": 20}, FAST | SINGLE])
def test_variances_are_calibrated(detector, kind, changes):
    keys, parts = ({}, {"waveform": Walsh()}) if kind == "own" else ({"waveform.kind": kind}, {})
    low = 0.6 if detector == "iterative" else 0.8
    assert_calibrated(*detected(scenario(detector, changes, keys), **parts), low, 1.4)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("kind", ["ofdm", "otfs"])
@pytest.mark.parametrize("layout", ["blocks", "embedded"])
def test_variances_include_the_error_of_an_estimated_channel(detector, kind, layout):
    keys = {"link.csi": "pilots", "link.pilot_layout": layout, "waveform.kind": kind}
    sizes = {"waveform.size": 256, "link.mcs": 3, "snr_db": 5}
    assert_calibrated(*detected(scenario(detector, keys, sizes), frames=12), 0.6, 1.3)


@pytest.mark.parametrize("detector", ["lmmse", "one-tap"])
@pytest.mark.parametrize(
    "changes",
    [
        {"waveform.kind": "afdm", "waveform.c1": 0.1137, "snr_db": 25},
        FAST | {"channel.delays": "fractional", "waveform.prefix": 24, "snr_db": 20},
    ],
)
def test_variances_hold_for_a_chirped_prefix_and_fractional_delays(detector, changes):
    assert_calibrated(*detected(scenario(detector, changes)), 0.65, 1.35)


@pytest.mark.parametrize("kind", ["ofdm", "otfs"])
def test_fitted_variances_follow_a_worse_detector(kind):
    def forcing_with_noise(frames):
        matrix, shape = frames.matrix(), (len(frames), 2, 64)
        samples = frames.samples + normal(np.random.default_rng(1), *frames.samples.shape) / 5
        adjoint = matrix.conj().swapaxes(1, 2)
        solved = np.linalg.solve(adjoint @ matrix, adjoint @ samples.reshape(len(frames), -1, 1))
        return Detection(solved.reshape(shape), fitted_variances(frames, solved.reshape(shape)))

    keys = {"waveform.kind": kind, "snr_db": 20}
    assert_calibrated(*detected(scenario("lmmse", keys), forcing_with_noise, 24), 0.75, 1.35)


def errors(detector, *changes, name="bit_errors", frames=32):
    return int(run(scenario(detector, *changes, frames=frames))[name].sum())


UNCODED = {"link.coding": "none", "link.mcs": "adaptive"}


def test_iterating_finds_the_diversity_of_otfs():
    keys = {"waveform.kind": "otfs", "link.streams": 4, "control.policy": "ideal"}
    assert errors("iterative", UNCODED, keys) < 0.6 * errors("lmmse", UNCODED, keys)


@pytest.mark.parametrize(
    "changes",
    [
        FAST | SINGLE | {"link.modulation": "16qam"},
        {"link.streams": 4, "link.modulation": "bpsk", "snr_db": 0},
        {"link.modulation": "256qam", "snr_db": 22, "waveform.kind": "afdm"},
    ],
)
def test_iterating_makes_fewer_bit_errors(changes):
    assert errors("iterative", UNCODED, changes) < errors("lmmse", UNCODED, changes)


def test_iterating_makes_fewer_block_errors():
    keys, options = {"link.streams": 4, "link.mcs": 3}, {"name": "block_error", "frames": 96}
    assert errors("iterative", keys, **options) < 0.8 * errors("lmmse", keys, **options)


def test_iterating_changes_nothing_where_symbols_do_not_interfere():
    still = SINGLE | {"max_speed_m_s": 0}
    linear, iterated = (detected(scenario(name, still)) for name in ("lmmse", "iterative"))
    assert_allclose(iterated, linear, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("kind", ["ofdm", "otfs", "afdm"])
def test_an_adaptive_links_conjugate_gradients_add_under_1_percent_to_the_errors(kind, monkeypatch):
    shares = []

    def both(frames):
        found, exact = lmmse(frames), lmmse(replace(frames, inexact=False))
        shares.extend((abs(found.estimates - exact.estimates) ** 2 / exact.variances).mean((1, 2)))
        return found

    monkeypatch.setitem(build_link._DETECTORS, "lmmse", both)
    keys = {"link.mcs": "adaptive", "link.pilot_layout": "embedded", "waveform.kind": kind}
    run(scene(keys | {"link.coding": "ldpc", "waveform.size": 128}, metrics=[], duration_s=0.004))
    assert 1e-9 < np.mean(shares) < 0.004 and max(shares) < 0.01


@pytest.mark.parametrize("detector", DETECTORS)
def test_a_frame_is_detected_alike_alone_and_among_others(detector):
    def one_by_one(frames):
        pieces = [
            built_in(
                replace(
                    frames,
                    **{name: getattr(frames, name)[row : row + 1] for name in per_frame},
                )
            )[:2]
            for row in range(len(frames))
        ]
        return Detection(*map(np.concatenate, zip(*pieces, strict=True)))

    per_frame = "samples", "response", "total_noise", "distortion"
    keys = scenario(detector, FAST, {"rx.elements": [2, 1], "snr_db": 25})
    built_in = make_modem(keys, linksim.Simulation(keys).setup.link).detector
    assert_array_equal(detected(keys, frames=11), detected(keys, one_by_one, frames=11))
