"""How long a plan waits for the ports that are being probed.

Those are links about to appear. A network that is planned while a part of them is missing gets
long routes and many labels, all of which the next plan replaces.
"""

from __future__ import annotations

#: The wait for the number of such ports to halve: a little, and a little more for each port.
WAIT_S, PORT_S = 0.5, 0.002


class Patience:
    """One wait. Ports that never settle cannot hold a plan up, as a number halves only so often."""

    def __init__(self) -> None:
        self._most = self._awaited = 0
        self._since_s: float | None = None

    def is_over(self, probing: int, now_s: float) -> bool:
        """Whether to plan now, with this many ports still being probed."""
        if probing > self._most:
            self._most, self._awaited = probing, probing // 2
        if self._since_s is None:
            self._since_s = now_s
        elif probing <= self._awaited:
            self._since_s, self._awaited = now_s, probing // 2
        return not probing or now_s - self._since_s > WAIT_S + self._most * PORT_S
