import sqlite3
from contextlib import closing
from pathlib import PureWindowsPath

from tomosar_plugin.io.sqlite_uri import read_only_uri


def test_a_unc_path_gets_an_address_that_sqlite_opens(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "a #1?.db")) as database:
        database.execute("PRAGMA user_version = 7")
    unc = PureWindowsPath(f"/{path}")  # Its first folder plays the server: POSIX reads // as /.
    assert unc.drive
    for given in (path, unc):
        with closing(sqlite3.connect(read_only_uri(given), uri=True)) as database:
            assert database.execute("PRAGMA user_version").fetchone() == (7,)
    assert read_only_uri(PureWindowsPath("C:/a b")) == "file:///C:/a%20b?immutable=1"
