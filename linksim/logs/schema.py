"""The datasets of a log, which docs/reference/logs.md explains, and those that a scenario needs."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from linksim import __version__, hdf5
from linksim.errors import LinksimError
from linksim.scenario.scenario import Scenario


@dataclass(frozen=True)
class Column:
    dims: tuple[str, ...]
    units: str
    long_name: str
    dtype: str = "f8"


def _per(dim: str, units: str, long_name: str, dtype: str = "f8") -> Column:
    return Column(("frame", *dim.split()), units, long_name, dtype)


def _angles(prefix: str, dim: str, what: str) -> dict[str, Column]:
    return {
        f"{prefix}_{angle}_deg": _per(dim, "degree", f"{what} {angle}")
        for angle in ("azimuth", "zenith")
    }


# A link budget gives these in Mbit/s too.
IN_MBIT_S = ("goodput", "rate", "throughput")
_COVARIANCE = ("snapshot", "rx_element", "rx_element_2")
GROUPS = {
    "always": {
        "time_s": _per("", "s", "time"),
        "tx_shape_m": _per("tx_element", "m", "transmit element position"),
        "rx_shape_m": _per("rx_element", "m", "receive element position"),
        "path_gain_re": _per("path", "1", "path gain, real part"),
        "path_gain_im": _per("path", "1", "path gain, imaginary part"),
        "path_delay_s": _per("path", "s", "path delay"),
        "path_doppler_hz": _per("path", "Hz", "path Doppler shift"),
        **_angles("aoa", "path", "arrival"),
        **_angles("aod", "path", "departure"),
    },
    "scatterers": {
        "tx_position_m": _per("axis", "m", "transmitter position"),
        "rx_position_m": _per("axis", "m", "receiver position"),
        "scatterer_position_m": _per("path axis", "m", "scatterer position"),
    },
    "route": {"route_m": _per("", "m", "position along the route")},
    "renew": {"path_id": _per("path", "1", "identity of the path")},
    "tx_turns": {"tx_heading_deg": _per("", "degree", "transmitter heading")},
    "rx_turns": {"rx_heading_deg": _per("", "degree", "receiver heading")},
    "tx_slides": {"tx_slide_m": _per("tx_element slide_axis", "m", "transmit element slide")},
    "rx_slides": {"rx_slide_m": _per("rx_element slide_axis", "m", "receive element slide")},
    "capacity": {"capacity_bps_hz": _per("", "bit/s/Hz", "capacity with water-filling")},
    "beamformed": {
        "beamformed_rate_bps_hz": _per("", "bit/s/Hz", "rate through the precoder and combiner")
    },
    "rate": {"rate_bps_hz": _per("", "bit/s/Hz", "rate")},
    "rigid_rate": {"rigid_rate_bps_hz": _per("", "bit/s/Hz", "rate with flat surfaces")},
    "errors": {
        "bits": _per("", "1", "bits sent", "i8"),
        "bit_errors": _per("", "1", "bit errors", "i8"),
        "sinr_db": _per("", "dB", "SINR of the equalised symbols"),
        "throughput_bps_hz": _per("", "bit/s/Hz", "throughput after pilots, prefix and errors"),
    },
    "ldpc": {
        "streams": _per("", "1", "streams sent", "i4"),
        "mcs": _per("", "1", "modulation and coding scheme", "i4"),
        "payload_bits": _per("", "1", "payload of the transport block", "i8"),
        "block_error": _per("", "1", "1 where the transport block was lost", "i4"),
        "goodput_bps_hz": _per("", "bit/s/Hz", "goodput"),
    },
    "rigid_goodput": {"rigid_goodput_bps_hz": _per("", "bit/s/Hz", "goodput with flat surfaces")},
    "budget": {
        "path_loss_db": _per("", "dB", "path loss"),
        "received_snr_db": _per("", "dB", "SNR between isotropic elements"),
    },
    **{f"{name}_mbit_s": {f"{name}_mbit_s": _per("", "Mbit/s", name)} for name in IN_MBIT_S},
    "targets": {
        "target_id": _per("target", "1", "identity of the target"),
        "target_doppler_hz": _per("target", "Hz", "target Doppler shift"),
        "target_delay_s": _per("target", "s", "target delay"),
        "target_position_m": _per("target axis", "m", "target position"),
        "target_velocity_m_s": _per("target axis", "m/s", "target velocity"),
    },
    "pilots": {"channel_error_db": _per("", "dB", "channel estimation error")},
    "timing": {"timing_offset_estimate_s": _per("", "s", "timing offset taken out of the data")},
    "sounding_timing": {
        "sounding_offset_estimate_s": _per("", "s", "timing offset taken out of the soundings")
    },
    "angles": {
        **_angles("music", "source", "MUSIC"),
        "music_source_count": _per("", "1", "MUSIC estimates", "i4"),
        "music_error_deg": _per("path", "degree", "MUSIC error"),
        "music_mirrored": _per("", "1", "1 where MUSIC cannot tell the two faces apart", "i1"),
        "music_aliased": _per("", "1", "1 where a grating lobe fits an estimate as well", "i1"),
        "aoa_bound_deg": _per("path", "degree", "Cramer-Rao bound on the arrival direction"),
        "snapshot_frame": Column(("snapshot",), "1", "frame of the snapshot", "i8"),
        "rx_covariance_re": Column(_COVARIANCE, "1", "receive covariance, real part"),
        "rx_covariance_im": Column(_COVARIANCE, "1", "receive covariance, imaginary part"),
    },
    "estimated": {
        "tracking": _per("", "1", "1 while the paths are tracked, 0 while the shape is held", "i1"),
        "estimated_path_id": _per("track", "1", "identity of the estimated path"),
        "estimated_power": _per("track", "1", "estimated path power"),
        "estimated_delay_s": _per("track", "s", "estimated path delay"),
        **_angles("estimated_aoa", "track", "estimated arrival"),
        **_angles("estimated_aod", "track", "estimated departure"),
    },
}
# A script may already have a metric under one of these groups' names, and it stays free to.
_LATER_GROUPS = {"ldpc", "rigid_goodput", "targets", "renew", "tx_turns", "rx_turns"}
_LATER_GROUPS |= {"tx_slides", "rx_slides", "capacity", "beamformed", "timing", "sounding_timing"}
_LATER_GROUPS |= {"route", "budget", *(f"{name}_mbit_s" for name in IN_MBIT_S)}
UPDATES = {
    "requested_s": Column(("update",), "s", "time of the decision"),
    "started_s": Column(("update",), "s", "time the elements start"),
    "settled_s": Column(("update",), "s", "time the last element arrives, unless redirected"),
    "objective_before": Column(("update",), "bit/s/Hz", "objective of staying"),
    "objective_after": Column(("update",), "bit/s/Hz", "objective of the new shapes"),
    "iterations": Column(("update",), "1", "iterations of the best start", "i8"),
    "travel_m": Column(("update",), "m", "travel commanded, summed over the elements"),
}
# By the names that they have in a loaded log.
COLUMNS = {name: column for group in GROUPS.values() for name, column in group.items()}
COLUMNS |= {f"update_{name}": column for name, column in UPDATES.items()}
DIMS = {dim for column in COLUMNS.values() for dim in column.dims}


@dataclass(frozen=True, eq=False)
class Layout:
    columns: dict[str, Column]
    sizes: dict[str, int]
    attributes: dict[str, Any]
    inputs: dict[str, np.ndarray]

    def shape(self, column: Column) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in column.dims)

    @property
    def bytes(self) -> int:
        columns = [*self.columns.values(), *UPDATES.values()]
        data = sum(math.prod(self.shape(each)) * np.dtype(each.dtype).itemsize for each in columns)
        inputs = sum(table.nbytes for table in self.inputs.values())
        return data + inputs + 8 * sum(self.sizes.values()) + 1_000_000


def lay_out(
    scenario: Scenario,
    sizes: dict[str, int],
    path_names: list[str],
    extra: Mapping[str, Any],
    plugins: list[str],
    parts: Mapping[str, str],
    has_route: bool,
) -> Layout:
    """`plugins` are the kinds of part that are a user's own, and `parts` has their names."""
    own_paths = "paths" in parts
    chosen = {"always", *scenario.metrics, scenario.link.coding, scenario.control.csi}
    if not own_paths:
        chosen.add(scenario.channel.kind)
    if has_route:
        chosen.add("route")
    if "scatterers" in chosen:
        chosen |= {f"{end}_turns" for end in ("tx", "rx") if scenario._mount(end).turns}
        if scenario.channel.traffic and scenario.channel.traffic.renew:
            chosen.add("renew")
    chosen |= {
        f"{end}_slides" for end in ("tx", "rx") if any(getattr(scenario, end).slide_wavelengths)
    }
    if "rate" in chosen and chosen & {"errors", "ldpc"}:
        chosen.add("beamformed")
    if "errors" in chosen:
        chosen.add(scenario.link.csi)
    blind = scenario.link.csi == "pilots"
    if blind and chosen & {"errors", "ldpc", "angles"}:
        chosen.add("timing")
    if chosen & {"estimated", "targets"} or (blind and scenario.link.pilot_layout == "blocks"):
        chosen.add("sounding_timing")
    if scenario.sensing.monostatic:
        chosen -= {"timing", "sounding_timing"}
    if scenario._budget:
        measured = {name for key in chosen & GROUPS.keys() for name in GROUPS[key]}
        chosen |= {"budget", *(f"{n}_mbit_s" for n in IN_MBIT_S if f"{n}_bps_hz" in measured)}
    columns = {name: COLUMNS[name] for key in GROUPS if key in chosen for name in GROUPS[key]}
    taken = sizes.keys() - {"target", "slide_axis"}
    taken |= {"frames_written", "updates", "inputs", "seed", "finished", "path_name"}
    taken |= {"scenario", "path_names", "units"}
    taken.update(columns, (f"update_{name}" for name in UPDATES))
    # Summaries and plots know a dataset by its name, so a user's metric must not pass for one.
    taken.update(*(group for key, group in GROUPS.items() if key not in _LATER_GROUPS))
    for name, function in extra.items():
        if name in taken or not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
            raise LinksimError(
                f"The metric name {name!r} is taken, or is not a letter followed by letters, "
                "digits and _."
            )
        columns[name] = _per("", str(getattr(function, "units", "1")), name)
    attributes = {
        "format": hdf5.FORMAT,
        "format_version": hdf5.FORMAT_VERSION,
        "linksim_version": __version__,
        "finished": 0,
        "scenario": json.dumps(scenario.to_dict()),
        "derived_keys": json.dumps(scenario._derived),
        "path_names": json.dumps(path_names),
        "plugins": json.dumps(plugins),
        "parts": json.dumps(parts),
    }
    return Layout(columns, sizes, attributes, {} if own_paths else scenario._tables())
