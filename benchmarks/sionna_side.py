"""Sionna's half of the comparisons. It runs in its own environment and prints one line of JSON."""

import json
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import torch
from sionna.phy import channel, config, mapping, mimo, nr, ofdm
from sionna.phy.fec import ldpc

SIZE, PREFIX, TAPS, PATHS, RATE_HZ = 64, 16, 9, 5, 20e6
MAX_DOPPLER_HZ = 208 * 28e9 / 299_792_458


def steering(batch: int) -> torch.Tensor:
    """[batch, element, path] of a flat 2 × 2 array, at the paper's random angles."""
    azimuth, zenith = (
        math.pi * (torch.rand(batch, 1, PATHS) - 0.5),
        math.pi * torch.rand(batch, 1, PATHS),
    )
    x, z = torch.tensor([[0.0, 1, 0, 1], [0, 0, 1, 1]])[..., None]
    return torch.exp(1j * math.pi * (x * zenith.sin() * azimuth.cos() + z * zenith.cos()))


def fastest(error_rate: Callable[[int], float], batches: list[int], turns: int) -> dict[str, float]:
    """The best speed of any batch size in any turn, and the mean error rate of them all."""
    speeds, rates, count = {}, [], max(batches)
    error_rate(min(batches))
    for batch in batches:
        seconds = []
        for _ in range(turns):
            start = time.process_time()
            rates += [sum(error_rate(batch) for _ in range(count // batch)) * batch / count]
            seconds.append(time.process_time() - start)
        speeds[batch] = count / min(seconds)
    best = max(speeds, key=lambda batch: speeds[batch])
    return {"per_s": speeds[best], "batch": best, "error_rate": sum(rates) / len(rates)}


def decoder(bits: int, ebn0_db: float, batches: list[int]) -> dict[str, float]:
    """Of the decoder alone, at rate 1/2 and in single precision. Every call gets fresh blocks."""
    turns, snr = 2, 10 ** (ebn0_db / 10)
    encoder = ldpc.LDPC5GEncoder(bits, 2 * bits, precision="single")
    decode = ldpc.LDPC5GDecoder(encoder, precision="single")
    count = min(batches) + turns * len(batches) * max(batches)
    sent = mapping.BinarySource(precision="single")([count, bits])
    llr = 2 * snr * (2 * encoder(sent) - 1) + 2 * snr**0.5 * torch.randn(count, 2 * bits).float()
    used = 0

    def error_rate(batch: int) -> float:
        nonlocal used
        rows, used = slice(used, used + batch), used + batch
        return float((decode(llr[rows]) != sent[rows]).any(dim=1).double().mean())

    return fastest(error_rate, batches, turns)


def link(snr_db: float, payload_bits: int = 0, code_rate: float = 0) -> dict[str, float]:
    """Its bit error rate or, with a payload, the block error rate of the coded link."""
    noise_power, coded_bits = 10 ** (-snr_db / 10), 4 * 2 * SIZE
    source, mapper = mapping.BinarySource(), mapping.Mapper("qam", 2)
    demapper = mapping.Demapper("maxlog", "qam", 2, hard_out=not payload_bits)
    if payload_bits:
        encoder = nr.TBEncoder(payload_bits, coded_bits, code_rate, 2, precision="single")
        decode = nr.TBDecoder(encoder, precision="single")
    modulator, demodulator = ofdm.OFDMModulator(PREFIX), ofdm.OFDMDemodulator(SIZE, 0, PREFIX)
    apply_channel = channel.ApplyTimeChannel(SIZE + PREFIX, TAPS)
    frequencies = channel.subcarrier_frequencies(SIZE, RATE_HZ / SIZE)
    time_s = torch.arange(SIZE + PREFIX + TAPS - 1) / RATE_HZ
    covariance = noise_power * torch.eye(4, dtype=torch.complex128)

    def error_rate(batch: int) -> float:
        gain = torch.randn(batch, 1, 1, PATHS, dtype=torch.complex128) / math.sqrt(PATHS)
        doppler_hz = MAX_DOPPLER_HZ * torch.cos(2 * math.pi * torch.rand(batch, 1, 1, PATHS, 1))
        spatial = gain * steering(batch)[:, :, None] * steering(batch)[:, None]
        a = (spatial[..., None] * torch.exp(2j * math.pi * doppler_hz * time_s))[:, None, :, None]
        tau = torch.randint(TAPS, (batch, 1, 1, PATHS)) / RATE_HZ
        payload = source([batch, payload_bits or coded_bits])
        bits = encoder(payload).double() if payload_bits else payload
        symbols = mapper(bits).reshape(batch, SIZE, 4).permute(0, 2, 1)[:, None, :, None]
        taps = channel.cir_to_time_channel(RATE_HZ, a, tau, 0, TAPS - 1)
        y = demodulator(apply_channel(modulator(symbols), taps, noise_power))
        middle = PREFIX + SIZE // 2
        h = channel.cir_to_ofdm_channel(frequencies, a[..., middle : middle + 1], tau)
        symbols, noise = mimo.lmmse_equalizer(
            y[:, 0, :, 0].permute(0, 2, 1),
            h[:, 0, :, 0, :, 0].permute(0, 3, 1, 2),
            covariance,
            False,
        )
        demapped = demapper(symbols.reshape(batch, -1), noise.reshape(batch, -1))
        if payload_bits:
            return float((decode(demapped)[0] != payload).any(dim=1).double().mean())
        return float((demapped != payload).double().mean())

    if payload_bits:
        return fastest(error_rate, [32, 64, 128, 256], turns=2)
    return fastest(error_rate, [16, 32, 64, 128, 256, 512], turns=5)


def receivers(
    speed_m_s: float,
    payload_bits: int,
    code_rate: float,
    frames: int,
    snrs_db: list[float],
    target: float,
) -> dict[str, Any]:
    """For each estimator, the block errors at rising SNRs until they meet `target`, and its speed.

    The link is that of receiver.py. Each stream has every sixteenth subcarrier as a pilot. The
    receiver is told the delays' true covariance, and the interference that Doppler causes.
    """
    size, prefix, spacing_hz, batch = 256, 18, 120e3, 32
    rate_hz, max_doppler_hz = size * spacing_hz, MAX_DOPPLER_HZ * speed_m_s / 208
    mask = torch.zeros(1, 2, 1, size, dtype=torch.int32)
    mask[..., 4::8] = 1
    pilots = torch.zeros(1, 2, size // 8, dtype=torch.complex128)
    pilots[0, 0, 0::2] = pilots[0, 1, 1::2] = math.sqrt(2)
    grid = ofdm.ResourceGrid(
        1, size, spacing_hz, 1, 2, prefix, pilot_pattern=ofdm.PilotPattern(mask, pilots)
    )
    distance = torch.arange(size)[:, None, None] - torch.arange(size)[:, None]
    covariance = torch.exp(-2j * math.pi * distance * torch.arange(TAPS) / size).mean(dim=-1)
    estimators = {
        "lmmse": ofdm.LMMSEChannelEstimator(grid, torch.ones(1, 1) + 0j, covariance),
        "ls": ofdm.LSChannelEstimator(grid, "lin"),
    }
    equalise = ofdm.LMMSEEqualizer(grid, mimo.StreamManagement(torch.ones(1, 1).numpy(), 2))
    encoder = nr.TBEncoder(
        payload_bits, 8 * grid.num_data_symbols, code_rate, 4, precision="single"
    )
    decode = nr.TBDecoder(encoder, precision="single")
    source, mapper = mapping.BinarySource(), mapping.Mapper("qam", 4)
    demapper, place = mapping.Demapper("app", "qam", 4), ofdm.ResourceGridMapper(grid)
    modulator, demodulator = ofdm.OFDMModulator(prefix), ofdm.OFDMDemodulator(size, 0, prefix)
    apply_channel = channel.ApplyTimeChannel(size + prefix, TAPS)
    time_s = torch.arange(size + prefix + TAPS - 1) / rate_hz
    interference = 2 * (math.pi * max_doppler_hz / spacing_hz) ** 2 / 6

    def error_rate(estimator: Any, noise_power: float) -> float:
        gain = torch.randn(batch, 1, 1, PATHS, dtype=torch.complex128) / math.sqrt(PATHS)
        doppler_hz = max_doppler_hz * torch.cos(2 * math.pi * torch.rand(batch, 1, 1, PATHS, 1))
        spatial = gain * steering(batch)[:, :, None] * steering(batch)[:, None, :2]
        a = (spatial[..., None] * torch.exp(2j * math.pi * doppler_hz * time_s))[:, None, :, None]
        tau = torch.randint(TAPS, (batch, 1, 1, PATHS)) / rate_hz
        payload = source([batch, payload_bits])
        symbols = mapper(encoder(payload).double()).reshape(batch, 1, -1, 2).transpose(2, 3)
        taps = channel.cir_to_time_channel(rate_hz, a, tau, 0, TAPS - 1)
        y = demodulator(apply_channel(modulator(place(symbols)), taps, noise_power))
        noise = torch.tensor(noise_power + interference)
        estimates = equalise(y, *estimator(y, noise), noise)
        llr = demapper(*(each.transpose(2, 3).reshape(batch, -1) for each in estimates))
        return float((decode(llr)[0] != payload).any(dim=1).double().mean())

    results = {}
    for name, estimator in estimators.items():
        rates, seconds = [], []
        for snr_db in snrs_db:
            torch.manual_seed(0)
            start = time.process_time()
            lost = [error_rate(estimator, 10 ** (-snr_db / 10)) for _ in range(frames // batch)]
            seconds.append(time.process_time() - start)
            rates.append((snr_db, sum(lost) / len(lost)))
            if rates[-1][1] <= target and len(rates) > 1:
                break
        results[name] = {"error_rates": rates, "per_s": frames / min(seconds)}
    return results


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
    task = {"link": link, "decoder": decoder, "receivers": receivers, "cdl": cdl}[sys.argv[1]]
    with torch.no_grad():
        print(json.dumps(task(**json.loads(sys.argv[2]))))
