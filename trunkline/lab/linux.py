"""The system calls that Python 3.11 lacks."""

from __future__ import annotations

import ctypes
import os
import signal

CLONE_FS = 0x200
CLONE_NEWNS = 0x20000
CLONE_NEWPID = 0x20000000
CLONE_NEWNET = 0x40000000
SO_SNDBUFFORCE = 32
SO_RCVBUFFORCE = 33

_MS_REC = 0x4000
_MS_PRIVATE = 0x40000
_PR_SET_PDEATHSIG = 1
_SYS_PIDFD_GETFD = 438

_libc = ctypes.CDLL(None, use_errno=True)


def unshare(flags: int) -> None:
    """Give the calling thread new namespaces."""
    _checked(_libc.unshare(flags))


def setns(fd: int) -> None:
    """Move the calling thread into a namespace; for a pid namespace, its future children."""
    _checked(_libc.setns(fd, 0))


def mount_own_views() -> None:
    """In a new mount namespace, make /proc and /sys show the caller's processes and network."""
    _checked(_libc.mount(b"none", b"/", None, ctypes.c_ulong(_MS_REC | _MS_PRIVATE), None))
    _checked(_libc.mount(b"proc", b"/proc", b"proc", ctypes.c_ulong(0), None))
    _checked(_libc.mount(b"sysfs", b"/sys", b"sysfs", ctypes.c_ulong(0), None))


def die_with_parent() -> None:
    """Have the kernel kill the caller when its parent ends."""
    _checked(_libc.prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL)))


def copy_descriptor(pid: int, fd: int) -> int:
    """Duplicate another process's file descriptor."""
    process = os.pidfd_open(pid)
    try:
        return _checked(_libc.syscall(_SYS_PIDFD_GETFD, process, fd, 0))
    finally:
        os.close(process)


def _checked(result: int) -> int:
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    return result
