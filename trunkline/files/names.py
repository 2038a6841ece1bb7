"""Gives each switch a name of its own, and finds the switch that a user means."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Mapping

from trunkline.files.units import parse_dpid
from trunkline.files.wording import listed, quoted, suggestion
from trunkline.model.errors import InputError
from trunkline.model.topology import Network


def unique_names(labels: Mapping[int, str], ids: Mapping[int, str]) -> dict[int, str]:
    """Each switch's label, followed by ``#`` and its id where several share it."""
    uses = Counter(labels.values())
    taken = {label for label, count in uses.items() if count == 1}
    names = dict(labels)
    for dpid, label in labels.items():
        if uses[label] > 1:
            names[dpid] = f"{label}#{ids[dpid]}"
            while names[dpid] in taken:
                names[dpid] += f"#{dpid}"
            taken.add(names[dpid])
    return names


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class SwitchNames:
    """Finds a switch by its name, in any letter case, or by its id.

    ``ids`` are those of a topology file. Without them, the ids are the datapath ids.
    """

    def __init__(self, network: Network, ids: Mapping[int, str] | None = None) -> None:
        self._titles = {dpid: switch.title for dpid, switch in network.switches.items()}
        self._exact = {title: dpid for dpid, title in self._titles.items()}
        self._ids_are_dpids = ids is None
        by_id = {} if ids is None else {written: dpid for dpid, written in ids.items()}
        # Where one node's id is another's name, a mistyped name could pass for an id.
        if all(self._exact.get(written, dpid) == dpid for written, dpid in by_id.items()):
            self._exact |= by_id
        self._loose: dict[str, set[int]] = {}
        for name, dpid in self._exact.items():
            for form in {name, name.rpartition("#")[0] or name}:
                self._loose.setdefault(_folded(form), set()).add(dpid)

    @property
    def titles(self) -> Mapping[int, str]:
        """The name of each switch."""
        return self._titles

    def find(self, text: str) -> int:
        """The datapath id of the switch meant. Raises InputError if there is none, or several."""
        if text in self._exact:
            return self._exact[text]
        if text.strip() in self._exact:
            return self._exact[text.strip()]
        meant = sorted(self._loose.get(_folded(text), ()))
        if len(meant) == 1:
            return meant[0]
        if meant:
            choice = listed((self._titles[dpid] for dpid in meant), most=5)
            raise InputError(f"{len(meant)} nodes are named {quoted(text)}; use one of {choice}")
        if self._ids_are_dpids and (dpid := _as_dpid(text)) in self._titles:
            return dpid
        fix = suggestion(text, self._titles.values())
        raise InputError(f"the topology has no node {quoted(text)}; {fix}")


def _as_dpid(text: str) -> int:
    try:
        return parse_dpid(text)
    except InputError:
        return -1
