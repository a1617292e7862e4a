"""The street's rate and goodput against the elements' spacing, drawn into spacing.png.

See docs/guides/wavefronts.md. The optional argument is the number of seeds.
"""

import sys

import matplotlib.pyplot as plt

import linksim

SPACINGS = [0.5, 1.25, 2.5, 5, 10, 15, 20, 30, 40, 53, 60]
BOTH_ENDS = "tx.spacing_wavelengths", "rx.spacing_wavelengths"

street = linksim.Scenario.load("street", {"control.policy": "rigid", "seed": 4000})
vary = {"channel.wavefront": ["plane", "spherical"], BOTH_ENDS: [[each, each] for each in SPACINGS]}
seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 5
runs = linksim.sweep(street, vary, "out/spacing", seeds=seeds, progress=True)

figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), sharex=True, layout="constrained")
for wavefront, marker in (("plane", "s"), ("spherical", "o")):
    points = linksim.summary(runs.sel({"channel.wavefront": wavefront}))["points"]
    for axes, name in zip(panels, ("rate", "goodput"), strict=True):
        means = [point[f"{name}_mean_bps_hz"] for point in points]
        highs = [point[f"{name}_mean_bps_hz_high"] for point in points]
        errors = [(high or mean) - mean for mean, high in zip(means, highs, strict=True)]
        axes.errorbar(SPACINGS, means, errors, marker=marker, capsize=2, label=f"{wavefront} waves")
        axes.set(xlabel="spacing (wavelengths)", ylabel=f"{name} (bit/s/Hz)")
        for spacing, mean, error in zip(SPACINGS, means, errors, strict=True):
            print(f"{wavefront} waves, {spacing} apart: {name} {mean:.1f} ± {error:.1f} bit/s/Hz")
for axes in panels:
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
panels[0].legend()
figure.savefig("spacing.png", dpi=120)
