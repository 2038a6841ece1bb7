"""A controller's Prometheus metrics. No label takes its values from what a host sends."""

from prometheus_client import Counter, Gauge, disable_created_metrics

disable_created_metrics()  # type: ignore[no-untyped-call]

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

# A series that first appears with a count shows no increase, so each starts at zero.
for _metric, _values in (
    (SWITCHES, ("master", "standby", "unlisted")),
    (WRITES, ("add", "modify", "delete")),
    (COPIES, ("probe", "host")),
    (LIMITED, ("copies_per_port", "hosts_per_port", "addresses_per_host", "flows", "meters")),
):
    for _value in _values:
        _metric.labels(_value)
