"""Warnings of what MUSIC and the targets cannot do with a scenario's surfaces and keys."""

import numpy as np

from linksim.errors import warn
from linksim.phy.link import Link
from linksim.phy.surface import ACROSS, UPWARD
from linksim.scenario.build_link import make_grid
from linksim.scenario.check_keys import MOST_ELEMENTS
from linksim.scenario.scenario import Scenario
from linksim.sensing import music
from linksim.sensing.grid import Grid


def warn_of_sensing(scenario: Scenario, link: Link, paths: int) -> None:
    """`paths` is the most that any frame has."""
    isac, keys = scenario.control.objective == "isac", scenario.sensing
    if "angles" not in scenario.metrics and not isac:
        return
    grid = make_grid(scenario, link.rx)
    limit = music.most_sources(link.rx, grid.search)
    sources = keys.sources if isinstance(keys.sources, int) else paths
    if sources > limit or (isac and paths > limit):
        most = max(sources, paths)
        idle = ", and the isac objective is the rate alone" if isac else ""
        outcome = "angles will be wrong or NaN" if keys.sources == "estimate" else "angles are NaN"
        more = "Raise rx.elements" if link.rx.elements else "Add to rx.layout_wavelengths"
        cure = f"{more}, or leave" if most + 2 <= MOST_ELEMENTS else "Leave"
        warn(
            f"MUSIC resolves at most {limit} source(s) on {link.rx.size} receive elements, and "
            f"there are up to {most}. While there are too many, {outcome}{idle}. "
            f'{cure} "angles" out of metrics.'
        )
        return
    samples = link.waveform.size * keys.window_frames
    needed = sources + 1 if keys.sources == "estimate" else sources
    if needed > samples:
        warn(
            f"MUSIC gets {samples} sample(s) from each element, too few for {sources} sources, so "
            "angles will be wrong. Raise waveform.size or sensing.window_frames."
        )
    _warn_of_ambiguity(scenario, grid)


def warn_of_targets(scenario: Scenario, link: Link, scatterers: int) -> None:
    if "targets" not in scenario.metrics:
        return
    tx, rx = make_grid(scenario, link.tx), make_grid(scenario, link.rx)
    declared = int(np.count_nonzero(~rx.search.searched))
    angles = tx.dimensions + min(rx.dimensions + declared, 2)
    if link.monostatic:
        # Both surfaces see one direction, and the delay gives the range.
        offsets_m = np.vstack([end.rest_m - end.rest_m[0] for end in (link.tx, link.rx)])
        if max(tx.dimensions, rx.dimensions, np.linalg.matrix_rank(offsets_m)) + declared < 2:
            warn(
                'The metric "targets" needs two angles beside the range, and these surfaces lie in '
                "one row, so targets will be missed or misplaced. Give one a second row, or "
                "declare an angle known, as with sensing.zenith_deg = [90, 90]."
            )
    elif angles < 3:
        warn(
            'The metric "targets" needs three angles to place a point, and these surfaces measure '
            f"{angles}, so targets will be missed or misplaced. One surface must span a plane, as "
            "elements = [2, 2] does, and the other at least a row. A known angle counts too, as "
            "with sensing.zenith_deg = [90, 90]."
        )
    if scatterers > scenario.sensing.max_tracks:
        warn(
            f"There are up to {scatterers} scatterers, and sensing.max_tracks = "
            f"{scenario.sensing.max_tracks}. The echoes beyond that number disturb the targets, so "
            "many will be missed. Raise it."
        )


def _warn_of_ambiguity(scenario: Scenario, grid: Grid) -> None:
    surface, rigid = grid.surface, scenario.control.policy == "rigid"
    shape_m = np.array(scenario.rx.shape_wavelengths or [0.0]) * surface.wavelength_m
    flat = (rigid or not np.ptp(surface.range_m)) and music.is_flat(surface, shape_m)
    slides = surface.slides and not rigid
    off_line = slides and (surface.extent_m[[ACROSS, UPWARD]] > 0).all()
    if flat and grid.dimensions < 2 and not off_line and grid.search.searched.all():
        warn(
            "A flat row of receive elements measures one angle, so MUSIC cannot give two. Search "
            "one alone, as with sensing.zenith_deg = [90, 90]."
        )
    elif flat and music.mirrored(grid, shape_m):
        warn(
            "A flat surface cannot tell azimuth φ from its mirror image −φ, and "
            "sensing.azimuth_deg covers both faces. The log marks this in music_mirrored."
        )
    if grid.has_grating_lobes:
        outcome = "A shape that is not flat removes most of them, but not all."
        if flat:
            outcome = "MUSIC gives the one nearest the normal."
        if slides:
            outcome = "Sliding removes most of them, but not all."
        key = "rx.layout_wavelengths"
        if surface.elements:
            key = f"rx.spacing_wavelengths = {list(scenario.rx.spacing_wavelengths)}"
        warn(
            f"{key} makes grating lobes: directions that look like the true one. {outcome} The log "
            "marks this in music_aliased. Lower the spacing, or narrow sensing.azimuth_deg and "
            "zenith_deg."
        )
