import hashlib
import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from linksim import LinksimError, LinksimWarning, TransportBlock
from linksim.coding import crc, ldpc
from linksim.coding.mcs import Mcs, fits, mcs_table, payload_bits
from linksim.coding.scrambling import scrambling_bits
from linksim.coding.segmentation import SHIFT_SETS
from linksim.coding.tables import read_table
from tests.helpers import shared

KEYS = {"payload_bits": 304, "coded_bits": 1024, "bits_per_symbol": 2, "code_rate": 0.3}


def block(**changes):
    return TransportBlock(**KEYS | changes)


def payloads(code, *leading):
    return np.random.default_rng(0).integers(0, 2, (*leading, code.payload_bits))


def test_blocks_equal_the_outside_vectors_bit_for_bit():
    for vector in json.loads(shared("coding/transport_blocks.json").read_text())["vectors"]:
        mcs = Mcs(vector["bits_per_symbol"], vector["rate_x1024"] / 1024)
        code = block(**{key: vector.get(key, mcs.code_rate) for key in KEYS})
        payload, coded = (
            np.unpackbits(np.frombuffer(bytes.fromhex(vector[f"{name}_hex"]), np.uint8))[
                : vector[f"{name}_bits"]
            ]
            for name in ("payload", "coded")
        )
        assert payload_bits(mcs, len(coded) // mcs.bits_per_symbol) == len(payload)
        assert_array_equal(code.encode(payload), coded, vector["name"])
        decoded, passed = code.decode(5 - 10.0 * coded)
        assert passed and (decoded == payload).all()


@pytest.mark.parametrize(
    ("check", "expected"), [(crc.CRC16, 0x31C3), (crc.CRC24A, 0xCDE703), (crc.CRC24B, 0x23EF52)]
)
def test_crcs_give_their_catalogued_check_values(check, expected):
    word = check.attached(np.unpackbits(np.frombuffer(b"123456789", np.uint8)))
    assert int("".join(map(str, word[72:])), 2) == expected
    assert check.passes(word)
    assert not check.passes(word ^ np.eye(len(word), dtype=np.uint8)).any()


@pytest.mark.parametrize(
    ("table", "digest"),
    [
        ("ldpc_base_graphs", "2e5a021884b02b05"),
        ("mcs", "3d42297db3d14870"),
        ("tbs_small", "89c0894d5c36ee91"),
    ],
)
def test_the_standards_tables_are_those_that_were_checked_against_srsran(table, digest):
    numbers = read_table(table, float).astype("<f8")
    assert hashlib.sha256(numbers.tobytes()).hexdigest().startswith(digest)


def test_the_mcs_tables_give_the_standards_spectral_efficiencies():
    listed = {(1, 0): 0.2344, (1, 28): 5.5547, (2, 20): 5.3320, (2, 27): 7.4063, (3, 0): 0.0586}
    for (table, index), efficiency in listed.items():
        mcs = mcs_table(table)[index]
        assert mcs.bits_per_symbol * mcs.code_rate == pytest.approx(efficiency, abs=1e-4)


def test_bits_turn_into_signs_without_wrapping():
    code = block()
    decoded, passed = code.decode(1 - 2 * code.encode(payloads(code)))
    assert passed
    assert_array_equal(1 - 2 * decoded, 1 - 2 * payloads(code))
    with pytest.warns(LinksimWarning, match="hard bits"):
        code.decode(code.encode(payloads(code)))


@pytest.mark.parametrize(("payload", "coded"), [(200, 220), (8000, 8200), (20_000, 20_400)])
def test_too_little_parity_is_warned_of_with_the_length_that_decodes(payload, coded):
    keys = {"payload_bits": payload, "code_rate": 0.92}
    with pytest.warns(LinksimWarning, match="without noise") as caught:
        short = block(**keys, coded_bits=coded)
    enough = block(**keys, coded_bits=int(str(caught[0].message).split()[-1][:-1]))
    for code, arrives in ((short, False), (enough, True)):
        assert code.decode(9 - 18 * code.encode(payloads(code)))[1] == arrives


def test_scrambling_follows_the_recurrence_bit_by_bit():
    x1, x2 = [1] + [0] * 30, [(2**15 + 1) >> i & 1 for i in range(31)]
    for n in range(1900):
        x1.append((x1[n + 3] + x1[n]) % 2)
        x2.append(sum(x2[n : n + 4]) % 2)
    assert_array_equal(scrambling_bits(300), np.bitwise_xor(x1, x2)[1600:1900])


@pytest.mark.parametrize("graph", [1, 2])
def test_words_satisfy_every_check_at_every_lifting_size(graph):
    table, rng = read_table("ldpc_base_graphs"), np.random.default_rng(graph)
    columns, rows = ldpc.INFORMATION_COLUMNS[graph], ldpc.ROWS[graph]
    for lifting, shift_set in SHIFT_SETS.items():
        bits = rng.integers(0, 2, (1, columns * lifting))
        parity = ldpc.encode(ldpc.lifted(graph, lifting, columns, rows), bits)
        word, sums = np.append(bits, parity).reshape(-1, lifting), np.zeros((rows, lifting), int)
        for _, row, column, *shifts in table[table[:, 0] == graph]:
            sums[row] ^= word[column, (np.arange(lifting) + shifts[shift_set]) % lifting]
        assert not sums.any(), lifting


@pytest.mark.parametrize("symbols", [12, 16, 37, 56, 64, 896, 4099])
def test_every_format_that_fits_decodes_without_noise(symbols):
    fitting = [mcs for mcs in {*mcs_table(2), *mcs_table(3)} if fits(mcs, symbols)]
    assert fitting
    for mcs in fitting:
        bits = mcs.bits_per_symbol
        code = TransportBlock(
            payload_bits=payload_bits(mcs, symbols),
            coded_bits=symbols * bits,
            bits_per_symbol=bits,
            code_rate=mcs.code_rate,
        )
        decoded, passed = code.decode(1 - 2.0 * code.encode(payloads(code)))
        assert passed and (decoded == payloads(code)).all(), mcs


def test_a_frame_too_short_for_its_crc_fits_no_scheme():
    assert not any(fits(mcs, 4) for mcs in mcs_table(2))
    assert all(fits(mcs, 512) for table in (1, 2, 3) for mcs in mcs_table(table))


@pytest.mark.parametrize("size", [1e-9, 1, 1e300, np.inf])
@pytest.mark.parametrize("changes", [{}, {"coded_bits": 9000}, {"coded_bits": 360}])
def test_llrs_of_any_size_decode(size, changes):
    code = block(**changes)
    sent = payloads(code, 2, 3)
    decoded, passed = code.decode(size * (1 - 2.0 * code.encode(sent)))
    assert passed.shape == (2, 3) and passed.all()
    assert_array_equal(decoded, sent)


def test_certain_llrs_that_are_wrong_are_corrected_too():
    code = block(coded_bits=4000)
    llr = np.where(code.encode(payloads(code)), -np.inf, np.inf)
    llr[::17] *= -1
    assert_array_equal(code.decode(llr)[0], payloads(code))


def test_silence_does_not_pass_as_a_block_of_zeros():
    code, llr = block(), np.zeros((3, 1024))
    llr[1, :200], llr[2] = 9, 9
    with pytest.warns(LinksimWarning, match="no negative"):
        assert code.decode(llr)[1].tolist() == [False, False, True]


def test_one_lost_code_block_fails_a_payload_of_any_size():
    code = block(payload_bits=20_000, coded_bits=40_002, code_rate=0.5)
    sent = payloads(code, 2)
    llr = 4 - 8.0 * code.encode(sent)
    llr[1, -12_000:] = np.random.default_rng(0).normal(size=12_000)
    decoded, passed = code.decode(llr)
    assert passed.tolist() == [True, False]
    assert_array_equal(decoded[0], sent[0])


def test_a_block_decodes_alike_alone_and_among_others():
    code, rng = block(), np.random.default_rng(1)
    llr = 1.4 * (1 - 2.0 * code.encode(payloads(code, 70))) + 1.67 * rng.normal(size=(70, 1024))
    decoded, passed = code.decode(llr)
    assert 0.2 < passed.mean() < 0.9
    assert_array_equal(decoded, [code.decode(row)[0] for row in llr])
    assert_array_equal(passed, (decoded == payloads(code, 70)).all(axis=1))


def test_an_empty_batch_gives_empty_results():
    for code in (block(), block(payload_bits=9000, coded_bits=20_000)):
        coded = code.encode(payloads(code, 0))
        assert code.decode(1.0 * coded)[0].shape == (0, code.payload_bits)


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        (lambda: block(payload_bits=0), "payload_bits"),
        (lambda: block(payload_bits=30.5), "payload_bits"),
        (lambda: block(coded_bits=1023), "multiple"),
        (lambda: block(coded_bits=310), "cannot hold"),
        (lambda: block(bits_per_symbol=16), "bits_per_symbol"),
        (lambda: block(code_rate=308), "1024"),
        (lambda: block(code_rate=float("nan")), "code_rate"),
        (lambda: block().encode(np.zeros(303)), "304"),
        (lambda: block().encode(np.full(304, -1)), "zeros and ones"),
        (lambda: block().encode("0101"), "real numbers"),
        (lambda: block().decode(np.full(1024, np.nan)), "NaN"),
        (lambda: block().decode(np.zeros(1024, complex)), "real numbers"),
        (lambda: block().decode(np.zeros(1024, np.uint8)), "signed"),
        (lambda: block().decode([[1.0], [1.0, 2.0]]), "equally long"),
    ],
)
def test_mistakes_are_named(mistake, named):
    with pytest.raises(LinksimError, match=named):
        mistake()
