"""Where the periods of a log start, and at which point of its period each stamp stands."""

import re

import numpy as np
import pandas as pd

from torchfda.datasets._reading.options import check_size
from torchfda.datasets._reading.times import WEEKDAYS

# Time is counted in microseconds, which float64 holds exactly for 285 years.
_HOUR, _DAY = 3600e6, 86400e6
_ROUND_TIMES = [_DAY, _HOUR, 60e6, 1e6, 1e3]
_LENGTHS = {
    "s|sec|second": 1e6,
    "t|min|minute": 60e6,
    "h|hour": _HOUR,
    "d|day": _DAY,
    "w|week": 7 * _DAY,
}
_MONTHS = {"(?-i:M[SE]?)|month": 1, "q[se]?|quarter": 3, "[ay][se]?|year": 12}


def cut(
    clock: pd.Series, sensors: np.ndarray, period: str | int, n_points: int | None
) -> tuple[np.ndarray, list[str], np.ndarray, np.ndarray]:
    """Return each row's period, the names of the periods, each row's point, and the grid."""
    dated, steps = clock.dtype.kind == "M", int(period) if str(period).isdigit() else None
    length, months, weekday = (0.0, 0, None) if steps is not None else _parse(str(period))
    if not dated and steps is None:
        raise ValueError(
            f"period={period!r} needs dates. Pass their column as time=, with date_format= if they "
            "look like numbers; or pass a number of steps as period=."
        )
    origin, unit, tick = clock.min(), 1.0, "us"
    if dated:
        origin = origin.normalize().replace(**{"month": 1, "day": 1} if months else {})
        origin -= pd.Timedelta(days=0 if weekday is None else (origin.weekday() - weekday) % 7)
    times = ((clock - origin) / (pd.Timedelta(1, "us") if dated else 1)).to_numpy(float)
    step, phase = _lattice(times, sensors, _ROUND_TIMES if dated else [])
    if dated and step >= 28 * _DAY and (months or steps):
        # Months differ in length, so a log of months is counted in months.
        origin, tick = origin.replace(month=1, day=1), "M"
        times = (12 * (clock.dt.year - origin.year) + clock.dt.month - 1).to_numpy(float)
        (step, phase), length, months = _lattice(times, sensors, []), months, 0
    elif dated:
        unit = _HOUR if step < _DAY else _DAY
    # Each stamp moves to the nearest step, so 23:59:58 may well belong to the next day.
    times = phase + step * np.ceil((times - phase) / step - 0.5)
    first = 0.0 if steps is None else times.min()
    length = length if steps is None else steps * step

    def dates(counts: np.ndarray, tick: str) -> np.ndarray:
        start = origin.to_datetime64().astype(f"M8[{tick}]")
        return (start + counts.round().astype(f"m8[{tick}]")).astype("M8[us]")

    if months:
        month = dates(times, "us").astype("M8[M]") - origin.to_datetime64().astype("M8[M]")
        starts = dates(month.astype(int) // months * months, "M") - dates(np.zeros(1), "us")
        starts, length = starts.astype(float), min(31 * months, 30.5 * months + 0.5) * _DAY
    elif length:
        starts = first + length * np.floor((times - first + 1e-6 * step) / length)
    if length < 1.5 * step:
        raise ValueError(f"period={period!r} must span at least two steps of the log.")
    offsets = times - starts
    whole = np.ptp(times) + step >= length
    step = step if n_points is None else length / n_points
    places = np.floor(offsets / step + 1e-6).astype(int)
    # Points that the log passes without ever a row, such as the nights of a shop, are cut off.
    low, high = (places.min(), places.max() + 1) if whole else (0, int(np.ceil(length / step)))
    check_size(high - low, remedy="Pass a shorter period=, or fewer points as grid=.")
    shift = np.median(offsets - places * step) if n_points is None else 0
    grid = (np.arange(low, high) * step + shift) / unit
    starts, periods = np.unique(starts, return_inverse=True)
    if not dated:
        return periods, [f"{origin + start:.12g}" for start in starts], places - low, grid
    names = pd.DatetimeIndex(dates(starts, tick)).astype(str)
    return periods, list(names), places - low, grid


def _parse(period: str) -> tuple[float, int, int | None]:
    """The period's fixed length or else its months, and the weekday on which it starts."""
    days = [name[:3] for name in WEEKDAYS.split()]
    for unit, size in {**_LENGTHS, **_MONTHS}.items():
        # As in pandas, W-SUN is the week that ends on Sunday.
        weekly = unit == "w|week"
        ending = f"(?:-({'|'.join(days)}))?" * weekly
        if match := re.fullmatch(
            rf"([1-9]\d{{0,5}})? ?(?:{unit})(?:(?<=\w\w\w)s)?{ending}", period, re.I
        ):
            size *= int(match[1] or 1)
            weekday = (days.index((match[2] or "sun").lower()) + 1) % 7 if weekly else None
            return (size, 0, weekday) if unit in _LENGTHS else (0, int(size), None)
    raise ValueError(
        f"period={period!r} must be a number of steps, or like '30min', '6h', '1D', '1W', '1M', "
        "'1Q' or '1Y'."
    )


def _lattice(times: np.ndarray, sensors: np.ndarray, units: list[float]) -> tuple[float, float]:
    """The step of the fastest sensor, and where the steps start, despite jitter and lost rows."""
    rows = pd.DataFrame({"sensor": sensors, "time": times}).drop_duplicates().sort_values("time")
    gaps = rows.groupby("sensor")["time"].diff().dropna()
    if gaps.empty:
        raise ValueError("no sensor has rows at two times. Check time= and ids=.")
    # Lost rows lengthen most gaps, and a stray row shortens a few.
    least, short = gaps.min(), gaps.quantile(0.25, "higher")
    exact = (gaps == least).mean() > 0.02 and (gaps % least == 0).mean() > 0.9
    near = gaps[gaps == least] if exact else gaps[gaps.between(short / 1.5, short * 1.5)]
    step = _rounded(near.to_numpy(), units, 1)
    centre = np.angle(np.exp(2j * np.pi * times / step).sum()) / (2 * np.pi)
    phases = times - step * np.round(times / step - centre)
    return step, _rounded(phases, [step, *(unit for unit in units if unit < step)], 3) % step


def _rounded(values: np.ndarray, units: list[float], slack: float) -> float:
    """The roundest number that is within `slack` times the scatter of the values' median."""
    middle = np.median(values)
    scatter = np.median(abs(values - middle))
    choices = [round(middle / unit) * unit for unit in units]
    return next((x for x in choices if abs(x - middle) <= slack * scatter), middle)
