"""Reads a file only up to a limit, and writes one so that a failure leaves the earlier one as it was."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

MEBIBYTE, GIBIBYTE = 2**20, 2**30


def check_size(path: Path, limit: int, advice: str = "") -> None:
    if path.stat().st_size > limit:
        raise _over_limit(path, limit, advice)


def read_bytes(path: Path, limit: int) -> bytes:
    check_size(path, limit)
    content = bytearray()
    with path.open("rb") as file:
        while block := file.read(MEBIBYTE):  # a pipe does not tell its size
            content += block
            if len(content) > limit:
                raise _over_limit(path, limit)
    return bytes(content)


def in_units(size: int) -> str:
    return f"{size / GIBIBYTE:g} GiB" if size >= GIBIBYTE else f"{size / MEBIBYTE:g} MiB"


def _over_limit(path: Path, limit: int, advice: str = "") -> ValueError:
    return ValueError(f"{path}: the file is over the limit of {in_units(limit)}" + (advice and f"; {advice}"))


@contextmanager
def replacing(path: str | os.PathLike[str], mode: str = "w", **options: Any) -> Iterator[IO[Any]]:
    """Like `open`, but what is written takes the file's place only once it is all on the disk."""
    given, target = Path(path), Path(path).resolve()
    draft = target.with_name(f".rtrdfo-{os.urandom(6).hex()}.tmp") if _can_replace(given, target) else None
    try:
        with (draft or given).open(mode, **options) as file:
            if draft:
                with suppress(OSError):  # there may be no earlier file, or no modes on its file system
                    shutil.copymode(target, draft)
            yield file
            if draft:
                file.flush()
                os.fsync(file.fileno())  # a network disk may report that it is full only now
        if draft:
            _move(draft, target)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):
            error.filename = os.fspath(path)
        raise
    finally:
        if draft:
            draft.unlink(missing_ok=True)


def _can_replace(given: Path, target: Path) -> bool:
    """A pipe or /dev/stdout must be written to, and a read-only file must give its usual error."""
    folder = given.absolute().parent
    if folder in (Path("/dev"), Path("/dev/fd")) or folder.is_relative_to("/proc"):
        return False
    return os.access(target.parent, os.W_OK) and (not given.exists() or (given.is_file() and os.access(given, os.W_OK)))


def _move(draft: Path, target: Path) -> None:
    try:
        draft.replace(target)
    except OSError as error:
        # A file that is mounted into a container, or another user's in a shared folder, can only be written to.
        if error.errno not in (errno.EBUSY, errno.EPERM):
            raise
        shutil.copyfile(draft, target)
