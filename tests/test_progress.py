import io
import time

import dask
import pytest

from cyclicdist.progress import dask_progress, progress


class Screen(io.StringIO):
    terminal = True

    def isatty(self):
        return self.terminal

    def wait_for(self, text):
        deadline = time.monotonic() + 20
        while text not in self.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)


@pytest.fixture
def attach(monkeypatch):
    def replace_stderr(quiet_seconds):
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr("cyclicdist.progress.QUIET_SECONDS", quiet_seconds)
        monkeypatch.setattr("sys.stderr", screen := Screen())
        return screen

    return replace_stderr


def test_a_slow_step_shows_its_share_and_hides_the_steps_within(attach):
    screen = attach(0)
    with progress("Reading [a]", total=4) as advance, progress("Inner"):
        advance(3)
        screen.wait_for("75%")
    assert "Reading [a]" in screen.getvalue() and "75%" in screen.getvalue()
    assert "Inner" not in screen.getvalue()


def test_dask_tasks_are_counted(attach):
    screen = attach(0)
    with dask_progress("Summing"):
        dask.compute(*map(dask.delayed(abs), range(5)), scheduler="threads")
        screen.wait_for("100%")
    assert "100%" in screen.getvalue()


@pytest.mark.parametrize(("terminal", "quiet_seconds"), [(True, 60), (False, 0)])
def test_a_quick_step_and_a_log_show_nothing(attach, terminal, quiet_seconds):
    screen = attach(quiet_seconds)
    screen.terminal = terminal
    with progress("Reading") as advance:
        advance()
        time.sleep(0.1)
    assert not screen.getvalue()
