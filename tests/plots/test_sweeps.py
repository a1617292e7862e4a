import numpy as np
import pytest
from matplotlib.figure import Figure

from linksim import LinksimError
from linksim.logs.metrics import named
from linksim.logs.statistics import error_rate_interval
from linksim.plots.sweeps import figures, sweep


def point(snr_db, name, errors, runs=3):
    rates = {"ber": errors / 1e4 or None, "ber_low": errors / 2e4, "ber_high": errors / 5e3 or 0.1}
    return {
        "keys": {"snr_db": snr_db, "detector": name},
        "runs": runs,
        "bit_errors": errors,
        "bits": 10_000,
    } | rates


def test_a_figure_has_the_summarys_intervals_and_no_bar_where_there_are_no_errors():
    points = [point(10, "mine", 0), point(0, "mine", 100), point(0, "b", 50), point(10, "b", 1)]
    results = {"vary": ["snr_db", "detector"], "points": points}
    ax = sweep(results, "ber", ax=Figure().add_subplot(), label="A", ls=":", c="red")
    line, _, (bars,) = ax.containers[0]
    np.testing.assert_array_equal(np.array(line.get_data(), float), [[0, 10], [0.01, np.nan]])
    np.testing.assert_allclose(np.concatenate(bars.get_segments()[:1]), [[0, 0.005], [0, 0.02]])
    assert (line.get_color(), line.get_linestyle(), ax.get_yscale()) == ("red", ":", "log")
    assert ax.get_legend_handles_labels()[1] == ["A, mine", "A, b"]
    ax = sweep(results, "ber", "detector", ax=Figure().add_subplot())
    assert [text.get_text() for text in ax.get_xticklabels()] == ["mine", "b"]
    with pytest.raises(LinksimError, match="Did you mean snr_db"):
        sweep(results, "ber", "snr")


def test_one_seed_has_no_interval_over_the_seeds_and_one_point_no_figure():
    points = [point(0, "a", 5, runs=1), point(5, "a", 2, runs=1)]
    ((caption, _),) = figures({"vary": ["snr_db"], "points": points}, ["ber"])
    assert "one seed" in caption and "over the seeds" not in caption
    assert not list(figures({"vary": ["snr_db"], "points": points[:1]}, ["ber"]))


def test_one_metric_is_drawn_against_another_and_may_go_by_its_datasets_name():
    axis = "tx.elements,rx.elements"
    points = [
        {"keys": {axis: [size, size]}, "runs": 2}
        | named("rate_mean_bps_hz", (size, size - 1, size + 1))
        | named("found_share", (size / 10, size / 10 - 0.1, 1))
        for size in (2, 4)
    ]
    results = {"vary": [axis], "points": points}
    ax = sweep(results, "rate_bps_hz", "found_share", ax=Figure().add_subplot())
    line, _, (across, upward) = ax.containers[0]
    np.testing.assert_allclose(np.array(line.get_data(), float), [[0.2, 0.4], [2, 4]])
    np.testing.assert_allclose(across.get_segments()[0], [[0.1, 2], [1, 2]])
    np.testing.assert_allclose(upward.get_segments()[1], [[0.4, 3], [0.4, 5]])
    assert [text.get_text() for text in ax.texts] == ["[2, 2]", "[4, 4]"]
    for against in (("tx.elements", "rx.elements"), "rx.elements"):
        assert sweep(results, None, against, ax=Figure().add_subplot()).get_xlabel() == axis


@pytest.mark.parametrize("errors", [[40, 0], [1, 0], [3, 200], [0, 0, 0, 0, 9]])
def test_few_seeds_give_an_interval_of_a_few_decades(errors):
    rate, low, high = error_rate_interval(np.array(errors), np.full(len(errors), 100_000))
    assert rate / 40 < low < rate < high < 14 * rate


def test_an_interval_over_five_bursty_runs_covers_the_rate():
    errors = 30 * np.random.default_rng(0).poisson(1.5, (300, 5))
    ends = np.array([error_rate_interval(row, np.full(5, 1e5), 500)[1:] for row in errors])
    assert np.mean((ends[:, 0] <= 45e-5) & (ends[:, 1] >= 45e-5)) > 0.93
    assert error_rate_interval(np.full(2, 500), np.full(2, 500), 1000)[1] == pytest.approx(
        0.997, abs=1e-4
    )
