"""Feeds damaged specs, tables and SBML to compartml. Each must give a result or a diagnostic.

Usage: python fuzz/fuzz.py spec|table|sbml [CASES [SEED]]. Inputs that fail are saved and named.
"""

import contextlib
import io
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import openpyxl

import compartml

ROOT = Path(__file__).parents[1]
MOST_SECONDS = 10
ODD = [
    *"()[]{},;:'\"#=~^*/+-<>.\\\n\t\r\x00|%", "->", "..", "0", "-1", "1e300", "1e-300", "1/0",
    "9" * 40, "t", "β", "²", "٣", "\ufeff", "\u202e", "nan", "inf", "NA", "2020-02-30",
    "0001-01-01", "9999-12-31", "1,5", "1.000,5", "12:61", "Total", "=1+1", "sep=;",
    " in 0..1", "region ", "calendar ", "infection(", "transition(",
]  # fmt: skip
TABLES = [
    "date,mm,y\n2020-01-01,1.5,3\n2020-01-08,2,4\n2020-01-15,,9\n2020-01-22,0,7\n",
    "Rain\n\nday;mm;y\n0;1,5;3\n7;2;4\n14;1.200,5;9\nTotal;5;16\n",
    "Date\tmm\ty\n13/01/2020\t1\t3\n14 Feb 2020\t2\t4\n",
    "age,child,adult\nchild,2,3\nadult,1,4\n",
    "from,to,mm\nchild,child,2\nchild,adult,3\nadult,child,1\nadult,adult,4\n",
    "t,age,y\n1,child,2\n1,adult,3\n2,child,4\n2,adult,5\n",
]
READERS = [
    'let x = series("data", "mm")',
    'parameter c[age, age] = table("data")',
    'parameter c[age] = table("data", "mm")',
]
HEAD = "start 2020-01-01\nindex age = child, adult\ncompartment X = 1\nparameter k = 1\n-> X at k\n"


def damaged(text, donors, chance):
    """With a few tokens or lines dropped, doubled, swapped, or taken from elsewhere."""
    pattern = chance.choice([r"\w+|\s+|.", r"\w+|\s+|.", r".*\n|.+"])
    parts, spare = re.findall(pattern, text), re.findall(pattern, chance.choice(donors))
    for _ in range(chance.choice([1, 1, 1, 2, 3, 8])):
        at = chance.randrange(len(parts) + 1)
        dropped, doubled = [], parts[at : at + 1] * 2
        foreign = [[chance.choice(pool or [""])] for pool in (ODD, spare, parts)]
        new = chance.choice([dropped, doubled, *foreign])
        parts[at : at + chance.choice([0, 1, 1, 1, 3])] = new
    return "".join(parts)


def saved(text, chance):
    """In some encoding, and now and then with a byte changed or the end cut off."""
    data = bytearray(text.encode(chance.choice(["utf-8"] * 12 + ["utf-16", "cp1252"]), "replace"))
    return _with_bad_bytes(data, chance) if chance.random() < 0.05 else bytes(data)


def _with_bad_bytes(data, chance):
    at = chance.randrange(len(data) + 1)
    data[at : chance.choice([at + 1, len(data)])] = chance.randbytes(1)
    return bytes(data)


def specs():
    pages = "".join(page.read_text(encoding="utf-8") for page in sorted(ROOT.glob("docs/*.md")))
    files = [path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("specs/*.cml"))]
    texts = re.findall(r"```cml\n(.*?)```", pages, re.DOTALL) * 2 + files
    # Damage to a comment or a description would test nothing.
    return [re.sub(r'#.*| +"[^"]*"$', "", text, flags=re.M) for text in texts if len(text) < 2500]


def spec_cases(chance):
    donors = specs()
    while True:
        yield saved(damaged(chance.choice(donors), donors, chance), chance)


def try_spec(path):
    model = compartml.load(path)
    for use in (
        lambda: model.simulate(3),
        lambda: model.analyze().r0.value,
        lambda: model.export("sbml"),
    ):
        with contextlib.suppress(compartml.CompartmlError):
            use()
    return model.equations


def table_cases(chance):
    while True:
        text = damaged(chance.choice(TABLES), TABLES, chance)
        if chance.random() < 0.9:
            yield saved(text, chance)
            continue
        book, file = openpyxl.Workbook(), io.BytesIO()
        for line in re.sub(r"[\x00-\x08]", "", text).splitlines():
            book.active.append(
                [int(x) if re.fullmatch("[0-9]+", x) else x for x in line.split(",")]
            )
        book.save(file)
        data = file.getvalue()
        yield _with_bad_bytes(bytearray(data), chance) if chance.random() < 0.5 else data


def try_table(path):
    for line in READERS:
        with contextlib.suppress(compartml.CompartmlError):
            compartml.parse(HEAD + line, folder=path.parent)
    model = compartml.parse(HEAD)
    for observed in ("y ~ poisson(k)", "y[a in age] ~ poisson(k + (a == child))"):
        with contextlib.suppress(compartml.CompartmlError):
            model.fit(path, "k", observe=observed, starts=1)
    model.ensemble(path, 1)


def sbml_cases(chance):
    donors = []
    for text in specs():
        with contextlib.suppress(compartml.CompartmlError):
            donors.append(compartml.parse(text).export("sbml"))
    donors = [text for text in donors if len(text) < 15_000]
    while True:
        yield saved(damaged(chance.choice(donors), donors, chance), chance)


KINDS = {
    "spec": (spec_cases, try_spec),
    "table": (table_cases, try_table),
    "sbml": (sbml_cases, compartml.import_sbml),
}


def failures(kind, count, seed, folder, most_seconds=float("inf")):
    """Each input that raised anything but a CompartmlError or took too long, with the cause."""
    (cases, attempt), path = KINDS[kind], Path(folder, "data")
    for _, data in zip(range(count), cases(random.Random(seed)), strict=False):
        path.write_bytes(data)
        start = time.process_time()
        try:
            with warnings.catch_warnings(), contextlib.suppress(compartml.CompartmlError):
                warnings.simplefilter("ignore")
                attempt(path)
        except Exception:
            yield data, traceback.format_exc(-3)
        if time.process_time() - start > most_seconds:
            yield data, f"It took more than {most_seconds} s.\n"


def main(kind, count="5000", seed="0"):
    folder, found = Path(tempfile.mkdtemp(prefix="fuzz-")), 0
    for found, (data, cause) in enumerate(
        failures(kind, int(count), int(seed), folder, MOST_SECONDS), 1
    ):
        (folder / f"case{found}").write_bytes(data)
        print(folder / f"case{found}", cause, sep="\n", flush=True)
    print(f"{found} of {count} inputs failed.")
    raise SystemExit(bool(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
