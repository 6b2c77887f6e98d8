import os
import tempfile
from pathlib import Path

import pytest
from feedback_log import Log

from tomosar_plugin import CancelledError, InputError, TomoSARError
from tomosar_plugin.io.atomic import check_output, staged_outputs


def contents(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def write_pair(folder, text, feedback=None):
    with staged_outputs(feedback) as staging:
        for name in ("a.tif", "b.tif"):
            staging.stage(folder / name).write_text(text)


def test_files_appear_only_at_the_end_and_stale_statistics_go(tmp_path):
    write_pair(tmp_path, "old")
    (tmp_path / "a.tif.aux.xml").write_text("statistics")
    with staged_outputs() as staging:
        staging.stage(tmp_path / "a.tif").write_text("new")
        staging.withdraw(tmp_path / "b.tif")
        assert (tmp_path / "a.tif").read_text() == (tmp_path / "b.tif").read_text() == "old"
    assert contents(tmp_path) == {"a.tif": "new"}


def test_a_cancel_leaves_not_even_the_new_folders(tmp_path):
    with pytest.raises(CancelledError):
        write_pair(tmp_path / "new" / "deeper", "text", Log(cancel_at=0))
    assert contents(tmp_path) == {}


def test_a_file_that_cannot_be_moved_in_brings_all_earlier_ones_back(tmp_path, monkeypatch):
    write_pair(tmp_path, "old")
    replace = Path.replace

    def locked(source, target):
        if target == tmp_path / "b.tif" and source.read_text() == "new":
            raise PermissionError("in use")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(TomoSARError, match="in use"):
        write_pair(tmp_path, "new")
    assert contents(tmp_path) == {"a.tif": "old", "b.tif": "old"}


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("input.las", "also an input"),
        ("link.las", "also an input"),
        ("folder.las", "is a folder"),
        ("input.las/points.las", "cannot be written"),
        ("x" * 300 + ".las", "cannot be written"),
        ("points.txt", "must end in .las"),
    ],
)
def test_unusable_outputs_are_refused_with_their_cause(tmp_path, name, cause):
    (tmp_path / "input.las").write_text("precious")
    (tmp_path / "link.las").symlink_to("input.las")
    (tmp_path / "folder.las").mkdir()
    before = contents(tmp_path)
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name, suffixes=(".las",), inputs=[tmp_path / "input.las"])
    assert contents(tmp_path) == before


@pytest.mark.skipif(os.name != "posix", reason="a folder's mode binds only on POSIX")
def test_a_read_only_folder_is_refused():
    user = os.geteuid()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o555)
        os.seteuid(user or 65534)  # Permissions do not bind root.
        try:
            with pytest.raises(InputError, match="permission denied"):
                check_output(Path(folder) / "points.las")
        finally:
            os.seteuid(user)
