"""One run at a time in a folder."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time

import psutil
import pytest

import cyclicdist as cd
from cyclicdist.storage.folder import Folder
from cyclicdist.study.folder import lock
from cyclicdist.study.folder.lock import LockLost, holder, locked

RIVAL = "lock-0123456789ab.json"


def leave_lease(out, host, pid, age=0):
    Folder(out).write(RIVAL, json.dumps({"host": host, "pid": pid, "renewed": time.time() - age}).encode())


@pytest.fixture
def sleep_through(monkeypatch):
    """Moves the lock's clock on, as a suspended process finds it moved."""

    class Clock:
        ahead, sleep = 0, time.sleep

        def time(self):
            return time.time() + self.ahead

    monkeypatch.setattr(lock, "time", clock := Clock())
    return lambda seconds: setattr(clock, "ahead", seconds)


def test_a_second_run_is_refused(run, out):
    with locked(Folder(out)), pytest.raises(cd.InputError, match="in use by another run"):
        run()


def test_a_lock_holds_only_while_its_run_may_be_alive(run, out):
    leave_lease(out, "another-node", 1, age=5)
    with pytest.raises(cd.InputError, match="process 1 on another-node"):
        run()
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        pass
    here = socket.gethostname()
    for lease in [("another-node", 1, 61), (here, dead.pid, 0), (here, os.getpid(), 61)]:
        leave_lease(out, *lease)
        run(p=4)
        assert not list(out.glob("lock-*"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs job control")
def test_a_suspended_run_keeps_the_folder_on_its_own_machine(out, sleep_through):
    with psutil.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as driver:
        try:
            driver.suspend()
            os.waitpid(driver.pid, os.WUNTRACED)
            leave_lease(out, socket.gethostname(), driver.pid, age=3600)
            assert holder(Folder(out)) is None  # older than the process, which has only the same number
            leave_lease(out, socket.gethostname(), driver.pid)
            sleep_through(3600)
            with pytest.raises(cd.InputError, match=f"{driver.pid} .* suspended"), locked(Folder(out)):
                pass
        finally:
            driver.kill()


def test_a_run_that_wakes_keeps_a_folder_that_nobody_took(out, sleep_through):
    with locked(Folder(out)) as lease:
        sleep_through(3600)
        assert holder(Folder(out)) is None
        lease.confirm()
        assert holder(Folder(out))


def test_a_run_that_wakes_yields_to_one_that_came_and_went(out, sleep_through):
    with locked(Folder(out)) as lease:
        sleep_through(3600)
        with locked(Folder(out)):
            pass
        with pytest.raises(LockLost):
            lease.confirm()
        assert not Folder(out).names()


def test_a_run_that_wakes_yields_to_one_that_is_just_taking_over(out, sleep_through):
    with locked(Folder(out)) as lease:
        sleep_through(3600)
        leave_lease(out, "another-node", 1, age=-3600)
        with pytest.raises(LockLost):
            lease.confirm()


@pytest.mark.usefixtures("sleep_through")
@pytest.mark.parametrize("shard", [None, (1, 2)])
def test_a_run_that_has_lost_the_folder_stops_and_leaves_the_results_alone(run, out, shard):
    def overtaken(stats):
        for lease in out.glob("lock-*"):
            lease.unlink()
        Folder(out).write("results.zarr/the rival's", b"")
        lock.time.ahead = 3600  # the workers are threads of this process
        return 0 * stats["cov"].values[0]

    with pytest.raises(OSError, match="lost its lock"):
        run(p=4, repetitions=1, estimators=["mine"], own={"estimators": {"mine": overtaken}}, shard=shard)
    assert (out / "results.zarr" / "the rival's").exists()
    assert not list(out.glob("lock-*"))


def test_a_container_with_the_same_host_name_does_not_take_a_live_lock(out, monkeypatch):
    def not_here(pid):
        raise psutil.NoSuchProcess(pid)

    with locked(Folder(out)):
        monkeypatch.setattr(lock, "_namespace", lambda: "another container's")
        monkeypatch.setattr(psutil, "Process", not_here)
        with pytest.raises(cd.InputError, match="in use by another run"), locked(Folder(out)):
            pass


@pytest.mark.slow
def test_nor_does_a_process_with_numbers_of_its_own(out):
    inside = ["unshare", "--pid", "--fork", "--mount-proc"]
    if not shutil.which("unshare") or subprocess.run([*inside, "true"]).returncode:
        pytest.skip("needs the right to make namespaces")
    look = f"from {lock.__name__} import Folder, holder; print(holder(Folder({str(out)!r})))"
    with locked(Folder(out)):
        assert str(os.getpid()) in subprocess.check_output([*inside, sys.executable, "-c", look], text=True)
