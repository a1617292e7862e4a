import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import linksim
from linksim.studies.paper import experiments

# Gains over rigid in bit/s/Hz at 10 dB and N = 16, found by an independent dense implementation.
INDEPENDENT = [
    ([-90, 90], 2, 0.6, 1.6),
    ([-90, 90], 5, 1.4, 4.1),
    ([0, 180], 2, 0.2, 1.1),
    ([0, 180], 5, 0.3, 2.9),
]


@pytest.mark.parametrize(("azimuths", "paths", "random", "optimised"), INDEPENDENT)
def test_the_gains_agree_with_an_independent_implementation(
    azimuths, paths, random, optimised, monkeypatch
):
    free = "optimised, no constraint"
    monkeypatch.setattr(experiments, "_OPTIMISED", {free: experiments._OPTIMISED[free]})
    monkeypatch.setattr(experiments, "_RESAMPLES", 10)
    monkeypatch.setattr(experiments, "_SNRS_DB", np.array([10.0, 20.0]))
    keys = {"channel.azimuth_deg": azimuths, "channel.path_count": paths, "waveform.size": 16}
    tables = experiments.rates_and_gains(
        linksim.Scenario.load("paper", keys | {"duration_s": 0.06})
    )
    gains = (
        pd.DataFrame(tables["gains"])
        .query("snr_db == 10 and waveform == 'ofdm'")
        .set_index("surface")
    )
    assert gains["gain_bps_hz"]["random"] == pytest.approx(random, abs=0.3)
    assert gains["gain_bps_hz"][free] == pytest.approx(optimised, abs=0.3)
    rates = pd.DataFrame(tables["rates"]).groupby(["surface", "snr_db"])["rate_bps_hz"]
    assert (rates.max() - rates.min()).max() < 1e-9


def test_every_table_and_figure_is_written(tmp_path, monkeypatch, in_process):
    monkeypatch.setattr(experiments, "_RESAMPLES", 10)
    # Every figure is still drawn, but without the two trial draws that fit its margins.
    monkeypatch.setattr(Figure, "get_layout_engine", lambda figure: None)
    # It is drawn once and coarsely, and not again as a PDF.
    save = Figure.savefig
    monkeypatch.setattr(
        Figure,
        "savefig",
        lambda figure, path, format, **_: (
            path.touch() if format == "pdf" else save(figure, path, format=format, dpi=20)
        ),
    )
    for name, few in (
        ("_SENSING_SNRS_DB", (10,)),
        ("_BIT_ERROR_SNRS_DB", (10,)),
        ("_BLOCK_ERROR_SNRS_DB", (12,)),
        ("_GOODPUT_SNRS_DB", (10,)),
        ("_ALLOWANCES", (0.02,)),
    ):
        monkeypatch.setattr(f"linksim.studies.paper.study.{name}", few)
    tables = linksim.paper(tmp_path, draws=8)
    assert {path.stem for path in tmp_path.glob("*.csv")} == set(tables)
    assert [len(list(tmp_path.glob(f"*.{kind}"))) for kind in ("png", "pdf")] == [11, 11]
    goodput = tables["goodput"]
    assert (
        (goodput["goodput_bps_hz"] > 0) & (goodput["goodput_bps_hz"] < goodput["rate_bps_hz"])
    ).all()
    blocks = tables["block_errors"].query("size == 1024").fillna(0).groupby("detector")["bler"]
    assert blocks.max()["iterative"] < blocks.min()["one-tap"]
    errors = tables["bit_errors"].query("size == 1024 and snr_db == 10").groupby("detector")["ber"]
    assert errors.max()["lmmse"] < errors.min()["one-tap"]
    assert (
        tables["convergence"].groupby(["azimuths", "paths"])["rate_bps_hz"].diff().dropna() > -1e-3
    ).all()
    with pytest.raises(linksim.LinksimError, match="overwrite=True"):
        linksim.paper(tmp_path)
