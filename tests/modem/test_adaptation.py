"""Link adaptation, judged by the blocks that are really decoded."""

import numpy as np
import pytest

import linksim
from linksim.modem import adaptation
from linksim.modem.adaptation import LinkAdaptation
from linksim.modem.effective_sinr import SHARES, SinrForecast, information, snr_db_for
from linksim.modem.frames import Acks
from linksim.phy.qam import QAM
from linksim.phy.surface import direction
from linksim.scenario.build_link import make_formats, make_link
from tests.helpers import normal, run

BASE = linksim.Scenario(
    duration_s=0.06,
    frame_period_s=2e-4,
    metrics=[],
    link={"coding": "ldpc", "streams": "adaptive"},
    control={"policy": "rigid"},
)


def three_paths(level=lambda time_s: 1.0):
    """Two of them share a delay, and so fade between one frame and the next."""
    doppler_hz = np.array([17_300.0, -11_100, 4_700])
    arrival = direction(np.array([50.0, 95, 130]), np.array([90.0, 60, 110]))

    def paths(time_s, rng):
        gain = level(time_s) * np.exp(2j * np.pi * doppler_hz * time_s) / np.sqrt(3)
        return linksim.Paths(gain, np.array([0, 0, 1e-7]), doppler_hz, arrival, arrival[::-1])

    return paths


def during(log, start_s, stop_s=np.inf):
    return log.isel(frame=(log.time_s >= start_s) & (log.time_s < stop_s))


def best_fixed_near(scenario, log, **parts):
    """The best goodput of the fixed formats around the one that the link used most."""
    used, counts = np.unique(np.c_[log.streams, log.mcs], axis=0, return_counts=True)
    streams, mcs = used[counts.argmax()]
    fixed = (
        scenario.replace({"link.streams": streams, "link.mcs": mcs + n}) for n in (-2, 0, 1, 2)
    )
    return max(run(each, **parts).goodput_bps_hz.mean() for each in fixed)


def test_the_informations_slope_is_its_derivative_even_for_a_stream_that_hears_nothing():
    snr_db = np.array([-120, -45.1, -30.1, 0.1, 15.1])
    above, below = (information(4, snr_db + step)[0] for step in (1e-3, -1e-3))
    np.testing.assert_allclose(information(4, snr_db)[1], (above - below) / 2e-3, rtol=1e-6)


@pytest.mark.parametrize(("bits", "snr_db"), [(2, 0), (4, 9), (6, 12), (8, 22)])
def test_the_information_equals_a_monte_carlo_estimate(bits, snr_db):
    rng, points, noise = np.random.default_rng(0), QAM(bits).points, 10 ** (-snr_db / 10)
    sent = rng.integers(len(points), size=4000)
    received = points[sent] + np.sqrt(noise) * normal(rng, len(sent))
    likelihood = np.exp(-(np.abs(received[:, None] - points) ** 2) / noise)
    wrong = sent[:, None] ^ np.arange(len(points))
    right = [(likelihood * (wrong >> bit & 1 == 0)).sum(axis=1) for bit in range(bits)]
    expected = np.log2(2 * np.array(right) / likelihood.sum(axis=1)).mean(axis=1).sum()
    carried = information(bits, np.array(float(snr_db)))[0]
    assert carried == pytest.approx(expected, abs=0.06)
    assert snr_db_for(bits, carried) == pytest.approx(snr_db)


@pytest.mark.parametrize(
    ("keys", "parts"),
    [
        ({}, {"paths": three_paths()}),
        ({"link.combiner": "eigen", "waveform.kind": "otfs"}, {"paths": three_paths()}),
        ({"channel.path_count": 5}, {}),
    ],
    ids=["fading", "combiner", "random channel"],
)
def test_it_nearly_equals_the_best_fixed_format(keys, parts):
    scenario = BASE.replace(keys)
    log = during(run(scenario, **parts), 0.02)
    assert log.block_error.mean() < 0.15
    assert log.goodput_bps_hz.mean() > 0.85 * best_fixed_near(scenario, log, **parts)


@pytest.mark.parametrize("snr_db", [10, 100])
def test_acknowledgements_reveal_a_loss_that_the_reports_hide(snr_db):
    class Noisy(linksim.Transmitter):
        def emit(self, *arguments):
            sent = super().emit(*arguments)
            sent.samples[:] += 0.3 * normal(
                np.random.default_rng(sent.index[0]), *sent.samples.shape
            )
            return sent

    parts = {"paths": three_paths(), "transmitter": Noisy}
    log = run(scenario := BASE.replace(snr_db=snr_db), **parts)
    settled = during(log, 0.02)
    assert log.block_error[:5].all() and settled.block_error.mean() < 0.15
    assert settled.goodput_bps_hz.mean() > 0.8 * best_fixed_near(scenario, settled, **parts)


@pytest.mark.parametrize("snr_db", [20, 100])
def test_one_tap_is_not_sent_more_than_its_interference_allows(snr_db):
    scenario = BASE.replace({"link.detector": "one-tap", "waveform.size": 256}, snr_db=snr_db)
    scenario, paths = scenario.replace(duration_s=0.02), three_paths()
    log = run(scenario, paths=paths)
    assert log.block_error.mean() < 0.15
    assert log.goodput_bps_hz.mean() > 0.8 * best_fixed_near(scenario, log, paths=paths)


@pytest.mark.filterwarnings("ignore:.*frames have no path")
@pytest.mark.parametrize("ack_delay_s", [1e-3, 8e-3])
@pytest.mark.parametrize("depth", [0.1, 0.0], ids=["fade", "no path"])
def test_it_follows_a_fade_and_recovers_at_once(depth, ack_delay_s):
    paths = three_paths(lambda time_s: depth if 0.0205 < time_s < 0.0405 else 1.0)
    log = run(BASE.replace({"link.ack_delay_s": ack_delay_s}), paths=paths)
    before, fade, after = during(log, 0, 0.02), during(log, 0.022, 0.04), during(log, 0.042)
    assert fade.block_error.mean() < 0.2 if depth else fade.block_error.all()
    assert after.goodput_bps_hz.mean() > 0.9 * before.goodput_bps_hz.mean()


def test_a_lower_target_gives_fewer_errors_and_smaller_blocks():
    scenario = BASE.replace({"channel.path_count": 5}, frame_period_s=1e-4)
    strict, loose = (
        during(run(scenario.replace({"link.target_bler": target})), 0.02) for target in (0.02, 0.3)
    )
    assert strict.block_error.mean() < 0.05 < loose.block_error.mean() < 0.3
    assert strict.payload_bits.mean() < loose.payload_bits.mean()


def test_without_any_paths_it_sends_one_stream_and_learns_from_acknowledgements():
    link = make_link(BASE)
    loop = LinkAdaptation(link, make_formats(BASE, link), 0.1)
    assert loop.choice.streams == 1
    passed = []
    for report in range(40):
        form = loop.choice
        passed.append(form.streams == 1 and form.mcs <= 3)
        columns = 0, form.streams, form.mcs, passed[-1], (report - 0.5) * 1e-3
        acks = Acks(*(np.full(10, value) for value in columns))
        loop.hear(report * 1e-3, None, np.zeros(8), np.zeros(0, bool), acks)
    assert not passed[0] and np.mean(passed[10:]) > 0.85


def schemes(passes, reports, level_db=lambda report: 0.0, blocks=10, steady=True):
    """The schemes chosen at reports 1 ms apart.

    Two still paths on one tap are reported at `level_db`, or none where that is None. No block is
    sent: `passes(format, report)` gives the acknowledgements.
    """
    scenario = BASE.replace({"link.streams": 1}, snr_db=5)
    link, shapes = make_link(scenario), np.zeros(8)
    loop = LinkAdaptation(link, make_formats(scenario, link), 0.1)
    ends = direction(np.array([[80.0, 120]]), np.full((1, 2), 90.0))
    forms, acks = [], Acks.none()
    for report in range(reports):
        paths = None
        if (level := level_db(report)) is not None:
            gain = np.full((1, 2), 10 ** (level / 20) / np.sqrt(2) + 0j)
            paths = linksim.Paths(gain, np.zeros((1, 2)), np.zeros((1, 2)), ends, ends)
        loop.hear(report * 1e-3, paths, shapes, np.full(2, steady), acks)
        forms.append(form := loop.choice)
        columns = 0, form.streams, form.mcs, passes(form, report), (report + 0.5) * 1e-3
        acks = Acks(*(np.full(blocks, value) for value in columns))
    return [form.mcs for form in forms]


# The scheme that the inner loop alone chooses for those paths.
TOP = 21


def test_one_report_s_lost_blocks_are_put_down_to_a_passing_burst():
    def passes(form, report):
        return form.mcs <= TOP and report != 10

    assert schemes(passes, 14)[9:] == [TOP] * 5


def test_a_large_offset_is_found_within_two_reports():
    assert schemes(lambda form, report: form.mcs <= 2, 3)[-1] <= 2


def test_an_offset_that_comes_and_goes_is_followed():
    chosen = schemes(lambda form, report: form.mcs <= (4 if 10 <= report < 30 else TOP), 60)
    assert chosen[20] <= 4 and chosen[-1] == TOP
    chosen = schemes(lambda form, report: form.mcs <= TOP - 2 * (report >= 10), 15, blocks=4)
    assert chosen[-1] <= TOP - 2


def test_errors_above_the_target_tighten_it():
    """The offset alone would take the scheme down to 10 in this time."""
    assert schemes(lambda form, report: np.arange(10) >= 2, 22, steady=False)[-1] < 6


def test_blocks_lost_to_a_deepening_fade_leave_no_offset():
    def level_db(report):
        return -4.0 * (report - 9) if 10 <= report < 14 else 0.0

    chosen = schemes(lambda form, report: form.mcs <= TOP and not 9 <= report < 13, 15, level_db)
    assert chosen[-1] == TOP


def test_what_is_learnt_without_paths_is_forgotten_when_they_return():
    def level_db(report):
        return None if 5 <= report < 15 else 0.0

    chosen = schemes(lambda form, report: level_db(report) is not None, 16, level_db)
    assert chosen[-2:] == [0, TOP]


def test_untried_numbers_of_streams_follow_the_tried_one_and_fewer_lose_less():
    offset = adaptation._SinrOffset(np.array([1, 2, 4]), 0.0)
    for passed, needed_db in [(10, 8.1), (0, 7.9)] * 5:
        offset.update(1, 1.0 * (needed_db < adaptation._OFFSETS_DB), 10, passed)
    offset.predict(1e-3, 1)
    np.testing.assert_allclose(offset.medians_db(), [4, 8, 8], atol=0.2)


def test_the_offset_drifts_by_its_variance_per_second(monkeypatch):
    monkeypatch.setattr(adaptation, "_MEMORY_S", np.inf)
    offset, grid = adaptation._SinrOffset(np.array([1]), 0.0), adaptation._OFFSETS_DB
    for _ in range(5):
        offset.update(0, 1.0 * (grid != 0), 10, 10)
    offset.predict(0.1, 0)
    assert offset._beliefs[0] @ grid**2 == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize("snr_db", [-60, 0, 60])
def test_one_path_s_effective_sinr_is_its_snr_even_where_symbols_are_empty_or_full(snr_db):
    link = make_link(BASE.replace({"link.streams": 1}, snr_db=snr_db))
    front, zero = np.array([[[0.0, 1, 0]]]), np.zeros((1, 1))
    forecast = SinrForecast(link, [1], [2, 8], leaky=False)
    path = linksim.Paths(zero + 1 + 0j, zero, zero, front, front)
    sinrs_db = forecast.update(path, np.zeros(8), np.ones(1, bool), 1e-3)
    # Four elements send unit power in phase, and four receive it.
    np.testing.assert_allclose(sinrs_db, snr_db + 10 * np.log10(4**2 * 4), atol=0.01)


def test_paths_fade_together_unless_their_phases_are_known():
    link = make_link(BASE.replace({"link.streams": 1}, snr_db=0))
    front, zero = np.tile([0.0, 1, 0], (1, 2, 1)), np.zeros((1, 2))
    halves = linksim.Paths(zero + 0.5 + 0j, zero, zero, front, front)
    known, unknown = (
        SinrForecast(link, [1], [2], leaky=False).update(halves, np.zeros(8), steady, 1e-3)
        for steady in (np.ones(2, bool), np.zeros(2, bool))
    )
    np.testing.assert_allclose(10 ** (known / 10), 64, rtol=0.01)
    assert (10 ** (unknown / 10) @ SHARES).item() == pytest.approx(32, rel=0.2)


def test_a_link_that_estimates_its_channel_starts_with_a_lower_scheme():
    def first(csi):
        scenario = BASE.replace({"link.csi": csi}, snr_db=5)
        link = make_link(scenario)
        return LinkAdaptation(link, make_formats(scenario, link), 0.1).choice.mcs

    assert first("pilots") == first("perfect") - 1
