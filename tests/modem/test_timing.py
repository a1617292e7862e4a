"""Timing recovery, from the fit of one block to whole runs."""

from dataclasses import replace

import numpy as np
import pytest

import linksim
from linksim.modem.timing import TimingLoop, pilot_block
from linksim.phy.waveforms import delayed
from linksim.scenario.build_link import make_link
from tests.helpers import assert_same_rows, normal, run, scene

RATE_HZ = 20e6
RIGID = {"control.policy": "rigid", "duration_s": 0.004, "frame_period_s": 5e-4}
BLOCKS = RIGID | {"link.csi": "pilots", "metrics": ["errors"]}
EMBEDDED = BLOCKS | {"link.pilot_layout": "embedded", "waveform.size": 128}
FRACTIONAL = {"channel.delays": "fractional", "waveform.prefix": 16}


def offset(samples):
    return {"link.timing_offset_s": samples / RATE_HZ}


def found(log, name="timing_offset_estimate_s"):
    return log[name].values * RATE_HZ


def sounded(link, rng, delay, taps=(0,), gains=(1,)):
    """The link's pilot blocks over still paths on whole taps, with noise."""
    sent = delayed(link.sounding.samples, delay, np.ones(link.prefix))[:, link.prefix :]
    heard = np.sqrt(link.noise) * normal(rng, link.rx.size, sent.shape[1])
    for tap, gain in zip(taps, gains, strict=True):
        rx, tx = (np.exp(2j * np.pi * rng.random(end.size)) for end in (link.rx, link.tx))
        heard += gain * np.outer(rx, tx @ np.roll(sent, tap, axis=1))
    return pilot_block(link, heard)


def test_the_estimate_meets_the_cramer_rao_bound_and_knows_it():
    link, rng = make_link(scene(BLOCKS)), np.random.default_rng(0)
    measured = [sounded(link, rng, 0.2).measure() for _ in range(40)]
    # The energy heard over the noise, times the mean square of the angular frequency, twice.
    information = 2 * link.sounding.size * 4 * 6 / link.noise * np.pi**2 / 3
    errors = np.array([(each.offset - 0.2 + 0.5) % 1 - 0.5 for each in measured])
    assert np.mean(errors**2) * information == pytest.approx(1, abs=0.5)
    assert 0.6 < np.median([each.information for each in measured]) / information < 1.1


@pytest.mark.parametrize("elements", [[1, 1], [2, 2], [8, 8]])
@pytest.mark.parametrize(("delay", "last_tap"), [(-0.5, 3), (0.5, 3), (0.4, 8), (-0.4, 8)])
def test_no_path_is_pushed_before_the_first_tap_or_out_of_the_prefix(delay, last_tap, elements):
    link = make_link(scene(BLOCKS | {"tx.elements": elements, "link.streams": 1}, snr_db=20))
    loop = TimingLoop(link, 1e-3)
    loop.check(0.0, sounded(link, np.random.default_rng(1), delay, (0, last_tap), (0.5, 1)))
    assert loop.offset == pytest.approx(delay, abs=0.01)


def test_a_faint_precursor_does_not_push_the_last_path_out_of_the_prefix():
    link = make_link(scene(BLOCKS, snr_db=30))
    loop = TimingLoop(link, 1e-3)
    loop.check(0.0, sounded(link, np.random.default_rng(1), 0.5, (-1, 0, 7), (0.05, 1, 1)))
    assert loop.offset == pytest.approx(0.5, abs=0.01)


def test_a_drift_is_followed_past_half_a_sample():
    """Otherwise every path would jump by a whole sample there."""
    link, rng = make_link(scene(BLOCKS, snr_db=30)), np.random.default_rng(3)
    loop = TimingLoop(link, 1e-3)
    for check, delay in enumerate(np.arange(0.42, 0.7, 0.04)):
        loop.check(check, sounded(link, rng, delay - loop.offset, (1, 3), (1, 1)))
        assert loop.offset == pytest.approx(delay, abs=0.01)


def test_paths_that_are_left_unfitted_count_against_the_measurement_s_confidence():
    link = make_link(scene(BLOCKS | {"waveform.prefix": 16}, snr_db=60))
    rng, gains = np.random.default_rng(2), 0.9 ** np.arange(16)
    measured = [sounded(link, rng, 0, range(16), gains).measure() for _ in range(15)]
    squares = [((each.offset + 0.5) % 1 - 0.5) ** 2 * each.information for each in measured]
    assert np.mean(squares) < 1.5


def test_more_paths_than_are_fitted_do_not_pass_for_an_offset():
    link = make_link(scene(BLOCKS | {"waveform.prefix": 16}, snr_db=60))
    loop, rng = TimingLoop(link, 1e-3), np.random.default_rng(2)
    for check in range(10):
        loop.check(check, sounded(link, rng, 0, range(16), 0.8 ** np.arange(16)))
        assert loop.offset == 0


@pytest.mark.parametrize(
    ("keys", "delay"),
    [
        (BLOCKS | {"waveform.kind": "afdm", "waveform.size": 15}, 0.5),
        (BLOCKS | FRACTIONAL | {"link.frequency_offset_hz": "0.1 ppm"}, -0.3),
        (EMBEDDED | {"waveform.kind": "otfs", "link.combiner": "eigen"}, -0.5),
        (EMBEDDED | FRACTIONAL | {"link.coding": "ldpc", "link.phase_noise": "3gpp"}, 0.3),
    ],
    ids=["blocks", "fractional", "embedded", "coded"],
)
def test_an_offset_costs_nothing_after_two_reports_and_ideal_hardware_gets_no_advance(keys, delay):
    ideal, late = run(scene(keys)), run(scene(keys | offset(delay)))
    assert not found(ideal).any()
    np.testing.assert_allclose(found(late)[5:], delay, atol=0.015)
    assert late.sinr_db[5:].mean() > ideal.sinr_db[5:].mean() - 0.5


class LateData(linksim.Transmitter):
    def emit(self, frames, time_s, setting):
        sent = super().emit(frames, time_s, setting)
        return replace(sent, samples=delayed(sent.samples, 0.4, self.link.prefix_phases))


class LateArrival(linksim.Channel):
    def propagate(self, sent):
        heard = super().propagate(sent)
        samples, pilots = (delayed(each, 0.4, np.ones(0)) for each in (heard.samples, heard.pilots))
        return replace(heard, samples=samples, pilots=pilots)


@pytest.mark.parametrize(
    ("parts", "of_soundings"), [({"transmitter": LateData}, 0), ({"channel": LateArrival}, 0.4)]
)
def test_a_subclass_s_delay_is_taken_out_at_the_end_where_it_arose(parts, of_soundings):
    """At 30 dB, Doppler would leave a plain floor if it were taken out at the other."""
    scenario = scene(EMBEDDED | {"control.csi": "estimated"}, snr_db=30)
    ideal, late = run(scenario), run(scenario, **parts)
    assert late.sinr_db[5:].mean() > ideal.sinr_db[5:].mean() - 1
    np.testing.assert_allclose(found(late, "sounding_offset_estimate_s")[5:], of_soundings, 0.01)


def test_an_offset_that_begins_later_is_found_and_checks_grow_rare(monkeypatch):
    class Slipping(linksim.Channel):
        def propagate(self, sent):
            heard = super().propagate(sent)
            delay = 0.2 * (sent.time_s > 0.01)[:, None, None]
            return replace(heard, pilots=delayed(heard.pilots, delay, np.ones(0)))

    checked_ms, check = [], TimingLoop.check

    def counted(loop, time_s, block):
        checked_ms.append(round(time_s * 1e3))
        check(loop, time_s, block)

    monkeypatch.setattr(TimingLoop, "check", counted)
    log = run(scene(BLOCKS, metrics=["rate"], duration_s=0.11), channel=Slipping)
    assert checked_ms == [0, 4, 20, 21, 25, 41, 105]
    assert found(log, "sounding_offset_estimate_s")[-1] == pytest.approx(0.2, abs=0.003)


def test_checks_stay_frequent_while_the_data_cannot_be_read():
    """An offset that is not found yet may be just what keeps them from being read."""
    link, rng = make_link(scene(BLOCKS)), np.random.default_rng(4)
    counts = {}
    for sure in (True, False):
        loop, counts[sure] = TimingLoop(link, 1e-3), 0
        while loop.due_s < 0.05:
            loop.check(loop.due_s, sounded(link, rng, 0), sure)
            counts[sure] += 1
    assert counts == {True: 3, False: 5}


def test_results_ignore_burst_size_duration_and_metrics():
    keys = EMBEDDED | offset(0.3) | {"link.precoder": "none", "duration_s": 0.007}
    whole = run(scene(keys, metrics=["errors", "targets"]))
    assert_same_rows(whole, run(scene(keys), burst_frames=1))
    assert_same_rows(whole, run(scene(keys, metrics=["targets"], duration_s=0.005)))
