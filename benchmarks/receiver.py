"""A coded link with pilots, received by linksim and by Sionna's own estimators and equaliser."""

from collections.abc import Callable
from functools import partial

import numpy as np

import linksim
from benchmarks.measure import cpu_seconds, row, runner, sionna
from linksim.coding.mcs import mcs_table

SPEEDS_M_S = 30, 208
FRAMES, SIONNA_FRAMES = 2048, 768
SNRS_DB = np.arange(17.0, 36.0, 3.0)
TARGET = 0.1
RECEIVERS = {
    "linksim, told the channel": {"link.csi": "perfect", "link.pilot_layout": "blocks"},
    "linksim, `lmmse`": {},
    "linksim, `one-tap`": {"link.detector": "one-tap"},
}
SIONNAS = {"Sionna, LMMSE estimator": "lmmse", "Sionna, least squares": "ls"}


def scenario(speed_m_s: float, keys: dict[str, str], snr_db: float) -> linksim.Scenario:
    """Two streams of 16-QAM from two elements to four, over five new paths in every frame."""
    return linksim.Scenario(
        snr_db=snr_db,
        max_speed_m_s=speed_m_s,
        frame_period_s=1.25e-4,
        duration_s=FRAMES * 1.25e-4,
        metrics=[],
        waveform={"size": 256, "subcarrier_spacing_hz": 120e3, "prefix": 18},
        link={"coding": "ldpc", "mcs": 10, "precoder": "none", "pilot_layout": "embedded"},
        tx={"elements": [2, 1]},
        channel={"path_count": 5, "max_range_m": 80},
        control={"policy": "rigid"},
    ).replace(keys)


def our_errors(speed_m_s: float, keys: dict[str, str], snr_db: float) -> float:
    return float(linksim.Simulation(scenario(speed_m_s, keys, snr_db)).run().block_error.mean())


def needed_snr_db(error_rate: Callable[[float], float]) -> tuple[float, str]:
    """Where the block errors cross the target, between the two SNRs of the grid around it."""
    rates = [error_rate(SNRS_DB[0] - 3)]
    for snr_db in SNRS_DB:
        rates.append(max(error_rate(snr_db), 1 / FRAMES))
        if rates[-1] <= TARGET:
            found_db = snr_db - 3 * np.log(TARGET / rates[-1]) / np.log(rates[-2] / rates[-1])
            return found_db, f"{found_db:.1f} dB"
    return SNRS_DB[-1], f"never: {rates[-1]:.0%} lost at {SNRS_DB[-1]:.0f} dB"


def main() -> None:
    row("speed", "receiver", "SNR for 10% block errors", "frames a second", header=True)
    for speed_m_s in SPEEDS_M_S:
        for name, keys in RECEIVERS.items():
            snr_db, text = needed_snr_db(partial(our_errors, speed_m_s, keys))
            (seconds,) = cpu_seconds(runner(scenario(speed_m_s, keys, snr_db)), rounds=1)
            row(f"{speed_m_s} m/s", name, text, f"{FRAMES / seconds:,.0f}")
        blind = linksim.Simulation(scenario(speed_m_s, {}, 10)).setup.modem.formats[0]
        theirs = sionna(
            "receivers",
            speed_m_s=speed_m_s,
            payload_bits=blind.payload_bits,
            code_rate=mcs_table(2)[10].code_rate,
            frames=SIONNA_FRAMES,
            snrs_db=[SNRS_DB[0] - 3, *SNRS_DB],
            target=TARGET,
        )
        for name, kind in SIONNAS.items() if theirs else ():
            rates = dict(theirs[kind]["error_rates"])
            text = needed_snr_db(rates.__getitem__)[1]
            row(f"{speed_m_s} m/s", name, text, f"{theirs[kind]['per_s']:,.0f}")
