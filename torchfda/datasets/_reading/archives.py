"""The text formats of the time-series archives: .ts, ARFF and UCR's tables."""

import re
from dataclasses import replace

import numpy as np

from torchfda.datasets._curve_set import CurveSet, assemble, class_target
from torchfda.datasets._reading.header import is_even
from torchfda.datasets._reading.long import read_long
from torchfda.datasets._reading.numbers import is_text, number_format
from torchfda.datasets._reading.options import Options, check_size
from torchfda.datasets._reading.rows import Row, TextRows, without_separators
from torchfda.datasets._reading.table import Table

_DATA = re.compile(r"^[ \t]*@data[ \t]*(?:%.*)?\r?$", re.IGNORECASE | re.MULTILINE)
_ATTRIBUTE = re.compile(r"""^\s*@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)\s*(\S+)""", re.I | re.M)


def is_archive(text: str, name: str) -> bool:
    suffix = name.lower().removesuffix(".gz").endswith((".ts", ".arff"))
    return suffix or bool(text[:1] in "@#%" and _DATA.search(text))


def read_archive(text: str, options: Options) -> Table | CurveSet:
    """A plain ARFF file is a table like any other. The rest say which cells are the curves."""
    options.refuse(["delimiter", "decimal"], "a .ts or ARFF file")
    head, body, *_ = *_DATA.split(without_separators(text), maxsplit=1), ""
    check_size(body.count(",") + body.count("\n"))
    lines = [
        (number, line.strip())
        for number, line in enumerate(body.split("\n"), head.count("\n") + 1)
        if line.strip()[:1] not in "#%" and number not in (options.skip_lines or ())
    ]
    if not lines:
        raise ValueError("a .ts or ARFF file must have its data below a line '@data'.")
    if re.search(r"^\s*@relation", head, re.IGNORECASE | re.MULTILINE):
        return _read_arff(head, lines, options)
    flags = set(re.findall(r"^\s*@(\w+)\s+true", head.lower(), re.MULTILINE))
    names = [name for name in ("class", "target") if f"{name}label" in flags][:1]
    # The colons of a time stamp stand within brackets.
    between = re.compile(r":(?![^(]*\))" if "timestamps" in flags else ":")
    rows = [Row.of(number, between.split(line)) for number, line in lines]
    declared = re.search(r"^\s*@classlabel\s+true\s+(\S.*)", head, re.IGNORECASE | re.MULTILINE)
    labels = ["?", *declared[1].lower().split()] if declared else []
    for row in rows:
        if labels and row.cells[-1].lower() not in labels:
            raise ValueError(f"line {row.line} ends in none of the classes {' '.join(labels[1:])}.")
    if not names and "," in rows[0].cells[0] and "," not in rows[0].cells[-1]:
        raise ValueError(f"line {rows[0].line} ends in a label, but @classLabel declares none.")
    classes = {0} if names == ["class"] else set()
    return _read_series(rows, names, classes, "timestamps" in flags, options)


def read_ucr(table: Table, name: str, options: Options) -> CurveSet | None:
    """Read NAME_TRAIN.tsv and the like, which have no header and the class in the first column.

    Return None for another file, or if an option says what its columns are.
    """
    told = [options.layout, options.targets, options.values, options.ids, options.period]
    named = re.search(r"_(TRAIN|TEST)(\.(tsv|txt|csv))?(\.gz)?$", name)
    if not named or options.header or any(option is not None for option in told):
        return None
    if table.titles or table.width < 3 or any(map(is_text, table.rows[0].cells + table.text(0))):
        return None
    values = table.numbers(range(table.width))
    if (values[:, 0] % 1 != 0).any() or (options.header is None and is_even(values[0])):
        return None
    labels = class_target("class", [f"{label:.0f}" for label in values[:, 0]])
    return assemble(np.ascontiguousarray(values[:, 1:]), None, [labels], None)


def _read_arff(head: str, lines: list[tuple[int, str]], options: Options) -> Table | CurveSet:
    # The attributes within a relational one are the points of its channels.
    head = re.sub(r"(?is)(\srelational\b).*?@end\b", r"\1", head)
    names = [name.strip("'\"") for name, _ in _ATTRIBUTE.findall(head)]
    kinds = [kind.lower() for _, kind in _ATTRIBUTE.findall(head)]
    rows = []
    for number, line in lines:
        quote = next(iter(re.findall("['\"]", line)), "'")
        line = re.sub(r"\s%[^'\"]*$", "", line)  # a comment
        # Python's csv refuses a cell as long as a multichannel curve can be.
        cells = re.findall(rf"\s*({quote}(?:\\.|[^{quote}\\])*{quote}|[^,]*)\s*,", line + ",")
        if len(cells) != len(names) or line.startswith("{"):
            raise ValueError(f"line {number} must list the values of all {len(names)} attributes.")
        rows.append(Row.of(number, ["" if c == "?" else c.strip().strip(quote) for c in cells]))
    classes = {column for column, kind in enumerate(kinds) if kind.startswith("{")}
    if "relational" not in kinds:
        header = Row.of(1, names)
        return Table(TextRows(rows), number_format(options), header=header, classes=classes)
    at = kinds.index("relational")
    split = ((row.line, row.cells) for row in rows)
    rows = [Row.of(line, [*c[at].split("\\n"), *c[:at], *c[at + 1 :]]) for line, c in split]
    classes = {column - (column > at) for column in classes}
    return _read_series(rows, names[:at] + names[at + 1 :], classes, False, options)


def _read_series(
    rows: list[Row], labels: list[str], classes: set[int], stamped: bool, options: Options
) -> CurveSet:
    """Read rows that hold a cell for each channel, and then the `labels`."""
    options.refuse(["layout", "values", "ids", "time", "period"], "a file of whole series")
    count = len(rows[0].cells) - len(labels)
    channels = [f"dim_{channel}" for channel in range(count)]
    split = [(row.line, row.cells) for row in rows]
    for line, cells in split:
        if len(cells) != count + len(labels) or count < 1:
            raise ValueError(f"line {line} must hold {max(count, 1)} channels, and then {labels}.")
    form = number_format(replace(options, missing=(*(options.missing or ()), "?")))
    if stamped:
        rows = TextRows(
            Row.of(line, [*cells[count:], str(n), time, *(value * (i == j) for j in range(count))])
            for n, (line, cells) in enumerate(split)
            for i, series in enumerate(cells[:count])
            for time, value in re.findall(r"\(\s*([^,]*?)\s*,\s*([^)]*?)\s*\)", series)
        )
        if not rows:
            raise ValueError("found no pairs of a time stamp and a value, such as (0,1.5).")
        header = Row.of(1, [*labels, "id", "time", *channels])
        options = replace(options, values=tuple(channels), ids=("id",), time=("time",))
        return read_long(Table(rows, form, header=header, classes=classes), options)[0]

    options.refuse(["grid"], "series without time stamps")
    length = 1 + max(series.count(",") for row in rows for series in row.cells[:count])
    check_size(len(rows) * count * length)
    rows = TextRows()
    for line, cells in split:
        padded = [series + "," * (length - 1 - series.count(",")) for series in cells[:count]]
        rows.append(Row.of(line, [*cells[count:], *",".join(padded).split(",")]))
    names = [*labels, *(f"{channel}[{point}]" for channel in channels for point in range(length))]
    table = Table(rows, form, header=Row.of(1, names), classes=classes)
    curves = table.numbers(range(len(labels), table.width)).reshape(len(rows), count, length)
    chosen = table.find(labels if options.targets is None else options.targets, "targets")
    return assemble(curves, None, [table.target(column) for column in chosen], None, channels)
