"""Time stamps for rows that a file lacks, written like those that it has.

The file's stamps are split into runs of digits, of letters and of other characters. A run that
always equals one field of the time, such as its hour, is rewritten for the new time. The others,
such as an offset from UTC, are copied from a neighbouring stamp.
"""

import itertools
import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

_RUNS = re.compile(r"\d+|(?<=\d)T(?=\d)|[^\W\d]+|.").findall
_SAMPLE_SIZE = 300


def stamps_like(
    cells: np.ndarray,
    shown: pd.DatetimeIndex,
    wanted: pd.DatetimeIndex,
    neighbours: np.ndarray,
    closing: bool,
) -> np.ndarray:
    """Write the `wanted` times as the `cells` of a column write the times `shown`.

    `neighbours` gives for each wanted time the position of a cell that is close to it. With
    `closing`, midnight is 24:00 of the day before.
    """
    sample = np.random.default_rng(0).integers(len(cells), size=_SAMPLE_SIZE)
    template = max((_RUNS(cells[i]) for i in sample), key=len)
    sample = sample[[len(_RUNS(cells[i])) == len(template) for i in sample]]
    known, new = _fields(shown[sample], closing), _fields(wanted, closing)
    near, which = np.unique(neighbours, return_inverse=True)
    copied = np.array([x if len(x) == len(template) else template for x in map(_RUNS, cells[near])])
    runs = copied.astype(object)[which]
    for place, found in enumerate(np.array([_RUNS(cells[i]) for i in sample]).T):
        # A field is used once, so that 00:00 is an hour and a minute even if it never changes.
        for name, field in known.items():
            if np.array_equal(_written(field(), found), found):
                runs[:, place] = _written(new[name](), found)
                del known[name]
                break
    return np.array(list(map("".join, runs.tolist())), object)


def _written(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Numbers with as many leading zeros as the examples have, and names in their case."""
    if values.dtype.kind == "i":
        return np.char.zfill(values.astype(str), min(map(len, like)))
    names = values.astype(str)
    if like[0].isupper():
        return np.char.upper(names)
    return np.char.lower(names) if like[0].islower() else names


def _fields(times: pd.DatetimeIndex, closing: bool) -> dict[str, Callable[[], np.ndarray]]:
    """What a run may stand for, the likeliest first. Each is computed on demand."""
    late = closing & (times == times.normalize())
    times = times.where(~late, times - pd.Timedelta(days=1))
    parts = [times.year, times.month, times.day, times.hour + 24 * late, times.minute, times.second]
    year, month, day, hour, minute, second = parts = [np.array(x, np.int64) for x in parts]
    micro = times.as_unit("us").asi8
    numbers = {"year": year, "month": month, "day": day, "hour": hour, "minute": minute}
    numbers |= {"second": second, "yy": year % 100, "hour of 12": (hour + 11) % 12 + 1}
    numbers |= {"hhmm": 100 * hour + minute, "hours of a duration": micro // 3_600_000_000}
    packed = itertools.accumulate(parts, lambda left, right: 100 * left + right)
    numbers |= {f"first {n} parts, packed": values for n, values in enumerate(packed, 1)}
    for digits in (0, 3, 6, 9, 1, 2):
        unix = micro * 1000 // 10 ** (9 - digits)
        numbers |= {f"Unix time, {digits} digits": unix, f"{digits} decimals": unix % 10**digits}
    fields: dict[str, Callable[[], np.ndarray]] = {name: x.view for name, x in numbers.items()}
    return fields | {code: partial(_names, times, code) for code in ("%b", "%B", "%a", "%p")}


def _names(times: pd.DatetimeIndex, code: str) -> np.ndarray:
    return np.array(times.strftime(code))
