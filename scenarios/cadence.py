"""How often should the surfaces be re-optimised in random traffic? Takes a few minutes."""

import linksim

scenario = linksim.Scenario(
    duration_s=0.2,
    frame_period_s=5e-4,
    waveform={"kind": "afdm", "size": 16, "prefix": 8},
    link={"streams": 2},
    metrics=["rate", "rigid_rate", "errors"],
    rx={"position_m": [10, 60, 0]},
    channel={"traffic": {"count": 5, "speed_m_s": 208}},
    control={"optimizer": "predictive", "period_s": 0.02, "latency_s": 0.002},
)
study = linksim.cadence(scenario, "out/cadence", seeds=8, progress=True)

print(study["conclusion"])
print("The tables and figures are in out/cadence/report.html.")
