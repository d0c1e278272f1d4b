"""Keeps a second run out of a checkpoint, and finds out whether its file system has locks at all."""

from __future__ import annotations

import errno
import os
import sys
import time
import weakref
from contextlib import suppress
from io import FileIO
from pathlib import Path

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

# From NFS without its lock service, and from Lustre mounted without flock.
_UNSUPPORTED = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP}
_FAR = 2**30  # where SQLite locks a file, and so where release 0.1.0 locks this one
_GLANCE = 0.05  # seconds for which a reader that only looks for a writer may be in the way


class LockHeldError(Exception):
    """Another run has the lock."""


class WriterLock:
    """A lock on an empty file beside the checkpoint, which shuts out no reader and ends with the process.

    It is a `flock`, since a process loses a POSIX lock when it closes any descriptor of the file, as a backup does.
    """

    def __init__(self, checkpoint: Path) -> None:
        self._path = _lock_path(checkpoint)
        while True:
            self._file = FileIO(self._path, "a+")
            try:
                self.is_held = _lock_patiently(self._file)
                with suppress(FileNotFoundError):  # its last holder may have removed the file meanwhile
                    if os.path.samestat(os.fstat(self._file.fileno()), self._path.stat()):
                        break
            except BaseException:
                self._file.close()
                raise
            self._file.close()
        _open_files.add(self._file)

    def release(self) -> None:
        if not self._file.closed:
            with suppress(OSError):  # Windows keeps an open file, which does no harm
                self._path.unlink()
            self._file.close()


def sqlite_can_lock(checkpoint: Path) -> bool:
    """SQLite's own errors do not tell a file system without locks from a file that is in use."""
    if sys.platform != "win32":
        # Closing the checkpoint itself would drop the locks of a writer in this process.
        path = _lock_path(checkpoint) if _lock_path(checkpoint).exists() else checkpoint
        try:
            with path.open("rb") as file:
                fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)
        except OSError as error:
            return error.errno not in _UNSUPPORTED
    return True


def has_writer(checkpoint: Path) -> bool | None:
    """Whether a live process has the checkpoint open for writing, or None if the file system cannot tell."""
    try:
        with _lock_path(checkpoint).open("rb") as file:
            if sys.platform == "win32":
                file.seek(_FAR)
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except FileNotFoundError:
        return False
    except OSError as error:
        is_held = isinstance(error, PermissionError if sys.platform == "win32" else BlockingIOError)
        return True if is_held else None
    return False


def _lock_path(checkpoint: Path) -> Path:
    return Path(f"{checkpoint.resolve()}-lock")


def _lock_patiently(file: FileIO) -> bool:
    with suppress(LockHeldError):
        return _lock(file)
    time.sleep(_GLANCE)
    return _lock(file)


def _lock(file: FileIO) -> bool:
    """False where the file system has no locks."""
    try:
        if sys.platform == "win32":
            file.seek(_FAR)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, _FAR)
            fcntl.lockf(file, fcntl.LOCK_UN, 1, _FAR)  # on NFS it would stand in the way of the next
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise LockHeldError from None
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        return False
    return True


def _close_inherited() -> None:
    """A forked child shares the lock, and would keep it after the run was killed."""
    for file in _open_files:
        file.close()


_open_files: weakref.WeakSet[FileIO] = weakref.WeakSet()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_inherited)
