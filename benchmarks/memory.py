"""Peak memory of a run, its summary and its report, at 100,000 and at a million frames."""

import tempfile
from pathlib import Path

from benchmarks.measure import peak_megabytes, row

# Every metric, on a short frame so that a million of them take a few minutes.
KEYS = (
    "waveform.size=16",
    "waveform.prefix=8",
    "frame_period_s=2e-6",
    "rx.elements=[2,3]",
    *(
        f"channel.scatterers.{index}.velocity_m_s=[{speed},0,0]"
        for index, speed in enumerate((30, -20))
    ),
)


def main() -> None:
    peaks: dict[str, list[float]] = {"run": [], "summary": [], "report": []}
    for frames in (1000, 100_000, 1_000_000):  # The first fills the cache of compiled code.
        with tempfile.TemporaryDirectory() as name:
            log, keys = Path(name) / "run.h5", (*KEYS, f"duration_s={frames * 2e-6}")
            peaks["run"].append(
                peak_megabytes("run", "highway", "-o", log, *(f"--set={key}" for key in keys))
            )
            peaks["summary"].append(peak_megabytes("summary", log))
            peaks["report"].append(peak_megabytes("report", log, "-o", Path(name) / "run.html"))
    row("command", "100,000 frames", "1,000,000 frames", "ratio", header=True)
    for command, (_, short, long) in peaks.items():
        row(f"`linksim {command}`", f"{short:.0f} MB", f"{long:.0f} MB", f"{long / short:.2f}")
