"""Where the periods of a log start, and at which point of its period each stamp stands."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfda.datasets._reading.options import check_size
from torchfda.datasets._reading.times import WEEKDAYS

# Time is counted in microseconds, which float64 holds exactly for 285 years.
_HOUR, _DAY = 3600e6, 86400e6
_ROUND_TIMES = [_DAY, _HOUR, 60e6, 1e6, 1e3]
_LENGTHS = {"s|sec|second": 1e6, "t|min|minute": 60e6, "h|hour": _HOUR, "d|day": _DAY}
_LENGTHS["w|week"] = 7 * _DAY
_MONTHS = {"(?-i:M[SE]?)|month": 1, "q[se]?|quarter": 3, "[ay][se]?|year": 12}


class Periods(NamedTuple):
    """The n curves of a log, in the order of their sensors and then of time.

    Attributes:
        sensors: The sensor of each curve, (n,).
        numbers: Its period, (n,). Consecutive periods have consecutive numbers.
        names: The start of each period, as text.
        grid: The time since the start of a period, (K,).
        unit: What the grid counts, if the log has dates.
        times: The time of each point of each curve, (n, K), in microseconds from 1970 if the log
            has dates. It is NaN beyond the end of a period, as on 30 February.
        closing: Whether the log writes midnight as 24:00, the end of a day.
    """

    sensors: np.ndarray
    numbers: np.ndarray
    names: list[str]
    grid: np.ndarray
    unit: str
    times: np.ndarray
    closing: bool


def cut(
    clock: pd.Series, sensors: np.ndarray, period: str, n_points: int | None, closing: bool
) -> tuple[Periods, np.ndarray, np.ndarray]:
    """Cut a log into periods, and give each row's curve and its position on the grid.

    With `closing`, a stamp on a boundary ends a period instead of starting one.
    """
    dated, steps = clock.dtype.kind == "M", period.isdigit()
    length, months, weekday = (int(period), 0, None) if steps else _parse(period)
    if not dated and not steps:
        raise ValueError(
            f"period={period!r} needs dates. Pass their column as time=, written as dates and not "
            "as a spreadsheet's numbers, or pass a number of steps as period=."
        )
    origin, tick = clock.min(), "us" if dated else None
    if dated:
        origin = origin.normalize().replace(**{"month": 1, "day": 1} if months else {})
        origin -= pd.Timedelta(days=0 if weekday is None else (origin.weekday() - weekday) % 7)
    times = ((clock - origin) / (pd.Timedelta(1, "us") if dated else 1)).to_numpy(float)
    step, phase = _step_and_phase(times, sensors, _ROUND_TIMES if dated else [])
    if dated and step > 28 * _DAY and (months or steps):
        # Months differ in length, so a log of months is counted in months.
        origin, tick = origin.replace(month=1, day=1), "M"
        times = (12 * (clock.dt.year - origin.year) + clock.dt.month - 1).to_numpy(float)
        (step, phase), length, months = _step_and_phase(times, sensors, []), months or length, 0
    length *= step if steps else 1
    width = step if n_points is None else length / n_points
    step, phase = (step, phase) if step <= width else (width, 0)
    if length < 1.5 * width or not length:
        raise ValueError(f"period={period!r} must span at least two steps of the log.")

    # Each stamp moves to the nearest step, so 23:59:58 may well belong to the next day.
    times = phase + step * (np.ceil((times - phase) / step - 0.5) - closing)
    zero = origin.to_datetime64().astype(f"M8[{tick}]") if tick else origin
    if months:
        january = zero.astype("M8[M]")
        month = ((zero + times.astype(int)).astype("M8[M]") - january).astype(int)
        owners, sensor, number = _list_curves(sensors, month // months)
        starts, ends = ((january + months * (number + i) - zero).astype(float) for i in (0, 1))
    else:
        first = times.min() if steps else 0
        owners, sensor, number = _list_curves(sensors, (times - first + 1e-6 * step) // length)
        starts, ends = first + length * number, first + length * (number + 1)
    elapsed = times - starts[owners]
    places = np.floor(elapsed / width + 1e-6).astype(int)
    # Points that the log passes without ever a row, such as the nights of a shop, are cut off.
    low, high = 0, int(np.ceil(length / width - 1e-6))
    if np.ptp(times) + step >= length and n_points is None:
        low, high = places.min(), places.max() + 1
    remedy = "Pass a shorter period=, or fewer points as grid=."
    check_size(float(high - low) * len(starts), remedy=remedy)
    shift = np.median(elapsed - places * step) + closing * step if n_points is None else 0
    unit = "months" if tick == "M" else "" if not tick else "hours" if width < _DAY else "days"
    grid = (np.arange(low, high) * width + shift) / {"hours": _HOUR, "days": _DAY}.get(unit, 1)
    cells = starts[:, None] + np.arange(low, high) * width
    if n_points is None:
        cells = phase + step * np.ceil((cells - phase) / step - 1e-6)
    exists, cells = cells < ends[:, None] - 1e-6 * step, cells + closing * step
    if tick:
        names = list(pd.DatetimeIndex((zero + starts.astype(int)).astype("M8[us]")).astype(str))
        cells = zero + cells.round().astype(int)
        if tick == "M":  # on the log's day of the month, or the last of a shorter month
            day = np.timedelta64(1, "D")
            cells = np.minimum(cells + clock.dt.day.max() * day, cells + 1) - day
        cells = cells.astype("M8[us]").astype(float)
    else:
        names, cells = [f"{zero + start:.12g}" for start in starts], zero + cells
    periods = Periods(sensor, number, names, grid, unit, np.where(exists, cells, np.nan), closing)
    return periods, owners, places - low


def _list_curves(sensors: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each row's curve, and each curve's sensor and period, from a sensor's first to its last."""
    numbers = periods.astype(int) - int(periods.min())
    size = numbers.max() + 1
    curves = np.unique(rows := sensors * size + numbers)
    spans = pd.Series(curves).groupby(curves // size).agg(["min", "max"])
    # Periods without rows become curves too, unless they are the majority.
    if (spans["max"] - spans["min"] + 1).sum() <= 2 * len(curves):
        curves = np.concatenate([np.arange(first, last + 1) for first, last in spans.to_numpy()])
    return np.searchsorted(curves, rows), curves // size, curves % size + int(periods.min())


def _parse(period: str) -> tuple[float, int, int | None]:
    """The period's greatest length, its number of months, and the weekday on which it starts."""
    days = [name[:3] for name in WEEKDAYS.split()]
    for unit, size in (_LENGTHS | _MONTHS).items():
        # As in pandas, W-SUN is the week that ends on Sunday.
        ending = f"(?:-({'|'.join(days)}))?" if unit == "w|week" else ""
        pattern = rf"([1-9]\d{{0,5}})? ?(?:{unit})(?:(?<=[a-z]{{3}})s)?{ending}"
        if match := re.fullmatch(pattern, period, re.IGNORECASE):
            size *= int(match[1] or 1)
            if unit in _MONTHS:
                return np.ceil(30.5 * size) * _DAY, int(size), None
            return size, 0, (days.index((match[2] or "sun").lower()) + 1) % 7 if ending else None
    raise ValueError(f"{period=} must be a number of steps, or like '6h', '1D', '1W', '1M'.")


def _step_and_phase(
    times: np.ndarray, sensors: np.ndarray, units: list[float]
) -> tuple[float, float]:
    """The step of the fastest sensor, and where the steps start, despite jitter and lost rows."""
    rows = pd.DataFrame({"sensor": sensors, "time": times}).drop_duplicates().sort_values("time")
    gaps = rows.groupby("sensor")["time"].diff().dropna()
    if gaps.empty:
        raise ValueError("no sensor has rows at two times. Check time= and ids=.")
    # Lost rows lengthen gaps and stray rows shorten a few, so look at the shorter ones.
    least, short = gaps.min(), gaps.quantile(0.25, "higher")
    if (gaps == least).mean() > 0.05 and (gaps % least == 0).mean() > 0.9 and short < 20 * least:
        short = least
    near = gaps[gaps.between(short / 1.4, short * 1.4)]
    step = near.median()
    if scatter := abs(near - step).median():
        # Jitter cancels in a sum of gaps. Long gaps may be miscounted.
        brief = gaps[gaps < 3.5 * step]
        step = _roundest(brief.sum() / (brief / step).round().sum(), units, scatter)
    centre = np.angle(np.exp(2j * np.pi * times / step).sum()) / (2 * np.pi)
    phases = times - step * np.round(times / step - centre)
    phase, finer = np.median(phases), [unit for unit in units if unit < step]
    # Stamps that are only ever late stand two such deviations after their step.
    return step, _roundest(phase, [step, *finer], 3 * np.median(abs(phases - phase))) % step


def _roundest(value: float, units: list[float], slack: float) -> float:
    choices = (round(value / unit) * unit for unit in units)
    return next((choice for choice in choices if abs(choice - value) <= slack), value)
