"""The smooth shape that an image scatters about: one peak with power-law wings.

    exp(m) = (1 + q / β)^(−β)

q is the squared distance from a centre, in units of an ellipse of width w. A large β makes this a
Gaussian, and a small w a core in a halo. It falls in every direction, so it holds no ring.

Under that peak, a ring that is thinner than the resolution can only be a string of beads. So once
an image has shown a ring, the ellipse itself is the ridge, and q becomes (√q − 1)² / t², where t is
the ring's thickness over its radius. Its brightness goes round it as 1 + a cos(θ − θ₀), from even
to a crescent, where a = l / √(1 + l²) keeps it positive for any lean l.
"""

from __future__ import annotations

import math

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.tuning import sky as tuned

PARAMETERS = ("width", "wings", "north", "east", "plus", "cross")  # the last two elongate it
OF_RING = ("thickness", "halo", "brighter north", "brighter east")  # its further parameters
_THICKNESS = len(PARAMETERS)
_HALO = _THICKNESS + 1
_ROUNDING = 1e-4  # added to a squared distance, or a ring has a cusp at its centre


def prior(radius: float | None = None) -> Array:
    """Of the peak, or of a ring of about this `radius`.

    Compiled code would freeze constants in its cache, so they are handed to it.
    """
    width = tuned.ENVELOPE_WIDTH
    wings = tuned.ENVELOPE_WINGS
    place = tuned.ENVELOPE_OFFSET, tuned.ENVELOPE_ELONGATION
    if radius:
        width = radius, tuned.RING_DOUBT
        wings = tuned.RING_WINGS
        place = tuned.RING_DOUBT, tuned.RING_ELONGATION
    of_ring = *tuned.RING_THICKNESS, tuned.RING_ASYMMETRY, tuned.RING_HALO_DOUBT
    return np.array([*width, *wings, tuned.FLATTEST_WINGS, *place, *of_ring])


def moved(whitened: Array, shift: Array) -> Array:
    """The parameters of the same peak, `shift` further north and east."""
    width = tuned.ENVELOPE_WIDTH[0] * math.exp(tuned.ENVELOPE_WIDTH[1] * whitened[0])
    return whitened + np.r_[0, 0, shift / (tuned.ENVELOPE_OFFSET * width), 0, 0]


def turned(whitened: Array) -> Array:
    """The parameters of the same peak, turned by 180° about position 0."""
    return whitened * [-1 if name in ("north", "east") else 1 for name in PARAMETERS]


def further_peak(north: Array, east: Array, size: float) -> Array:
    """The envelope of a component that stands apart, at offsets from its centre."""
    return (1 + (north[:, None] ** 2 + east**2) / (6 * (size**2 + tuned.PEAK_DOUBT**2))) ** -4.0


@compiled
def main_peak(whitened: Array, prior: Array, north: Array, east: Array, areas: Array) -> Array:
    """Each node's share of exp(m), and then what `pull_back` needs.

    That is 1 / (1 + q / β), its log, and the derivative of a ring's q by that of the ellipse.
    """
    _, y, x, plus, cross, power = _shape(whitened, prior, north, east)
    common, result = math.sqrt(1 + plus**2 + cross**2), np.ones((4, len(y), len(x)))
    peak, base, log_base, slope = result[0], result[1], result[2], result[3]
    is_ring = len(whitened) > _THICKNESS
    usual_thickness, per_thickness, asymmetry, _ = prior[-4:]
    thickness = usual_thickness * math.exp(per_thickness * whitened[_THICKNESS]) if is_ring else 1.0
    for i in range(len(y)):
        for j in range(len(x)):
            q = (common + plus) * y[i] ** 2 + ((common - plus) * x[j] + 2 * cross * y[i]) * x[j]
            if is_ring:
                distance = math.sqrt(q + _ROUNDING)
                q = ((distance - 1) / thickness) ** 2
                slope[i, j] = (1 - 1 / distance) / thickness**2
            base[i, j] = power / (power + q)
    for i in range(len(y)):  # apart, so that the loop above vectorises
        for j in range(len(x)):
            log_base[i, j] = math.log(base[i, j])
    for i in range(len(y)):
        for j in range(len(x)):
            peak[i, j] = areas[i, j] * math.exp(power * log_base[i, j])
    if is_ring:
        peak *= _crescent(asymmetry * whitened[-2:], north, east)[0]
    peak *= 1 / peak.sum()
    return result


@compiled
def pull_back(
    by_peak: Array,
    stored: Array,
    further: Array,
    whitened: Array,
    prior: Array,
    north: Array,
    east: Array,
) -> Array:
    """From a gradient by the envelope's shares to one by `whitened`. ∂m/∂q is −`base`.

    `further` holds the shares of the further peaks, with their `halo_factor`.
    """
    shrink, y, x, plus, cross, power = _shape(whitened, prior, north, east)
    peak, base, log_base, slope = stored[0], stored[1], stored[2], stored[3]
    common, mean = math.sqrt(1 + plus**2 + cross**2), np.dot(by_peak.ravel(), peak.ravel())
    width = wings = down = across = by_plus = by_cross = by_thickness = 0.0
    for i in range(len(y)):
        for j in range(len(x)):
            half_y = (common + plus) * y[i] + cross * x[j]
            half_x = (common - plus) * x[j] + cross * y[i]
            by_log = peak[i, j] * (by_peak[i, j] - mean)
            weight = by_log * base[i, j] * slope[i, j]
            squared = (y[i] ** 2 + x[j] ** 2) * (1 / common)
            by_thickness += 2 * by_log * power * (1 - base[i, j])
            width += 2 * weight * (half_y * north[i] + half_x * east[j])
            wings += by_log * (log_base[i, j] + 1 - base[i, j])
            down, across = down + 2 * weight * half_y, across + 2 * weight * half_x
            by_plus -= weight * (plus * squared + y[i] ** 2 - x[j] ** 2)
            by_cross -= weight * (cross * squared + 2 * x[j] * y[i])
    (
        _,
        per_width,
        _,
        per_wings,
        flattest,
        offset,
        elongation,
        _,
        per_thickness,
        asymmetry,
        per_halo,
    ) = prior
    gradient = np.array(
        [
            width * shrink * per_width,
            wings * (power - flattest) * per_wings,
            down * offset,
            across * offset,
            by_plus * elongation,
            by_cross * elongation,
        ]
    )
    if len(whitened) == _THICKNESS:
        return gradient
    lean = asymmetry * whitened[-2:]
    by_lean = lean / math.sqrt(1 + lean[0] ** 2 + lean[1] ** 2)
    factor, cosine, sine = _crescent(lean, north, east)
    by_factor = (asymmetry * peak * (by_peak - mean) / factor).ravel()
    by_north = np.dot(by_factor, (cosine + by_lean[0]).ravel())
    by_east = np.dot(by_factor, (sine + by_lean[1]).ravel())
    by_halo = np.dot(by_peak.ravel(), further.ravel())
    of_ring = [by_thickness * per_thickness, by_halo * per_halo, by_north, by_east]
    return np.concatenate((gradient, np.array(of_ring)))


@compiled
def halo_factor(whitened: Array, prior: Array) -> float:
    """On the further peaks. A ring's field is too gentle to dim or raise them."""
    return math.exp(min(prior[-1] * whitened[_HALO], 100)) if len(whitened) > _HALO else 1.0


@compiled
def _crescent(lean: Array, north: Array, east: Array) -> tuple[Array, Array, Array]:
    """√(1 + l²) times that brightness, for a `lean` north and east; and cos θ and sin θ."""
    result = np.empty((3, len(north), len(east)))
    factor, cosine, sine = result[0], result[1], result[2]
    even = math.sqrt(1 + lean[0] ** 2 + lean[1] ** 2)
    for i in range(len(north)):
        for j in range(len(east)):
            inverse = 1 / math.sqrt(north[i] ** 2 + east[j] ** 2 + _ROUNDING)
            cosine[i, j] = north[i] * inverse
            sine[i, j] = east[j] * inverse
            factor[i, j] = even + lean[0] * cosine[i, j] + lean[1] * sine[i, j]
    return factor, cosine, sine


@compiled
def _shape(
    whitened: Array, prior: Array, north: Array, east: Array
) -> tuple[float, Array, Array, float, float, float]:
    """1 / w, the nodes' offsets from the centre in units of w, the elongations, and β."""
    width, wings, down, across, plus, cross = whitened[:_THICKNESS]
    usual_width, per_width, usual_wings, per_wings, flattest, offset, elongation = prior[:-4]
    shrink = math.exp(-per_width * width) / usual_width
    y, x = north * shrink - offset * down, east * shrink - offset * across
    power = flattest + usual_wings * math.exp(per_wings * wings)
    return shrink, y, x, elongation * plus, elongation * cross, power
