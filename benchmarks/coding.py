"""What the code needs in AWGN, how well detectors know their errors, and what iterating gains."""

import time

import numpy as np

import linksim
from benchmarks.measure import link, row
from linksim.coding.mcs import mcs_table
from linksim.modem.mapping import Coded
from linksim.randomness import complex_normal
from tests.modem.test_detectors import DETECTORS, FAST, SINGLE, detected, scenario

WAVEFORMS = "ofdm", "otfs", "afdm"


def main() -> None:
    awgn()
    print()
    calibration()
    print()
    iterating()


def awgn(blocks: int = 2000) -> None:
    """The same payloads and noise serve every step of a bisection."""
    row("table, index", "bits a symbol", "code rate", "payload", "Es/N0 for 10%", header=True)
    rng = np.random.default_rng(1)
    for table, index in ((3, 0), (1, 0), (1, 4), (1, 9), (1, 16), (1, 22), (1, 28), (2, 27)):
        code = Coded(mcs_table(table)[index], 512)
        payload = rng.integers(0, 2, (blocks, code.bits), np.uint8)
        symbols = code.constellation[code.encode(payload)]
        noise = complex_normal(rng, symbols.shape, 1)
        snr_db, step_db = 10 * np.log10(2 ** (code.bits / 512) - 1) + 2.56, 1.28
        while step_db > 0.015:
            variance = 10 ** (-snr_db / 10)
            decoded = code.decode(symbols + np.sqrt(variance) * noise, variance)[0]
            snr_db += step_db if (decoded != payload).any(axis=1).mean() > 0.1 else -step_db
            step_db /= 2
        mcs = code.bits_per_symbol, f"{code.mcs.code_rate:.2f}"
        row(f"{table}, {index}", *mcs, code.bits, f"{snr_db:.2f} dB")


def calibration() -> None:
    pilots = {"link.csi": "pilots", "waveform.size": 256}
    row("squared error over variance", *DETECTORS, header=True)
    for name, keys in {
        "four streams": {"link.streams": 4},
        "two streams, half a subcarrier of Doppler, 20 dB": FAST | {"snr_db": 20},
        "the same with one element at each end, 22 dB": FAST | SINGLE,
        "two streams, N = 256, pilot blocks": pilots,
        "two streams, N = 256, embedded pilots": pilots | {"link.pilot_layout": "embedded"},
    }.items():
        cells, frames = [], 24 if "link.csi" in keys else 200
        for detector in DETECTORS:
            cases = (
                scenario(detector, keys, {"waveform.kind": kind, "seed": 7}) for kind in WAVEFORMS
            )
            results = (detected(case, frames=frames) for case in cases)
            ratios = [np.mean(np.abs(guess - sent) ** 2 / said) for sent, guess, said in results]
            cells.append(f"{min(ratios):.2f} to {max(ratios):.2f}")
        row(name, *cells)


def iterating(frames: int = 1000) -> None:
    row("link", "errors, `lmmse`", "errors, `iterative`", "ratio", "time", header=True)
    for name, keys, counted in (
        ("uncoded, bits", {"control.policy": "ideal"}, ("bit_errors", 512)),
        ("MCS 3, blocks", {"link.coding": "ldpc", "link.mcs": 3}, ("block_error", 1)),
    ):
        for kind in WAVEFORMS:
            rates, seconds = [], []
            for detector in ("lmmse", "iterative"):
                changes = keys | {"waveform.kind": kind, "link.detector": detector, "seed": 7}
                linksim.Simulation(link(8, changes)).run()
                start = time.process_time()
                log = linksim.Simulation(link(frames, changes)).run()
                seconds.append(time.process_time() - start)
                rates.append(float(log[counted[0]].mean()) / counted[1])
            cells = f"{rates[1] / rates[0]:.2f}", f"{seconds[1] / seconds[0]:.1f} ×"
            row(f"{kind.upper()}, {name}", *(f"{rate:.4f}" for rate in rates), *cells)
