"""How much more SNR a receiver needs when it estimates the channel, than when it is told."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

import linksim
from benchmarks.measure import ROOT, row
from linksim.modem.frames import Recovered
from linksim.phy.paths import Paths
from linksim.randomness import complex_normal
from linksim.scenario.build_link import make_clock, make_link, make_modem
from linksim.scenario.build_scene import make_source

# No seed from here on was used to choose the estimator's constants.
FIRST_SEED = 1000
SEEDS = 40
TIMES_S = np.array([0.025, 0.075, 0.125, 0.175])
BATCH = 16
MOST_STEPS = 12

TRAFFIC = {"channel.traffic.count": 5}
EMBEDDED = {"link.csi": "pilots", "link.pilot_layout": "embedded"}
BLOCKS = {"link.csi": "pilots", "link.pilot_layout": "blocks"}
CODED = {"link.coding": "ldpc", "link.mcs": 8}
SIZES = {
    256: {"waveform.size": 256, "bandwidth_hz": 256 * 120e3},
    512: {"waveform.size": 512},
    1024: {"waveform.size": 1024},
}
KINDS = ("ofdm", "otfs", "afdm")


def main() -> None:
    for part in (embedded, harder, floor, blocks, blocks_at_speed):
        part()
        print()


def surfaces(side: int) -> dict[str, Any]:
    return {"tx.elements": [side, side], "rx.elements": [side, side]}


@dataclass(frozen=True, eq=False)
class Frames:
    """Frames from many seeds of one scene, between flat surfaces with beams aimed at the paths."""

    scenario: linksim.Scenario
    paths: Paths

    @classmethod
    def of(cls, keys: dict[str, Any], seeds: int = SEEDS) -> "Frames":
        base = linksim.Scenario(
            metrics=["errors"],
            duration_s=0.2,
            frame_period_s=0.05,
            waveform={"prefix": 16},
            link={"streams": 2, "modulation": "16qam"},
            control={"policy": "rigid"},
        ).replace(keys)
        link, paths = make_link(base), []
        for seed in range(FIRST_SEED, FIRST_SEED + seeds):
            source = make_source(base.replace(seed=seed), make_clock(base, link), None)
            paths.append(link.sampling.applied(source.paths(np.arange(len(TIMES_S)), TIMES_S)))
        return cls(base, Paths.join(paths))

    def receptions(
        self, keys: dict[str, Any], snr_db: float
    ) -> list[tuple[np.ndarray | None, np.ndarray, Callable[[], Recovered]]]:
        """For each batch the payload and the labels sent, and the receiver's work on it."""
        scenario = self.scenario.replace(keys, snr_db=snr_db)
        link = make_link(scenario)
        modem, batches = make_modem(scenario, link), []
        bits, noise, pilot_noise = np.random.default_rng(FIRST_SEED).spawn(3)
        for first in range(0, len(self.paths), BATCH):
            paths = self.paths[first : first + BATCH]
            flat, form = np.zeros((len(paths), link.elements)), modem.formats[0]
            channel, precoder = link.response(paths, flat), link.precoder(flat, paths)
            payload, labels, sent = modem.send(form, bits, precoder)
            samples, heard = channel.apply(sent, link.prefix), None
            samples += complex_normal(noise, samples.shape, link.noise)
            if link.pilots:
                heard = channel.apply(link.pilots.samples, link.prefix, link.pilots.start)
                heard += complex_normal(pilot_noise, heard.shape, link.noise)
            given = form, samples, heard, precoder, channel.precoded(precoder)
            batches.append((payload, labels, lambda given=given: modem.receive(*given)))
        return batches

    def error_rate(self, keys: dict[str, Any], snr_db: float) -> float:
        """Of the blocks if the link is coded, and else of the bits."""
        shares = []
        for payload, labels, receive in self.receptions(keys, snr_db):
            got = receive()
            if payload is None:
                wrong = np.bitwise_count(labels ^ got.labels).mean(axis=(1, 2))
                shares.append(wrong / np.log2(len(got.constellation)))
            else:
                shares.append(~got.passed | (payload != got.payload).any(axis=1))
        return float(np.concatenate(shares).mean())

    def loss(self, keys: dict[str, Any], start_db: float) -> str:
        """The extra SNR for a bit error rate of 1e-2, or on a coded link for 10% block errors."""
        target = 1e-2 if self.scenario.link.coding == "none" else 0.1
        told_db = needed_db(lambda db: self.error_rate({}, db), target, start_db)
        own_db = needed_db(lambda db: self.error_rate(keys, db), target, told_db)
        return f"{own_db - told_db:.1f} dB" if np.isfinite(own_db) else f"over {MOST_STEPS} dB"


def needed_db(error_rate: Callable[[float], float], target: float, start_db: float) -> float:
    """Walks in steps of 1 dB until the rate crosses the target, and interpolates its logarithm."""
    excess = cache(lambda step: np.log(max(error_rate(start_db + step), target / 100) / target))
    way = 1 if excess(0) > 0 else -1
    for step in range(0, way * MOST_STEPS, way):
        if (excess(step + way) > 0) != (way > 0):
            return start_db + step + way * excess(step) / (excess(step) - excess(step + way))
    return way * np.inf


def embedded() -> None:
    row(
        "N",
        *(f"{kind.upper()}, {code}" for code in ("uncoded", "coded") for kind in KINDS),
        header=True,
    )
    for size, keys in SIZES.items():
        losses = (
            Frames.of(TRAFFIC | keys | code | {"waveform.kind": kind}).loss(EMBEDDED, start_db)
            for code, start_db in (({}, 7), (CODED, 2))
            for kind in KINDS
        )
        row(size, *losses)


def harder() -> None:
    row("OFDM at N = 256, but with", "uncoded", "coded", header=True)
    short = {"waveform.size": 64, "bandwidth_hz": 20e6}
    fractional = {"channel.delays": "fractional", "waveform.prefix": 24}
    cases = {
        "N = 64": (TRAFFIC | short, 7, SEEDS),
        "N = 64 and OTFS": (TRAFFIC | short | {"waveform.kind": "otfs"}, 7, SEEDS),
        "N = 64 and AFDM": (TRAFFIC | short | {"waveform.kind": "afdm"}, 7, SEEDS),
        "four streams, 3 × 3 surfaces": (TRAFFIC | surfaces(3) | {"link.streams": 4}, 12, 16),
        "fractional delays": (TRAFFIC | fractional, 7, 16),
        "CDL-C": ({"channel.model": "C", "rx.velocity_m_s": [208, 0, 0]}, 9, 16),
    }
    for name, (keys, start_db, seeds) in cases.items():
        frames = (Frames.of(SIZES[256] | keys | code, seeds) for code in ({}, CODED))
        row(name, *(each.loss(EMBEDDED, start_db - 6 * k) for k, each in enumerate(frames)))


def floor() -> None:
    row("bit error rate of 256-QAM at 50 dB", *(kind.upper() for kind in KINDS), header=True)
    short = {"waveform.size": 64}
    for name, size, layout in (
        ("embedded pilots, N = 256", SIZES[256], EMBEDDED),
        ("embedded pilots, N = 64", short, EMBEDDED),
        ("pilot blocks, N = 64", short, BLOCKS),
    ):
        keys = TRAFFIC | size | {"link.modulation": "256qam"}
        rates = (Frames.of(keys | {"waveform.kind": k}).error_rate(layout, 50) for k in KINDS)
        row(name, *(f"{rate:.2g}" for rate in rates))


def blocks() -> None:
    """On whole runs with morphing surfaces: N = 64, and two streams of QPSK."""

    def needed(scene: linksim.Scenario, keys: dict[str, Any], start_db: float) -> float:
        def error_rate(snr_db: float) -> float:
            log = linksim.Simulation(scene.replace(keys, snr_db=snr_db)).run()
            return float(log.bit_errors.sum() / log.bits.sum())

        return needed_db(error_rate, 1e-2, start_db)

    counts = (1, 3)
    row("`pilot_blocks`", *counts, header=True)
    for path in sorted(ROOT.glob("data/crossing_*.toml")):
        keys = {"waveform.size": 64, "link.streams": 2, "metrics": ["errors"]}
        scene = linksim.Scenario.load(path, keys)
        told_db = needed(scene, {}, 0)
        own = (needed(scene, BLOCKS | {"link.pilot_blocks": n}, told_db) for n in counts)
        row(path.stem, *(f"{own_db - told_db:.1f} dB" for own_db in own))


def blocks_at_speed() -> None:
    row("bit error rate of OFDM at 8 dB", "true paths", "embedded", "blocks", header=True)
    for size, keys in SIZES.items():
        frames = Frames.of(TRAFFIC | keys, 12)
        row(f"N = {size}", *(f"{frames.error_rate(k, 8):.4f}" for k in ({}, EMBEDDED, BLOCKS)))
