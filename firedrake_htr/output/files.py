"""File operations that one rank does for all, with errors that name the file and the cause."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from ..algebra.parallel import Ranks

#: The most bytes in a path that MPI gets. Open MPI 4 adds to it in a buffer of 256, and aborts.
LONGEST_PATH = 200


def write_on_root(
    ranks: Ranks, path: str | os.PathLike[str], write: Callable[[Path], object]
) -> None:
    """Make the file's folder and write it, on the first rank. An error is raised on all.

    A write that fails leaves an earlier file of that name as it was.
    """

    def work() -> None:
        target = Path(os.path.realpath(path))
        with naming(os.fspath(path)):
            if os.path.exists(path) and not _can_be_replaced(target):
                write(Path(path))
                return
            target.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as folder:
                write(Path(folder, Path(path).name))
                (written,) = Path(folder).iterdir()  # matplotlib adds a suffix that is missing.
                written.replace(target if Path(path).suffix else target.with_name(written.name))

    ranks.on_root(work)


@contextlib.contextmanager
def naming(what: str) -> Iterator[None]:
    """Say which file a failed write was for. The error keeps its number, and so its class."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or f"{error}, as on a full disk"  # NumPy's errors have no number.
        text = f"Cannot write {what}: {cause}. Make room, or name another file."
        raise (OSError(error.errno, text) if error.errno else OSError(text)) from error


def require_writable(path: str, option: str) -> None:
    """Make the file's folder if it is missing, and prove that it takes a file."""
    folder = os.path.dirname(os.path.abspath(path))
    if os.path.isdir(path):
        raise IsADirectoryError(f"{option}={path!r} is a folder: name a file inside it.")
    try:
        os.makedirs(folder, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"0")
    except OSError as error:
        raise OSError(
            f"Cannot write {option}={path!r}: the folder {folder} is not writable "
            f"({error.strerror}). Choose another folder."
        ) from error


def require_room(path: str, size: int) -> None:
    """Prove that a file of this many bytes fits beside the path.

    Parallel HDF5 does not say why a write failed, and then cannot even close its file.
    """
    with tempfile.TemporaryFile(dir=os.path.dirname(path)) as probe:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(probe.fileno(), 0, size)
        else:
            probe.write(bytes(size))


@contextlib.contextmanager
def shortened(path: str) -> Iterator[str]:
    """A name that MPI can open the file by. In a deep folder, work there for the time being."""
    if len(os.fsencode(path)) <= LONGEST_PATH:
        yield path
    else:
        with contextlib.chdir(os.path.dirname(path)):
            yield os.path.basename(path)


def replace_durably(source: str, target: str) -> None:
    """Rename, such that even after a power cut the target is the old file or the new one."""
    with open(source, "r+b") as file:
        os.fsync(file.fileno())
    os.replace(source, target)


def _can_be_replaced(file: Path) -> bool:
    return file.is_file() and os.access(file, os.W_OK) and os.access(file.parent, os.W_OK)
