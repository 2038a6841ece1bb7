# Alerts for one deployment. Those on the network drop `instance`, so that they outlast a change of
# leader. Check with: promtool test rules alerts_test.yml
groups:
  - name: trunkline
    rules:
      - alert: TrunklineProcessDown
        expr: up{job="trunkline"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Read its log, and start it if it has stopped.

      - alert: TrunklineNoLeader
        expr: absent(trunkline_leader == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No coordinator leads"
          description: Switches keep forwarding, but nothing is replanned. Check the coordinators and etcd.

      - alert: TrunklineEtcdUnreachable
        expr: trunkline_etcd_reachable == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use etcd"
          description: It cannot lead until a majority of etcd's members answer it.

      - alert: TrunklineDomainWithoutMaster
        expr: max by (domain) (trunkline_domain_has_master) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Domain {{ $labels.domain }} has no master"
          description: It forwards by its last plan, and learns no hosts. Start one of its controllers.

      - alert: TrunklineControllerWithoutLeader
        expr: trunkline_controller_has_leader == 0 and on () trunkline_leader == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the leader"
          description: Check the network between them, and the controller's certificate.

      - alert: TrunklineNotConverged
        expr: max(trunkline_converged) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The network has not converged for 5 minutes"
          description: Run 'trunkline status' for the cause.

      - alert: TrunklineSwitchDisconnected
        expr: >-
          max by (domain) (trunkline_domain_listed_switches - trunkline_domain_connected_switches) > 0
          and on (domain) trunkline_domain_has_master == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Domain {{ $labels.domain }} lacks {{ $value }} of its switches"
          description: Run 'trunkline topology' to see which are not connected.

      - alert: TrunklineLinkDown
        expr: max(trunkline_links{state="down"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Links that are down: {{ $value }}"
          description: Run 'trunkline status' to see which.

      - alert: TrunklineTrunkFull
        expr: max by (src, dst) (trunkline_trunk_load_bps / trunkline_trunk_capacity_bps) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The trunk from {{ $labels.src }} to {{ $labels.dst }} is over 90% full"
          description: Run 'trunkline trunks'. If the others have room, try another policy.

      - alert: TrunklinePinBroken
        expr: max(trunkline_broken_pins) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Pins that are broken: {{ $value }}"
          description: Run 'trunkline status' to see which, and why.

      - alert: TrunklinePolicyFailing
        expr: increase(trunkline_plans_total{result="failed"}[5m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The policy has failed on {{ $labels.instance }}"
          description: The last good plan stays in force. Run 'trunkline events' for the error.

      - alert: TrunklineEntriesRefused
        expr: increase(trunkline_controller_refusals_total[5m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A switch refuses entries from {{ $labels.instance }}"
          description: Its tables may be full. Run 'trunkline status', then 'trunkline verify'.

      - alert: TrunklineTablesDrifted
        expr: increase(trunkline_controller_drifted_entries_total[5m]) > 0
        for: 1m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} has repaired tables that something else changed"
          description: Find what else writes to its switches.

      - alert: TrunklineHostsLimited
        expr: rate(trunkline_controller_limited_total[5m]) > 1
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} keeps meeting the limit {{ $labels.limit }}"
          description: A host may be flooding. If the traffic is honest, raise the limit in the configuration.
