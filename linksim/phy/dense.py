"""The channel of whole frames as dense matrices, which only a user's own code ever needs."""

import numpy as np

from linksim.errors import LinksimError
from linksim.phy.channel import Response, outer_products
from linksim.phy.waveforms import Waveform, add_prefix

# Of one request for matrices: a gigabyte.
_MOST_ENTRIES = 2**26


def dense_matrix(response: Response, waveform: Waveform, prefix_phases: np.ndarray) -> np.ndarray:
    """From the waveform's symbols to the received samples: [frame, output, n, input, symbol].

    An echo beyond the prefix brings none of these symbols to the first samples.
    """
    size, prefix = waveform.size, len(prefix_phases)
    outputs, inputs = response.rx.shape[1], response.tx.shape[1]
    if outputs * inputs * size**2 > _MOST_ENTRIES:
        raise LinksimError(
            f"The dense channel matrix of one frame would have more than {_MOST_ENTRIES:,} "
            "entries. Lower waveform.size, or the number of elements or streams."
        )
    pulses = add_prefix(waveform.modulate(np.eye(size)[None]), prefix_phases)[0].T
    pulses = np.pad(pulses, ((beyond := max(response.tap_count - 1 - prefix, 0), 0), (0, 0)))
    taps, phasors = response.taps(), response.phasors(size).swapaxes(1, 2)
    products = outer_products(response.rx, response.tx)
    matrix = np.zeros((len(response), outputs, size, inputs, size), complex)
    for tap in np.flatnonzero(taps.any(axis=(0, 1))):
        gains = (phasors @ (taps[..., tap, None] * products)).reshape(-1, size, outputs, inputs)
        matrix += gains.swapaxes(1, 2)[..., None] * pulses[beyond + prefix - tap :][:size, None]
    return matrix
