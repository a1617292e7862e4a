"""Post-process a log: python scenarios/postprocess.py [LOG.h5]. Draws a figure beside it."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import linksim

path = Path(sys.argv[1] if len(sys.argv) > 1 else "out/highway.h5")
if len(sys.argv) == 1 and not path.exists():
    linksim.Simulation("highway").run(path)
log = linksim.load(path)

gain = log.rate_bps_hz - log.rigid_rate_bps_hz
moving = (log.rx_shape_m.diff("frame") != 0).any("rx_element")
for state, frames in (("moving", moving), ("still", ~moving)):
    print(f"gain while the receive surface is {state}: {gain.where(frames).mean():.2f} bit/s/Hz")

figure = Figure(figsize=(11, 3.3), dpi=120, layout="constrained")
left, middle, right = figure.subplots(1, 3)
halfway = log.sizes["frame"] // 2
linksim.plots.scene(log, left, frame=halfway)
linksim.plots.rate(log, middle)
linksim.plots.spectrum(log, right, frame=halfway)
figure.savefig(path.with_suffix(".png"), bbox_inches="tight")
print(f"Wrote {path.with_suffix('.png')}.")
