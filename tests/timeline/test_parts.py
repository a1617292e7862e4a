"""Users' own parts: each door against an independent answer, and each mistake by its message."""

import json
import queue
from dataclasses import dataclass, replace

import numpy as np
import pytest

import linksim
from tests.helpers import assert_same_rows, gains, listed, run, scene

FRONT = [[0.0, 1.0, 0.0]]
CODED = {"link.coding": "ldpc", "waveform.size": 32}


def one_path(**changes):
    fields = {"gain": [1], "delay_s": [0], "doppler_hz": [0], "arrival": FRONT, "departure": FRONT}
    return linksim.Paths(**fields | changes)


def dense_lmmse(frames):
    h, received = frames.matrix(), frames.samples.reshape(len(frames), -1, 1)
    weights = np.linalg.solve(h.conj().mT @ h + frames.noise * np.eye(h.shape[2]), h.conj().mT)
    bias = np.einsum("fij,fji->fi", weights, h).real
    return ((weights @ received)[..., 0] / bias).reshape(len(frames), *frames.data.shape)


@pytest.mark.parametrize(
    "keys",
    [
        {"waveform.kind": "afdm"},
        {"waveform.kind": "otfs", "link.combiner": "eigen"},
        {"channel.delays": "fractional", "channel.filter_taps": 4},
        {"link.csi": "pilots"},
        {"link.csi": "pilots", "link.pilot_layout": "embedded", "waveform.size": 64},
    ],
)
def test_a_dense_lmmse_gives_the_built_in_errors(keys):
    scenario = scene(keys | {"link.modulation": "16qam"}, snr_db=-4, duration_s=0.004)
    own, built_in = run(scenario, detector=dense_lmmse), run(scenario)
    assert own.bit_errors.sum() > 50
    np.testing.assert_allclose(own.bit_errors.sum(), built_in.bit_errors.sum(), rtol=0.03)
    # Below 3 dB, the SINR of estimates that may be biased is capped by their correlation.
    clear = built_in.sinr_db.values > 3.5
    assert clear.any()
    np.testing.assert_allclose(own.sinr_db[clear], built_in.sinr_db[clear], atol=0.1)
    assert json.loads(own.attrs["parts"]) == {"detector": "dense_lmmse"}


def test_everything_after_a_detector_is_its_own():
    scenario = scene(CODED | {"link.mcs": 8})
    assert not run(scenario, detector=dense_lmmse).block_error.any()
    wrong = run(scenario, detector=lambda frames: (-dense_lmmse(frames), 0.01))
    assert wrong.block_error.all() and not wrong.goodput_bps_hz.any()
    np.testing.assert_allclose(wrong.sinr_db, -6.0, atol=0.3)


def test_own_paths_give_what_the_same_listed_paths_give():
    def turning(time_s, rng):
        return one_path(gain=[np.exp(2j * np.pi * 900 * time_s)], doppler_hz=[900])

    scenario = listed([{"doppler_hz": 900}], metrics=["rate", "errors"], snr_db=-12)
    own, built_in = run(scenario.replace({"channel.paths": [{}]}), paths=turning), run(scenario)
    np.testing.assert_allclose(own.rate_bps_hz, np.log2(1 + 24 * 10**-1.2), rtol=1e-6)
    assert own.bit_errors.any()
    assert_same_rows(own, built_in, ["bit_errors", "path_doppler_hz"])


def drawn(time_s, rng):
    count = rng.integers(0, 4)
    directions = rng.normal(size=(2, count, 3))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    delay_s = rng.integers(0, 8, count) / 20e6
    return linksim.Paths(np.full(count, 0.6), delay_s, np.zeros(count), *directions)


drawn.independent = True


@pytest.mark.filterwarnings("ignore:.*have no path")
def test_ideal_gains_on_a_random_model_whose_draws_belong_to_their_frames():
    scenario = scene({"control.policy": "ideal"}, metrics=["rate", "rigid_rate"])
    log = run(scenario, paths=drawn)
    assert (log.rate_bps_hz - log.rigid_rate_bps_hz).mean() > 0.1
    assert set(log.path_delay_s.count("path").values) == {0, 1, 2, 3}
    assert "scatterer_position_m" not in log
    assert_same_rows(log, run(scenario.replace(duration_s=0.005), paths=drawn, burst_frames=3))
    assert not np.array_equal(gains(log), gains(run(scenario.replace(seed=1), paths=drawn)))


@pytest.mark.parametrize("policy", ["once", "periodic", "triggered", "ideal"])
def test_the_optimizer_sets_the_shapes_under_every_policy(policy):
    scenario = scene({"control.policy": policy}, metrics=[])
    log = run(scenario, optimizer=lambda problem: (problem.bounds_m[:, 1] / 4).astype("f4"))
    np.testing.assert_allclose(log.rx_shape_m[-1], scenario.wavelength_m / 4, rtol=1e-6)


def test_an_estimator_that_returns_the_truth_detects_as_true_paths_do():
    def knowing(frames):
        return linksim.ChannelEstimate(
            np.ones((len(frames), 1, 6, 4)) @ frames.precoder[:, None], 0
        )

    scenario = listed([{}], metrics=["errors"], snr_db=-12)
    own = run(scenario.replace({"link.csi": "pilots"}), estimator=knowing)
    assert own.bit_errors.any() and own.channel_error_db.max() < -200
    assert_same_rows(own, run(scenario), ["bit_errors"])


def shaped(value):
    return lambda frames: np.full((len(frames), *frames.data.shape), value)


class Returning:
    def __init__(self, value):
        self.value = value

    def decide(self, report):
        return self.value


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"detector": lambda frames: frames.samples}, r"'<lambda>' must .*\[frame, stream, n\]"),
        ({"detector": shaped(np.nan)}, "detector .* NaN"),
        ({"detector": lambda frames: None}, "detector .* not a NoneType"),
        ({"detector": lambda frames: (shaped(1)(frames), -1)}, "variance -1"),
        ({"detector": "lmmse"}, "link.detector"),
        ({"estimator": shaped(1)}, 'link.csi = "pilots"'),
        ({"optimizer": lambda problem: np.zeros(3)}, r"optimizer .*\(10\), not \(3,\)"),
        ({"optimizer": lambda problem: np.ones(10)}, "optimizer .* outside morph_range"),
        ({"paths": lambda *_: one_path(gain=[np.nan])}, "paths function .* NaN .* gain"),
        ({"paths": lambda *_: one_path(arrival=[[0, 3, 0]])}, "unit vectors as arrival"),
        ({"paths": lambda *_: one_path(delay_s=[0, 1])}, r"delay_s of shape \[path\] = \(1\)"),
        ({"paths": lambda *_: one_path(delay_s=[-1e-9])}, "below zero"),
        ({"paths": lambda *_: one_path(delay_s=[5e-3])}, "waveform.prefix"),
        ({"paths": lambda *_: {}}, "linksim.Paths, not a dict"),
        ({"policy": Returning("yes")}, "policy 'Returning' must return True, False"),
        ({"policy": Returning(np.full(10, np.nan))}, "policy 'Returning' returned NaN"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*can carry")
def test_a_mistake_names_the_part_and_what_was_expected(parts, message):
    with pytest.raises(linksim.LinksimError, match=message):
        run(scene(metrics=["errors"], duration_s=0.001), **parts)


@pytest.mark.parametrize(
    ("scenario", "parts", "message"),
    [
        (linksim.Scenario.load("paper"), {"policy": Returning(True)}, "optimizer="),
        (scene({"control.policy": "ideal"}), {"policy": Returning(True)}, "optimizer="),
        (scene({"control.policy": "rigid"}), {"optimizer": len}, "never calls it"),
        (scene(), {"detector": len}, '"errors"'),
    ],
)
def test_a_part_that_cannot_act_gets_a_warning(scenario, parts, message):
    with pytest.warns(linksim.LinksimWarning, match=message):
        linksim.Simulation(scenario.replace(metrics=["rate"]), **parts)


class Blocking(linksim.Channel):
    def propagate(self, sent):
        received = super().propagate(sent)
        return replace(received, paths=replace(received.paths, gain=received.paths.gain / 4))


def test_paths_that_a_channel_returns_carry_the_signal():
    keys = {"channel.normalize": False, "link.csi": "pilots", "link.precoder": "none"}
    own = run(listed([{}], keys, snr_db=3), channel=Blocking)
    weak = run(listed([{"gain": 0.25}], keys, snr_db=3))
    assert own.bit_errors.any()
    for name in ("rate_bps_hz", "sinr_db", "path_gain_re", "bit_errors"):
        np.testing.assert_allclose(own[name], weak[name], atol=1e-6)
    with pytest.raises(linksim.LinksimError, match=r"chosen for the old ones.*paths="):
        run(scene({"control.policy": "ideal"}), channel=Blocking)


@pytest.mark.parametrize("wish", [True, False, (np.full(4, 1e-3), np.zeros(6)), np.full(10, 1e-3)])
def test_a_controller_may_return_what_a_policy_may(wish):
    class Deciding(linksim.FIMController):
        def decide(self, report):
            return wish

    scenario = scene(duration_s=0.003, metrics=["rate"])
    own = run(scenario, controller=Deciding)
    assert own.tx_shape_m.any() == (wish is not False)
    assert_same_rows(own, run(scenario, policy=Returning(wish)))


def test_a_controllers_own_setting_is_the_one_that_is_sent():
    class Bent(linksim.FIMController):
        def setting(self, frames, time_s):
            setting = super().setting(frames, time_s)
            return replace(setting, shapes=np.full_like(setting.shapes, 1e-3))

    assert (run(scene(duration_s=0.003), controller=Bent).rx_shape_m == 1e-3).all()


class TwoArgumentError(Exception):
    def __init__(self, what, where):
        super().__init__(f"{what} at {where}")


@pytest.mark.parametrize("role", ["optimizer", "detector"])
@pytest.mark.parametrize("error", [TwoArgumentError("a", "b"), json.JSONDecodeError("a", "b", 0)])
def test_a_part_s_own_exception_comes_through_with_its_line(role, error):
    def failing(_):
        raise error

    with pytest.raises(type(error)) as caught:
        run(scene(), **{role: failing})
    assert caught.value is error and "failing" in [entry.name for entry in caught.traceback]


@dataclass
class Counting:
    outbox: queue.Queue | None = None
    reports: int = 0

    def decide(self, report):
        self.reports += 1
        return self.outbox and self.outbox.put(report.time_s)


def test_a_learner_can_be_got_back_and_every_run_starts_alike():
    simulation = linksim.Simulation(scene(metrics=[]), policy=(first := Counting()))
    for _ in range(2):
        simulation.run()
        assert (first.reports, simulation.policy.reports) == (0, 10)
    run(scene(metrics=[]), policy=(holding := Counting(queue.Queue())))
    assert holding.outbox.qsize() == holding.reports == 10


def test_a_channel_s_delay_that_is_rounded_away_gets_a_warning():
    class Late(linksim.Channel):
        def propagate(self, sent):
            received = super().propagate(sent)
            paths = received.paths
            return replace(received, paths=replace(paths, delay_s=paths.delay_s + 1e-8))

    with pytest.warns(linksim.LinksimWarning, match="channel.delays"):
        run(scene({"control.policy": "rigid"}, duration_s=1e-3), channel=Late)
