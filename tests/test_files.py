"""A file that cannot be written whole leaves the earlier one as it was."""

import os
from contextlib import contextmanager

import pytest
from matplotlib.figure import Figure

from rtrdfo import minimize
from rtrdfo._files import replacing
from rtrdfo.bench.results import Ledger
from rtrdfo.report.page import Page

resource = pytest.importorskip("resource")


@contextmanager
def full_disk(room=50):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


WRITERS = {
    "history.csv": lambda folder: minimize(sum, [0.0], maxfev=3).history.to_csv(folder / "history.csv"),
    "index.html": lambda folder: Page("", folder, []).write(),
    "runs.csv": lambda folder: Page("", folder, []).spreadsheet("runs.csv", ["a"], [[1]] * 99),
    "plot.svg": lambda folder: Page("", folder, ["svg"]).figure("plot", Figure(), ""),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_leaves_the_earlier_file(tmp_path, name):
    WRITERS[name](tmp_path)
    earlier = (tmp_path / name).read_bytes()
    with pytest.raises(OSError, match=name), full_disk():
        WRITERS[name](tmp_path)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {name: earlier}


def test_half_a_line_of_results_is_an_error_and_is_dropped_later(tmp_path):
    ledger = Ledger(tmp_path)
    with pytest.raises(OSError, match="too large"), full_disk():
        ledger.add_environment({"processor": "x" * 99})
    assert Ledger(tmp_path).earlier.environments == ()


def test_a_link_and_the_mode_are_kept(tmp_path):
    (tmp_path / "file").touch(0o600)
    (tmp_path / "link").symlink_to("file")
    with replacing(tmp_path / "link") as file:
        file.write("new")
    assert ((tmp_path / "file").read_text(), (tmp_path / "file").stat().st_mode & 0o777) == ("new", 0o600)


def test_an_open_descriptor_is_written_to(tmp_path):
    with (tmp_path / "log").open("w+") as log:
        with replacing(f"/dev/fd/{log.fileno()}") as file:
            file.write("new")
        assert os.pread(log.fileno(), 9, 0) == b"new"
