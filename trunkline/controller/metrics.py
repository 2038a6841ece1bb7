"""A controller's Prometheus metrics. No label takes its values from what a host sends."""

from prometheus_client import Counter, Gauge

SWITCHES = Gauge("trunkline_controller_switches", "Connected switches.", ["role"])
HAS_LEADER = Gauge("trunkline_controller_has_leader", "1 while in session with the leader.")
ENTRIES = Gauge("trunkline_controller_entries", "Rules, groups and meters in mastered switches.")
FLOWS = Gauge("trunkline_controller_tracked_flows", "Flows that have a rule of their own.")
WRITES = Counter("trunkline_controller_writes", "Changes sent to switches.", ["command"])
REFUSALS = Counter("trunkline_controller_refusals", "Changes that a switch refused.")
DRIFT = Counter("trunkline_controller_drifted_entries", "Entries that an audit found changed.")
COPIES = Counter("trunkline_controller_copies", "Frames received from switches.", ["kind"])
LIMITED = Counter("trunkline_controller_limited", "Frames ignored at a limit.", ["limit"])
BAD_PROBES = Counter("trunkline_controller_bad_probes", "LLDP frames without our signature.")
BAD_SWITCHES = Counter("trunkline_controller_bad_switches", "Connections ended for misbehaviour.")
