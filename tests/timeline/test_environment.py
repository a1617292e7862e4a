"""The Gymnasium environment, against runs of the same scenario."""

import copy
import pickle
import threading
from functools import partial
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import linksim
from tests.helpers import run, scene

CODED = {"link.coding": "ldpc", "link.streams": "adaptive", "waveform.size": 32}
SLIDING = {"rx.spacing_wavelengths": [1, 1], "rx.slide_wavelengths": [0.25, 0]}


def rewards(env, action, **reset):
    env.reset(**reset)
    steps = [env.step(action)]
    while not steps[-1][3]:
        steps.append(env.step(action))
    assert all(env.observation_space.contains(step[0]) for step in steps)
    return [step[1] for step in steps]


def by_period(values):
    return [part.mean() for part in np.split(values.values, [16, 32])]


@pytest.mark.parametrize("keys", [SLIDING, {"control.csi": "estimated"}])
def test_it_passes_the_checker_without_threads(keys):
    threads = threading.active_count()
    check_env(linksim.MorphingEnv(scene(keys), render_mode=None), skip_render_check=True)
    assert threading.active_count() == threads


@pytest.mark.parametrize(("keys", "name"), [({}, "rate_bps_hz"), (CODED, "goodput_bps_hz")])
def test_zero_actions_earn_what_the_rigid_run_logs(keys, name):
    scenario = scene(keys | {"tx.morph_range_wavelengths": [-0.2, 1]}, metrics=["rate"])
    env = linksim.MorphingEnv(scenario)
    for reset, seed in (({}, 0), ({"seed": 7}, 7)):
        rigid = run(scenario.replace({"control.policy": "rigid"}, seed=seed))
        np.testing.assert_allclose(rewards(env, np.zeros(10), **reset), by_period(rigid[name]))


def test_an_action_moves_the_elements_as_a_policy_does():
    scenario, action = scene(metrics=["rate"]), np.tile([1, -1], 5).astype(np.float32)

    class Holding:
        def decide(self, report):
            return action * scenario.wavelength_m

    expected = by_period(run(scenario, policy=Holding()).rate_bps_hz)
    np.testing.assert_allclose(rewards(linksim.MorphingEnv(scenario), action), expected, 1e-6)


def test_a_bad_action_or_a_step_too_many_is_refused():
    env = linksim.MorphingEnv(scene())
    env.reset()
    for action in (np.zeros(3), np.full(10, 1.1), np.full(10, np.nan), "up"):
        with pytest.raises(linksim.LinksimError, match="10 numbers, each from -1 to 1"):
            env.step(action)
    rewards(env, np.zeros(10))
    with pytest.raises(linksim.LinksimError, match="reset"):
        env.step(np.zeros(10))


def test_environments_in_a_vector_share_no_episode_with_each_other_or_with_a_sweep():
    def seeds():
        vector = gymnasium.vector.SyncVectorEnv(4 * [partial(linksim.MorphingEnv, scene())])
        return np.ravel([vector.reset(seed=seed)[1]["seed"] for seed in (3, *4 * [None])]).tolist()

    first = seeds()
    assert first[:4] == [3, 4, 5, 6] and len(set(first)) == 20 and min(first[4:]) > 10**9
    assert seeds() == first


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_as_the_original_does(clone):
    env, action = clone(linksim.MorphingEnv(scene())), np.linspace(-1, 1, 10)
    env.reset(seed=4)
    env.step(action)
    other = clone(env)
    for _ in range(2):
        np.testing.assert_equal(other.step(-action), env.step(-action))
    np.testing.assert_equal(other.reset(), env.reset())


def restless(observation):
    """An agent whose every action depends on all that it sees."""
    return np.sin(100 * observation.sum() + np.arange(16))


@pytest.mark.parametrize(
    ("keys", "name"),
    [({}, "rate_bps_hz"), (CODED | {"control.csi": "estimated"}, "goodput_bps_hz")],
)
def test_an_agent_earns_the_same_as_a_policy(keys, name):
    scenario = scene(SLIDING | keys, metrics=["rate"], seed=2)
    env, stepped = linksim.MorphingEnv(scenario), []
    observation, _ = env.reset()
    for _ in range(3):
        observation, reward, *_ = env.step(restless(observation))
        stepped.append(reward)
    model = SimpleNamespace(predict=lambda seen, deterministic: (restless(seen), None))
    for policy in (pickle.loads(pickle.dumps(env.policy(restless))), env.policy(model)):
        log = run(scenario, policy=policy)
        np.testing.assert_allclose(by_period(log[name]), stepped, rtol=1e-12)
    assert log.rx_slide_m.any()


def test_what_an_agent_cannot_work_with_is_refused():
    env = linksim.MorphingEnv(scene(SLIDING))
    for message, attempt in {
        "spacing_wavelengths": lambda: linksim.MorphingEnv(scene({"rx.slide_wavelengths": [1, 0]})),
        "draws nothing": lambda: linksim.MorphingEnv(scene(), render_mode="human"),
        "is neither": lambda: env.policy("model.zip"),
        "16 numbers.*have 10": lambda: run(scene(), policy=env.policy(restless)),
    }.items():
        with pytest.raises(linksim.LinksimError, match=message):
            attempt()
