"""A drive through one of Sionna RT's streets: trace it, export it, run it and check the channel.

It needs `pip install sionna-rt`, and takes about two minutes. docs/guides/inputs.md explains the
conventions and the results.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from sionna import rt

import linksim

RAYS = Path("out/sionna_rt.csv")
CARRIER_HZ, DURATION_S, STEP_S = 28e9, 2.0, 0.02
WAVELENGTH_M = 299_792_458 / CARRIER_HZ
MAST_M, START_M, VELOCITY_M_S = [-45.0, 7.0, 6.0], np.array([-15, 0, 1.8]), np.array([14, 0, 0])
# Each surface's own axes in the world: across, normal and upward. The two face each other.
AXES = {"tx": [[0, -1, 0], [1, 0, 0], [0, 0, 1]], "rx": [[0, 1, 0], [-1, 0, 0], [0, 0, 1]]}
ONE_ELEMENT = np.zeros((1, 3))
# [across, upward] in wavelengths. The file's gains are those at [0, 0], where element 0 rests.
SQUARE = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
LINE = np.array([[0, 0], [1, 0], [2, 0], [3, 0]])
WIDE = 1.25 * SQUARE
# Each actuator's speed in m/s, and how many wavelengths it morphs and slides either way.
ACTUATORS = {"slow": (0.06, 0.25, 0.25), "fast": (1.07, 1.0, 0.375)}
# Each of these frames lies midway between two traced instants, where interpolation errs most.
FRAMES = range(25, 1000, 40)

street = rt.load_scene(rt.scene.simple_street_canyon_with_cars)
street.frequency = CARRIER_HZ
street.add(rt.Transmitter("tx", position=MAST_M))
# Sionna takes each Doppler shift from the velocities, not from the change of position.
street.add(rt.Receiver("rx", position=START_M.tolist(), velocity=VELOCITY_M_S.tolist()))
isotropic = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V").antenna_pattern
solver = rt.PathSolver()


def trace(time_s: float, tx: np.ndarray, rx: np.ndarray) -> rt.Paths:
    """The paths between every pair of elements, which lie at [element, 3] wavelengths."""
    street.tx_array = rt.AntennaArray(isotropic, tx.T.tolist())
    street.rx_array = rt.AntennaArray(isotropic, rx.T.tolist())
    street.get("rx").position = (START_M + time_s * VELOCITY_M_S).tolist()
    return solver(street, samples_per_src=100_000, synthetic_array=False, refraction=False)


def export() -> None:
    """One row for each path at each instant, traced with one isotropic element at each end."""
    instants, images_m = [], []

    def lasting_id(image_m: np.ndarray) -> int:
        """Sionna numbers its paths anew each time, but a path's image of the mast stays put."""
        for number, known_m in enumerate(images_m):
            if np.linalg.norm(image_m - known_m) < 0.01:
                return number
        images_m.append(image_m)
        return len(images_m) - 1

    for time_s in STEP_S * np.arange(round(DURATION_S / STEP_S) + 1):
        paths = trace(time_s, ONE_ELEMENT, ONE_ELEMENT)
        # These gains hold the propagation's phase, which `paths.a` lacks.
        gain, delay_s = paths.cir(normalize_delays=False, out_type="numpy")
        columns = {"a_real": gain.real, "a_imag": gain.imag, "tau": delay_s}
        for name in ("doppler", "phi_r", "theta_r", "phi_t", "theta_t"):
            columns[name] = getattr(paths, name).numpy()
        rows = pd.DataFrame({name: each.ravel() for name, each in columns.items()}, dtype=float)
        rows = rows[paths.valid.numpy().ravel()]
        phi, theta = rows.phi_r, rows.theta_r
        arrival = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
        length_m = 299_792_458 * rows[["tau"]].to_numpy()
        seen_m = START_M + time_s * VELOCITY_M_S + length_m * np.transpose(arrival)
        instants.append(rows.assign(time=time_s, path=[lasting_id(each) for each in seen_m]))
    RAYS.parent.mkdir(exist_ok=True)
    pd.concat(instants).to_csv(RAYS, index=False)


def drive(tx_layout: np.ndarray, rx_layout: np.ndarray, **movement: object) -> xr.Dataset:
    """The log of surfaces with these layouts. Both are rigid, unless keys say how they move."""
    keys = {f"{end}.{key}": value for end in AXES for key, value in movement.items()}
    keys["tx.layout_wavelengths"] = tx_layout.tolist()
    keys["rx.layout_wavelengths"] = rx_layout.tolist()
    if not movement:
        keys["control.policy"] = "rigid"
    return linksim.Simulation(scenario.replace(keys)).run()


def rate(log: xr.Dataset) -> float:
    return float(log.rate_bps_hz.mean())


def slid_layout(log: xr.Dataset, end: str, frame: int) -> np.ndarray:
    """Where the elements of the wide square have slid to."""
    return WIDE + log[f"{end}_slide_m"][frame].values / WAVELENGTH_M


def difference_db(log: xr.Dataset, frame: int) -> float:
    """How far our channel at the carrier is from Sionna's, traced for each pair of elements."""
    places = {}
    for end, axes in AXES.items():
        across, upward = slid_layout(log, end, frame).T
        along_normal = log[f"{end}_shape_m"][frame].values / WAVELENGTH_M
        places[end] = np.column_stack([across, along_normal, upward]) @ axes
    # A subcarrier's gain is the channel's mean over the 64 samples of a frame.
    gain, _ = trace(float(log.time_s[frame]), places["tx"], places["rx"]).cir(
        sampling_frequency=20e6, num_time_steps=64, normalize_delays=False, out_type="numpy"
    )
    theirs = gain[0, :, 0].sum(axis=-2).mean(axis=-1)
    # linksim scales the paths to a total power of 1 at the start.
    start = pd.read_csv(RAYS).query("time == 0")
    theirs /= np.linalg.norm(start[["a_real", "a_imag"]])
    ours = linksim.effective_channel(log, frame)[::64, ::64]
    return 20 * np.log10(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


export()
series = {"file": RAYS, "vertical_angle": "zenith", "phase_includes_propagation": True}
scenario = linksim.Scenario(
    carrier_hz=CARRIER_HZ,
    duration_s=DURATION_S,
    frame_period_s=2e-3,
    snr_db=25,
    metrics=["rate"],
    link={"feedback_period_s": 2e-3},
    tx={"normal": AXES["tx"][1]},
    rx={"normal": AXES["rx"][1]},
    channel={"series": series},
    control={"optimizer": "predictive", "period_s": 0.02, "latency_s": 0.002},
)

for name, layout in (("square", SQUARE), ("line", LINE)):
    for spacing in (0.5, 1.25, 2.0):
        log = drive(spacing * layout, spacing * layout)
        print(f"a rigid {name}, {spacing} wavelengths apart: {rate(log):.2f} bit/s/Hz")

for actuator, (speed_m_s, morph, slide) in ACTUATORS.items():
    morphing = {"morph_speed_m_s": speed_m_s, "morph_range_wavelengths": [-morph, morph]}
    both = morphing | {"slide_wavelengths": [slide, slide]}
    for name, layout, movement in (
        ("the narrow square morphs", 0.5 * SQUARE, morphing),
        ("the wide square morphs", WIDE, morphing),
        ("the wide square slides", WIDE, both | {"morph_range_wavelengths": [0, 0]}),
        ("the wide square morphs and slides", WIDE, both),
    ):
        log = drive(layout, layout, **movement)
        print(f"{name}, {actuator}: {rate(log):.2f} bit/s/Hz")

frozen = drive(slid_layout(log, "tx", frame=500), slid_layout(log, "rx", frame=500))
print(f"rigid, in the last run's layout at half time: {rate(frozen):.2f} bit/s/Hz")

differences = [difference_db(log, frame) for frame in FRAMES]
median, most = np.median(differences), max(differences)
print(f"the last run differs from Sionna by a median of {median:.0f} dB, and at most {most:.0f} dB")
