"""The metric "targets", from its numerics to whole runs."""

import dataclasses

import numpy as np
import pytest
from scipy.linalg import block_diag

import linksim
from linksim.logs.target_scores import matches, target_scores
from linksim.phy.waveforms import delayed
from linksim.sensing.grid import SearchRange
from linksim.sensing.targets.calibration import Calibration
from linksim.sensing.targets.echo_model import EchoModel, Ends
from linksim.sensing.targets.imm import ImmFilter
from linksim.sensing.targets.information import Information
from linksim.sensing.targets.tracker import TargetTracker
from tests.helpers import ROOT, assert_same_rows, normal, run, scene

NAMES = ["target_id", "target_position_m", "target_velocity_m_s"]
NAMES += ["target_doppler_hz", "target_delay_s"]


def sensed(changes=None, **keys):
    keys = {"metrics": ["targets"], "duration_s": 0.06, "frame_period_s": 5e-4} | keys
    return scene({"control.policy": "rigid"} | (changes or {}), **keys)


def five_crossing(changes):
    keys = {"channel.scatterers": [], "channel.traffic": {"count": 5}, "metrics": ["targets"]}
    return linksim.Scenario.load(ROOT / "data/crossing_1.toml", keys | changes)


def identities(log):
    return set(log.target_id.values[np.isfinite(log.target_id.values)])


def assert_all_found(log, from_s, within_m, within_m_s):
    scores = target_scores(log, from_s=from_s)
    assert scores["target_missed_share"] == scores["target_false_share"] == 0
    assert scores["target_position_p95_m"] < within_m
    assert scores["target_velocity_p95_m_s"] < within_m_s


@dataclasses.dataclass
class Circling:
    """Sets off along x, and turns left from `from_s` on."""

    start_m: tuple
    radius_m: float
    speed_m_s: float
    from_s: float = 0.0

    def state(self, time_s):
        angle = self.speed_m_s / self.radius_m * np.maximum(time_s - self.from_s, 0)
        velocity = self.speed_m_s * np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=1)
        arc = self.radius_m * np.stack([np.sin(angle), 1 - np.cos(angle), 0 * angle], axis=1)
        straight = np.minimum(time_s, self.from_s)[:, None] * (self.speed_m_s, 0, 0)
        return self.start_m + straight + arc, velocity


def test_the_factored_information_is_that_of_the_dense_model():
    """The dense derivatives are finite differences of the echoes, with the gains projected out."""
    rng, setup = np.random.default_rng(0), linksim.Simulation(sensed()).setup
    link, age_s = setup.link, np.array([-1e-3, 1e-3])
    model, ends = EchoModel(link), Ends.of(*setup.source.poses(age_s + 1e-3))
    shapes = link.random_shapes(rng.random((2, link.entries)))
    states = np.array([[-9.0, 25, 4, 200, 20, 0], [14, 35, -12, -120, 0, 10]])
    ideal, delays = Calibration.unknown(link, 0.0), np.tile([0, 2, 2], (2, 1))
    size = len(ideal.errors)

    def fitted(received, change):
        calibration = dataclasses.replace(ideal, errors=change[:size])
        soundings = model.prepared(age_s, shapes, ends, received, calibration)
        return soundings, model.fit(soundings, states + change[size:].reshape(2, 6), delays)

    still, noise = np.zeros(size + 12), normal(rng, 2, link.rx.size, link.sounding.size)
    echoes = fitted(noise, still)[1]
    clean = (normal(rng, 2, 3, 1) * echoes.left).mT @ echoes.right
    clean = clean.reshape(2, link.sounding.blocks, link.rx.size, -1).swapaxes(1, 2)
    clean = clean.reshape(noise.shape)

    def derivatives(received):
        steps = 1e-4 * np.eye(len(still))
        after, before = (
            np.array([fitted(received, step)[1].solution.residual.ravel() for step in side])
            for side in (steps, -steps)
        )
        return (after - before) / 2e-4

    def factored(received):
        return Information(model, *fitted(received, still), np.ones(3)).with_elements()

    moves = derivatives(clean)
    dense = 2 * (moves.conj() @ moves.T).real
    scale = np.sqrt(dense.diagonal())
    assert np.abs((factored(clean)[0] - dense) / scale / scale[:, None]).max() < 0.05
    noisy = clean + 0.3 * noise
    slope = (
        -2 * (derivatives(noisy).conj() @ fitted(noisy, still)[1].solution.residual.ravel()).real
    )
    assert np.abs((factored(noisy)[1] - slope) / scale).max() < 0.02


def test_the_two_stage_filter_equals_one_filter_with_the_errors_in_its_state():
    rng = np.random.default_rng(2)
    before = ImmFilter.unknown(rng.normal(size=(1, 6)), 5.0, 2)
    rows, by_errors, measured = rng.normal(size=(8, 6)), rng.normal(size=(8, 2)), rng.normal(size=8)
    after = before.updated(
        np.zeros((1, 6)),
        (rows.T @ rows)[None],
        (measured @ rows)[None],
        -(rows.T @ by_errors)[None],
    )
    prior, rows = np.linalg.inv(before.covariance[0, 0, :6, :6]), np.hstack([rows, by_errors])
    precision = rows.T @ rows + block_diag(prior, np.eye(2))
    joint = np.linalg.solve(precision, measured @ rows + [*prior @ before.mean[0, 0, :6], 0, 0])
    np.testing.assert_allclose(after.corrected(joint[6:]).mean[0, 0, :6], joint[:6], atol=1e-8)


def test_each_model_of_motion_is_a_textbook_kalman_filter():
    rng = np.random.default_rng(1)
    before = ImmFilter.unknown(rng.normal(size=(1, 6)), 5.0, 1).predicted(0.3)
    rows, measured, around = rng.normal(size=(4, 6)), rng.normal(size=4), rng.normal(size=6)
    after = before.updated(
        around[None],
        (rows.T @ rows)[None],
        (rows.T @ (measured - rows @ around))[None],
        np.zeros((1, 6, 1)),
    )
    rows, odds = np.pad(rows, ((0, 0), (0, 3))), before.probability[0].copy()
    for model, (mean, covariance) in enumerate(zip(*before.mean, *before.covariance, strict=True)):
        spread, surprise = rows @ covariance @ rows.T + np.eye(4), measured - rows @ mean
        gain = covariance @ rows.T @ np.linalg.inv(spread)
        np.testing.assert_allclose(after.mean[0, model], mean + gain @ surprise, atol=1e-6)
        expected = covariance - gain @ rows @ covariance
        np.testing.assert_allclose(after.covariance[0, model], expected, atol=1e-5)
        odds[model] *= np.exp(-surprise @ np.linalg.solve(spread, surprise) / 2)
        odds[model] /= np.sqrt(np.linalg.det(spread))
    np.testing.assert_allclose(after.probability[0], odds / odds.sum(), rtol=1e-6)


def test_the_highway_meets_its_figures_with_dopplers_free_of_aliases():
    log = run(linksim.Scenario.load("highway", {"metrics": ["targets"], "duration_s": 0.12}))
    assert_all_found(log, 0.1, 0.1, 1)
    last = log.isel(frame=-1)
    found = np.argsort(last.target_doppler_hz.values)[:3]
    truth = np.argsort(last.path_doppler_hz.values)
    assert np.abs(last.path_doppler_hz).max() > 10e3
    np.testing.assert_allclose(last.target_doppler_hz[found], last.path_doppler_hz[truth], atol=20)
    np.testing.assert_allclose(last.target_delay_s[found], last.path_delay_s[truth], atol=1e-12)


@pytest.mark.parametrize(
    "keys",
    [
        {"control.policy": "ideal", "control.iterations": 2},
        {"channel.delays": "fractional", "waveform.prefix": 16},
        {"tx.spacing_wavelengths": [1, 1], "rx.spacing_wavelengths": [1, 1]},
        {"channel.line_of_sight": True, "channel.path_loss": True, "snr_db": 50},
    ],
)
def test_every_scatterer_and_nothing_else_is_a_target(keys):
    assert_all_found(run(sensed(keys)), 0.05, 0.4, 12)


@pytest.mark.parametrize("direct", [False, True])
def test_a_carrier_offset_is_not_taken_for_speed(direct):
    """0.1 ppm is 30 m/s in every path's growth."""
    log = run(sensed({"link.frequency_offset_hz": "0.1 ppm", "channel.line_of_sight": direct}))
    assert_all_found(log, 0.05, 0.3, 8)


def test_a_subclass_may_add_the_carrier_offset():
    class Detuned(linksim.Channel):
        def propagate(self, sent):
            received = super().propagate(sent)
            time_s = sent.time_s[:, None, None] + np.arange(received.pilots.shape[-1]) / 20e6
            turns = np.exp(2j * np.pi * 2800 * time_s)
            return dataclasses.replace(received, pilots=received.pilots * turns)

    assert_all_found(run(sensed(), channel=Detuned), 0.05, 0.3, 8)


def test_misplaced_elements_are_calibrated_and_give_no_false_targets():
    errors = {f"{end}.position_error_wavelengths": 0.02 for end in ("tx", "rx")}
    assert_all_found(run(sensed(errors, snr_db=20, duration_s=0.1)), 0.08, 2.5, 25)


def test_a_subclass_may_give_each_sounding_any_phase_and_the_elements_unequal_gains():
    class Rough(linksim.Channel):
        def propagate(self, sent):
            received = super().propagate(sent)
            turns = np.exp(1j * sent.index[:, None, None] ** 2)
            gains = 1 + 0.05 * np.cos(np.arange(6.0) ** 2)[:, None]
            return dataclasses.replace(received, pilots=received.pilots * turns * gains)

    assert_all_found(run(sensed(snr_db=20), channel=Rough), 0.05, 0.6, 15)


def test_phase_noise_beside_a_strong_direct_path_gives_no_false_targets():
    keys = {"link.phase_noise": "3gpp", "channel.line_of_sight": True}
    assert_all_found(run(sensed(keys, snr_db=30)), 0.05, 0.4, 12)


@pytest.mark.parametrize("settled", [0, 1])
def test_the_targets_recover_from_a_timing_loop_that_settles_late(settled):
    """The soundings are half a sample late for 4 ms, and then a whole number of samples."""
    scenario = sensed({"channel.line_of_sight": True}, duration_s=0.04)
    setup = linksim.Simulation(scenario).setup
    tracker = TargetTracker(setup.link, SearchRange(), 8, scenario.max_speed_m_s)
    rng, link = np.random.default_rng(0), setup.link
    for frames in np.arange(80).reshape(-1, 4):
        time_s, shapes = setup.clock.time_s(frames), np.zeros((4, link.entries))
        late = 0.5 if time_s[0] < 0.004 else settled + 0.005
        sent = delayed(link.sounding.samples, late, np.ones(link.prefix))
        response = link.response(link.sampling.applied(setup.source.paths(frames, time_s)), shapes)
        received = response.apply(sent, link.prefix, link.sounding.start)
        received += np.sqrt(link.noise) * normal(rng, *received.shape)
        found = tracker.update(time_s, shapes, Ends.of(*setup.source.poses(time_s)), received)
        if time_s[0] > 0.012:
            truth_m = setup.source.positions(time_s)["scatterer_position_m"].mean(axis=0)[1:]
            apart_m = np.linalg.norm(found.state[:, None, 0] - truth_m, axis=-1)
            assert len(found) == 3 and apart_m.min(axis=0).max() < 1.5


def test_targets_are_found_with_any_layout_and_with_elements_that_slide():
    keys = {"tx.layout_wavelengths": [[0, 0], [1.3, 0.2], [0.4, 1.1], [1.7, 1.5]]}
    keys |= {"rx.spacing_wavelengths": [1, 1], "rx.slide_wavelengths": [0.25, 0.25]}
    log = run(sensed(keys | {"control.policy": "periodic"}))
    assert np.ptp(log.rx_slide_m.values, axis=0).max() > 1e-3
    assert_all_found(log, 0.05, 0.2, 6)


def test_large_surfaces_use_few_soundings():
    scenario = sensed({"tx.elements": [8, 8], "rx.elements": [8, 8]}, duration_s=0.006)
    log = run(scenario)
    assert linksim.summary(log)["sounding_share"] == pytest.approx((8 + 3 * 64 * 9) / 20e6 / 1e-3)
    assert_all_found(log, 0.004, 0.05, 10)


def test_a_known_zenith_keeps_the_target_in_its_plane_and_before_the_surfaces():
    """Two rows cannot tell the car from its mirror image behind the transmitter."""
    scenario = linksim.Scenario(
        duration_s=0.04,
        metrics=["targets"],
        tx={"elements": [4, 1]},
        rx={"elements": [4, 1], "position_m": [10, 60, 0]},
        sensing={"zenith_deg": [90, 90]},
        control={"policy": "rigid"},
        channel={"scatterers": [{"position_m": [12, 28, 0], "velocity_m_s": [25, 0, 0]}]},
    )
    log = run(scenario)
    assert_all_found(log, 0.03, 0.05, 2)
    assert np.abs(log.target_position_m[..., 2]).max() < 0.01


def test_two_cars_abreast_are_resolved_though_their_velocities_are_poor():
    cars = [{"position_m": [-20, y, 1], "velocity_m_s": [30, 0, 0]} for y in (20, 23.5)]
    keys = {"channel.scatterers": cars, "control.policy": "rigid", "metrics": ["targets"]}
    log = run(linksim.Scenario.load("highway", keys | {"duration_s": 0.11}))
    assert_all_found(log, 0.1, 2, 80)
    assert len(identities(log)) == 2


@pytest.mark.parametrize("seed", [215, 218])
def test_close_scatterers_are_sorted_out_under_all_the_impairments(seed):
    """These seeds need the repairs of track management.

    The first gives false targets without re-acquisition, without the search beside a target, or if
    a young neighbour keeps its filter. The second is 2 m off if only the best place is tried.
    """
    keys = {"seed": seed, "duration_s": 0.05, "frame_period_s": 4e-4, "snr_db": 15}
    keys |= {f"{end}.position_error_wavelengths": 0.02 for end in ("tx", "rx")}
    keys |= {"link.frequency_offset_hz": "0.1 ppm", "link.timing_offset_s": 0.3 * 50e-9}
    keys |= {"link.phase_noise": "3gpp"}
    log = run(five_crossing(keys))
    assert_all_found(log, 0.03, 1.7, 40)


def test_a_misplaced_target_and_the_false_ones_around_it_are_sought_anew_together():
    """Without that restart, this scene's close scatterers stay metres off."""
    keys = {"seed": 7000, "duration_s": 0.11, "frame_period_s": 1e-4}
    assert_all_found(run(five_crossing(keys)), 0.1, 0.3, 8)


def test_a_misplaced_target_is_not_taken_for_misplaced_elements():
    """Without the calibration's rival, these ideal flat surfaces put targets metres off."""
    keys = {"seed": 7003, "duration_s": 0.12, "frame_period_s": 1e-4, "control.policy": "rigid"}
    assert_all_found(run(five_crossing(keys)), 0.1, 0.3, 8)


def test_terminals_may_move_and_turn_and_have_a_pattern():
    keys = {"channel.line_of_sight": True, "tx.velocity_m_s": [30, 5, 0], "rx.turns": True}
    keys |= {"tx.pattern": "3gpp", "rx.pattern": "3gpp"}
    log = run(sensed(keys), trajectories={"rx": Circling((0, 60, 3), 20, 60)})
    assert_all_found(log, 0.05, 0.4, 12)


def test_a_target_that_starts_to_turn_is_followed():
    turning = Circling((15, 25, 8), 100, 200, from_s=0.05)
    keys = {"channel.kind": "scatterers", "channel.scatterers": [], "link.streams": 1}
    scenario = sensed(keys, duration_s=0.15)
    log = run(scenario, trajectories={"car": turning})
    # Only the model for a sharp turn follows 400 m/s², and it averages over few soundings. The
    # error is about 7 m/s, so a limit of 5 would need more SNR.
    assert_all_found(log, 0.1, 0.2, 10)
    assert len(identities(log)) == 1


@pytest.mark.parametrize(("snr_db", "within_m", "within_m_s"), [(10, 0.4, 15), (-3, 1.5, 45)])
def test_ids_hold_when_two_targets_pass_through_each_other(snr_db, within_m, within_m_s):
    """At the low SNR neither has the evidence to stay, so both must coast."""
    first = {"position_m": [16, 30, 4], "velocity_m_s": [100, 0, 0]}
    second = {"position_m": [20, 26, 4], "velocity_m_s": [0, 100, 0]}
    log = run(sensed({"channel.scatterers": [first, second]}, duration_s=0.08, snr_db=snr_db))
    assert_all_found(log, 0.05, within_m, within_m_s)
    along_x = log.target_velocity_m_s.values[50:, :2, 0] > 50
    assert len(identities(log)) == 2 and (along_x == along_x[0]).all()


def test_targets_are_born_and_die_at_the_next_update_and_the_others_keep_their_ids():
    class Visit:
        """It is the earliest path, so every other delay jumps when it comes and goes."""

        def state(self, time_s):
            position = np.array([[6.0, 40, -5]]) + time_s[:, None] * [50, 0, 0]
            position[(time_s < 0.0207) | (time_s > 0.0407)] = np.nan
            return position, np.tile([50.0, 0, 0], (len(time_s), 1))

    log = run(sensed(), trajectories={"visitor": Visit()})
    assert log.target_id.count("target")[[42, 43, 82, 83]].values.tolist() == [3, 4, 4, 3]
    assert len(identities(log)) == 4


@pytest.mark.filterwarnings("ignore:There are up to")
def test_with_too_few_places_the_same_targets_stay():
    log = run(sensed({"sensing.max_tracks": 2}))
    assert len(identities(log)) == 2
    assert np.isfinite(matches(log, np.array([119])).position_error_m[..., 0]).sum() == 2


def test_noise_gives_no_targets():
    assert not identities(run(sensed(snr_db=-40)))


def test_rows_use_the_past_alone_and_change_no_other_result():
    scenario = sensed({"control.policy": "periodic"}, duration_s=0.012, frame_period_s=2.5e-4)
    whole = run(scenario.replace(metrics=["targets", "rate", "errors"]))
    assert len(identities(whole)) == 3
    assert_same_rows(whole, run(scenario.replace(duration_s=0.0093), burst_frames=3), NAMES)
    assert_same_rows(whole, run(scenario.replace(metrics=["rate", "errors"])))


def test_targets_come_from_the_soundings_and_not_from_the_truth():
    heard = []

    class Recording(linksim.Channel):
        def propagate(self, sent):
            received = super().propagate(sent)
            heard.extend(received.pilots)
            return received

    class Replaying(linksim.Channel):
        def propagate(self, sent):
            soundings = np.array([heard[index] for index in sent.index])
            return dataclasses.replace(super().propagate(sent), pilots=soundings)

    other = [{"position_m": [9, 9, 9]}, {"position_m": [-20, 30, 0]}]
    first = run(sensed(duration_s=0.01), channel=Recording)
    second = run(sensed({"channel.scatterers": other}, duration_s=0.01), channel=Replaying)
    assert len(identities(first)) == 3
    assert_same_rows(first, second, NAMES)
