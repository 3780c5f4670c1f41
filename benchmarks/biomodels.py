"""Imports each SBML file of a folder, runs it, and compares the run with libroadrunner's.

    python benchmarks/biomodels.py FOLDER

Both tools run the model to t = 50. An entry agrees if, at every output time, the two amounts of
each species differ by at most 1e-5 of that species' largest amount. The script prints a line for
each entry, and then the counts of the table in docs/benchmarks.md.

Each entry runs in a process of its own, so that one which hangs or crashes stops no other.
"""

import argparse
import collections
import enum
import multiprocessing
import warnings
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import roadrunner

import compartml

TIMES = np.linspace(0, 50, 51)
RELATIVE_TOLERANCE = 1e-10
# For libroadrunner; compartml chooses its own. Many entries hold amounts of 1e-9 or less.
ABSOLUTE_TOLERANCE = 1e-16
# Far more than its default, so that libroadrunner finishes stiff entries at these tolerances.
MOST_STEPS = 1_000_000
# The largest difference that counts as agreement, as a share of a species' largest amount.
AGREEMENT = 1e-5
SECONDS_FOR_AN_ENTRY = 40


class Category(enum.Enum):
    AGREES = "agree"
    REFUSED = "are refused by name"
    DIFFERS = "differ"
    ERROR = "end with an error"
    NOT_COMPARED = "were not compared"


class Outcome(NamedTuple):
    category: Category
    detail: str


def libroadrunner_amounts(path: Path) -> dict[str, np.ndarray]:
    """The amount of each species at TIMES, by its id."""
    runner = roadrunner.RoadRunner(str(path))
    species = [*runner.model.getFloatingSpeciesIds(), *runner.model.getBoundarySpeciesIds()]
    if not species:
        return {}
    runner.integrator.relative_tolerance = RELATIVE_TOLERANCE
    runner.integrator.absolute_tolerance = ABSOLUTE_TOLERANCE
    runner.integrator.maximum_num_steps = MOST_STEPS
    table = np.array(runner.simulate(TIMES[0], TIMES[-1], len(TIMES), species))
    return dict(zip(species, table.T, strict=True))


def name_in_the_spec(species: str) -> str:
    """The import adds an underscore to an id that is a word of the language."""
    if species in ("t", "at", "if", "not", "and", "or", "then", "else"):
        return f"{species}_"
    return species


def relative_difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The largest difference between two curves, as a share of the largest value on either."""
    if not np.isfinite(ours).all():
        return np.inf
    largest = max(np.abs(ours).max(), np.abs(theirs).max())
    if largest == 0:
        return 0.0
    return float(np.abs(ours - theirs).max() / largest)


def compare(path: Path) -> Outcome:
    """Runs one file in both tools."""
    try:
        spec = compartml.import_sbml(path)
    except compartml.InputError as error:
        return Outcome(Category.REFUSED, error.message)

    try:
        theirs = libroadrunner_amounts(path)
    except RuntimeError as error:
        return Outcome(Category.NOT_COMPARED, f"libroadrunner failed: {error}")
    if not theirs:
        return Outcome(Category.NOT_COMPARED, "there is no species")
    if not np.isfinite(list(theirs.values())).all():
        return Outcome(Category.NOT_COMPARED, "libroadrunner gave an amount that is not finite")

    outputs = [name_in_the_spec(species) for species in theirs]
    try:
        run = compartml.parse(spec).simulate(times=TIMES, outputs=outputs, rtol=RELATIVE_TOLERANCE)
    except compartml.CompartmlError as error:
        return Outcome(Category.ERROR, error.message)

    differences = {
        species: relative_difference(run[name_in_the_spec(species)], amounts)
        for species, amounts in theirs.items()
    }
    worst = max(differences, key=differences.__getitem__)
    category = Category.AGREES if differences[worst] <= AGREEMENT else Category.DIFFERS
    return Outcome(category, f"{differences[worst]:.1e} in {worst}")


def send_comparison(path: Path, sender: Connection) -> None:
    warnings.simplefilter("ignore", compartml.CompartmlWarning)
    sender.send(compare(path))


def compare_in_a_new_process(path: Path, seconds: float) -> Outcome:
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.Process(target=send_comparison, args=(path, sender))
    process.start()
    # With this copy closed, the pipe ends as soon as the other process does.
    sender.close()
    try:
        if receiver.poll(seconds):
            return receiver.recv()
        return Outcome(Category.NOT_COMPARED, f"the two took over {seconds:g} s")
    except (EOFError, BrokenPipeError):
        return Outcome(Category.ERROR, "the process crashed")
    finally:
        process.kill()
        process.join()


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare SBML imports with libroadrunner.")
    parser.add_argument("folder", type=Path, help="holds .xml files, also in folders below it")
    parser.add_argument(
        "--seconds", type=float, default=SECONDS_FOR_AN_ENTRY, help="the time allowed for an entry"
    )
    arguments = parser.parse_args()
    paths = sorted(arguments.folder.rglob("*.xml"))
    if not paths:
        parser.error(f"there is no .xml file in {arguments.folder}")

    counts: collections.Counter[Category] = collections.Counter()
    for path in paths:
        category, detail = compare_in_a_new_process(path, arguments.seconds)
        counts[category] += 1
        print(f"{path.stem}  {category.name.lower()}: {detail}", flush=True)

    print(f"\nOf {len(paths)} entries:")
    for category in Category:
        print(f"{counts[category]:6} {category.value}")


if __name__ == "__main__":
    main()
