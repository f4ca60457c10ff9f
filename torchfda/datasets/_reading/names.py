"""What the name of a column says about its role."""

import re

AXIS_NAMES = {"time", "t", "grid", "argvals", "wavelength", "wavenumber", "frequency"}
CALENDAR_NAMES = {"timestamp", "datetime", "date", "year", "month", "week", "day", "hour"}
CALENDAR_NAMES |= {"minute", "second"}
# What pandas, R and spreadsheets write above row numbers or row names.
_INDEX_NAME = re.compile(r"|#|unnamed: \d+(\.\d+)?|index|level_\d|row\.?names|\.\.\.1")
_ID_NAME = re.compile(r"(.+[ _.])?id|curve|name|sample|subject")
_LABEL_NAMES = {"label", "class", "group", "target", "y", "sex", "species"}
# A single letter within a name, as in "acc_x", says nothing.
_TIME_WORDS = (AXIS_NAMES | CALENDAR_NAMES | {"age", "visit"}) - {"t"}


def bare_name(name: str) -> str:
    """A column name without its case and units: "Time (s)" -> "time"."""
    return re.sub(r"\s*[(\[].*", "", name).casefold()


def is_index_name(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(name.casefold()))


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(bare_name(name)))


def is_date_name(name: str) -> bool:
    return bare_name(name) in CALENDAR_NAMES


def is_label_name(name: str) -> bool:
    return bare_name(name) in _LABEL_NAMES


def has_time_word(name: str) -> bool:
    words = re.findall(r"[a-z]+", bare_name(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    return any({word, word.removesuffix("s")} & _TIME_WORDS for word in words)
