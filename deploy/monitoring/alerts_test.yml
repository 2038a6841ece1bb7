# In each case the alert must be silent at 10 minutes, and firing at 30.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - series: up{job="trunkline", instance="west-1"}
        values: 1x10 0x20
      - series: up{job="other"}
        values: 0x31
    alert_rule_test:
      - {alertname: TrunklineProcessDown, eval_time: 10m}
      - alertname: TrunklineProcessDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: trunkline, instance: west-1}
            exp_annotations:
              summary: "west-1 does not answer"
              description: Read its log, and start it if it has stopped.

  - interval: 1m
    input_series:
      - series: trunkline_leader{instance="root-1"}
        values: 1x4 0x26
      - series: trunkline_leader{instance="root-2"}
        values: 0x4 1x5 stale
    alert_rule_test:
      - {alertname: TrunklineNoLeader, eval_time: 10m}
      - alertname: TrunklineNoLeader
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No coordinator leads"
              description: Switches keep forwarding, but nothing is replanned. Check the coordinators and etcd.

  - interval: 1m
    input_series:
      - series: trunkline_etcd_reachable{instance="root-1"}
        values: 1x10 0x20
    alert_rule_test:
      - {alertname: TrunklineEtcdUnreachable, eval_time: 10m}
      - alertname: TrunklineEtcdUnreachable
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: root-1}
            exp_annotations:
              summary: "root-1 cannot use etcd"
              description: It cannot lead until a majority of etcd's members answer it.

  - interval: 1m
    input_series:
      - series: trunkline_domain_has_master{domain="west"}
        values: 1x10 0x20
      - series: trunkline_domain_has_master{domain="east"}
        values: 1x31
    alert_rule_test:
      - {alertname: TrunklineDomainWithoutMaster, eval_time: 10m}
      - alertname: TrunklineDomainWithoutMaster
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, domain: west}
            exp_annotations:
              summary: "Domain west has no master"
              description: It forwards by its last plan, and learns no hosts. Start one of its controllers.

  - interval: 1m
    input_series:
      - series: trunkline_controller_has_leader{instance="west-1"}
        values: 0x31
      - series: trunkline_leader{instance="root-1"}
        values: 0x10 1x20
    alert_rule_test:
      - {alertname: TrunklineControllerWithoutLeader, eval_time: 10m}
      - alertname: TrunklineControllerWithoutLeader
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: west-1}
            exp_annotations:
              summary: "west-1 cannot reach the leader"
              description: Check the network between them, and the controller's certificate.

  - interval: 1m
    input_series:
      - series: trunkline_converged{instance="root-1"}
        values: 1x7 0x23
    alert_rule_test:
      - {alertname: TrunklineNotConverged, eval_time: 10m}
      - alertname: TrunklineNotConverged
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The network has not converged for 5 minutes"
              description: Run 'trunkline status' for the cause.

  - interval: 1m
    input_series:
      - series: trunkline_domain_listed_switches{domain="west"}
        values: 8x31
      - series: trunkline_domain_connected_switches{domain="west"}
        values: 0x10 6x20
      - series: trunkline_domain_has_master{domain="west"}
        values: 0x10 1x20
    alert_rule_test:
      - {alertname: TrunklineSwitchDisconnected, eval_time: 10m}
      - alertname: TrunklineSwitchDisconnected
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, domain: west}
            exp_annotations:
              summary: "Domain west lacks 2 of its switches"
              description: Run 'trunkline topology' to see which are not connected.

  - interval: 1m
    input_series:
      - series: trunkline_links{state="down"}
        values: 0x10 1x20
      - series: trunkline_links{state="asleep"}
        values: 3x31
    alert_rule_test:
      - {alertname: TrunklineLinkDown, eval_time: 10m}
      - alertname: TrunklineLinkDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Links that are down: 1"
              description: Run 'trunkline status' to see which.

  - interval: 1m
    input_series:
      - series: trunkline_trunk_load_bps{src="1:1", dst="4:1"}
        values: 17000000x10 19000000x20
      - series: trunkline_trunk_capacity_bps{src="1:1", dst="4:1"}
        values: 20000000x31
    alert_rule_test:
      - {alertname: TrunklineTrunkFull, eval_time: 10m}
      - alertname: TrunklineTrunkFull
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, src: "1:1", dst: "4:1"}
            exp_annotations:
              summary: "The trunk from 1:1 to 4:1 is over 90% full"
              description: Run 'trunkline trunks'. If the others have room, try another policy.

  - interval: 1m
    input_series:
      - series: trunkline_broken_pins
        values: 0x10 1x20
    alert_rule_test:
      - {alertname: TrunklinePinBroken, eval_time: 10m}
      - alertname: TrunklinePinBroken
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Pins that are broken: 1"
              description: Run 'trunkline status' to see which, and why.

  - interval: 1m
    input_series:
      - series: trunkline_plans_total{instance="root-1", result="failed"}
        values: 0x10 1+1x20
      - series: trunkline_plans_total{instance="root-1", result="same"}
        values: 0+30x31
    alert_rule_test:
      - {alertname: TrunklinePolicyFailing, eval_time: 10m}
      - alertname: TrunklinePolicyFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: root-1, result: failed}
            exp_annotations:
              summary: "The policy has failed on root-1"
              description: The last good plan stays in force. Run 'trunkline events' for the error.

  - interval: 1m
    input_series:
      - series: trunkline_controller_refusals_total{instance="west-1"}
        values: 4x10 5+1x20
    alert_rule_test:
      - {alertname: TrunklineEntriesRefused, eval_time: 10m}
      - alertname: TrunklineEntriesRefused
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: west-1}
            exp_annotations:
              summary: "A switch refuses entries from west-1"
              description: Its tables may be full. Run 'trunkline status', then 'trunkline verify'.

  - interval: 1m
    input_series:
      - series: trunkline_controller_drifted_entries_total{instance="west-1"}
        values: 4x10 5+1x20
    alert_rule_test:
      - {alertname: TrunklineTablesDrifted, eval_time: 10m}
      - alertname: TrunklineTablesDrifted
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: info, instance: west-1}
            exp_annotations:
              summary: "west-1 has repaired tables that something else changed"
              description: Find what else writes to its switches.

  - interval: 1m
    input_series:
      - series: trunkline_controller_limited_total{instance="west-1", limit="flows"}
        values: 0+6x10 660+600x20
    alert_rule_test:
      - {alertname: TrunklineHostsLimited, eval_time: 10m}
      - alertname: TrunklineHostsLimited
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: info, instance: west-1, limit: flows}
            exp_annotations:
              summary: "west-1 keeps meeting the limit flows"
              description: A host may be flooding. If the traffic is honest, raise the limit in the configuration.
