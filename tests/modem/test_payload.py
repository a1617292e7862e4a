import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

from linksim.coding.mcs import mcs_table
from linksim.modem.mapping import Coded, bit_llrs, nr_constellation, posterior
from linksim.phy.qam import QAM
from tests.helpers import ROOT, normal, shared


def noisy(points, rng):
    """Estimates, their variances, and the log-likelihood of every point."""
    variances = 10 ** rng.uniform(-2, 1, (3, 50))
    estimates = rng.choice(points, (3, 50)) + np.sqrt(variances) * normal(rng, 3, 50)
    return (
        estimates,
        variances,
        -(np.abs(estimates[..., None] - points) ** 2) / variances[..., None],
    )


def test_the_mapping_equals_the_outside_one():
    for table in json.loads(shared("coding/qam_mapping.json").read_text())["mappings"].values():
        points = np.array(table["real"]) + 1j * np.array(table["imag"])
        points /= np.sqrt(table["divide_by_sqrt_of"])
        assert_allclose(nr_constellation(table["bits_per_symbol"]), points)


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_llrs_equal_the_sum_over_all_points(bits):
    estimates, variances, logs = noisy(nr_constellation(bits), np.random.default_rng(bits))
    llr = bit_llrs(estimates, variances, bits)
    for bit in range(bits):
        ones = np.arange(2**bits) >> (bits - 1 - bit) & 1 == 1
        expected = logsumexp(logs[..., ~ones], axis=-1) - logsumexp(logs[..., ones], axis=-1)
        assert_allclose(llr[:, bit].clip(-31, 31), expected.clip(-31, 31), atol=1e-3)
    assert_array_equal(llr[1:2], bit_llrs(estimates[1:2], variances[1:2], bits))


@pytest.mark.parametrize("bits", [1, 2, 8])
def test_the_posterior_equals_the_sum_over_all_points(bits):
    points = QAM(bits).points
    estimates, variances, logs = noisy(points, np.random.default_rng(bits))
    means, spreads = posterior(estimates, variances, points)
    weights = softmax(logs, axis=-1)
    assert_allclose(means, weights @ points, atol=1e-5)
    assert_allclose(spreads, weights @ np.abs(points) ** 2 - np.abs(means) ** 2, atol=1e-5)


def test_ten_percent_block_errors_come_within_a_fifth_of_a_decibel_of_outside_points():
    rng = np.random.default_rng(0)
    for entry in json.loads(shared("coding/awgn_bler.json").read_text())["entries"]:
        code = Coded(mcs_table(entry["table"])[entry["index"]], entry["symbols"])
        assert code.bits == entry["payload_bits"]
        payload = rng.integers(0, 2, (600, code.bits), np.uint8)
        noise = 10 ** (-(entry["es_n0_db_at_10_percent"] + 0.2) / 10)
        symbols = code.constellation[code.encode(payload)]
        decoded, passed = code.decode(symbols + np.sqrt(noise) * normal(rng, 600, 512), noise)
        assert (decoded != payload).any(axis=1).mean() < 0.1, entry["index"]
        assert (decoded == payload)[passed].all()


@pytest.mark.parametrize("index", [3, 10, 27])
def test_certain_symbols_decode_and_unknown_ones_fail(index):
    code = Coded(mcs_table(2)[index], 256)
    labels = code.encode(np.zeros((4, code.bits), np.uint8))
    assert len(np.unique(labels)) > 2**code.bits_per_symbol / 2, "scrambled"
    symbols = code.constellation[labels]
    assert_array_equal(code.decide(symbols), labels)
    symbols[3] = np.nan
    decoded, passed = code.decode(symbols, np.array([[0], [np.inf], [1e100], [1]]))
    assert passed.tolist() == [True, False, False, False] and not decoded[0].any()


def test_an_uncoded_run_imports_nothing_of_the_decoder():
    program = (
        "import sys; from tests.helpers import run, scene;"
        "run(scene({'control.policy': 'rigid'}, metrics=['errors'], duration_s=1e-3));"
        "print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split()
    assert "linksim.modem.mapping" in modules
    assert not {f"linksim.coding.{name}" for name in ("ldpc", "decoder", "shorts")} & set(modules)
