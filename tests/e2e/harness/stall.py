"""Stops some threads of a node while the others run on, as a busy machine may."""
import contextlib
import ctypes
import os
from pathlib import Path

import pytest

from .waiting import wait_until

PTRACE_CONT, PTRACE_DETACH, PTRACE_SEIZE, PTRACE_INTERRUPT = 7, 17, 0x4206, 0x4207
WAIT_FOR_THREADS = 0x40000000  # __WALL
EPOLL_WAITS = {"x86_64": (232, 281, 441), "aarch64": (22, 441)}.get(os.uname().machine)
_libc = ctypes.CDLL(None, use_errno=True)


def _ptrace(request, thread):
    if _libc.ptrace(ctypes.c_long(request), ctypes.c_long(thread), None, None) != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _stop_if_idle(task):
    """Anywhere but in its wait for events, the thread might hold a lock that the others need."""
    thread = int(task.name)
    _ptrace(PTRACE_INTERRUPT, thread)
    os.waitpid(thread, WAIT_FOR_THREADS)
    if int((task / "syscall").read_text().split()[0]) in EPOLL_WAITS:
        return True
    _ptrace(PTRACE_CONT, thread)
    return False


@contextlib.contextmanager
def stalled_workers(node):
    if not EPOLL_WAITS:
        pytest.skip("the numbers of this CPU's system calls are not known")
    tasks = [task for task in Path(f"/proc/{node.process.pid}/task").iterdir()
             if (task / "comm").read_text() == "worker\n"]
    assert tasks
    with contextlib.ExitStack() as stack:
        for task in tasks:
            try:
                _ptrace(PTRACE_SEIZE, int(task.name))
            except PermissionError:
                pytest.skip("this system forbids ptrace")
            stack.callback(_ptrace, PTRACE_DETACH, int(task.name))
            wait_until(lambda: _stop_if_idle(task), "the worker to be idle")
        yield
