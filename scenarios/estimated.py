"""Steering from what the receiver measures, against steering from the true paths."""

from pathlib import Path

import linksim

scenario = linksim.Scenario.load(Path(__file__).parents[1] / "data/crossing_1.toml")
for csi in ("perfect", "estimated"):
    run = linksim.Simulation(scenario.replace({"control.csi": csi}))
    figures = linksim.summary(run.run(f"out/{csi}.h5", overwrite=True, progress=True))
    print(f"{csi}: {figures['gain_over_rigid_bps_hz']:.2f} bit/s/Hz over rigid")

print(f"paths tracked in {figures['tracking_share']:.0%} of the frames")
linksim.plots.report("out/estimated.h5", "out/estimated.html", overwrite=True)
