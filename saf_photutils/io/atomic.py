"""Writes that either finish or leave the old file whole."""

import os
import secrets
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def expanded(path: PathLike) -> Path:
    """A path with ``~`` replaced by the home folder, or left as it is if there is no such user."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser raises for "~name")


def check_writable(path: PathLike, *, overwrite: bool) -> None:
    """Raise the `OSError` that writing ``path`` would, before any work is spent on it."""
    target = _target(path)
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if target.exists():
        if not target.is_file():
            raise OSError(f"cannot write {path}: it is not a regular file")
        if not overwrite:
            raise FileExistsError(f"{path} already exists: pass overwrite=True to replace it")
        if not os.access(target, os.W_OK):
            raise PermissionError(f"cannot write {path}: the file is read-only")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    # Create a file as a test: permissions do not reveal read-only mounts or quotas.
    probe = _temporary_beside(target)
    try:
        with _removed_afterwards(probe):
            probe.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror} in {target.parent}") from None


@contextmanager
def atomic_path(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path, and move the file written there to ``path`` on success.

    The temporary path does not exist yet. It is in the folder of ``path`` and has its last
    suffix, so writers that go by the suffix behave the same.
    """
    check_writable(path, overwrite=overwrite)
    target = _target(path)
    temporary = _temporary_beside(target)
    with _removed_afterwards(temporary):
        with _naming(path, temporary):
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        # Another program may have made the file while this one was writing.
        check_writable(path, overwrite=overwrite)
        with _naming(path, temporary):
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)


@contextmanager
def _naming(path: PathLike, temporary: Path) -> Iterator[None]:
    """Re-raise an `OSError` with the user's ``path`` in place of the temporary file's name."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise OSError(f"cannot write {path}: {error}") from error
        if error.filename is None or str(error.filename) == str(temporary):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise


@contextmanager
def _removed_afterwards(temporary: Path) -> Iterator[None]:
    """Remove ``temporary`` on exit, even if SIGTERM or SIGHUP ends the process.

    Those signals skip ``finally``. They are caught only if the program has no handler for them, and
    only in the main thread, where alone Python can set handlers.
    """

    def remove_and_end(number: int, _: object) -> None:
        temporary.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    is_main = threading.current_thread() is threading.main_thread()
    caught = [each for each in _ENDING if is_main and signal.getsignal(each) == signal.SIG_DFL]
    try:
        for number in caught:
            signal.signal(number, remove_and_end)
        yield
    finally:
        with suppress(OSError):  # a failure here must not hide the original error
            temporary.unlink(missing_ok=True)
        for number in caught:
            signal.signal(number, signal.SIG_DFL)


def _target(path: PathLike) -> Path:
    # Resolved, so that writing through a symbolic link keeps the link.
    return expanded(path).resolve()


def _temporary_beside(target: Path) -> Path:
    return target.with_name(f".saf-{secrets.token_hex(8)}{target.suffix}")
