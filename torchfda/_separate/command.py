"""The steps of the command, in order."""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import BinaryIO

from torchfda import BandedLowRankCovariance, ModelMismatchWarning
from torchfda._separate.arguments import Request, in_flags, parse
from torchfda._separate.folder import check_folder, write_folder
from torchfda._separate.pictures import draw_all
from torchfda._separate.progress import on_terminal
from torchfda._separate.reading import INHERITED, read, read_for
from torchfda._separate.report import MODEL, REPORT, page, summary
from torchfda._separate.results import Results
from torchfda._separate.stored import Stored
from torchfda._separate.tables import TABLES, needs_mark, write_table
from torchfda._warnings import warn


def run(args: Sequence[str]) -> None:
    """Carry out `torchfda separate` with these arguments."""
    request = parse(args)
    folder, names = request.output, [*TABLES, MODEL, REPORT]
    if request.model and (folder / MODEL).exists() and request.model.samefile(folder / MODEL):
        names.remove(MODEL)
    check_folder(folder, names, filter(None, (request.file, request.model)))

    # Held back, so that a mistake is the only line, and so that the report can repeat them.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", ".*unrefined fit")  # its advice is in Python
        results = _applied(request) if request.model else _fitted(request)
        if (report := results.model.report) and not report.refined:
            warn("Ordinary curves look odd to this model. Fit without --no-refine.", UserWarning)
        if empty := int((results.n_seen == 0).sum()):
            warn(
                f"Curves without any value are filled with the mean: {empty} of them.", UserWarning
            )
        pictures = draw_all(results)
    notes = list(dict.fromkeys(in_flags(str(warning.message)) for warning in caught))

    title = request.file.name if request.file else "Weeks of hourly humidity in New York"
    html = page(title, results, pictures, notes, args).encode(errors="replace")
    writers: dict[str, Callable[[BinaryIO], object]] = {
        name: partial(write_table, rows(results), marked=needs_mark(results))
        for name, (_, rows) in TABLES.items()
    }
    writers |= {MODEL: results.stored.save, REPORT: lambda file: file.write(html)}
    write_folder(folder, {name: writers[name] for name in names})

    for note in notes:
        print(f"torchfda: warning: {note}", file=sys.stderr)
    print(*summary(results), f"The tables are beside the report: {folder / REPORT}", sep="\n")


def _fitted(request: Request) -> Results:
    data, robust = read(request.file, request.reading), bool(request.robust)
    channels = data.curves.shape[1] if data.curves.ndim == 3 else None
    model = BandedLowRankCovariance(
        data.curves.shape[-1], channels=channels, grid=data.grid, **request.settings
    )
    model.fit(data.curves.double(), refine=request.refine, robust=robust, progress=on_terminal())
    reading = {name: value for name, value in request.reading.items() if name in INHERITED}
    return Results.of(Stored(model, data.channel_names, reading, robust), data)


def _applied(request: Request) -> Results:
    assert request.model is not None
    stored = Stored.load(request.model)
    if request.robust is not None:
        stored = stored._replace(robust=request.robust)
    data = read_for(stored, request.file, request.reading)
    if data.curves.isnan().all():
        raise ValueError(f"{request.file} holds no value.")
    results = Results.of(stored, data)
    if results.n_odd > max(len(results.curves) / 2, 1):
        warn(
            "Most of these curves are unlike those that the model was fitted to, so their parts "
            "cannot be trusted. Check their units, or fit anew without --model.",
            ModelMismatchWarning,
        )
    return results
