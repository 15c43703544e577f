import errno
import os

import pytest

from saf_photutils.io.atomic import atomic_path, check_writable


def test_the_file_appears_only_on_success(tmp_path):
    target = tmp_path / "a.txt"
    with atomic_path(target, overwrite=False) as temporary:
        temporary.write_text("new")
        assert not target.exists()
    assert target.read_text() == "new"
    assert list(tmp_path.iterdir()) == [target]


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    target = tmp_path / "a.txt"
    target.write_text("old")

    def interrupted():
        with atomic_path(target, overwrite=True) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_a_file_made_meanwhile_is_kept(tmp_path):
    target = tmp_path / "a.txt"

    def overtaken():
        with atomic_path(target, overwrite=False) as temporary:
            temporary.write_text("mine")
            target.write_text("theirs")

    with pytest.raises(FileExistsError):
        overtaken()
    assert target.read_text() == "theirs"


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions")
def test_replacing_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "a.txt", tmp_path / "link.txt"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    with atomic_path(link, overwrite=True) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)


@pytest.mark.parametrize(
    ("name", "message"), [("", "is a folder"), ("no/a.txt", "no folder"), ("old", "overwrite")]
)
def test_unwritable_paths_are_named(tmp_path, name, message):
    (tmp_path / "old").touch()
    with pytest.raises(OSError, match=message):
        check_writable(tmp_path / name, overwrite=False)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space"), OSError("No space")])
def test_a_failed_write_names_its_file(tmp_path, error):
    with (
        pytest.raises(OSError, match=r"No space.*a\.txt|a\.txt.*No space") as caught,
        atomic_path(tmp_path / "a.txt", overwrite=False),
    ):
        raise error
    assert caught.value.errno == error.errno
