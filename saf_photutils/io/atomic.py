"""Writes that either finish or leave the old file whole."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

PathLike = str | os.PathLike[str]


def expanded(path: PathLike) -> Path:
    """A path with ``~`` replaced by the home folder, or left as it is if there is no such user."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser raises for "~name")


def check_writable(path: PathLike, *, overwrite: bool) -> Path:
    """Return the file that writing ``path`` would replace, or raise the `OSError` that it would."""
    # Resolved, so that writing through a symbolic link keeps the link.
    target = expanded(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{path} already exists: pass overwrite=True to replace it")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    for place in (target, target.parent):
        if place.exists() and not os.access(place, os.W_OK):
            raise PermissionError(f"cannot write {path}: {place} is read-only")
    return target


@contextmanager
def atomic_path(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path of the same name, and move the file written there to ``path``."""
    target = check_writable(path, overwrite=overwrite)
    try:
        with TemporaryDirectory(prefix=".saf-", dir=target.parent) as folder:
            yield (temporary := Path(folder, Path(path).name))
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            # Another program may have made the file while this one was writing.
            if check_writable(path, overwrite=overwrite).exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
    except OSError as error:
        if error.errno is None:
            raise type(error)(f"cannot write {path}: {error}") from error
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
