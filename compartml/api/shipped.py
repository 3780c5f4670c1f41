"""The specs that come with compartml."""

from __future__ import annotations

import re
from pathlib import Path

from compartml.errors import InputError, suggest

_PACKAGE = Path(__file__).parents[1]
# Inside the package once installed; beside it in a checkout.
_FOLDER = _PACKAGE / "specs" if (_PACKAGE / "specs").is_dir() else _PACKAGE.parent / "specs"
_STARTER = Path(__file__).with_name("starter.cml")


def shipped_specs() -> dict[str, str]:
    """Gives the title of each spec that comes with compartml, by the name that `load` accepts."""
    titles = {}
    for path in sorted(_FOLDER.glob("*.cml")):
        found = re.search(r'^model "(.*)"', path.read_text(encoding="utf-8"), re.MULTILINE)
        titles[path.stem] = found[1] if found else ""
    return titles


def locate(spec: str | Path) -> Path:
    """A file of the user's comes before a shipped spec of the same name."""
    path = Path(spec)
    candidates = [path, Path(f"{path}.cml")]
    if isinstance(spec, str) and path.name == spec:
        candidates.append(_FOLDER / f"{spec.removesuffix('.cml')}.cml")
    try:
        for candidate in candidates:
            if candidate.exists() and not candidate.is_dir():
                return candidate
        nearby = [str(other) for other in path.parent.glob("*.cml")]
    except (OSError, ValueError):
        nearby = []
    if "\n" in str(spec):
        raise InputError(
            "this is the text of a spec, not the name of one", "use compartml.parse(text)"
        )
    hint = suggest(
        str(spec),
        [*nearby, *shipped_specs()],
        "give the path of a .cml file, or a name from `compartml list`",
    )
    raise InputError(f"there is no file or shipped spec named '{spec}'", hint)


def locate_data(data: str | Path, spec_folder: Path) -> Path:
    """A shipped spec's data are found by name too, after a file of the user's."""
    shipped = {path.name: path for path in _FOLDER.glob("*.csv")} if spec_folder == _FOLDER else {}
    return shipped[str(data)] if str(data) in shipped and not Path(data).exists() else Path(data)


def new_spec(path: str | Path, start_from: str | None = None) -> list[Path]:
    """Writes a spec to start from. It never overwrites a file.

    Args:
        path: The file to write. The ending .cml is added if it is missing.
        start_from: A shipped spec to copy, with its data files. By default you get a small model
            with comments that explain each line.

    Returns:
        The files that were written, the spec first.

    Raises:
        InputError: One of the files exists already.
    """
    from compartml.writing import write_whole

    target = Path(path) if str(path).endswith(".cml") else Path(f"{path}.cml")
    known = shipped_specs()
    if start_from is not None and start_from not in known:
        hint = suggest(start_from, known, "`compartml list` shows them")
        raise InputError(f"no shipped spec is named '{start_from}'", hint)
    original = _FOLDER / f"{start_from}.cml" if start_from else _STARTER
    text = original.read_text(encoding="utf-8")
    copies = {target: original}
    copies |= {
        target.parent / data.name: data for data in _FOLDER.glob("*.csv") if data.name in text
    }
    for copy, source in list(copies.items()):
        if copy != target and copy.is_file() and copy.read_bytes() == source.read_bytes():
            del copies[copy]
        elif copy.exists():
            raise InputError(
                f"{copy} already exists", "choose another name or folder, or remove it"
            )
    for copy, source in copies.items():
        write_whole(copy, [source.read_bytes()])
    return list(copies)
