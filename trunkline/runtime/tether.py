"""A program that asks Linux for a signal when its parent ends, and then becomes another.

Usage: ``tether.py PARENT_PID SIGNAL PROGRAM [ARGUMENT...]``. It runs without site packages.
"""

import ctypes
import os
import sys

_PR_SET_PDEATHSIG = 1

if __name__ == "__main__":
    parent, number, *command = sys.argv[1:]
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(number))
    if os.getppid() == int(parent):
        os.execvp(command[0], command)
