"""Writes a file whole or not at all, and never over an input or a read-only file.

The inputs of a piece of work are the files that were read for it. `files.text.read_bytes` reports
each one, and `guarding` collects them:

    with guarding() as inputs:
        read_text(Path("sir.cml"))
        write_whole(Path("./sir.cml"), ["t,S,I,R"])  # InputError

A result keeps that list, and passes it on when it is saved later.
"""

from __future__ import annotations

import contextlib
import errno
import os
import secrets
import shutil
import stat
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path

from compartml.errors import ComputationError, InputError

Chunks = Iterable[str | bytes]

# A list of inputs for each `guarding` block that this thread is in.
_GUARDED: ContextVar[tuple[list[Path], ...]] = ContextVar("guarded", default=())
# As many symbolic links as Linux follows in one path.
_MOST_LINKS = 40
_BAD_NAMES = {
    errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EACCES, errno.EPERM, errno.EROFS,
    errno.ELOOP, errno.ENAMETOOLONG, errno.EBADF,
}  # fmt: skip


@contextlib.contextmanager
def guarding(inputs: Iterable[Path] = ()) -> Iterator[list[Path]]:
    """Lists `inputs` and every file that is read in the block. None can be written in it."""
    guarded = list(inputs)
    token = _GUARDED.set((*_GUARDED.get(), guarded))
    try:
        yield guarded
    finally:
        _GUARDED.reset(token)


def mark_as_input(path: Path) -> None:
    """The path is made absolute, since the working folder may change before a result is saved."""
    with contextlib.suppress(OSError, ValueError):
        for guarded in _GUARDED.get():
            guarded.append(Path(os.path.realpath(path)))


def require_writable(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuses what `write_whole` would refuse, so that no work is done in vain."""
    if "\0" in str(path):
        raise InputError("the name of a file holds a null character", "choose another name")
    with _explained(path):
        try:
            mode = path.stat().st_mode
        except FileNotFoundError:
            Path(os.path.realpath(path)).parent.stat()
            return
        if stat.S_ISDIR(mode):
            raise OSError(errno.EISDIR, "it is a folder")
    if not stat.S_ISREG(mode):
        return
    for source in (*inputs, *(each for guarded in _GUARDED.get() for each in guarded)):
        if _is_same_file(path, source):
            other_name = "" if source.name == path.name else f"{source.name}, "
            raise InputError(
                f"cannot write {path}: it is {other_name}an input, and would be overwritten",
                "give the output another name",
            )
    # The mode is read too, because root may write to any file.
    if _descriptor(path) is None and not (mode & stat.S_IWUSR and os.access(path, os.W_OK)):
        raise InputError(
            f"cannot write {path}: it is read-only",
            "give the output another name, or make the file writable",
        )


def require_distinct(paths: Iterable[Path]) -> None:
    """Refuses two outputs of which the second would replace the first."""
    earlier: list[Path] = []
    for path in paths:
        for other in earlier:
            if _is_same_file(path, other) and not _is_stream(path):
                raise InputError(
                    f"two outputs would go to the same file, {other} and {path}",
                    "give each its own name",
                )
        earlier.append(path)


def write_whole(path: Path, chunks: Chunks, inputs: Iterable[Path] = ()) -> None:
    """Text is written as UTF-8. An existing file is replaced only once the new one is complete."""
    require_writable(path, inputs)
    with _explained(path), _written(path, chunks):
        pass


def write_together(files: Mapping[Path, Chunks]) -> None:
    """All of them or none. A folder that they need is made, and removed again after a failure."""
    require_distinct(files)
    with contextlib.ExitStack() as stack:
        for path, chunks in files.items():
            stack.enter_context(_explained(path))
            if not path.parent.exists():
                path.parent.mkdir()
                stack.callback(_remove_if_empty, path.parent)
            require_writable(path)
            stack.enter_context(_written(path, chunks))


def _is_same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:  # One of them does not exist yet.
        return len({os.path.normcase(os.path.realpath(each)) for each in (first, second)}) == 1


def _descriptor(path: Path) -> int | None:
    """The open file of this process that a path such as /dev/stdout or /dev/fd/3 stands for."""
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and os.path.realpath(path.parent) == os.path.realpath("/dev/fd"):
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _is_stream(path: Path) -> bool:
    """Whether it is a device, a pipe or a file already open. These are written in place."""
    return _descriptor(path) is not None or (path.exists() and not path.is_file())


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _encoded(chunks: Chunks) -> Iterator[bytes]:
    return (c.encode(errors="backslashreplace") if isinstance(c, str) else c for c in chunks)


@contextlib.contextmanager
def _written(path: Path, chunks: Chunks) -> Iterator[None]:
    """Writes beside the file, and puts that in its place if the block ends well."""
    if _is_stream(path):
        _write_in_place(path, chunks)
        yield
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}")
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


def _write_in_place(path: Path, chunks: Chunks) -> None:
    descriptor = _descriptor(path)
    if descriptor is not None and sys.stdout is not None:
        sys.stdout.flush()
    # Opening /dev/stdout afresh would empty a log that the shell has opened with >>.
    with path.open("wb") if descriptor is None else os.fdopen(os.dup(descriptor), "wb") as stream:
        stream.writelines(_encoded(chunks))


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        message = f"cannot write {path}: {error.strerror}"
        if error.errno in _BAD_NAMES:
            hint = "name a file in a folder that exists and that you may write to"
            raise InputError(message, hint) from None
        raise ComputationError(message, "free some space, or choose another place") from None
