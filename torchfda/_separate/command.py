"""The steps of the command, in order."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import BinaryIO

from torchfda import BandedLowRankCovariance, CurveScaler, ModelMismatchWarning
from torchfda._separate.arguments import Request, in_flags
from torchfda._separate.folder import check_folder, unused_subfolder, write_folder
from torchfda._separate.pictures import draw_all
from torchfda._separate.reading import INHERITED, read, read_for
from torchfda._separate.report import MODEL, REPORT, findings, page, what_was_read
from torchfda._separate.results import Results
from torchfda._separate.source import Source
from torchfda._separate.stored import Stored
from torchfda._separate.tables import needs_mark, tables_of, write_table
from torchfda._warnings import warn


def run(request: Request) -> None:
    """Carry out `torchfda separate`."""
    folder, model = request.output, request.model
    # Warnings are held back, so that a mistake is the only line and the report can repeat them.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", ".*unrefined fit")  # its advice is in Python
        stored = Stored.load(model) if model else None
        source = (partial(read_for, stored) if stored else read)(request.file, request.reading)
        if source.data.curves.isnan().all():
            raise ValueError(f"{request.file} holds no value.")
        stays = bool(model and (folder / MODEL).exists() and model.samefile(folder / MODEL))
        names = [*tables_of(source), REPORT, *[MODEL] * (not stays)]
        earlier = check_folder(
            folder, names, filter(None, (request.file, None if stays else model))
        )
        earlier = [name for name in earlier if not (stays and name == MODEL)]
        too_long = source.gaps_longer_than(request.max_gap)
        print(f"Read {what_was_read(source)}", flush=True)

        stored = stored or _fitted(request, source)
        if request.robust is not None:
            stored = stored._replace(robust=request.robust)
        results = Results.of(stored, source, too_long)
        _warn_of_doubts(results, request)
        pictures = draw_all(results)
    notes = list(dict.fromkeys(in_flags(str(warning.message)) for warning in caught))

    title = request.file.name if request.file else "Weeks of hourly humidity in New York"
    html = page(title, results, pictures, notes, request.args).encode(errors="replace")
    marked = needs_mark(results)
    writers: dict[str, Callable[[BinaryIO], object]] = {
        name: partial(write_table, build, results, marked=marked)
        for name, (_, build) in tables_of(source).items()
    }
    writers |= {MODEL: stored.save, REPORT: lambda file: file.write(html)}
    # Another fit is meant to replace the first, but new curves are not meant to replace old ones.
    keep_in = unused_subfolder(folder) if model and earlier else None
    write_folder(folder, {name: writers[name] for name in names}, earlier, keep_in)

    for note in notes:
        print(f"torchfda: warning: {note}", file=sys.stderr)
    print(*findings(results), sep="\n")
    if earlier:
        kept = f"The earlier tables are kept in {keep_in}"
        print(kept if keep_in else "Earlier tables are replaced.")
    print(f"result.csv and the other tables are beside the report: {folder / REPORT}")


def _fitted(request: Request, source: Source) -> Stored:
    data, robust = source.data, bool(request.robust)
    channels = data.curves.shape[1] if data.curves.ndim == 3 else None
    model = BandedLowRankCovariance(
        data.curves.shape[-1], channels=channels, grid=data.grid, **request.settings
    )
    curves = data.curves.double()
    scaler = CurveScaler(request.scale or "identity").fit(curves, like=model)
    model.fit(scaler(curves), refine=request.refine, robust=robust, progress=sys.stderr.isatty())
    reading = {name: value for name, value in request.reading.items() if name in INHERITED}
    if "values" in reading and data.channel_names:  # the next file may have them elsewhere
        reading["values"] = list(data.channel_names)
    return Stored(model, data.channel_names, reading, robust, source.first_date, scaler)


def _warn_of_doubts(results: Results, request: Request) -> None:
    if not request.model and not request.scale:
        better = results.named(CurveScaler().fit(results.scaled, like=results.model).kinds)
        if better:
            text = f"Hidden gaps were filled clearly better on another scale: {better}."
            warn(f"{text} Use --scale auto, or --scale identity to keep this one.", UserWarning)
    if request.model and results.odd.sum() > max(len(results.odd) / 2, 1):
        warn(
            "Most of these curves are unlike those that the model was fitted to, so their parts "
            "cannot be trusted. Check their units, or fit anew without --model.",
            ModelMismatchWarning,
        )
    if (report := results.model.report) and not report.refined:
        warn("Ordinary curves look odd to this model. Fit without --no-refine.", UserWarning)
    is_filled = not results.source.runs and not results.n_unfilled
    if is_filled and (empty := int((results.n_seen == 0).sum())):
        warn(f"Curves without any value are filled with the mean: {empty} of them.", UserWarning)
