import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from linksim import AFDM, OFDM, OTFS
from linksim.phy.channel import Response
from linksim.phy.waveforms import add_prefix, prefix_phases
from tests.helpers import shared


def numbers(entry):
    return np.array(entry["re"]) + 1j * np.array(entry["im"])


@pytest.mark.parametrize("kind", ["ofdm", "otfs", "afdm"])
def test_every_file_of_other_peoples_signals(kind):
    files = sorted(shared("vectors").glob("*.json"))
    assert files
    for file in files:
        data = json.loads(file.read_text())
        size, delays = data["N"], np.array(data["delays"])
        gains, doppler = numbers(data["gains"]), np.array(data["dopplers"]) / size
        if "exp(-j 2 pi f n / N)" in data["convention"]:
            doppler = -doppler
        else:
            assert "exp(+j 2 pi f (n - delay) / N)" in data["convention"]
            gains = gains * np.exp(-2j * np.pi * doppler * delays)
        waveform = {
            "ofdm": OFDM(size),
            "otfs": OTFS(data["otfs_delay_bins"], data["otfs_doppler_bins"]),
            "afdm": AFDM(size, c1=data["c1"], c2=data["c2"]),
        }[kind]
        ones = np.ones((1, 1, len(gains)), complex)
        response = Response(ones, ones, delays[None], gains[None, :, None], doppler[None])

        sent = waveform.modulate(numbers(data["x"]))
        prefixed = add_prefix(sent, prefix_phases(waveform, delays.max()))
        received = response.apply(prefixed[None, None], delays.max())[0, 0]

        for name, ours in {"s": sent, "r": received, "y": waveform.demodulate(received)}.items():
            assert_allclose(ours, numbers(data[kind][name]), atol=1e-10, rtol=0, err_msg=file.name)
