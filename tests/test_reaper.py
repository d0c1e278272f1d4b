"""Nothing that a program or a worker started outlives it."""

import os
import select
import signal
import subprocess
import sys
from itertools import accumulate
from types import SimpleNamespace

import pytest

from rtrdfo import _reaper
from rtrdfo.external.process import Launcher, LimitError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")


def read(pipe):
    """Empty once every process that has the pipe as its output has ended."""
    assert select.select([pipe], [], [], 60)[0]
    return os.read(pipe.fileno(), 99)


def test_after_a_timeout_a_launcher_gets_the_grace_though_its_shell_is_gone(tmp_path, monkeypatch):
    monkeypatch.setattr(_reaper, "GRACE_SECONDS", 60)
    times = accumulate(iter((tmp_path / "up").exists, None))  # time stands still until the launcher is up
    monkeypatch.setattr("rtrdfo.external.process.time", SimpleNamespace(monotonic=times.__next__))
    (tmp_path / "launcher").write_text("trap 'sleep 0.2; echo clean; exit' TERM\nsleep 600 &\n: > up\nwait\n")
    launcher = Launcher()
    with pytest.raises(LimitError, match="timeout"):
        launcher.run(["sh", "-c", "sh launcher; true"], tmp_path / "launcher", tmp_path, 0.5)
    launcher.close()
    assert (tmp_path / "stdout.txt").read_text() == "clean\n"


@pytest.mark.parametrize("leave", ["os.setpgid(0, 0)", "os.setsid()"])
def test_a_child_that_leaves_the_group_and_ignores_sigterm_is_ended(monkeypatch, leave):
    monkeypatch.setattr(_reaper, "GRACE_SECONDS", 0.05)
    child = f"{leave}; signal.signal(15, signal.SIG_IGN); os.write(1, b'.')"
    code = f"import os, signal\nif not os.fork(): {child}\nsignal.pause()"
    with subprocess.Popen([sys.executable, "-S", "-c", code], stdout=subprocess.PIPE, start_new_session=True) as job:
        assert read(job.stdout) == b"."
        _reaper.end_sessions([job.pid])
        assert read(job.stdout) == b""


def test_kill_9_of_a_run_ends_the_program_of_its_worker():
    code = "import os, rtrdfo; rtrdfo.minimize(lambda x: os.system('printf .; sleep 600'), [0], workers=2)"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as job:
        assert read(job.stdout) == b"."
        job.send_signal(signal.SIGKILL)
        assert read(job.stdout) == b""
