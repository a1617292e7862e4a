"""Vehicles pass two roadside surfaces at up to 208 m/s. What does morphing gain over rigid?"""

import linksim

scenario = linksim.Scenario.load("highway").replace({"control.period_s": 0.01})
log = linksim.Simulation(scenario).run("out/highway_10ms.h5", overwrite=True, progress=True)

figures = linksim.summary(log)
print(f"gain over rigid: {figures['gain_over_rigid_bps_hz']:.2f} bit/s/Hz")
print(f"scatterers found: {figures['found_share']:.0%}")
linksim.plots.rate(log).figure.savefig("out/highway_10ms.png")
