"""The text formats of the time-series archives: .ts and ARFF."""

import re
from dataclasses import replace

from torchfda.datasets._curve_set import CurveSet
from torchfda.datasets._reading.assembly import assemble
from torchfda.datasets._reading.dialect import Row
from torchfda.datasets._reading.long import read_long
from torchfda.datasets._reading.numbers import number_format
from torchfda.datasets._reading.options import Options, check_size
from torchfda.datasets._reading.table import Table

_DATA = re.compile(r"^[ \t]*@data[ \t]*(?:%.*)?\r?$", re.IGNORECASE | re.MULTILINE)
_ATTRIBUTE = re.compile(r"""^\s*@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)\s*(\S+)""", re.I | re.M)


def is_archive(text: str, name: str) -> bool:
    suffix = name.lower().removesuffix(".gz").endswith((".ts", ".arff"))
    return suffix or bool(text[:1] in "@#%" and _DATA.search(text))


def read_archive(text: str, options: Options) -> Table | CurveSet:
    """A plain ARFF file is a table like any other. The rest say which cells are the curves."""
    options.refuse(["delimiter", "decimal"], "a .ts or ARFF file")
    head, body, *_ = *_DATA.split(text, maxsplit=1), ""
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
    rows = [Row(number, [part.strip() for part in between.split(line)]) for number, line in lines]
    declared = re.search(r"^\s*@classlabel\s+true\s+(\S.*)", head, re.IGNORECASE | re.MULTILINE)
    labels = ["?", *declared[1].lower().split()] if declared else []
    for line, cells in rows:
        if labels and cells[-1].lower() not in labels:
            raise ValueError(f"line {line} ends in none of the classes {' '.join(labels[1:])}.")
    if not names and "," in rows[0].cells[0] and "," not in rows[0].cells[-1]:
        raise ValueError(f"line {rows[0].line} ends in a label, but @classLabel declares none.")
    classes = {0} if names == ["class"] else set()
    return _read_series(rows, names, classes, "timestamps" in flags, options)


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
        rows.append(Row(number, ["" if c == "?" else c.strip().strip(quote) for c in cells]))
    classes = {column for column, kind in enumerate(kinds) if kind.startswith("{")}
    if "relational" not in kinds:
        return Table(rows, number_format(options), header=Row(1, names), classes=classes)
    at = kinds.index("relational")
    rows = [Row(line, [*c[at].split("\\n"), *c[:at], *c[at + 1 :]]) for line, c in rows]
    classes = {column - (column > at) for column in classes}
    return _read_series(rows, names[:at] + names[at + 1 :], classes, False, options)


def _read_series(
    rows: list[Row], labels: list[str], classes: set[int], stamped: bool, options: Options
) -> CurveSet:
    """Read rows that hold a cell for each channel, and then the `labels`."""
    options.refuse(["layout", "values", "ids", "time", "period"], "a file of whole series")
    count = len(rows[0].cells) - len(labels)
    channels = [f"dim_{channel}" for channel in range(count)]
    for line, cells in rows:
        if len(cells) != count + len(labels) or count < 1:
            raise ValueError(f"line {line} must hold {max(count, 1)} channels, and then {labels}.")
    form = number_format(replace(options, missing=(*(options.missing or ()), "?")))
    if stamped:
        rows = [
            Row(line, [*cells[count:], str(n), time, *(value * (i == j) for j in range(count))])
            for n, (line, cells) in enumerate(rows)
            for i, series in enumerate(cells[:count])
            for time, value in re.findall(r"\(\s*([^,]*?)\s*,\s*([^)]*?)\s*\)", series)
        ]
        if not rows:
            raise ValueError("found no pairs of a time stamp and a value, such as (0,1.5).")
        header = Row(1, [*labels, "id", "time", *channels])
        options = replace(options, values=tuple(channels), ids=("id",), time=("time",))
        return read_long(Table(rows, form, header=header, classes=classes), options)

    options.refuse(["grid"], "series without time stamps")
    length = 1 + max(series.count(",") for row in rows for series in row.cells[:count])
    check_size(len(rows) * count * length)
    for _, cells in rows:
        padded = [series + "," * (length - 1 - series.count(",")) for series in cells[:count]]
        cells[:] = [*cells[count:], *map(str.strip, ",".join(padded).split(","))]
    names = [*labels, *(f"{channel}[{point}]" for channel in channels for point in range(length))]
    table = Table(rows, form, header=Row(1, names), classes=classes)
    curves = table.numbers(range(len(labels), table.width)).reshape(len(rows), count, length)
    chosen = table.find(labels if options.targets is None else options.targets, "targets")
    return assemble(curves, None, [table.target(column) for column in chosen], None, channels)
