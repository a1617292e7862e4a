"""The path tracker on surfaces with a pattern or that turn, and the soundings that it takes."""

from dataclasses import replace

import numpy as np
import pytest

import linksim
from linksim.phy.surface import direction
from linksim.sensing import path_fit, path_tracker
from linksim.sensing.path_tracker import PathTracker
from linksim.sensing.scoring import assigned_errors_deg
from tests.helpers import run, scene
from tests.sensing.test_targets import Circling

ESTIMATED = {"control.csi": "estimated", "metrics": []}
ANGLES = ("azimuth", "zenith")


def last_errors_deg(log):
    last = log.isel(frame=[-1])
    errors = []
    for end in ("aoa", "aod"):
        truth, found = (
            direction(*(last[f"{prefix}{end}_{each}_deg"].values for each in ANGLES))
            for prefix in ("", "estimated_")
        )
        errors.append(assigned_errors_deg(truth, np.ones(truth.shape[:2], bool), found))
    return np.array(errors)


def test_two_paths_on_one_tap_are_told_apart_from_the_first_report():
    """On the highway's flat surfaces one path at endfire explains most of both."""
    log = run(linksim.Scenario.load("highway", ESTIMATED | {"duration_s": 0.0021}))
    assert log.estimated_path_id[-1].count() == 3 and last_errors_deg(log).max() < 2


def test_a_turning_surface_with_a_pattern_gives_the_paths_own_powers():
    keys = ESTIMATED | {"control.policy": "rigid", "rx.turns": True, "duration_s": 0.0201}
    keys |= {"tx.pattern": "3gpp", "rx.pattern": "3gpp", "snr_db": 20}
    log = run(scene(keys), trajectories={"rx": Circling((0, 60, 0), 20, 60)})
    assert last_errors_deg(log).max() < 1
    np.testing.assert_allclose(log.estimated_power[-1].dropna("track"), [1 / 3] * 3, rtol=0.15)


def test_a_barely_resolved_path_has_no_negative_power():
    keys = ESTIMATED | {"link.coding": "ldpc", "link.streams": "adaptive", "seed": 3002}
    keys |= {"control.objective": "goodput", "duration_s": 0.045}
    surface = {"spacing_wavelengths": [1.25, 1.25], "morph_range_wavelengths": [0, 0]}
    surface |= {"slide_wavelengths": [0.25, 0.25], "morph_speed_m_s": 0.06}
    keys |= {f"{end}.{key}": value for end in ("tx", "rx") for key, value in surface.items()}
    log = run(linksim.Scenario.load("traffic", keys))
    assert log.estimated_power.min() >= 0 and np.isfinite(log.goodput_bps_hz).all()


@pytest.mark.parametrize(("feedback_s", "apart_s"), [(1e-4, 5e-4), (1e-3, 5e-4), (4e-3, 2e-3)])
def test_the_link_pays_for_just_the_soundings_that_are_used(feedback_s, apart_s, monkeypatch):
    times, update = [], PathTracker.update
    monkeypatch.setattr(
        PathTracker,
        "update",
        lambda self, at_s, *rest: (times.extend(at_s), update(self, at_s, *rest)),
    )
    keys = ESTIMATED | {"link.feedback_period_s": feedback_s, "link.pilot_layout": "embedded"}
    scenario = scene(keys | {"waveform.size": 64}, frame_period_s=1e-4, duration_s=0.0041)
    log = run(scenario.replace(metrics=["errors"], snr_db=40))
    np.testing.assert_allclose(np.diff(times), apart_s)
    sounding_s = (8 + 3 * 4 * 9) / scenario.bandwidth_hz
    assert not log.bit_errors[-1]
    paid = 1 - log.throughput_bps_hz[-1] / (log.bits[-1] / (64 + 8))
    np.testing.assert_allclose(paid, sounding_s / apart_s, rtol=1e-6)


def misplaced(wavelengths):
    return {f"{end}.position_error_wavelengths": wavelengths for end in ("tx", "rx")}


def counts(log):
    return log.estimated_path_id.count("track").values


def test_misplaced_elements_that_move_give_no_false_path_and_no_runaway():
    keys = ESTIMATED | misplaced(0.02) | {"control.optimizer": "predictive", "rx.elements": [3, 3]}
    log = run(linksim.Scenario.load("highway", keys).replace(duration_s=0.022, seed=11))
    assert log.tx_shape_m.any() and counts(log).max() == 3 and last_errors_deg(log).max() < 8


RIGID = ESTIMATED | {"control.policy": "rigid", "duration_s": 0.015, "rx.elements": [3, 3]}


@pytest.mark.parametrize(
    "keys",
    [
        misplaced(0.03) | {"snr_db": 30},
        {"link.phase_noise": "3gpp", "snr_db": 40},
        {"channel.delays": "fractional", "waveform.prefix": 16, "link.timing_offset_s": 2e-8},
    ],
    ids=["misplaced", "phase noise", "timing"],
)
def test_what_the_model_lacks_is_not_taken_for_paths(keys):
    log = run(scene(RIGID | keys))
    assert log.tracking[-1] and counts(log)[-1] == 3 and last_errors_deg(log).max() < 8


@pytest.mark.parametrize("wavelengths", [0.004, 0.03])
def test_the_variance_of_the_elements_errors_is_learnt(wavelengths, monkeypatch):
    """An error of σ wavelengths on each axis turns a phase by 2π σ, from any direction."""
    variances, refine = [], path_tracker.refine

    def recording(seen, *rest):
        variances.append(seen.error_variance)
        return refine(seen, *rest)

    monkeypatch.setattr(path_tracker, "refine", recording)
    keys = RIGID | misplaced(wavelengths) | {"rx.elements": [4, 4], "duration_s": 0.03}
    run(scene(keys, snr_db=20))
    assert variances[-1] == pytest.approx((2 * np.pi * wavelengths) ** 2, rel=0.5)


def test_tracks_that_look_alike_do_not_imitate_a_third_path_with_gains_that_cancel():
    """The difference of two close directions is a pattern that neither has."""
    phases = np.zeros((1, 6, 5))
    phases[0, 0, :4] = np.pi * (np.arange(4) - 1.5)
    values = 3j * phases[:, None, 0, :4, None]
    seen = path_fit.Snapshots(values, np.ones(1, int), np.zeros(1), phases, 1.0, 1.0, 0.01)
    pointing = direction(np.array([[89.9, 90], [90.1, 90]]), 90)
    tracks = path_fit.Tracks(np.arange(2), pointing, 0 * pointing, np.zeros((2, 5), complex))
    imitating_gain = 3 / np.radians(0.2)
    assert np.abs(path_fit.evaluate(seen, tracks).gains).max() < imitating_gain / 10


def test_a_move_lifts_grating_lobes_and_powers_that_cancel_are_not_trusted():
    keys = {"rx.spacing_wavelengths": [1.25, 1.25], "rx.elements": [3, 3]}
    log = run(scene(ESTIMATED | keys | {"control.optimizer": "predictive"}, duration_s=0.036))
    assert counts(log)[-1] == 3 and log.tracking[-1]
    assert log.estimated_power.sum("track").where(log.tracking).max() < 2


def test_of_equal_grating_lobes_the_one_nearest_the_normal_is_reported():
    keys = {"rx.spacing_wavelengths": [0.8, 0.8], "tx.spacing_wavelengths": [0.7, 0.7]}
    last = run(scene(RIGID | keys, duration_s=0.003)).isel(frame=-1).dropna("track")
    for end, spacing in (("aoa", 0.8), ("aod", 0.7)):
        found = direction(*(last[f"estimated_{end}_{each}_deg"].values for each in ANGLES))
        assert np.abs(found[:, [0, 2]]).max() < 0.5 / spacing + 0.01


def test_elements_with_a_pattern_put_the_paths_in_front_of_a_flat_surface():
    keys = {"sensing.azimuth_deg": [-180, 180], "tx.pattern": "3gpp", "rx.pattern": "3gpp"}
    assert last_errors_deg(run(scene(RIGID | keys, duration_s=0.003))).max() < 2


class Jittering(linksim.Channel):
    """Each receive element's phase changes from frame to frame, which no fixed error explains."""

    def propagate(self, sent):
        received = super().propagate(sent)
        size = (received.pilots.shape[1], 1)
        phases = [np.random.default_rng(frame).normal(0, 0.05, size) for frame in sent.index]
        return replace(received, pilots=received.pilots * np.exp(1j * np.array(phases)))


def test_an_error_of_a_users_own_is_learnt_and_its_false_paths_die():
    log = run(scene(RIGID, snr_db=20, duration_s=0.04), channel=Jittering)
    assert counts(log)[-1] == 3 and last_errors_deg(log).max() < 1


def test_a_fractional_delay_costs_no_further_snapshots(monkeypatch):
    """Three paths span three mixes of taps, however many taps their pulses reach."""
    most, refine = [], path_tracker.refine

    def recording(seen, *rest):
        most.append(seen.counts.max())
        return refine(seen, *rest)

    monkeypatch.setattr(path_tracker, "refine", recording)
    keys = {"channel.delays": "fractional", "waveform.prefix": 16, "duration_s": 0.003}
    run(scene(RIGID | keys, snr_db=20))
    assert max(most) == 3


def test_a_layout_that_slides_is_followed():
    layout = [[0, 0], [1.3, 0.1], [0.2, 1.1], [1.5, 1.4], [2.6, 0.7]]
    keys = {"rx.layout_wavelengths": layout, "rx.slide_wavelengths": [0.2, 0.2]}
    log = run(scene(ESTIMATED | keys | {"control.optimizer": "predictive"}, duration_s=0.02))
    assert log.rx_slide_m.any() and counts(log)[-1] == 3 and last_errors_deg(log).max() < 2


def test_large_surfaces_are_sounded_for_at_most_a_tenth_of_the_time():
    keys = {"tx.elements": [8, 8], "link.pilot_layout": "embedded", "waveform.size": 64}
    log = run(scene(RIGID | keys | {"link.streams": 1}, duration_s=0.006))
    assert 0.05 < log.attrs["sounding_share"] <= 0.1
    assert counts(log)[-1] == 3 and last_errors_deg(log).max() < 0.5


def test_a_single_block_loses_its_doppler_too():
    log = run(scene(RIGID | {"tx.elements": [4, 4], "link.pilot_blocks": 1}, duration_s=0.003))
    powers = np.sort(log.estimated_power[-1].dropna("track"))
    np.testing.assert_allclose(powers[-3:], 1 / 3, rtol=0.04)
    assert powers[:-3].sum() < 0.01
