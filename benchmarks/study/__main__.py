"""Repeat the simulation study of Descary and Panaretos, and print its tables in Markdown."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from tqdm import tqdm

from benchmarks.study.sections import SECTIONS
from benchmarks.study.trials import PROTOCOLS, run


def main(argv: Sequence[str] | None = None) -> None:
    names = [section.name for section in SECTIONS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.study", description=__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's replications: hours")
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="tables to make")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", type=Path, metavar="CSV", help="keep the errors of every fit")
    arguments = parser.parse_args(argv)
    if arguments.save and not arguments.save.parent.is_dir():
        parser.error(f"there is no folder {arguments.save.parent} to save in")

    sections = [section for section in SECTIONS if section.name in arguments.only]
    plan = [(s.name, row, trial) for s in sections for row, trial in s.trials(arguments.full)]
    trials = dict.fromkeys(trial for *_, trial in plan)  # tables share some
    outcomes = {trial: list(run(trial, arguments.seed)) for trial in tqdm(trials, unit="trial")}
    results = pd.DataFrame(
        {
            "section": section,
            "row": row,
            "case": repr(trial.case),
            "replication": trial.replication,
            "estimator": trial.estimator,
            "excess_rank": trial.fitted_rank - trial.case.rank,
        }
        | outcome
        for section, row, trial in plan
        for outcome in outcomes[trial]
    )
    if arguments.save:
        results.to_csv(arguments.save, index=False)

    print(f"The {'full' if arguments.full else 'quick'} setting. Columns are protocol: estimator.")
    for name, meaning in PROTOCOLS.items():
        print(f"- {name}: {meaning}")
    for section in sections:
        print(f"\n{section.table(results[results['section'] == section.name])}")
    warned = [outcome["warned"] for pair in outcomes.values() for outcome in pair]
    print(f"\n{sum(warned)} of {len(warned)} fits gave a warning. All are counted.")


if __name__ == "__main__":
    main()
