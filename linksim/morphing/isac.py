"""Giving up a little rate for a surface on which MUSIC works, by the ε-constraint method.

It minimises the expected number of paths that MUSIC misses, subject to rate ≥ (1 − ε) · best rate,
with a random search that narrows from round to round.
"""

from dataclasses import dataclass

import numpy as np

from linksim.morphing.ascent import Ascent, ascend
from linksim.morphing.objective import Objective
from linksim.phy.batch import groups, hermitian, power
from linksim.phy.link import Link
from linksim.phy.paths import Paths
from linksim.sensing.grid import Grid
from linksim.sensing.music import most_sources
from linksim.sensing.peaks import deepest_nulls
from linksim.sensing.scoring import FOUND_WITHIN_DEG, arrival_bound_deg, source_covariance

# These are judgements. tests/morphing/test_control.py holds the share of paths that they find.
# The shapes that are tried in each round.
_CANDIDATES = 12
# How far each round's candidates lie from the best shape so far, as a share of the range.
_SPREADS = (1.0, 1.0, 0.5, 0.2, 0.1)
# The steps in which a candidate must climb back to enough rate.
_REPAIR_ITERATIONS = 10
# How many of the deepest false nulls may be taken for a path.
_FALSE_NULLS = 3
# The exponents of the smooth steps from found to missed. Their tails are long, so that a safer
# shape always scores better.
_PRECISION_EXPONENT, _AMBIGUITY_EXPONENT = 3, 1.5


@dataclass(frozen=True, eq=False)
class SensingTrade:
    """Among shapes that lose at most `allowance` of the best rate, seeks the least miss risk."""

    link: Link
    grid: Grid
    allowance: float

    def improve(
        self,
        objective: Objective,
        best: Ascent,
        limits_m: np.ndarray,
        paths: Paths,
    ) -> Ascent:
        """Each round scatters candidates, lets them climb to enough rate, and keeps the best."""
        counts = paths.present.sum(axis=1)
        if not ((counts > 0) & (counts <= most_sources(self.link.rx, self.grid.search))).any():
            return best
        enough = best.values - self.allowance * np.abs(best.values)
        problems, wavelength_m = np.arange(len(best)), self.link.tx.wavelength_m
        rows = problems.repeat(_CANDIDATES)
        shapes, values, risk = best.shapes.copy(), best.values.copy(), self.risk(paths, best.shapes)
        # A fixed pattern, so that the optimiser's own draws are the same with and without a trade.
        pattern = np.random.default_rng(0).random((len(_SPREADS), _CANDIDATES, self.link.entries))
        at_tx = self.link.entry_element < self.link.tx.size
        for spread, places in zip(_SPREADS, pattern, strict=True):
            anywhere = np.tile(limits_m[0] + np.ptp(limits_m, axis=0) * places, (len(best), 1))
            starts = shapes[rows] + spread * (anywhere - shapes[rows])
            # Half of the candidates keep the transmit shape, and with it much of the rate.
            starts[::2, at_tx] = shapes[rows[::2]][:, at_tx]
            climbs = ascend(
                objective, starts, rows, limits_m, wavelength_m, _REPAIR_ITERATIONS, enough[rows]
            )
            risks = np.full(len(rows), np.inf)
            # Beside a user's optimiser, the elements' boxes may overlap.
            apart = np.array([self.link.gap_fault(each) is None for each in climbs.shapes])
            if (allowed := apart & (climbs.values >= enough[rows])).any():
                risks[allowed] = self.risk(paths[rows[allowed]], climbs.shapes[allowed])
            winners = problems * _CANDIDATES + risks.reshape(len(best), -1).argmin(axis=1)
            better = risks[winners] < risk
            chosen = winners[better]
            shapes[better], values[better] = climbs.shapes[chosen], climbs.values[chosen]
            risk[better] = risks[chosen]
        return Ascent(shapes, values, best.iterations)

    def risk(self, paths: Paths, shapes: np.ndarray) -> np.ndarray:
        """A score [frame] that grows with the number of paths that MUSIC is likely to miss.

        A path is missed if its error passes the tolerance, which the Cramér–Rao bound foretells,
        or if noise lifts its null above the deepest false null in the search range. Like MUSIC, it
        takes the waves as plane.
        """
        risk = np.zeros(len(paths))
        for count, rows in groups(paths.present.sum(axis=1)):
            if 0 < count <= most_sources(self.link.rx, self.grid.search):
                risk[rows] = self._risk(paths.plane[rows].only_present(), shapes[rows])
        return risk

    def _risk(self, paths: Paths, shapes: np.ndarray) -> np.ndarray:
        link, size, noise = self.link, self.link.waveform.size, self.link.assumed_noise
        frames, count = paths.gain.shape
        rx_shapes = link.split(shapes)[1]
        response = link.response(paths, shapes).precoded(link.precoder(shapes, paths))
        sources = source_covariance(response, size)
        bound_deg = arrival_bound_deg(
            link.rx, rx_shapes, paths.arrival, response, noise, size, self.grid.search.searched
        )
        basis, steering = np.linalg.qr(response.rx)
        snr, vectors = np.linalg.eigh(steering @ sources @ hermitian(steering) / noise)
        snr = np.maximum(snr, 1e-9)[..., None]
        # First-order leakage of each true steering vector into one estimated noise dimension.
        leakage = ((snr + 1) / snr**2 * power(hermitian(vectors) @ steering)).sum(axis=1)
        leakage /= size * link.rx.size * link.rx.element_gain(paths.arrival) ** 2
        wanted = np.full(frames, count + _FALSE_NULLS)
        nulls = deepest_nulls(self.grid, basis, rx_shapes, wanted, merge_lobes=False)
        false_depth = np.nan_to_num(nulls[:, None, count:, 2], nan=1.0).clip(0)
        imprecise = 1 / (1 + (FOUND_WITHIN_DEG / bound_deg) ** _PRECISION_EXPONENT)
        ambiguous = 0.5 / (1 + (2 * false_depth / leakage[..., None]) ** _AMBIGUITY_EXPONENT)
        return (1 - (1 - imprecise) * (1 - ambiguous).prod(axis=-1)).sum(axis=1)
