"""Traffic from a SUMO file. A bus carries the receiver, and the other vehicles scatter."""

from pathlib import Path

import linksim

scenario = linksim.Scenario(
    duration_s=8.0,
    frame_period_s=4e-3,
    link={"streams": 2, "feedback_period_s": 4e-3},
    tx={"position_m": [-12, -14, 8], "normal": [1, 1, 0]},
    rx={"track": "bus", "track_offset_m": [0, 0, 2], "normal": [0, -1, 0], "elements": [3, 3]},
    sensing={"azimuth_deg": [-180, 180]},
    channel={
        "line_of_sight": True,
        "tracks": {"file": Path(__file__).parents[1] / "data/junction.fcd.xml", "height_m": 1.0},
    },
    control={"optimizer": "predictive", "period_s": 0.2},
)
log = linksim.Simulation(scenario).run("out/sumo.h5", overwrite=True, progress=True)

present = log.path_delay_s.notnull().sum("path")
print(f"between {int(present.min())} and {int(present.max())} paths at a time")
print(f"gain over rigid: {linksim.summary(log)['gain_over_rigid_bps_hz']:.2f} bit/s/Hz")
linksim.plots.report("out/sumo.h5", "out/sumo.html", overwrite=True)
