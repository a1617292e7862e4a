"""The log's rows under a link budget. A run keeps its gains near 1, and its log does not."""

from linksim.logs.schema import IN_MBIT_S
from linksim.phy.budget import LinkBudget, path_loss_db
from linksim.timeline.reporting import Rows

# The power of an amplitude that each of these holds.
_ORDERS = {
    "path_gain_re": 1,
    "path_gain_im": 1,
    "estimated_power": 2,
    "rx_covariance_re": 2,
    "rx_covariance_im": 2,
}


def in_real_units(rows: Rows, budget: LinkBudget, unit_gain: float) -> Rows:
    """With absolute gains, the path loss, the SNR and Mbit/s. A gain of 1 was `unit_gain`."""
    rows = rows | {name: rows[name] * unit_gain**n for name, n in _ORDERS.items() if name in rows}
    loss_db = path_loss_db(rows["path_gain_re"] + 1j * rows["path_gain_im"])
    rows |= {"path_loss_db": loss_db, "received_snr_db": budget.snr_db(loss_db)}
    for name in IN_MBIT_S:
        if f"{name}_bps_hz" in rows:
            rows[f"{name}_mbit_s"] = rows[f"{name}_bps_hz"] * budget.bandwidth_hz / 1e6
    return rows
