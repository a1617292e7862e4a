"""What the two approximations cost, and what the isac objective finds."""

import numpy as np

import linksim
from benchmarks.measure import link, row
from linksim.modem.detectors import Whitened, whole_frame
from linksim.morphing.objective import RateObjective
from linksim.phy.waveforms import add_prefix
from linksim.randomness import complex_normal
from linksim.scenario.build_link import make_link
from linksim.studies.paper import experiments


def main() -> None:
    approximations()
    print()
    isac()


def approximations() -> None:
    """The same LMMSE output, divided by our bias and by the dense diagonal of W H̄."""
    row(
        "16-QAM, 2 streams, 5 paths, 10 dB",
        "BER, our bias",
        "BER, exact bias",
        "error of the optimiser's rate",
        header=True,
    )
    rng = np.random.default_rng(0)
    for size, speed, frames in ((64, 208, 150), (256, 832, 40)):
        for kind in ("ofdm", "otfs", "afdm"):
            keys = {"waveform.kind": kind, "waveform.size": size, "max_speed_m_s": speed}
            keys |= {"tx.elements": [2, 1], "link.streams": 2, "link.modulation": "16qam"}
            simulation = linksim.Simulation(link(frames, keys | {"metrics": []}))
            radio, index = make_link(simulation.scenario), np.arange(frames)
            log, paths = simulation.run(), simulation.setup.source.paths(index, 0.0 * index)
            flat = np.zeros((frames, radio.elements))
            response, labels = radio.response(paths, flat), radio.qam.draw(rng, (frames, 2, size))
            sent = add_prefix(
                radio.waveform.modulate(radio.qam.points[labels]), radio.prefix_phases
            )
            received = response.apply(sent, radio.prefix)
            received += complex_normal(rng, received.shape, radio.noise)
            common = response, received, radio.noise, radio.waveform, radio.prefix_phases
            ours = whole_frame(Whitened.of(*common), soft=False)[0]
            exact = np.empty_like(ours)
            for frame in index:
                h = linksim.effective_channel(log, frame)
                w = np.linalg.solve(h.conj().T @ h + radio.noise * np.eye(2 * size), h.conj().T)
                estimate = w @ radio.waveform.demodulate(received[frame]).ravel()
                exact[frame] = (estimate / np.einsum("ij,ji->i", w, h)).reshape(2, size)
            rates = (
                np.bitwise_count(labels ^ radio.qam.decide(each)).mean() / 4
                for each in (ours, exact)
            )
            surrogate = RateObjective.of_frames(radio, paths, 0, 0)(flat, index)[0]
            error = np.abs(surrogate / radio.rate_bps_hz(response) - 1).max()
            doppler = speed / simulation.scenario.wavelength_m * size / 20e6
            name = f"{kind.upper()}, Doppler {doppler:.2f} subcarriers"
            row(name, *(f"{rate:.4f}" for rate in rates), f"at most {error:.2%}")


def isac() -> None:
    row("`paper` preset, 3,000 draws", "found within 5°", "rate (bit/s/Hz)", header=True)
    for name, keys in {
        "rate, Algorithm 1": {},
        "rate, `multistart`": {"control.optimizer": "multistart"},
        "`isac`, Algorithm 1": {"control.objective": "isac"},
    }.items():
        scenario = linksim.Scenario.load("paper", keys | {"duration_s": 0.3, "seed": 1000})
        (result,) = experiments.sensing(scenario, "table")["table"]
        found, high = result["found_share"], result["found_share_high"]
        row(name, f"{found:.1%} ± {100 * (high - found):.1f}", f"{result['rate_bps_hz']:.2f}")
