"""Every experiment of the paper, as tables and figures in out/paper. Takes a few minutes."""

import linksim

tables = linksim.paper("out/paper", overwrite=True, progress=True)

rates = tables["rates"].query("waveform == 'ofdm' and size == 16 and snr_db == 10")
print(rates.pivot(index="surface", columns=["azimuths", "paths"], values="rate_bps_hz").round(1))
print(tables["frontier"][["azimuths", "rate_allowance", "rate_bps_hz", "found_share"]].round(3))
