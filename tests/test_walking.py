from pathlib import Path

import pytest

from kerasep.host.walking import files_under


@pytest.fixture
def tree(tmp_path):
    for name in ("b/2.wav", "b/deep/3.wav", "c.wav", "out/4.wav", ".git/5.wav", "b/._2.wav", "@eaDir/6.wav"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "a").symlink_to(tmp_path / "b")
    (tmp_path / "b/deep/up").symlink_to(tmp_path)
    (tmp_path / "self").symlink_to(tmp_path / "self")
    return tmp_path


def found(root, **settings):
    return [Path(entry).relative_to(root).as_posix() for entry in files_under(root, **settings)]


def test_links_are_followed_but_not_in_circles(tree):
    assert found(tree) == ["a/2.wav", "a/deep/3.wav", "b/2.wav", "b/deep/3.wav", "c.wav", "out/4.wav", "self"]


def test_with_claims_each_folder_is_entered_once_by_its_own_name(tree):
    assert found(tree, claimed={str((tree / "out").resolve())}) == ["b/2.wav", "b/deep/3.wav", "c.wav", "self"]


def test_a_folder_that_cannot_be_listed_is_reported(tmp_path):
    errors = []
    assert found(tmp_path / "gone", unreadable=errors.append) == []
    assert [error.filename for error in errors] == [str(tmp_path / "gone")]
