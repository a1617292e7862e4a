"""Sionna's half of the comparisons. It runs in its own environment and prints one line of JSON."""

import json
import math
import sys
import time
from typing import Any

import torch
from sionna.phy import channel, config, mapping, mimo, ofdm

SIZE, PREFIX, TAPS, PATHS, RATE_HZ, NOISE = 64, 16, 9, 5, 20e6, 0.1
MAX_DOPPLER_HZ = 208 * 28e9 / 299_792_458


def steering(batch: int) -> torch.Tensor:
    """[batch, element, path] of a flat 2 × 2 array, at the paper's random angles."""
    azimuth, zenith = (
        math.pi * (torch.rand(batch, 1, PATHS) - 0.5),
        math.pi * torch.rand(batch, 1, PATHS),
    )
    x, z = torch.tensor([[0.0, 1, 0, 1], [0, 0, 1, 1]])[..., None]
    return torch.exp(1j * math.pi * (x * zenith.sin() * azimuth.cos() + z * zenith.cos()))


def link() -> dict[str, float]:
    source, mapper = mapping.BinarySource(), mapping.Mapper("qam", 2)
    demapper = mapping.Demapper("maxlog", "qam", 2, hard_out=True)
    modulator, demodulator = ofdm.OFDMModulator(PREFIX), ofdm.OFDMDemodulator(SIZE, 0, PREFIX)
    apply_channel = channel.ApplyTimeChannel(SIZE + PREFIX, TAPS)
    frequencies = channel.subcarrier_frequencies(SIZE, RATE_HZ / SIZE)
    time_s = torch.arange(SIZE + PREFIX + TAPS - 1) / RATE_HZ
    covariance = NOISE * torch.eye(4, dtype=torch.complex128)

    def error_rate(batch: int) -> float:
        gain = torch.randn(batch, 1, 1, PATHS, dtype=torch.complex128) / math.sqrt(PATHS)
        doppler_hz = MAX_DOPPLER_HZ * torch.cos(2 * math.pi * torch.rand(batch, 1, 1, PATHS, 1))
        spatial = gain * steering(batch)[:, :, None] * steering(batch)[:, None]
        a = (spatial[..., None] * torch.exp(2j * math.pi * doppler_hz * time_s))[:, None, :, None]
        tau = torch.randint(TAPS, (batch, 1, 1, PATHS)) / RATE_HZ
        bits = source([batch, 1, 4, 1, 2 * SIZE])
        taps = channel.cir_to_time_channel(RATE_HZ, a, tau, 0, TAPS - 1)
        y = demodulator(apply_channel(modulator(mapper(bits)), taps, NOISE))
        middle = PREFIX + SIZE // 2
        h = channel.cir_to_ofdm_channel(frequencies, a[..., middle : middle + 1], tau)
        symbols, noise = mimo.lmmse_equalizer(
            y[:, 0, :, 0].permute(0, 2, 1),
            h[:, 0, :, 0, :, 0].permute(0, 3, 1, 2),
            covariance,
            False,
        )
        decided = demapper(symbols.permute(0, 2, 1), noise.permute(0, 2, 1))
        return float((decided != bits[:, 0, :, 0]).double().mean())

    speeds, rates = {}, []
    for batch in (16, 32, 64, 128, 256, 512):
        error_rate(batch)
        seconds = []
        for _ in range(5):
            start = time.perf_counter()
            rates += [sum(error_rate(batch) for _ in range(512 // batch)) * batch / 512]
            seconds.append(time.perf_counter() - start)
        speeds[batch] = 512 / min(seconds)
    best = max(speeds, key=lambda batch: speeds[batch])
    return {"frames_per_s": speeds[best], "batch": best, "ber": sum(rates) / len(rates)}


def cdl() -> dict[str, Any]:
    """Of each model: the delay spread, and the receiver's correlations over time, y and z."""
    array, one = (
        channel.tr38901.AntennaArray(side, side, "single", "V", "omni", 28e9, 0.5, 0.5)
        for side in (2, 1)
    )
    position = array.ant_pos - array.ant_pos.min(dim=0).values
    first, along_y, along_z = (
        int(((position > 0) == torch.tensor(where)).all(dim=1).nonzero())
        for where in ([False, False, False], [False, True, False], [False, False, True])
    )
    results = {}
    for model in "ABCDE":
        source = channel.tr38901.CDL(
            model,
            100e-9,
            28e9,
            array,
            one,
            ut_orientation=torch.zeros(3),
            ut_velocity=torch.tensor([30.0, 10, 0]),
        )
        a, tau = source(4000, 2, 1e4)
        a = a[:, 0, :, 0, 0]
        power = (a.abs() ** 2).mean(dim=(0, 1, 3))
        power, tau = power / power.sum(), tau[0, 0, 0]
        here = a[:, first, :, 0]
        others = a[:, first, :, 1], a[:, along_y, :, 0], a[:, along_z, :, 0]
        results[model] = [
            1e9 * float(((power * tau**2).sum() - (power * tau).sum() ** 2).sqrt()),
            *(
                str(complex((other * here.conj()).sum() / (here.abs() ** 2).sum()))
                for other in others
            ),
        ]
    return results


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    config.precision, config.seed = "double", 0
    with torch.no_grad():
        print(json.dumps({"link": link, "cdl": cdl}[sys.argv[1]]()))
