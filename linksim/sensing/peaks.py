"""The highest peaks of a MUSIC spectrum: found on a coarse grid, then refined off it.

The search minimises the null spectrum ‖(I − U Uᴴ) a‖² / B, the share of a steering vector that
lies outside the signal space U. MUSIC's spectrum is its reciprocal.
"""

import numpy as np

from linksim.phy import simd
from linksim.phy.simd import WIDTH, conj, every, get, kernel, put
from linksim.sensing.grid import LOBE_LIKENESS, Grid, relief_wavelengths

# These are judgements, which the tests of mirror images and grating lobes hold. An offset is the
# distance between two unit vectors, and a depth is a value of the null spectrum.
# Directions that look alike are lobes of one source from this offset on: on one face, and on two.
_LOBE_OFFSET, _MIRROR_OFFSET = 0.5, 0.1
# Nearer directions may be two sources, so their correlation may fall short of 1 only by this.
_EQUAL_PER_OFFSET_SQUARED = 1e-5
# Among lobes, one along the normal is preferred by this much depth: a tie-break for isotropic
# elements, and enough to outweigh noise for elements that hear best in front.
_FRONT_PREFERENCE = {"isotropic": 1e-9, "3gpp": 5e-3}
# A lobe fits as well as the estimate unless its null is this many times shallower.
_RIVAL_DEPTH = 3.0
# Where the elements' heights differ by less than this, a mirror image is a peak of the grid too.
_NEARLY_FLAT_WAVELENGTHS = 0.1
# The most peaks of one frame's grid to refine, which bounds the time on very wide arrays.
_MOST_CANDIDATES = 2048

_DISTINCT, _SAME, _MIRROR, _GRATING = range(4)


def deepest_nulls(
    grid: Grid,
    signal_space: np.ndarray,
    shapes_m: np.ndarray,
    counts: np.ndarray,
    merge_lobes: bool,
) -> np.ndarray:
    """[frame, null, (azimuth, zenith, depth, aliased)], deepest first and NaN beyond `counts`.

    Angles are in radians. `signal_space` is [frame, element, vector], with orthonormal or zero
    columns. With `merge_lobes`, a source counts once although its mirror image and grating lobes
    give it more nulls, and `aliased` is 1 if a grating lobe fits about as well.
    """
    rows = np.ascontiguousarray(signal_space.conj().swapaxes(1, 2))
    morphs = grid.morph_phasors(shapes_m)
    positions = grid.surface.wavenumber * grid.surface.positions(shapes_m)
    limits = np.radians([grid.search.azimuth_deg, grid.search.zenith_deg])
    if np.ptp(grid.search.azimuth_deg) >= 360:
        limits[0] = -np.inf, np.inf
    captured, turned = simd.empty(*grid.inside.shape), simd.empty(*rows.shape[1:])
    nulls = np.full((len(rows), counts.max(), 4), np.nan)
    room, preference = 2 * counts + 4, 0.0
    if merge_lobes:
        preference = _FRONT_PREFERENCE[grid.surface.pattern]
        # Each lobe of a source is a peak of the grid, and must leave room for the other sources.
        nearly_flat = relief_wavelengths(grid.surface, shapes_m) < _NEARLY_FLAT_WAVELENGTHS
        lobes = grid.lobes_per_face * np.where(nearly_flat & grid.search.sees_both_faces, 2, 1)
        room = np.maximum(room, np.minimum(room * lobes, _MOST_CANDIDATES))
    for run, steering in grid.flat_steering(shapes_m):
        packed_rows, packed_morphs = simd.pack(rows[run]), simd.pack(morphs[run])
        for g, first in enumerate(range(run.start, run.stop, WIDTH)):
            part = slice(first, min(first + WIDTH, run.stop))
            _scan(packed_rows[g], packed_morphs[g], steering, grid.inside, turned, captured)
            _search(
                captured,
                grid.starts,
                rows[part],
                positions[part],
                counts[part],
                room[part],
                limits,
                np.radians(grid.step_deg),
                preference,
                nulls[part],
            )
    return nulls


@kernel
def _scan(
    rows: np.ndarray,
    morphs: np.ndarray,
    flat_steering: np.ndarray,
    inside: np.ndarray,
    turned: np.ndarray,
    captured: np.ndarray,
) -> None:
    """captured[ring, spoke] = ‖Uᴴa‖², or zero outside the search range."""
    vectors, elements = rows.shape[:2]
    for ring in range(inside.shape[0]):
        for k in range(vectors):
            for b in range(elements):
                put(turned, (k, b), get(rows, (k, b)) * get(morphs, (ring, b)))
        for spoke in range(inside.shape[1]):
            energy = every(0.0)
            for k in range(vectors if inside[ring, spoke] else 0):
                total = every(0.0)
                for b in range(elements):
                    total += get(turned, (k, b)) * every(flat_steering[ring, spoke, b])
                energy += total * conj(total)
            put(captured, (ring, spoke), energy)


@kernel
def _search(
    captured: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    positions: np.ndarray,
    counts: np.ndarray,
    room: np.ndarray,
    limits: np.ndarray,
    step: float,
    preference: float,
    nulls: np.ndarray,
) -> None:
    """Refine the `room` highest peaks of each frame's grid. Lobes merge if `preference` > 0."""
    rings, spokes = captured.shape[:2]
    work = np.empty((3, rows.shape[2]), np.complex128)
    for lane in range(len(rows)):
        count = counts[lane]
        # Rows of both tables are (azimuth, zenith, depth, direction of the valley, aliased).
        candidates = np.full((room[lane], 5), np.inf)
        found = np.full((count, 5), np.inf)
        floor, own = 0.0, positions[lane]
        for ring in range(rings if count else 0):
            for spoke in range(spokes):
                value = captured[ring, spoke, lane]
                if value > floor and _is_peak(captured, ring, spoke, lane):
                    start = starts[ring, spoke]
                    _insert(candidates, (start[0], start[1], -value, 0.0), step, own, 0.0)
                    floor = max(0.0, -candidates[-1, 2])
        for c in range(len(candidates)):
            if candidates[c, 2] < np.inf:
                azimuth, zenith = candidates[c, 0], candidates[c, 1]
                null = _refine(rows[lane], own, azimuth, zenith, limits, step, work)
                _insert(found, null, step / 10, own, preference)
        # Two nulls a step or two apart make one peak on the grid: look along each valley too.
        first_found = found.copy()
        for c in range(count):
            for reach in (-2 * step, 2 * step):
                if first_found[c, 2] < np.inf:
                    valley, zenith = first_found[c, 3], first_found[c, 1]
                    sideways = reach * np.cos(valley) / max(np.sin(zenith), step)
                    azimuth, zenith = first_found[c, 0] + sideways, zenith + reach * np.sin(valley)
                    null = _refine(rows[lane], own, azimuth, zenith, limits, step, work)
                    _insert(found, null, step / 10, own, preference)
        for c in range(count):
            if found[c, 2] < np.inf:
                for column in range(3):
                    nulls[lane, c, column] = found[c, column]
                nulls[lane, c, 3] = found[c, 4]


@kernel
def _is_peak(captured: np.ndarray, ring: int, spoke: int, lane: int) -> bool:
    rings, spokes = captured.shape[:2]
    value = captured[ring, spoke, lane]
    before, after = spoke - 1, spoke + 1 if spoke + 1 < spokes else 0
    if captured[ring, after, lane] > value or captured[ring, before, lane] > value:
        return False
    for other in range(max(ring - 1, 0), min(ring + 2, rings)):
        for around in (before, spoke, after):
            if captured[other, around, lane] > value:
                return False
    return True


@kernel
def _insert(
    table: np.ndarray,
    row: tuple[float, float, float, float],
    apart: float,
    positions: np.ndarray,
    preference: float,
) -> None:
    """Keep a table sorted by depth, with only the better of two rows that are one source."""
    azimuth, zenith, depth, _ = row
    place, aliased = len(table) - 1, 0.0
    wins = depth < table[place, 2]
    for i in range(len(table)):
        if table[i, 2] == np.inf:
            break
        if not preference and abs(table[i, 1] - zenith) >= apart:
            continue
        kind = _relation(
            positions, azimuth, zenith, table[i, 0], table[i, 1], apart, preference > 0
        )
        if kind != _DISTINCT:
            frontal = np.sin(zenith) * np.sin(azimuth) - np.sin(table[i, 1]) * np.sin(table[i, 0])
            bonus = 0.0 if kind == _SAME else preference * frontal
            wins = depth - bonus < table[i, 2]
            better, worse = min(depth, table[i, 2]), max(depth, table[i, 2])
            rival = kind == _GRATING and worse < _RIVAL_DEPTH * better + 1e-12
            table[i, 4] = aliased = max(table[i, 4], 1.0 * rival)
            place = i
            break
    if not wins:
        return
    while place > 0 and depth < table[place - 1, 2]:
        for column in range(5):
            table[place, column] = table[place - 1, column]
        place -= 1
    while place + 1 < len(table) and depth > table[place + 1, 2]:
        for column in range(5):
            table[place, column] = table[place + 1, column]
        place += 1
    for column in range(4):
        table[place, column] = row[column]
    table[place, 4] = aliased


@kernel
def _relation(
    positions: np.ndarray, a1: float, z1: float, a2: float, z2: float, apart: float, lobes: bool
) -> int:
    """Whether two directions are one (nearer than `apart`), lobes of one source, or distinct."""
    y1, y2 = np.sin(z1) * np.sin(a1), np.sin(z2) * np.sin(a2)
    x, y, z = np.sin(z1) * np.cos(a1) - np.sin(z2) * np.cos(a2), y1 - y2, np.cos(z1) - np.cos(z2)
    along_surface = x * x + z * z
    offset = along_surface + y * y
    if offset < 2 - 2 * np.cos(apart):
        return _SAME
    if not lobes:
        return _DISTINCT
    total = 0j
    for b in range(len(positions)):
        total += np.exp(1j * (positions[b, 0] * x + positions[b, 1] * y + positions[b, 2] * z))
    unlike = 1 - abs(total) / len(positions)
    far = offset > (_MIRROR_OFFSET if y1 * y2 < 0 else _LOBE_OFFSET) ** 2
    if unlike > (1 - LOBE_LIKENESS if far else _EQUAL_PER_OFFSET_SQUARED * offset):
        return _DISTINCT
    return _MIRROR if along_surface < _MIRROR_OFFSET**2 and y1 * y2 <= 0 else _GRATING


@kernel
def _refine(
    rows: np.ndarray,
    positions: np.ndarray,
    azimuth: float,
    zenith: float,
    limits: np.ndarray,
    reach: float,
    work: np.ndarray,
) -> tuple[float, float, float, float]:
    """Descend by Newton steps of at most `reach`, within the limits."""
    azimuth = min(max(azimuth, limits[0, 0]), limits[0, 1])
    zenith = min(max(zenith, limits[1, 0]), limits[1, 1])
    here = _local_model(rows, positions, azimuth, zenith, work)
    for _ in range(40):
        depth, slope_a, slope_z, aa, az, zz = here
        if azimuth == (limits[0, 1] if slope_a < 0 else limits[0, 0]):
            slope_a, az = 0.0, 0.0
        if zenith == (limits[1, 1] if slope_z < 0 else limits[1, 0]):
            slope_z, az = 0.0, 0.0
        # Shift the curvature until it is positive, so that the step leads downhill.
        weakest = (aa + zz) / 2 - np.hypot((aa - zz) / 2, az)
        shift = max(0.0, -2 * weakest) + 1e-9
        aa, zz = aa + shift, zz + shift
        determinant = aa * zz - az * az
        move_a = (az * slope_z - zz * slope_a) / determinant
        move_z = (az * slope_a - aa * slope_z) / determinant
        length = np.hypot(move_a, move_z)
        if not min(length, reach) > 1e-7:
            break
        shrink = min(1.0, reach / length)
        next_azimuth = azimuth + shrink * move_a / max(np.sin(zenith), reach)
        next_azimuth = min(max(next_azimuth, limits[0, 0]), limits[0, 1])
        next_zenith = min(max(zenith + shrink * move_z, limits[1, 0]), limits[1, 1])
        there = _local_model(rows, positions, next_azimuth, next_zenith, work)
        if there[0] < depth:
            azimuth, zenith, here = next_azimuth, next_zenith, there
        else:
            reach = shrink * length / 4
    valley = np.arctan2(2 * here[4], here[3] - here[5]) / 2 + np.pi / 2
    return azimuth, zenith, here[0], valley


@kernel
def _local_model(
    rows: np.ndarray, positions: np.ndarray, azimuth: float, zenith: float, work: np.ndarray
) -> tuple[float, float, float, float, float, float]:
    """The null spectrum with its slopes and curvatures along the two great circles there."""
    cos_a, sin_a, cos_z, sin_z = np.cos(azimuth), np.sin(azimuth), np.cos(zenith), np.sin(zenith)
    elements = len(positions)
    for b in range(elements):
        x, y, z = positions[b, 0], positions[b, 1], positions[b, 2]
        outward = x * cos_a + y * sin_a
        phase = outward * sin_z + z * cos_z
        work[0, b] = complex(np.cos(phase), np.sin(phase))
        work[1, b] = complex(y * cos_a - x * sin_a, outward * cos_z - z * sin_z)
        work[2, b] = phase
    energy = slope_a = slope_z = aa = az = zz = 0.0
    for k in range(len(rows)):
        c = c_a = c_z = c_aa = c_az = c_zz = 0j
        for b in range(elements):
            term = rows[k, b] * work[0, b]
            rate_a, rate_z, phase = work[1, b].real, work[1, b].imag, work[2, b].real
            c += term
            c_a += term * complex(0, rate_a)
            c_z += term * complex(0, rate_z)
            c_aa -= term * complex(rate_a * rate_a, phase)
            c_az -= term * (rate_a * rate_z)
            c_zz -= term * complex(rate_z * rate_z, phase)
        back = c.conjugate()
        energy += (back * c).real
        slope_a += (back * c_a).real
        slope_z += (back * c_z).real
        aa += (back * c_aa + c_a.conjugate() * c_a).real
        az += (back * c_az + c_a.conjugate() * c_z).real
        zz += (back * c_zz + c_z.conjugate() * c_z).real
    scale = -2 / elements
    return (
        1 - energy / elements,
        scale * slope_a,
        scale * slope_z,
        scale * aa,
        scale * az,
        scale * zz,
    )
