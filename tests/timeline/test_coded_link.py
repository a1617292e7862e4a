"""The coded link on the timeline: its accounts, its twin, and when acknowledgements count."""

from dataclasses import replace

import numpy as np
import pytest

import linksim
from linksim.modem.adaptation import LinkAdaptation
from tests.helpers import assert_same_rows, listed, run, scene

CODED = {"link.coding": "ldpc", "waveform.size": 64}
ADAPTIVE = CODED | {"link.streams": "adaptive"}
BLIND = ADAPTIVE | {"control.csi": "estimated", "link.pilot_layout": "embedded"}


def test_goodput_is_the_payload_that_arrived_over_the_frame_s_samples():
    # MCS 10 of table 2 is 16-QAM at 658/1024, so 128 symbols carry 329 bits: a block of 336 fits.
    log = run(scene(CODED | {"link.mcs": 10}, snr_db=-3.5))
    assert set(log.payload_bits.values) == {336} and set(log.bits.values) == {512}
    assert 0 < log.block_error.mean() < 1
    np.testing.assert_allclose(log.goodput_bps_hz, 336 * (1 - log.block_error) / (64 + 8))


def test_soundings_are_charged_by_their_share_of_the_time():
    keys = BLIND | {"link.streams": 1, "link.mcs": 2, "snr_db": 30, "metrics": []}
    told = run(scene(keys | {"control.csi": "perfect"})).goodput_bps_hz
    np.testing.assert_allclose(told, told.max())
    sounding = 8 + 3 * 4 * 9
    for period_s in (2.5e-4, 1.25e-4):
        blind = run(scene(keys, frame_period_s=period_s)).goodput_bps_hz
        np.testing.assert_allclose(blind[-8:], told.max() * (1 - 2 * sounding / 20_000), 1e-5)


@pytest.mark.parametrize("keys", [ADAPTIVE | {"tx.shape_wavelengths": [0.3, 0, 0, 0]}, BLIND])
def test_the_twin_is_the_rigid_run(keys):
    log = run(scene(keys, metrics=["rigid_goodput"]))
    flat = keys | {"control.policy": "rigid", "tx.shape_wavelengths": None}
    rigid = run(scene(flat, metrics=["rigid_goodput"]))
    for name in ("goodput_bps_hz", "rigid_goodput_bps_hz"):
        np.testing.assert_array_equal(log.rigid_goodput_bps_hz, rigid[name])
    assert not np.array_equal(log.goodput_bps_hz, rigid.goodput_bps_hz)


@pytest.mark.parametrize(
    "keys",
    [
        ADAPTIVE | {"control.objective": "goodput", "link.ack_delay_s": 0.0013},
        BLIND | {"link.detector": "iterative", "waveform.kind": "otfs"},
        ADAPTIVE | {"channel.scatterers": [], "link.combiner": "eigen", "link.ack_delay_s": 0},
    ],
)
def test_results_ignore_burst_size_duration_and_metrics(keys):
    whole = run(scene(keys, metrics=["rate", "errors", "rigid_goodput"]))
    assert len(set(whole.mcs.values)) > 1
    assert_same_rows(whole, run(scene(keys, metrics=["errors"]), burst_frames=1))
    assert_same_rows(whole, run(scene(keys, duration_s=0.0063, metrics=["rigid_goodput"])))


def test_rates_that_wait_for_other_formats_are_those_of_a_receiver_that_sees_every_row():
    class Looking(linksim.Receiver):
        def measure(self, frames):
            rows = super().measure(frames)
            assert len(rows["rate_bps_hz"]) == len(frames)
            return rows

    scenario = scene(BLIND, metrics=["rate", "rigid_rate", "capacity"], duration_s=0.005)
    log = run(scenario)
    assert len(set(log.mcs.values)) > 1
    assert_same_rows(log, run(scenario, receiver=Looking))


@pytest.mark.parametrize(
    ("delay_s", "heard"),
    [
        (0, [[], [0], [1, 2, 3, 4], [5, 6, 7, 8]]),
        (1e-3, [[], [], [0], [1, 2, 3, 4]]),
        (1.3e-3, [[], [], [], [0, 1, 2]]),
    ],
)
def test_acknowledgements_ride_on_the_first_report_after_their_delay(delay_s, heard, monkeypatch):
    """Before time zero, and at frames 0, 4 and 8. Frame 2 is jammed."""

    class Jammed(linksim.Channel):
        def propagate(self, sent):
            received = super().propagate(sent)
            return replace(received, samples=received.samples * (sent.index != 2)[:, None, None])

    acks = []
    monkeypatch.setattr(LinkAdaptation, "hear", lambda *arguments: acks.append(arguments[-1]))
    run(scene(CODED | {"link.ack_delay_s": delay_s}, duration_s=0.003), channel=Jammed)
    assert [each.index.tolist() for each in acks] == heard
    assert all((each.passed == (each.index != 2)).all() for each in acks)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"link.pilot_layout": "embedded", "waveform.size": 32}, "4 embedded pilots for 2 stream"),
        (
            {"link.pilot_layout": "embedded", "waveform.size": 64, "channel.traffic.count": 6},
            "8 embedded pilots .* 9 path",
        ),
        ({"tx.elements": [4, 1], "rx.elements": [4, 1], "metrics": ["targets"]}, "three angles"),
        ({"sensing.max_tracks": 2, "metrics": ["targets"]}, "3 scatterers, and sensing.max_tracks"),
    ],
)
def test_too_little_to_estimate_from_gets_a_warning(keys, message):
    with pytest.warns(linksim.LinksimWarning, match=message):
        linksim.Simulation(scene({"metrics": ["errors"]} | keys))


def test_the_first_frame_is_aimed():
    paths = [
        {"aod_azimuth_deg": 50, "aoa_azimuth_deg": 60},
        {"aod_azimuth_deg": 110, "aoa_azimuth_deg": 120, "delay_s": 1e-7},
    ]
    log = run(listed(paths, {"link.streams": 2}, snr_db=60, metrics=["errors"]))
    assert not log.bit_errors.any() and np.ptp(log.sinr_db.values) < 6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"link.streams": "adaptive"}, "link.streams .* link.coding"),
        ({"control.objective": "goodput"}, "control.objective .* link.coding"),
        ({"metrics": ["rigid_goodput"]}, "rigid_goodput.* link.coding"),
        (CODED | {"link.mcs": 28}, "link.mcs = 28 .* 0 to 27"),
        (CODED | {"waveform.size": 2, "waveform.prefix": 2, "link.streams": 1}, "waveform.size"),
        ({"metrics": ["targets"], "channel.scatterers": []}, "scatterers"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(keys, message):
    with pytest.raises(linksim.LinksimError, match=message):
        linksim.Simulation(scene(keys))
