"""A receiver on a train at 350 km/h passes a mast, with pylons and a second train as scatterers."""

import linksim

pylons = [
    {"position_m": [x, 14.0, 7.0], "rcs_m2": 60.0, "name": f"pylon at {x} m"} for x in (-25, 20)
]
oncoming = {
    "position_m": [45, 25, 2],
    "velocity_m_s": [-83, 0, 0],
    "rcs_m2": 200,
    "name": "other train",
}

scenario = linksim.Scenario(
    duration_s=0.6,
    frame_period_s=2.5e-4,
    snr_db=15.0,
    waveform={"kind": "otfs"},
    link={"streams": 2},
    tx={"position_m": [0, 0, 12]},
    rx={"position_m": [-30, 32, 3], "velocity_m_s": [97, 0, 0], "elements": [3, 3]},
    channel={"line_of_sight": True, "path_loss": True, "scatterers": [*pylons, oncoming]},
    control={"optimizer": "predictive", "period_s": 0.05, "latency_s": 0.002},
)
log = linksim.Simulation(scenario).run("out/train.h5", overwrite=True, progress=True)

print(f"gain over rigid: {linksim.summary(log)['gain_over_rigid_bps_hz']:.2f} bit/s/Hz")
linksim.plots.report("out/train.h5", "out/train.html", overwrite=True)
