"""The paper's effective channel matrix of a logged frame, for a closer look."""

import numpy as np
import xarray as xr

from linksim.errors import LinksimError
from linksim.logs.selection import logged_response, one_run, parts_of, scenario_of
from linksim.phy.dense import dense_matrix
from linksim.scenario.build_link import make_hardware, make_link


def effective_channel(log: xr.Dataset, frame: int) -> np.ndarray:
    """H̄ [N_R · N, N_T · N] between the waveform's symbols, without beamformers.

    Rows and columns run over the symbols of one element, then the next: eqs. (18), (24) and (30).
    It has the position errors and the carrier offset, but not the timing offset or phase noise.
    """
    log = one_run(log)
    scenario, parts = scenario_of(log), parts_of(log)
    link = make_link(scenario)
    size = link.waveform.size
    if "waveform" in parts:
        raise LinksimError("The run had a waveform of its own, which the log does not hold.")
    if scenario.channel.kind == "cdl" and "paths" not in parts:
        raise LinksimError("The log of a CDL channel holds clusters, not the rays that make H̄.")
    response = logged_response(log, frame, make_hardware(scenario, link))
    matrix = dense_matrix(response, link.waveform, link.prefix_phases)[0]
    demodulated = link.waveform.demodulate(np.moveaxis(matrix, 1, -1))
    return np.moveaxis(demodulated, -1, 1).reshape(link.rx.size * size, -1)
