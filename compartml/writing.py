"""Writes a file whole or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from compartml.errors import ComputationError, InputError

Chunks = Iterable[str | bytes]


def write_whole(path: Path, chunks: Chunks) -> None:
    """Text is written as UTF-8. An existing file is replaced only once the new one is complete."""
    with _explained(path):
        if path.exists() and not path.is_file():  # A device or a pipe cannot be replaced.
            with path.open("wb") as stream:
                stream.writelines(_encoded(chunks))
            return
        with _drafted(path, chunks):
            pass


def write_together(files: Mapping[Path, Chunks]) -> None:
    """All of them or none. A folder that they need is made, and removed again after a failure."""
    with contextlib.ExitStack() as stack:
        for path, chunks in files.items():
            stack.enter_context(_explained(path))
            if not path.parent.exists():
                path.parent.mkdir()
                stack.callback(_remove_if_empty, path.parent)
            stack.enter_context(_drafted(path, chunks))


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _encoded(chunks: Chunks) -> Iterator[bytes]:
    return (c.encode(errors="backslashreplace") if isinstance(c, str) else c for c in chunks)


@contextlib.contextmanager
def _drafted(path: Path, chunks: Chunks) -> Iterator[None]:
    """Writes beside the file, and puts that in its place if the block ends well."""
    target = path.resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as stream:
            stream.writelines(_encoded(chunks))
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        yield
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError) as error:
        hint = "name a file in a folder that exists and that you may write to"
        raise InputError(f"cannot write {path}: {error.strerror}", hint) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        hint = "free some space, or choose another place"
        raise ComputationError(f"cannot write {path}: {error.strerror}", hint) from None
