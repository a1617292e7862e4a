"""The preset `train`, with a pylon whose echo comes too late for 5G's prefix."""

import linksim

pylon = {"position_m": [400.0, -6.0, 7.0], "rcs_m2": "30 dBsm", "name": "pylon"}
scenario = linksim.Scenario.load("train").replace({"channel.scatterers": [pylon]})
log = linksim.Simulation(scenario).run("out/train.h5", overwrite=True, progress=True)

print(f"goodput: {linksim.summary(log)['goodput_mean_mbit_s']:.0f} Mbit/s")
linksim.plots.goodput(log, against="position", unit="Mbit/s").figure.savefig("out/train.png")
linksim.plots.report("out/train.h5", "out/train.html", overwrite=True)
