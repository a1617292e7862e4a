"""The scenario: everything that decides a run's results."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import tomli_w
from pydantic import Field, PrivateAttr, ValidationError

from linksim.errors import LinksimError, warn
from linksim.phy.budget import LinkBudget
from linksim.phy.surface import SPEED_OF_LIGHT_M_S
from linksim.phy.waveforms import afdm_c1
from linksim.scenario import storage
from linksim.scenario.data_files import Inputs, input_keys, read_inputs
from linksim.scenario.dotted import explain, get_key, plain, section_of, with_keys
from linksim.scenario.keys import (
    GRID_KEYS,
    KEYS_OF_KIND,
    ChannelSection,
    ControlSection,
    LinkSection,
    ReceiverSection,
    SensingSection,
    SurfaceSection,
    TransmitterSection,
    WaveformSection,
)
from linksim.scenario.values import Positive, Real, Section, Speed, Whole, in_ppm

Metric = Literal["rate", "rigid_rate", "errors", "angles", "rigid_goodput", "targets", "capacity"]
# As many layers as 5G sends to one user.
_MOST_ADAPTIVE_STREAMS = 8
# A smaller number was surely meant in MHz.
_LEAST_BANDWIDTH_HZ = 1e3
_SPACING = "waveform.subcarrier_spacing_hz"
_POWER = "tx.power_dbm"
_OFFSET = "link.frequency_offset_hz"


class Scenario(Section):
    """An immutable description of a run. Sections are given as dictionaries of their keys.

    Some defaults are worked out from other keys, such as AFDM's c1 from the frame's size. `replace`
    works them out again, and leaves alone every value that you set yourself.
    """

    seed: Annotated[Whole, Field(lt=2**63)] = 0
    duration_s: Positive = 0.1
    frame_period_s: Positive = 1e-4  # derived
    snr_db: Annotated[Real, Field(ge=-100, le=300)] | None = 10.0  # None under a link budget
    snr_reference: Literal["element", "total"] = "element"
    carrier_hz: Annotated[Real, Field(ge=1e6)] = 28e9
    bandwidth_hz: Annotated[Real, Field(ge=_LEAST_BANDWIDTH_HZ)] = 20e6
    max_speed_m_s: Speed = 208.0
    metrics: tuple[Metric, ...] = ("rate", "rigid_rate", "errors", "angles")
    waveform: WaveformSection = WaveformSection()
    link: LinkSection = LinkSection()
    tx: TransmitterSection = TransmitterSection()
    rx: ReceiverSection = ReceiverSection()
    channel: ChannelSection = ChannelSection()
    sensing: SensingSection = SensingSection()
    control: ControlSection = ControlSection()

    _derived: tuple[str, ...] = PrivateAttr(())
    _offset_ppm: float | None = PrivateAttr(None)
    _inputs: Inputs = PrivateAttr(default_factory=Inputs)

    def __init__(self, /, *source: Any, **keys: Any) -> None:
        if source:
            raise LinksimError(
                "Scenario takes keys by name, as in Scenario(snr_db=5) or Scenario(**keys). For a "
                'preset, a file or a log, write Scenario.load("highway").'
            )
        given = plain(keys)
        _check_one_layout(given)
        if get_key(given, _POWER) is not None:
            if "snr_db" in given:
                raise LinksimError(
                    f"{_POWER} and snr_db exclude each other: with a link budget the SNR follows "
                    "from the power, the path loss and the noise. Remove one."
                )
            given["snr_db"] = None
        offset_ppm = in_ppm(get_key(given, _OFFSET))
        try:
            super().__init__(**(given if offset_ppm is None else with_keys(given, {_OFFSET: 0})))
            if offset_ppm is not None:
                given = with_keys(given, {_OFFSET: offset_ppm * (self.carrier_hz / 1e6)})
            derived = self._bandwidth_from_spacing()
            defaults = self._defaults(derived.get("bandwidth_hz", self.bandwidth_hz))
            derived |= {key: defaults[key] for key in defaults if get_key(given, key) is None}
            super().__init__(**with_keys(given, derived))
        except ValidationError as error:
            raise LinksimError(explain(error, Scenario)) from None
        self._derived, self._offset_ppm = tuple(derived), offset_ppm

    @classmethod
    def load(cls, source: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Self:
        """From a preset's name, a TOML file or a log, with dotted keys changed."""
        stored = storage.read(source)
        data = _changed(stored.data, changes or {})
        try:
            scenario = cls(**storage.with_full_paths(data, stored))
        except LinksimError as error:
            raise LinksimError(f"{source}: {error}") from None
        if stored.tables and input_keys(scenario.to_dict()) == input_keys(
            cls(**stored.data).to_dict()
        ):
            scenario._inputs = Inputs(stored.tables)
        _warn_of_side_effects(stored.data, changes or {}, scenario)
        return scenario

    def replace(self, changes: Mapping[str, Any] | None = None, /, **keys: Any) -> Self:
        """A copy with dotted keys changed: `replace({"control.period_s": 0.01}, seed=3)`."""
        given, changes = self._given(), {**(changes or {}), **keys}
        scenario = type(self)(**_changed(given, changes))
        _warn_of_side_effects(given, changes, scenario)
        if input_keys(scenario.to_dict()) == input_keys(self.to_dict()):
            scenario._inputs = self._inputs
        return scenario

    def to_dict(self) -> dict[str, Any]:
        """Every key with its value, defaults included."""
        return self.model_dump(mode="json", exclude_none=True)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a TOML file that `load` reads back. An existing file is refused."""
        storage.write_new(Path(path), tomli_w.dumps(self._given()))

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT_M_S / self.carrier_hz

    @property
    def _max_doppler_hz(self) -> float:
        """Of a bistatic path off a scatterer at `max_speed_m_s`."""
        return 2 * self.max_speed_m_s / self.wavelength_m

    @property
    def _budget(self) -> LinkBudget | None:
        if self.tx.power_dbm is None:
            return None
        return LinkBudget(self.tx.power_dbm, self.rx.noise_figure_db, self.bandwidth_hz)

    @property
    def _has_direct_path(self) -> bool:
        """A monostatic receiver has cancelled its transmitter's leak."""
        return self.channel.line_of_sight and not self.sensing.monostatic

    @property
    def _filter_taps(self) -> int:
        """1 where delays are rounded. A monostatic range would be rounded with them."""
        rounded = self.channel.delays == "whole" and not self.sensing.monostatic
        return 1 if rounded else self.channel.filter_taps

    def _mount(self, end: str) -> SurfaceSection:
        """The table whose keys say where "tx" or "rx" is, how it moves and which way it faces."""
        return self.tx if end == "tx" or self.sensing.monostatic else self.rx

    @property
    def _most_streams(self) -> int:
        """The streams of a fixed link, or the most that an adaptive one may choose."""
        if self.link.streams != "adaptive":
            return self.link.streams
        return min(self.tx._size, self.rx._size, _MOST_ADAPTIVE_STREAMS)

    def _tables(self) -> dict[str, np.ndarray]:
        """The contents of the scenario's data files, read once. They travel with the scenario."""
        if self._inputs.tables is None:
            self._inputs.tables = read_inputs(self.channel, self.max_speed_m_s, self.carrier_hz)
        return self._inputs.tables

    def _given(self) -> dict[str, Any]:
        """The keys without those that were derived, and with an offset in ppm as it was typed."""
        given = storage.without_keys(self.to_dict(), self._derived)
        if self._offset_ppm is None:
            return given
        return with_keys(given, {_OFFSET: f"{self._offset_ppm} ppm"})

    def _bandwidth_from_spacing(self) -> dict[str, Any]:
        """The key `bandwidth_hz`, if a subcarrier spacing decides it."""
        spacing_hz, size = self.waveform.subcarrier_spacing_hz, self.waveform.size
        if spacing_hz is None:
            return {}
        bandwidth_hz = spacing_hz * size
        made = f"{_SPACING} = {spacing_hz:g} on {size} subcarriers makes {bandwidth_hz:g} Hz"
        given = "bandwidth_hz" in self.model_fields_set
        if given and not math.isclose(bandwidth_hz, self.bandwidth_hz):
            raise LinksimError(f"{made}, but bandwidth_hz = {self.bandwidth_hz:g}. Remove one.")
        if bandwidth_hz < _LEAST_BANDWIDTH_HZ:
            raise LinksimError(f'{made}, which is too little. Give its unit, as in "120 kHz".')
        return {"bandwidth_hz": bandwidth_hz}

    def _defaults(self, bandwidth_hz: float) -> dict[str, Any]:
        """The defaults that depend on other keys."""
        size, channel, control = self.waveform.size, self.channel, self.control
        used = (kind for kind in KEYS_OF_KIND if channel.keys_in_use(kind))
        kind = channel.kind if "kind" in channel.model_fields_set else next(used, "random")
        doppler_subcarriers = self._max_doppler_hz * size / bandwidth_hz
        random = kind == "random"
        needs_pilots = control.csi == "estimated" or self.link.pilot_layout == "embedded"
        slowest_m_s = min(self.tx.morph_speed_m_s, self.rx.morph_speed_m_s)
        return {
            "frame_period_s": max(round(1e-4 * bandwidth_hz), 2 * size) / bandwidth_hz,
            "waveform.prefix": min(16 + self.sensing.monostatic * channel.filter_taps, size),
            "waveform.delay_bins": next(
                size // bins for bins in range(math.isqrt(size), 0, -1) if size % bins == 0
            ),
            "waveform.c1": afdm_c1(size, doppler_subcarriers, self.waveform.guard),
            "waveform.c2": 1 / (math.pi * size**2),
            "link.streams": min(self.tx._size, self.rx._size),
            "link.csi": "pilots" if needs_pilots else "perfect",
            "channel.kind": kind,
            **({"channel.model": "A"} if kind == "cdl" else {}),
            "sensing.azimuth_deg": channel.azimuth_deg if random else (0.0, 180.0),
            "control.policy": "ideal" if random else "periodic",
            "control.horizon_s": control.period_s + min(1.4 * self.wavelength_m / slowest_m_s, 0.1),
            "control.starts": 16 if control.optimizer == "predictive" else 8,
        }


def stored_value(key: str, value: Any) -> Any:
    """A dotted key's value as a scenario keeps it: "20 ms" as 0.02, and "OTFS" as "otfs".

    A sweep's axes hold these, so that they are numbers however they were typed. What a scenario
    would refuse is returned as it is.
    """
    value, names = plain(value), re.findall(r"[^\W\d]\w*", key)
    section: type[Section] | None = Scenario
    for name in names[:-1]:
        section = section_of(section, name) if section else None
    if section is None or not names or names[-1] not in section.model_fields:
        return value
    try:
        return section._stored(names[-1], value)
    except ValueError:
        return value


def _changed(data: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with dotted keys set.

    A bandwidth and a subcarrier spacing replace each other. So do a layout and a grid, and an SNR
    and a link budget.
    """
    data = with_keys(data, changes)
    for end in ("tx", "rx"):
        layout = f"{end}.layout_wavelengths"
        if changes.get(layout) is not None:
            grid = [f"{end}.{name}" for name in GRID_KEYS]
            data = with_keys(data, {key: None for key in grid if key not in changes})
        elif changes.get(f"{end}.elements") is not None:
            data = with_keys(data, {layout: None})
    snr, power = changes.get("snr_db"), changes.get(_POWER, get_key(plain(changes), _POWER))
    if snr is None and power is not None:
        data = with_keys(data, {"snr_db": None})
    elif power is None and snr is not None and get_key(data, _POWER) is not None:
        data = with_keys(data, {_POWER: None, "rx.noise_figure_db": None})
    bandwidth = changes.get("bandwidth_hz")
    spacing = changes.get(_SPACING, get_key(plain(changes), _SPACING))
    if bandwidth is None and spacing is not None:
        return with_keys(data, {"bandwidth_hz": None})
    if spacing is None and bandwidth is not None and get_key(data, _SPACING) is not None:
        return with_keys(data, {_SPACING: None})
    return data


def _warn_of_side_effects(
    before: dict[str, Any], changes: Mapping[str, Any], scenario: Scenario
) -> None:
    """Of changes that do more than they say: a table that resets keys, or a key that makes one."""
    tables = {key: table for key, table in changes.items() if isinstance(table, Mapping)}
    after = scenario.to_dict() if tables else {}
    for key, table in tables.items():
        old, new = get_key(before, key) or {}, get_key(after, key) or {}
        names = [
            name
            for name, value in old.items()
            if name not in table and stored_value(f"{key}.{name}", value) != new.get(name)
        ]
        if key == "channel":
            # Whoever gives another kind of channel means to drop the old kind's keys.
            kinds = KEYS_OF_KIND.keys() - {scenario.channel.kind}
            dropped = {"kind"}.union(*(KEYS_OF_KIND[kind] for kind in kinds))
            names = [name for name in names if name not in dropped]
        if names:
            example = f"{key}.{next(iter(table), names[0])}"
            warn(
                f"A dictionary for {key} replaces the whole table, so it resets "
                f"{', '.join(f'{key}.{name}' for name in names)}. To change one key and keep the "
                f'rest, name it with a dot, as in replace({{"{example}": ...}}).'
            )
    channel = scenario.channel
    made = [key for key in changes if key.startswith("channel.traffic.")]
    had_paths = any(get_key(before, f"channel.{key}") for key in KEYS_OF_KIND["scatterers"])
    keeps_paths = channel.scatterers or channel.tracks or channel.line_of_sight
    is_new = get_key(before, "channel.traffic") is None and "channel.traffic" not in changes
    if made and is_new and had_paths and keeps_paths and channel.traffic:
        warn(
            f"{made[0]} made a new table [channel.traffic], which adds {channel.traffic.count} "
            "random vehicles to the scene and changes none that it had. If you mean that, give "
            "channel.traffic as a whole table."
        )


def _check_one_layout(given: dict[str, Any]) -> None:
    for end in ("tx", "rx"):
        grid = [f"{end}.{name}" for name in GRID_KEYS if get_key(given, f"{end}.{name}")]
        if grid and get_key(given, f"{end}.layout_wavelengths"):
            raise LinksimError(
                f"{end}.layout_wavelengths takes the place of {' and '.join(grid)}. Give one or "
                "the other."
            )


def as_scenario(source: Scenario | str | os.PathLike[str]) -> Scenario:
    return source if isinstance(source, Scenario) else Scenario.load(source)
