# Alert rules for Prometheus. List this file under `rule_files`, and scrape every controller.
groups:
  - name: hitless
    rules:
      - alert: HitlessServiceDown
        expr: min by (job, name) (hitless_service_up) == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.name }} is not delivered."
      - alert: HitlessNoLeader
        expr: max by (job) (hitless_leader) == 0 or absent(hitless_leader)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: No controller leads, so nothing is healed and no outage is recorded.
      - alert: HitlessStateNotWritable
        expr: hitless_state_writable == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: The controller cannot write its state, so it moves nothing.
      - alert: HitlessNotReady
        expr: hitless_ready == 0 and hitless_leader == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The leader cannot act on all of its network. /readyz says why.
      - alert: HitlessLinkFailed
        expr: sum by (job) (hitless_links{state=~"down|silent|miswired"}) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Failed links: {{ $value }}."
      - alert: HitlessServicesLosingPackets
        expr: hitless_flows_losing > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Flows and circuits that lose packets: {{ $value }}."
      - alert: HitlessServicesNotApart
        expr: hitless_flows_sharing > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Flows and circuits that are not apart as they should be: {{ $value }}."
      - alert: HitlessServicesExposed
        expr: hitless_flows_exposed > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Protected flows and circuits that lack a bypass: {{ $value }}."
      - alert: HitlessRerouteStalled
        expr: hitless_reroutes_stalled > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A reroute is waiting for a switch, a disk or a database.
