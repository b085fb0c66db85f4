"""The one way to start, time out and kill a tree of processes: a worker's or a program's.

A process may outlive its parent or leave its session, as a solver does when a script starts it with
``nohup`` or ``setsid``. So a tree is also marked by an environment variable, which its members
inherit, and psutil finds them by that.

A process that is killed cannot clean up after itself. So the first tree starts a small *guard*
process, which runs this file as a script and is told of every tree. When its owner has ended, the
guard kills the trees that are left and deletes their folders. To start quickly, this file imports
nothing from the package.
"""

import atexit
import contextlib
import json
import math
import os
import shutil
import stat
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import psutil

# A process that crashes or is killed loses its buffered output. The first setting covers C as well.
_UNBUFFERED = {"PYTHONUNBUFFERED": "1", "GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}
_GUARD_MARK = "GAS_GUARD"
_KILL_SECONDS = 5.0  # how long to wait for killed processes to end
_POLL_SECONDS = 0.01  # between looks at whether they have


class ProcessTree:
    """A process and all that it starts. Its `folder` is deleted if the owner ends before `close`.

    Start the process with `variables` added to its environment, and then `adopt` it.
    """

    def __init__(self, folder: str | None = None) -> None:
        self._mark = f"GAS_TREE_{os.urandom(8).hex().upper()}"
        self.variables = _UNBUFFERED | {self._mark: "1"}
        self.root: psutil.Process | None = None
        self._folder = folder
        _guard.tell(self._mark, {"folder": folder})

    def adopt(self, pid: int) -> None:
        """Take the process `pid` as the root of the tree."""
        if self.root is None or self.root.pid != pid:
            self.root = psutil.Process(pid)
            _guard.tell(self._mark, {"folder": self._folder, "root": pid})

    def wait(
        self,
        is_done: Callable[[float], bool],
        timeout: float | None,
        clock: Callable[[], float] = time.monotonic,
    ) -> bool:
        """Wait for a job of the tree, or kill the tree after `timeout`. Return whether it was done.

        `is_done` waits for at most the seconds that it is given, which may be infinite.
        """
        deadline = clock() + (timeout or math.inf)
        while not is_done(max(deadline - clock(), 0.0)):
            if clock() >= deadline:
                self.kill()
                return False
        return True

    def kill(self) -> None:
        """Kill every member, and wait until they have ended."""
        _kill(self._mark, self.root)

    def close(self) -> None:
        """Tell the guard that the tree and its folder need no more care."""
        _guard.tell(self._mark, None)


def is_alive(process: psutil.Process) -> bool:
    """Whether a process is running. One that has ended is listed until its parent waits for it."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _variables(process: psutil.Process) -> dict[str, str]:
    try:
        return process.environ()
    except (psutil.Error, OSError):  # it has ended, or belongs to another user
        return {}


def _members(mark: str, root: psutil.Process | None) -> set[psutil.Process]:
    """Find `root`, its process group, the processes with the `mark`, and their descendants."""
    members = set()
    for process in psutil.process_iter():
        if mark in _variables(process):
            members.add(process)
        elif root is not None and hasattr(os, "getpgid"):
            with contextlib.suppress(OSError):
                if os.getpgid(process.pid) == root.pid:
                    members.add(process)
    if root is not None:
        members.add(root)
    for member in list(members):  # a child may have been started with an empty environment
        with contextlib.suppress(psutil.Error):
            members.update(member.children(recursive=True))
    return members


def _kill(mark: str, root: psutil.Process | None) -> None:
    """Kill a tree's members until none is left, since one may start another in the meantime."""
    deadline = time.monotonic() + _KILL_SECONDS
    members: set[psutil.Process] = set()
    while members := set(filter(is_alive, members | _members(mark, root))):
        for process in members:
            # The guard of a member ends by itself, once it has deleted that member's folders.
            if _GUARD_MARK not in _variables(process):
                with contextlib.suppress(psutil.Error):
                    process.kill()
        if time.monotonic() > deadline:
            return
        time.sleep(_POLL_SECONDS)


def delete_folder(folder: str | os.PathLike[str]) -> None:
    """Delete a run's folder. Windows deletes no read-only file, and POSIX none in such a folder."""
    shutil.rmtree(folder, ignore_errors=True)
    if not os.path.exists(folder):
        return
    for parent, folders, files in os.walk(folder):
        for name in [os.curdir, *folders, *files]:
            if not os.path.islink(path := os.path.join(parent, name)):
                with contextlib.suppress(OSError):
                    os.chmod(path, os.stat(path).st_mode | stat.S_IWUSR)
    shutil.rmtree(folder, ignore_errors=True)


class _Guard:
    """This process's end of the pipe to its guard."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: Any = None

    def tell(self, mark: str, tree: dict[str, Any] | None) -> None:
        """Report the state of a `tree`, or with None that it is closed."""
        with self._lock:
            if self._process is None:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", __file__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    bufsize=0,
                    env=os.environ | {_GUARD_MARK: "1"},
                    start_new_session=True,  # out of the reach of the terminal's Ctrl-C
                )
            with contextlib.suppress(OSError):  # runs can go on without a guard
                self._process.stdin.write(json.dumps([mark, tree]).encode() + b"\n")

    def end(self) -> None:
        """Let the guard do its work, and wait for it."""
        if self._process is not None:
            self._process.communicate()
            self._process = None

    def disown(self) -> None:
        """In a forked child, let go of the parent's guard, which waits for the pipe to close."""
        if self._process is not None:
            self._process.stdin.close()
            self._process.returncode = 0
        self._lock = threading.Lock()
        self._process = None


def _stand_guard() -> None:
    """Keep a list of the owner's trees until its pipe closes, and then clear them away."""
    trees: dict[str, Any] = {}
    for line in sys.stdin:
        mark, tree = json.loads(line)
        if tree is None:
            trees.pop(mark, None)
            continue
        trees[mark] = tree
        # psutil remembers when the process began, and so never kills a later one with its number.
        with contextlib.suppress(psutil.Error, KeyError):
            tree["process"] = psutil.Process(tree["root"])
    for mark, tree in trees.items():
        _kill(mark, tree.get("process"))
        if tree["folder"] is not None:
            delete_folder(tree["folder"])


if __name__ == "__main__":
    _stand_guard()
else:
    _guard = _Guard()
    atexit.register(_guard.end)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_guard.disown)
