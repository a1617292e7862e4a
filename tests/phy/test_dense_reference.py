import numpy as np
import pytest
from numpy.testing import assert_allclose

from linksim import AFDM, OFDM, OTFS
from linksim.modem.detectors import Whitened, per_subcarrier, whole_frame
from linksim.phy import banded
from linksim.phy.banded import rate_bps_hz
from linksim.phy.channel import Response
from linksim.phy.waveforms import add_prefix, prefix_phases
from tests import reference
from tests.helpers import normal, response_of

NOISE = 0.1
LAYOUTS = [  # size, delay bins, tx, rx, paths, streams, longest delay
    (16, 4, (2, 2), (2, 2), 5, 4, 8),
    (15, 3, (3, 1), (2, 3), 2, 2, 5),
    (32, 8, (1, 1), (1, 1), 3, 1, 3),
    (8, 2, (4, 2), (1, 2), 7, 2, 8),
    (12, 6, (2, 2), (3, 3), 1, 3, 0),
]


class Case:
    def __init__(self, kind, layout, max_doppler=1.5):
        size, delay_bins, tx, rx, count, streams, self.prefix = layout
        self.rng = rng = np.random.default_rng(size)
        c1, c2 = (0.1137, 0.003) if kind == "afdm" else (0.0, 0.0)
        self.waveform = {
            "ofdm": OFDM(size),
            "otfs": OTFS(delay_bins, size // delay_bins),
            "afdm": AFDM(size, c1=c1, c2=c2),
        }[kind]
        self.transform = reference.demodulator(kind, size, c1, c2, delay_bins)
        paths = reference.random_paths(rng, count, self.prefix, max_doppler)
        paths[0].delay = self.prefix
        self.link = reference.Link(paths, size, tx, rx, c1)
        self.shapes = rng.uniform(-1, 1, np.prod(tx)), rng.uniform(-1, 1, np.prod(rx))
        self.v = np.linalg.qr(normal(rng, np.prod(tx), streams))[0]
        self.response = response_of(self.link, *self.shapes)
        self.phases = prefix_phases(self.waveform, self.prefix)

    def whitened(self, received):
        response = self.response.precoded(self.v)
        return Whitened.of(response, received, NOISE, self.waveform, self.phases)

    def effective(self, u=None):
        h = self.link.matrix(*self.shapes, self.v, u)
        outputs, inputs = np.array(h.shape) // self.link.n
        return (
            np.kron(np.eye(outputs), self.transform)
            @ h
            @ np.kron(np.eye(inputs), self.transform.conj().T)
        )


everywhere = pytest.mark.parametrize(
    ("kind", "layout"), [(kind, layout) for kind in ("ofdm", "otfs", "afdm") for layout in LAYOUTS]
)


@everywhere
def test_the_chain_equals_the_effective_channel_matrix(kind, layout):
    case = Case(kind, layout)
    u = np.linalg.qr(normal(case.rng, len(case.shapes[1]), 1))[0]
    x = normal(case.rng, case.v.shape[1], case.link.n)
    sent = add_prefix(case.v @ case.waveform.modulate(x), case.phases)
    received = case.response.combined(u).apply(sent[None], case.prefix)
    assert_allclose(
        case.waveform.demodulate(received).ravel(), case.effective(u) @ x.ravel(), atol=1e-11
    )


@everywhere
def test_rate_equals_the_dense_determinant(kind, layout):
    case = Case(kind, layout)
    expected = reference.log2_det(case.link.matrix(*case.shapes), NOISE) / case.link.n
    rate = rate_bps_hz(case.response, NOISE, case.link.n, case.phases)
    assert_allclose(rate, [expected], atol=1e-11, rtol=0)


@everywhere
def test_lmmse_equals_the_dense_filter(kind, layout):
    case = Case(kind, layout)
    received = normal(case.rng, 1, len(case.shapes[1]), case.link.n)
    _, samples = banded.solve(case.response.precoded(case.v), NOISE, case.phases, received)
    y = case.waveform.demodulate(received).ravel()
    expected = reference.lmmse_filter(case.effective(), NOISE) @ y
    assert_allclose(case.waveform.demodulate(samples).ravel(), expected, atol=1e-11)


@pytest.mark.parametrize("kind", ["ofdm", "otfs", "afdm"])
def test_both_equalizers_have_the_exact_bias_and_variance_on_a_flat_channel(kind):
    case = Case(kind, (16, 4, (2, 2), (2, 2), 5, 3, 0), max_doppler=0)
    received = normal(case.rng, 1, 4, 16)
    h = case.effective()
    w = reference.lmmse_filter(h, NOISE)
    expected = w @ case.waveform.demodulate(received).ravel() / np.diag(w @ h)
    for equalizer in (whole_frame, per_subcarrier):
        estimates, variances = equalizer(case.whitened(received), soft=True)[:2]
        assert_allclose(estimates.ravel(), expected, atol=1e-11)
        assert_allclose((variances + 0 * estimates).ravel(), 1 / np.diag(w @ h) - 1, atol=1e-11)


def test_one_tap_uses_the_diagonal_of_the_subcarrier_matrix():
    case = Case("ofdm", LAYOUTS[0], max_doppler=0.4)
    received = normal(case.rng, 1, 4, 16)
    h = case.effective() * np.kron(np.ones((4, 4)), np.eye(16))
    w = reference.lmmse_filter(h, NOISE)
    expected = w @ case.waveform.demodulate(received).ravel() / np.diag(w @ h)
    estimates, variances = per_subcarrier(case.whitened(received), soft=True)
    assert_allclose(estimates.ravel(), expected, atol=1e-11)
    unbiased = w / np.diag(w @ h)[:, None]
    errors = np.hstack([unbiased @ case.effective() - np.eye(64), np.sqrt(NOISE) * unbiased])
    assert_allclose(variances.ravel(), (np.abs(errors) ** 2).sum(axis=1), rtol=0.1)


def test_one_tap_equals_lmmse_without_doppler_under_an_anticyclic_prefix():
    case = Case("ofdm", LAYOUTS[1], max_doppler=0)
    waveform = AFDM(15)
    assert_allclose(waveform.prefix_phases(5), -1)
    response, received = case.response.precoded(case.v), normal(case.rng, 1, 6, 15)
    frames = Whitened.of(response, received, NOISE, waveform, waveform.prefix_phases(5))
    assert_allclose(per_subcarrier(frames, False)[0], whole_frame(frames, False)[0], atol=1e-10)


def test_coloured_draws_have_the_covariance_of_the_errors_of_lmmse():
    case = Case("afdm", LAYOUTS[1])
    white = np.eye(30, dtype=complex).reshape(30, 15, 2)
    draws = banded.coloured(case.response.precoded(case.v), case.phases, white)
    draws, h = case.waveform.demodulate(draws).reshape(30, 30), case.effective()
    assert_allclose(draws.T @ draws.conj(), np.linalg.inv(np.eye(30) + h.conj().T @ h), atol=1e-11)


@pytest.mark.parametrize("stretch_bytes", [1, 200_000])
@pytest.mark.parametrize(("size", "longest"), [(64, 8), (45, 3), (16, 8)])
def test_factorising_in_stretches_equals_the_dense_solution(
    monkeypatch, stretch_bytes, size, longest
):
    """Long frames go this way. Here the cache is made to look too small for short ones."""
    monkeypatch.setattr(banded, "_CACHE_BYTES", 0)
    monkeypatch.setattr(banded, "_STRETCH_BYTES", stretch_bytes)
    rng = np.random.default_rng(size)
    link = reference.Link(reference.random_paths(rng, 5, longest, 1.0), size)
    y_t, y_r = rng.uniform(-1, 1, (2, 4))
    h, received = link.matrix(y_t, y_r), normal(rng, 1, 4, size)
    log2_det, solution = banded.solve(
        response_of(link, y_t, y_r), 0.1, np.ones(8, complex), received
    )
    assert log2_det[0] == pytest.approx(reference.log2_det(h, 0.1), abs=1e-9)
    expected = reference.lmmse_filter(h, 0.1) @ received.ravel()
    np.testing.assert_allclose(solution.ravel(), expected, atol=1e-9)


def test_a_frame_gets_the_same_bits_alone_and_among_others():
    rng = np.random.default_rng(0)
    shapes = rng.uniform(-1, 1, (2, 4))
    links = [reference.Link(reference.random_paths(rng, 3), 32) for _ in range(11)]
    responses = [response_of(link, *shapes) for link in links]
    alone = [rate_bps_hz(response, NOISE, 32, np.ones(8, complex))[0] for response in responses]
    together = rate_bps_hz(Response.join(responses), NOISE, 32, np.ones(8, complex))
    assert together.tolist() == alone


def test_coherence_gives_the_trace():
    case = Case("ofdm", (16, 4, (2, 2), (2, 2), 5, 4, 1))
    rx, tx = case.response.rx[0], case.response.tx[0]
    trace = 16 * np.sum(case.response.coherence(16)[0] * (rx.T @ rx.conj()) * (tx.T @ tx.conj()))
    assert_allclose(trace, np.linalg.norm(case.link.matrix(*case.shapes)) ** 2)
