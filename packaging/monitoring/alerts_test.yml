# promtool test rules alerts_test.yml
# Each case has one series that must fire, beside others that must not.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="corral",instance="a"}', values: 1 0x20}
      - {series: 'up{job="corral",instance="b"}', values: 1 0 1x20}
    alert_rule_test:
      - alertname: CorralDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: corral, instance: a, severity: critical}
            exp_annotations: {summary: "Corral on a does not answer, so new processes may not be placed."}

  - interval: 1m
    input_series:
      - {series: 'corral_config_last_reload_successful{instance="a"}', values: 0x20}
      - {series: 'corral_config_last_reload_successful{instance="b"}', values: 0 1x20}
    alert_rule_test:
      - alertname: CorralReloadRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "Corral on a refused its files, so they are not in force; run `corral check`."}

  - interval: 1m
    input_series:
      - {series: 'corral_config_fallback{instance="a"}', values: 1x20}
      - {series: 'corral_config_fallback{instance="b"}', values: 1 0x20}
    alert_rule_test:
      - alertname: CorralOnFallback
        eval_time: 5m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "Corral on a started on an earlier configuration, or on none; run `corral status`."}

  - interval: 1m
    input_series:
      - {series: 'corral_feature_degraded{instance="a",feature="deny"}', values: 0 1x20}
      - {series: 'corral_feature_degraded{instance="a",feature="never_had"}', values: 1x20}
    alert_rule_test:
      - alertname: CorralFeatureDegraded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, feature: deny, severity: warning}
            exp_annotations: {summary: "Corral on a has lost deny; run `corral status`."}

  - interval: 1m
    input_series:
      - {series: 'corral_placement_failures_total{instance="a",reason="now"}', values: 0+1x20}
      - {series: 'corral_placement_failures_total{instance="a",reason="past"}', values: 0 5x20}
    alert_rule_test:
      - alertname: CorralPlacementsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, reason: now, severity: warning}
            exp_annotations: {summary: "Corral on a cannot move some processes (now); see its log."}

  - interval: 1m
    input_series:
      - {series: 'corral_events_lost_total{instance="a",reason="ring_full"}', values: 0x10 9x10}
      - {series: 'corral_events_lost_total{instance="a",reason="map_full"}', values: 0x20}
      - {series: 'corral_events_lost_total{instance="a",reason="missed_run"}', values: 0+1x20}
    alert_rule_test:
      - alertname: CorralEventsLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, reason: ring_full, severity: warning}
            exp_annotations: {summary: "Corral on a fell behind (ring_full) and placed some processes late."}

  - interval: 1m
    input_series:
      - {series: 'corral_limit_failures_total{instance="a",reason="now"}', values: 0+1x20}
      - {series: 'corral_limit_failures_total{instance="a",reason="past"}', values: 3x20}
      - {series: 'corral_limit_failures_total{instance="a",reason="missed_run"}', values: 0+1x20}
    alert_rule_test:
      - alertname: CorralEnforcementFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, reason: now, severity: warning}
            exp_annotations: {summary: "Corral on a could not count or act (now); see its log."}

  - interval: 1m
    input_series:
      - {series: 'corral_bpf_map_entries{instance="a",map="full"}', values: 95x20}
      - {series: 'corral_bpf_map_max_entries{instance="a",map="full"}', values: 100x20}
      - {series: 'corral_bpf_map_entries{instance="a",map="roomy"}', values: 95x20}
      - {series: 'corral_bpf_map_max_entries{instance="a",map="roomy"}', values: 200x20}
    alert_rule_test:
      - alertname: CorralMapNearlyFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, map: full, severity: warning}
            exp_annotations: {summary: "The BPF map full on a is 95% full."}

  - interval: 1m
    input_series:
      - {series: 'corral_cgroup_repairs_total{instance="a"}', values: 0+5x20}
      - {series: 'corral_cgroup_repairs_total{instance="b"}', values: 0 3x20}
    alert_rule_test:
      - alertname: CorralCgroupsKeepDrifting
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "Something on a keeps undoing Corral's cgroup settings."}

  - interval: 1m
    input_series:
      - {series: 'corral_rule_usage{rule="r",resource="nthr",action="deny",subject="user",name="joe"}', values: 95x20}
      - {series: 'corral_rule_limit{rule="r",resource="nthr",action="deny",subject="user",name="joe"}', values: 100x20}
      - {series: 'corral_rule_usage{rule="r",resource="nthr",action="deny",subject="user",name="ann"}', values: 50x20}
      - {series: 'corral_rule_limit{rule="r",resource="nthr",action="deny",subject="user",name="ann"}', values: 100x20}
      - {series: 'corral_rule_usage{rule="r",resource="pcpu",action="deny",subject="user",name="joe"}', values: 1x20}
      - {series: 'corral_rule_limit{rule="r",resource="pcpu",action="deny",subject="user",name="joe"}', values: 1x20}
      - {series: 'corral_rule_usage{rule="r",resource="nshm",action="deny",subject="user",name="joe"}', values: 1x20}
      - {series: 'corral_rule_limit{rule="r",resource="nshm",action="deny",subject="user",name="joe"}', values: 0x20}
    alert_rule_test:
      - alertname: CorralNearLimit
        eval_time: 15m
        exp_alerts:
          - exp_labels: {rule: r, resource: nthr, action: deny, subject: user, name: joe, severity: info}
            exp_annotations: {summary: "user joe is at 95% of r."}

  - interval: 1m
    input_series:
      - {series: 'corral_rule_matches_total{instance="a",rule="r",action="sigkill"}', values: 0+1x20}
      - {series: 'corral_rule_matches_total{instance="a",rule="s",action="log"}', values: 0+1x20}
    alert_rule_test:
      - alertname: CorralProcessesSignalled
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, rule: r, action: sigkill, severity: info}
            exp_annotations: {summary: "r has signalled processes on a."}

  - interval: 1m
    input_series:
      - {series: 'corral_held_processes{instance="a"}', values: 0 2x20}
      - {series: 'corral_held_processes{instance="b"}', values: 0 1 0x20}
    alert_rule_test:
      - alertname: CorralProcessesHeld
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "Processes on a cannot go on under a memoryuse:deny; `corral status` names them."}
