import numpy as np
import pytest
from scipy import stats

from linksim.studies.cadence.verdict import Movement, Verdict, share_of_best
from linksim.studies.folder import more_seeds


def gains(shares, seeds, rng, noise=0.03):
    """Scenes differ much more than periods do within one."""
    scene = rng.gamma(16, 1 / 8, seeds)
    return {
        period: scene * (share + rng.normal(0, noise, seeds)) for period, share in shares.items()
    }


def test_the_ends_of_a_share_are_where_the_paired_t_test_turns():
    best, other = gains({1: 1, 2: 0.8}, 6, np.random.default_rng(0)).values()
    share, low, high = share_of_best(other, [best, other])
    assert share == pytest.approx(other.sum() / best.sum())
    for end in (low, high):
        assert stats.ttest_rel(other, end * best).pvalue == pytest.approx(0.05, abs=0.003)


def test_a_period_just_short_of_the_share_is_rarely_recommended_though_seeds_are_added():
    rng, chosen = np.random.default_rng(1), []
    for _ in range(100):
        every, count = gains({10: 1, 20: 0.99, 50: 0.899, 100: 0.7}, 10, rng), 5
        while True:
            first = {period: gain[:count] for period, gain in every.items()}
            verdict = Verdict.of(first, {"flat": np.zeros(count)}, 10, 0.9)
            if not verdict.in_doubt or count == 10:
                break
            count = more_seeds(count, 10)
        chosen.append(verdict.period_s)
    assert set(chosen) <= {20, 50} and chosen.count(50) <= 0.05 * len(chosen)


@pytest.mark.parametrize(
    ("wide", "noise", "winner"),
    [(0.6, 0.03, "morphing"), (1.4, 0.03, "rigid"), (1, 0.005, "neither"), (1, 0.3, "undecided")],
)
def test_who_wins(wide, noise, winner):
    every = gains({10: 1, 20: 0.5, "wide": wide}, 8, np.random.default_rng(2), noise)
    rivals = {"flat": np.zeros(8), "wide": every.pop("wide")}
    verdict = Verdict.of(every, rivals, 10, 0.9)
    assert (verdict.winner, verdict.rival, verdict.period_s) == (winner, "wide", 10)
    assert verdict.in_doubt == (winner == "undecided")


def test_a_noisy_rival_leaves_no_doubt_where_morphing_surely_gains_nothing_over_flat():
    gain, wide = np.array([-0.1, -0.05, -0.08, -0.04]), np.array([0.5, -0.3, 0.3, -0.2])
    verdict = Verdict.of({20: gain}, {"flat": np.zeros(4), "wide": wide}, 7.7, 0.9)
    assert (verdict.rival, verdict.winner, verdict.in_doubt) == ("wide", "neither", False)


def test_no_period_is_recommended_for_a_gain_that_is_not_established():
    gain = np.array([2.35, 2.77])  # 2.56 ± 2.67
    verdict = Verdict.of({10: gain, 20: 0.99 * gain}, {"flat": np.zeros(2)}, 10, 0.9)
    assert verdict.period_s is None and not verdict.shares and verdict.in_doubt


@pytest.mark.parametrize(
    ("morphing", "pays", "undecided", "better"),
    [
        ([0.02, 0.03, 0.04], ["sliding"], [], "sliding"),
        ([0.5, -0.4, 0.2], ["sliding"], ["morphing"], None),
        ([2.0, 2.1, 2.2], ["morphing", "sliding"], [], "morphing"),
    ],
)
def test_which_movement_pays(morphing, pays, undecided, better):
    gains = {"morphing": np.array(morphing), "sliding": np.array([1.0, 1.1, 1.15])}
    movement = Movement.of(gains, rigid_bps_hz=10)
    assert (movement.pays, movement.undecided, movement.better) == (pays, undecided, better)
