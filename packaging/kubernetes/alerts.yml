groups:
  - name: corral
    rules:
      - alert: CorralDown
        expr: up{job="corral"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Corral on {{ $labels.instance }} does not answer, so new processes may not be placed."

      - alert: CorralReloadRefused
        expr: corral_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Corral on {{ $labels.instance }} refused its files, so they are not in force; run `corral check`."

      - alert: CorralOnFallback
        expr: corral_config_fallback == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Corral on {{ $labels.instance }} started on an earlier configuration, or on none; run `corral status`."

      - alert: CorralFeatureDegraded
        # Only a feature that used to work: some hosts lack one for good.
        expr: corral_feature_degraded == 1 and min_over_time(corral_feature_degraded[1d]) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Corral on {{ $labels.instance }} has lost {{ $labels.feature }}; run `corral status`."

      - alert: CorralPlacementsFailing
        expr: increase(corral_placement_failures_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Corral on {{ $labels.instance }} cannot move some processes ({{ $labels.reason }}); see its log."

      # A kernel that preempts skips a hook now and then, and the daemon catches up.
      - alert: CorralEventsLost
        expr: increase(corral_events_lost_total{reason!="missed_run"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Corral on {{ $labels.instance }} fell behind ({{ $labels.reason }}) and placed some processes late."

      - alert: CorralEnforcementFailing
        expr: increase(corral_limit_failures_total{reason!="missed_run"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Corral on {{ $labels.instance }} could not count or act ({{ $labels.reason }}); see its log."

      - alert: CorralMapNearlyFull
        expr: corral_bpf_map_entries / corral_bpf_map_max_entries > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The BPF map {{ $labels.map }} on {{ $labels.instance }} is {{ $value | humanizePercentage }} full."

      - alert: CorralCgroupsKeepDrifting
        expr: increase(corral_cgroup_repairs_total[1h]) > 20
        labels: {severity: warning}
        annotations:
          summary: "Something on {{ $labels.instance }} keeps undoing Corral's cgroup settings."

      - alert: CorralProcessesHeld
        expr: corral_held_processes > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Processes on {{ $labels.instance }} cannot go on under a memoryuse:deny; `corral status` names them."

      - alert: CorralNearLimit
        # A throttled rate, or a denied pcpu, sits at its amount by design.
        expr: corral_rule_usage{action!="throttle", resource!="pcpu"} / (corral_rule_limit > 0) > 0.9
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.subject }} {{ $labels.name }} is at {{ $value | humanizePercentage }} of {{ $labels.rule }}."

      - alert: CorralProcessesSignalled
        expr: increase(corral_rule_matches_total{action=~"sig.+"}[10m]) > 0
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.rule }} has signalled processes on {{ $labels.instance }}."
