groups:
  - name: whichhop-paths
    rules:
      - alert: WhichhopTargetUnreachable
        # Other exporters have a probe_success too, and a trace that never began
        # says nothing of the path.
        expr: probe_success == 0 and on (job, instance) whichhop_probe_packets_sent
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not reached"
      - alert: WhichhopDeadMember
        expr: whichhop_probe_dead_member_info
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.router }} routes to dead next hop {{ $labels.next_hop }} on {{ $labels.interface }}, on the way to {{ $labels.instance }}"
      - alert: WhichhopBlackHole
        expr: whichhop_probe_black_holes > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Some flows to {{ $labels.instance }} vanish while others arrive"
      - alert: WhichhopLinkFault
        # A search may run out of time, so the alert outlasts a scrape that finds nothing.
        expr: count_over_time(whichhop_locate_fault_links{direction="forward"}[10m]) >= 2
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.kind }} on {{ $labels.from }} {{ $labels.outgoing }} -> {{ $labels.to }} {{ $labels.incoming }}, on the way to {{ $labels.instance }}"
      - alert: WhichhopUnplacedFault
        expr: count_over_time(sum by (job, instance, kind) (whichhop_locate_fault_links{direction!="forward"})[10m:1m]) >= 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.kind }} between here and {{ $labels.instance }}, perhaps on the way back"
      - alert: WhichhopCannotLocate
        expr: max_over_time(whichhop_locate_conclusive[30m]) == 0 and whichhop_locate_conclusive offset 30m
        labels: {severity: warning}
        annotations:
          summary: "The links to {{ $labels.instance }} are not being cleared: whichhop locate says why"
      - alert: WhichhopPathsLost
        expr: (whichhop_probe_paths > 0) < max_over_time(whichhop_probe_paths[6h])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Paths to {{ $labels.instance }} are down to {{ $value }}"
      - alert: WhichhopCannotTrace
        expr: whichhop_probe_failed{reason!="timeout"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The trace to {{ $labels.instance }} cannot begin: {{ $labels.reason }}"

  - name: whichhop-service
    rules:
      - alert: WhichhopScrapeFails
        expr: up{job=~"whichhop-.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} is down or refuses {{ $labels.instance }}"
      - alert: WhichhopExporterBusy
        expr: rate(whichhop_exporter_requests_total{outcome="busy"}[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses scrapes: raise --max-traces or scrape less often"
      - alert: WhichhopReloadFailed
        expr: whichhop_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration and runs on the old one"
      - alert: WhichhopLeftToKernel
        expr: whichhop_answering == 0 or whichhop_replies_blocked == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} leaves replies to the kernel: see its log"
