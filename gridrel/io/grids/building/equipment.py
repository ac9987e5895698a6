"""Format-independent branch models, and their conversion to rows of pandapower's tables."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from gridrel.grid.network.ratings import MAX_LIMIT_PERCENT, RATING_COLUMNS

Row = dict[str, Any]

UNRATED = 99_999.0  # pandapower's own placeholder, in kA or MVA.
_PLACEHOLDER_RATINGS = (9900.0, 9999.0, UNRATED)
NO_LIMIT = 1e9  # PowSyBl writes the largest float for "no limit".
SQRT_3 = math.sqrt(3)
# A shorter temporary limit leaves no time for corrective action.
MIN_TEMPORARY_SECONDS = 300


class Origin(NamedTuple):
    """The identity of an element in its source file. `order` is 1-based among the elements of its kind."""

    id: str
    name: str = ""
    kind: str = ""
    order: int = 0
    circuit: str = ""


class TemporaryLimit(NamedTuple):
    seconds: float
    limit_ka: float = math.inf
    limit_mva: float = math.inf


class BranchEnd(NamedTuple):
    """A terminal of a branch. `limit_ka` and `limit_mva` are for continuous operation."""

    bus: int
    is_connected: bool = True
    limit_ka: float = math.inf
    limit_mva: float = math.inf
    temporary_limits: Sequence[TemporaryLimit] = ()

    def get_rating_mva(self, kv: float) -> float:
        return min(SQRT_3 * kv * self.limit_ka, self.limit_mva)

    def get_ratings_mva(self, kv: float) -> tuple[float, float, float]:
        """Return the continuous rating, and the temporary limits of the longest and the shortest duration."""
        continuous = self.get_rating_mva(kv)
        by_duration: dict[float, float] = {}
        for seconds, limit_ka, limit_mva in self.temporary_limits:
            mva = min(SQRT_3 * kv * limit_ka, limit_mva, by_duration.get(seconds, math.inf))
            if seconds >= MIN_TEMPORARY_SECONDS and mva <= continuous * MAX_LIMIT_PERCENT / 100:
                by_duration[seconds] = max(mva, continuous)
        if not by_duration:
            return continuous, continuous, continuous
        return continuous, by_duration[max(by_duration)], by_duration[min(by_duration)]


class PiSection(NamedTuple):
    """A line's series impedance, and the admittance to earth at each end in siemens."""

    z_ohm: complex
    y_from: complex = 0j
    y_to: complex = 0j


class TapChanger(NamedTuple):
    """A voltage-regulating tap changer. `step` is the relative change in winding voltage per position."""

    position: int
    min_position: int
    max_position: int
    step: float
    regulated_bus: int
    target_kv: float
    deadband_kv: float = 0.0


class Winding(NamedTuple):
    """One leg of a transformer's star equivalent.

    An ideal transformer takes the terminal voltage V to V / `kv` * exp(j `shift_degree`), and `z_pu` joins
    that to the star point. So `kv` includes the taps, and `z_pu` and `y_pu` are per unit of 1 MVA.
    """

    end: BranchEnd
    rated_kv: float
    kv: float
    z_pu: complex = 0j
    y_pu: complex = 0j
    shift_degree: float = 0.0
    rated_mva: float = math.inf
    tap_changer: TapChanger | None = None


def convert_limit_to_nan(value: float) -> float:
    """Return `value`, or NaN if it is the placeholder for no limit."""
    return value if abs(value) < NO_LIMIT else math.nan


def is_rated_in_mva(ends: Sequence[BranchEnd], kv: Sequence[float]) -> bool:
    """Return whether the tightest limit of `ends` is an apparent power."""
    tightest_mva, is_power = math.inf, False
    for end, end_kv in zip(ends, kv, strict=True):
        current_mva = SQRT_3 * end_kv * end.limit_ka
        if current_mva < tightest_mva or end.limit_mva < tightest_mva:
            tightest_mva, is_power = min(current_mva, end.limit_mva), end.limit_mva < current_mva
    return is_power


def build_limit_columns(ratings: Sequence[Sequence[float]]) -> Row:
    """Return the emergency and short-term limits in percent, where they are above the continuous rating.

    `ratings` has the continuous, emergency and short-term rating of each winding or end, in one unit, with 0
    for none. The ends of a two-terminal branch carry the same power, but windings of three do not.
    """
    if not any(max(values) > values[0] for values in ratings):
        return {}
    rated = []
    for continuous, *others in ratings:
        if 0 < continuous < math.inf:
            given = [
                max(value, continuous)
                for value in others
                if 0 < value <= continuous * MAX_LIMIT_PERCENT / 100 and value not in _PLACEHOLDER_RATINGS
            ] or [continuous]
            rated.append((continuous, given[0], max(given)))
    if not rated:
        return {}
    if len(ratings) == 3:
        rated = [(1.0, emergency / base, short_term / base) for base, emergency, short_term in rated]
    continuous, emergency, short_term = map(min, zip(*rated, strict=True))
    limits = (("emergency", emergency, continuous), ("short-term", short_term, emergency))
    return {RATING_COLUMNS[name]: 100 * limit / continuous for name, limit, lower in limits if limit > lower}


def build_line_row(
    ends: Sequence[BranchEnd], pi: PiSection, kv: float, length_km: float, frequency_hz: float
) -> Row:
    """Return a `line` row with the total shunt admittance. The caller adds any asymmetry as shunts."""
    start, end = ends
    return {
        "from_bus": start.bus,
        "to_bus": end.bus,
        **build_line_parameters(pi, length_km, frequency_hz),
        "max_i_ka": replace_invalid_rating(
            min(start.limit_ka, end.limit_ka, min(start.limit_mva, end.limit_mva) / (SQRT_3 * kv))
        ),
    }


def build_line_parameters(pi: PiSection, length_km: Any, frequency_hz: float) -> Row:
    """Return the length and the values per km. `pi` and `length_km` may hold arrays."""
    y_total = pi.y_from + pi.y_to
    return {
        "length_km": length_km,
        "r_ohm_per_km": pi.z_ohm.real / length_km,
        "x_ohm_per_km": pi.z_ohm.imag / length_km,
        "c_nf_per_km": y_total.imag / (2 * math.pi * frequency_hz) * 1e9 / length_km,
        "g_us_per_km": y_total.real * 1e6 / length_km,
    }


def build_impedance_row(ends: Sequence[BranchEnd], pi: PiSection, kv: Sequence[float], ratio: float) -> Row:
    """Return an `impedance` row. A mismatch of nominal voltages becomes a shunt admittance at each end.

    `ratio` is that of an ideal transformer at the second end, inner voltage over terminal voltage.
    """
    sn_mva = replace_invalid_rating(
        min(end.get_rating_mva(end_kv) for end, end_kv in zip(ends, kv, strict=True))
    )
    kv_from, kv_to = kv[0], kv[1] * ratio
    z_pu = pi.z_ohm * sn_mva / (kv_from * kv_to)
    y_from = (pi.y_from * kv_from**2 + kv_from * (kv_from - kv_to) / pi.z_ohm) / sn_mva
    y_to = (pi.y_to * kv_to**2 + kv_to * (kv_to - kv_from) / pi.z_ohm) / sn_mva
    return {
        "from_bus": ends[0].bus,
        "to_bus": ends[1].bus,
        "sn_mva": sn_mva,
        **dict.fromkeys(("rft_pu", "rtf_pu"), z_pu.real),
        **dict.fromkeys(("xft_pu", "xtf_pu"), z_pu.imag),
        "gf_pu": y_from.real,
        "bf_pu": y_from.imag,
        "gt_pu": y_to.real,
        "bt_pu": y_to.imag,
    }


def build_two_winding_row(high: Winding, low: Winding) -> Row:
    """Return a `trafo` row. The off-nominal ratio becomes a tap, which preserves the rated currents."""
    sn_mva = min(winding.end.get_rating_mva(winding.rated_kv) for winding in (high, low))
    if math.isinf(sn_mva):
        sn_mva = replace_invalid_rating(min(high.rated_mva, low.rated_mva))
    is_tap_low = low.tap_changer is not None and high.tap_changer is None
    off_nominal = (high.kv / high.rated_kv) / (low.kv / low.rated_kv)
    tap_ratio = 1 / off_nominal if is_tap_low else off_nominal
    # pandapower refers the impedance to the low-voltage winding, with its tap.
    to_rated_base = sn_mva * (low.kv / (low.rated_kv * (tap_ratio if is_tap_low else 1))) ** 2
    y_pu = (high.y_pu + low.y_pu) / to_rated_base
    return {
        "hv_bus": high.end.bus,
        "lv_bus": low.end.bus,
        "sn_mva": sn_mva,
        "vn_hv_kv": high.rated_kv,
        "vn_lv_kv": low.rated_kv,
        **_build_short_circuit_columns("", (high.z_pu + low.z_pu) * to_rated_base),
        "pfe_kw": y_pu.real * sn_mva * 1e3,
        "i0_percent": abs(y_pu) * 100,
        "shift_degree": low.shift_degree - high.shift_degree,
        **_build_tap_columns(tap_ratio, "lv" if is_tap_low else "hv", high.tap_changer or low.tap_changer),
    }


def build_three_winding_row(high: Winding, middle: Winding, low: Winding) -> Row:
    windings = {"hv": high, "mv": middle, "lv": low}
    row: Row = {}
    for side, winding in windings.items():
        limit = winding.end.get_rating_mva(winding.kv)
        row[f"{side}_bus"], row[f"vn_{side}_kv"] = winding.end.bus, winding.kv
        row[f"sn_{side}_mva"] = limit if math.isfinite(limit) else replace_invalid_rating(winding.rated_mva)
    for side, other in (("hv", "mv"), ("mv", "lv"), ("lv", "hv")):
        base_mva = min(row[f"sn_{side}_mva"], row[f"sn_{other}_mva"])
        row |= _build_short_circuit_columns(
            f"_{side}", (windings[side].z_pu + windings[other].z_pu) * base_mva
        )
    y_pu = high.y_pu + middle.y_pu + low.y_pu
    return row | {
        "pfe_kw": y_pu.real * 1e3,
        "i0_percent": abs(y_pu) / row["sn_hv_mva"] * 100,
        "shift_mv_degree": middle.shift_degree - high.shift_degree,
        "shift_lv_degree": low.shift_degree - high.shift_degree,
    }


def _build_short_circuit_columns(suffix: str, z_pu: complex) -> Row:
    return {
        f"vk{suffix}_percent": math.copysign(abs(z_pu), z_pu.imag) * 100,
        f"vkr{suffix}_percent": z_pu.real * 100,
    }


def _build_tap_columns(ratio: float, side: str, changer: TapChanger | None) -> Row:
    if changer is None and math.isclose(ratio, 1, rel_tol=1e-12):
        return {}
    if changer is None:
        position = min_position = max_position = 1 if ratio > 1 else -1
        step = abs(ratio - 1)
    else:
        position, min_position, max_position, step = (
            changer.position,
            changer.min_position,
            changer.max_position,
            changer.step * ratio,
        )
    return {
        "tap_changer_type": "Ratio",
        "tap_side": side,
        "tap_pos": float(position),
        "tap_min": float(min_position),
        "tap_max": float(max_position),
        "tap_neutral": position - (ratio - 1) / step,
        "tap_step_percent": step * 100,
    }


def replace_invalid_rating(rating: float) -> float:
    return rating if 0 < rating < UNRATED else UNRATED
