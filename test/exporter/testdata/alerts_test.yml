# Each alert fires for the faulty series alone, and not before its time.
rule_files:
  - ../../../deploy/prometheus/alerts.yml

tests:
  - interval: 1m
    input_series:
      - {series: 'probe_success{job="whichhop-probe",instance="down"}', values: 1x9 0x30}
      - {series: 'whichhop_probe_packets_sent{job="whichhop-probe",instance="down"}', values: 12x40}
      - {series: 'whichhop_probe_paths{job="whichhop-probe",instance="down"}', values: 2x9 0x30}
      - {series: 'whichhop_probe_failed{job="whichhop-probe",instance="down",reason="timeout"}', values: 0x9 1x30}
      - {series: 'probe_success{job="whichhop-probe",instance="thin"}', values: 1x40}
      - {series: 'whichhop_probe_packets_sent{job="whichhop-probe",instance="thin"}', values: 12x40}
      - {series: 'whichhop_probe_paths{job="whichhop-probe",instance="thin"}', values: 4x9 3x30}
      - {series: 'whichhop_probe_dead_member_info{job="whichhop-probe",instance="thin",router="b",interface="swp3",next_hop="10.4.0.2"}', values: _x10 1x30}
      - {series: 'whichhop_probe_black_holes{job="whichhop-probe",instance="thin"}', values: 0x9 1x30}
      - {series: 'whichhop_probe_black_holes{job="whichhop-probe",instance="grown"}', values: 0x40}
      - {series: 'whichhop_probe_paths{job="whichhop-probe",instance="grown"}', values: 2x9 4x30}
      - {series: 'whichhop_locate_fault_links{instance="thin",kind="loss",direction="forward",from="b",outgoing="swp2",to="c",incoming="swp1"}', values: _x14 1x10 stale _x2 1x10}
      - {series: 'whichhop_locate_fault_links{instance="once",kind="loss",direction="forward",from="b",outgoing="swp3",to="d",incoming="swp1"}', values: _x25 1 stale}
      - {series: 'whichhop_locate_fault_links{instance="back",kind="loss",direction="return"}', values: _x14 0x25}
      - {series: 'whichhop_locate_conclusive{instance="slow"}', values: 0x40}
      - {series: 'whichhop_locate_conclusive{instance="thin"}', values: 0x20 1 0x19}
      - {series: 'probe_success{job="whichhop-probe",instance="typo"}', values: 0x40}
      - {series: 'whichhop_probe_failed{job="whichhop-probe",instance="typo",reason="unresolved"}', values: 0x9 1x30}
      - {series: 'probe_success{job="blackbox",instance="down"}', values: 0x40}
      - {series: 'up{job="blackbox",instance="other"}', values: 0x40}
      - {series: 'up{job="whichhop-daemon",instance="b"}', values: 1x40}
      - {series: 'up{job="whichhop-daemon",instance="c"}', values: 1x9 0x30}
      - {series: 'whichhop_config_last_reload_successful{instance="b"}', values: 1x9 0x30}
      - {series: 'whichhop_config_last_reload_successful{instance="d"}', values: 1x40}
      - {series: 'whichhop_exporter_requests_total{instance="a",outcome="busy"}', values: 0x9 1+1x30}
      - {series: 'whichhop_exporter_requests_total{instance="a",outcome="traced"}', values: 0+9x40}
      - {series: 'whichhop_answering{instance="b"}', values: 1x9 0x30}
      - {series: 'whichhop_answering{instance="d"}', values: 1x40}
      - {series: 'whichhop_replies_blocked{instance="d"}', values: 0x9 1x30}
      - {series: 'whichhop_replies_blocked{instance="e"}', values: 0x40}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 14m, exp_samples: []}
    alert_rule_test:
      - alertname: WhichhopTargetUnreachable
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: whichhop-probe, instance: down}
            exp_annotations: {summary: down is not reached}
      - alertname: WhichhopBlackHole
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: whichhop-probe, instance: thin}
            exp_annotations: {summary: Some flows to thin vanish while others arrive}
      - alertname: WhichhopLinkFault
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: critical, instance: thin, kind: loss, direction: forward, from: b, outgoing: swp2, to: c, incoming: swp1}
            exp_annotations: {summary: "loss on b swp2 -> c swp1, on the way to thin"}
      - alertname: WhichhopUnplacedFault
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: back, kind: loss}
            exp_annotations: {summary: "loss between here and back, perhaps on the way back"}
      - alertname: WhichhopCannotLocate
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, instance: slow}
            exp_annotations: {summary: "The links to slow are not being cleared: whichhop locate says why"}
      - alertname: WhichhopDeadMember
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: whichhop-probe, instance: thin, router: b, interface: swp3, next_hop: 10.4.0.2}
            exp_annotations: {summary: "b routes to dead next hop 10.4.0.2 on swp3, on the way to thin"}
      - alertname: WhichhopPathsLost
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: whichhop-probe, instance: thin}
            exp_annotations: {summary: Paths to thin are down to 3}
      - alertname: WhichhopCannotTrace
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: whichhop-probe, instance: typo, reason: unresolved}
            exp_annotations: {summary: "The trace to typo cannot begin: unresolved"}
      - alertname: WhichhopScrapeFails
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: whichhop-daemon, instance: c}
            exp_annotations: {summary: whichhop-daemon is down or refuses c}
      - alertname: WhichhopExporterBusy
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, outcome: busy}
            exp_annotations: {summary: "a refuses scrapes: raise --max-traces or scrape less often"}
      - alertname: WhichhopReloadFailed
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b}
            exp_annotations: {summary: b refused its new configuration and runs on the old one}
      - alertname: WhichhopLeftToKernel
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b}
            exp_annotations: {summary: "b leaves replies to the kernel: see its log"}
          - exp_labels: {severity: warning, instance: d}
            exp_annotations: {summary: "d leaves replies to the kernel: see its log"}
