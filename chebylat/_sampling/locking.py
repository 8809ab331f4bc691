"""An exclusive lock on an open file, which the operating system drops when its holder dies."""

import contextlib
import errno
import os
import sys
import weakref
from io import FileIO

# What the calls below report when someone else has the lock.
_TAKEN = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)

if sys.platform == "win32":
    import msvcrt

    # Windows keeps even readers from a locked byte, so take one beyond the end of any file.
    _LOCKED_BYTE = 2**40

    def _lock(file: FileIO) -> None:
        file.seek(_LOCKED_BYTE)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)

    def _unlock(file: FileIO) -> None:
        file.seek(_LOCKED_BYTE)
        msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    _locked: weakref.WeakSet[FileIO] = weakref.WeakSet()

    def _lock(file: FileIO) -> None:
        # Unlike `lockf`, this also excludes a second run in the same process.
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        _locked.add(file)

    def _unlock(file: FileIO) -> None:
        fcntl.flock(file, fcntl.LOCK_UN)

    def _close_inherited() -> None:
        """A simulator's forked workers would share the lock, and keep it after the run ends."""
        for file in list(_locked):
            file.close()

    os.register_at_fork(after_in_child=_close_inherited)


def try_lock(file: FileIO) -> bool:
    """Lock `file` until it is closed, without waiting. The result is false if it is taken.

    Raises:
        OSError: If the file system has no locks.
    """
    try:
        _lock(file)
    except OSError as error:
        if error.errno in _TAKEN:
            return False
        raise
    return True


def unlock_and_close(file: FileIO) -> None:
    """Closing alone leaves the lock to any subprocess that another thread is just starting."""
    if not file.closed:
        with file, contextlib.suppress(OSError):
            _unlock(file)
