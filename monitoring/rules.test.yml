# Run with: promtool test rules monitoring/rules.test.yml
# Series have one sample a minute, so `0+600x60` is ten a second for an hour.
rule_files: [rules.yml]

tests:
  - name: the hit ratio sums instances and tiers, survives a restart, and is absent when idle
    interval: 1m
    input_series:
      - { series: 'cache_hits_total{cache="a",instance="x"}', values: 0+600x20 }
      - { series: 'cache_misses_total{cache="a",instance="x"}', values: 0+0x20 }
      - { series: 'cache_hits_total{cache="a",instance="y"}', values: 0+300x17 300+300x2 }
      - { series: 'cache_misses_total{cache="a",instance="y"}', values: 0+300x17 300+300x2 }
      - { series: 'cache_tiered_hits_total{cache="a",tier="local"}', values: 0+60x20 }
      - { series: 'cache_tiered_hits_total{cache="a",tier="redis"}', values: 0+240x20 }
      - { series: 'cache_tiered_misses_total{cache="a"}', values: 0+300x20 }
      - { series: 'cache_hits_total{cache="idle"}', values: 5x20 }
      - { series: 'cache_misses_total{cache="idle"}', values: 5x20 }
    promql_expr_test:
      - eval_time: 20m
        expr: cache:hits_per_lookup:ratio_rate5m
        exp_samples:
          - { labels: 'cache:hits_per_lookup:ratio_rate5m{cache="a",kind="local"}', value: 0.75 }
          - { labels: 'cache:hits_per_lookup:ratio_rate5m{cache="a",kind="tiered"}', value: 0.5 }

  - name: thrice the misses or half the hits alert; a dip, a few more misses, a ratio that was always low, and thin traffic do not
    interval: 1m
    input_series:
      - { series: 'cache_hits_total{cache="fell"}', values: 0+990x60 59950+550x60 }
      - { series: 'cache_misses_total{cache="fell"}', values: 0+10x60 1050+450x60 }
      - { series: 'cache_hits_total{cache="halved"}', values: 0+500x60 30200+200x60 }
      - { series: 'cache_misses_total{cache="halved"}', values: 0+500x60 30800+800x60 }
      - { series: 'cache_hits_total{cache="dipped"}', values: 0+900x60 54750+750x60 }
      - { series: 'cache_misses_total{cache="dipped"}', values: 0+100x60 6250+250x60 }
      - { series: 'cache_hits_total{cache="few"}', values: 0+999x60 60930+990x60 }
      - { series: 'cache_misses_total{cache="few"}', values: 0+1x60 70+10x60 }
      - { series: 'cache_hits_total{cache="low"}', values: 0+100x60 6000x60 }
      - { series: 'cache_misses_total{cache="low"}', values: 0+900x60 55000+1000x60 }
      - { series: 'cache_hits_total{cache="thin"}', values: 0+9x60 541+1x60 }
      - { series: 'cache_misses_total{cache="thin"}', values: 0+1x60 69+9x60 }
    alert_rule_test:
      - { eval_time: 60m, alertname: CacheHitRatioCollapsed }
      - { eval_time: 70m, alertname: CacheHitRatioCollapsed }
      - eval_time: 80m
        alertname: CacheHitRatioCollapsed
        exp_alerts:
          - exp_labels: { cache: fell, kind: local, severity: warning }
            exp_annotations:
              summary: Cache fell misses 45% of the time, far more than usual.
              description: Its removals and the outcomes of its loads show why.
          - exp_labels: { cache: halved, kind: local, severity: warning }
            exp_annotations:
              summary: Cache halved misses 80% of the time, far more than usual.
              description: Its removals and the outcomes of its loads show why.

  - name: lasting failures and cancellations alert; a burst and a trickle do not
    interval: 1m
    input_series:
      - { series: 'cache_load_outcomes_total{cache="a",outcome="stored"}', values: 0+50x30 }
      - { series: 'cache_load_outcomes_total{cache="a",outcome="failed"}', values: 0+50x30 }
      - { series: 'cache_load_outcomes_total{cache="slow",outcome="cancelled"}', values: 0+100x30 }
      - { series: 'cache_fetches_total{cache="b"}', values: 0+100x30 }
      - { series: 'cache_fetch_duration_seconds_count{cache="b"}', values: 0+100x30 }
      - { series: 'cache_fetch_failures_total{cache="b"}', values: 0+25x30 }
      - { series: 'cache_fetches_total{cache="slow-b"}', values: 0+100x30 }
      - { series: 'cache_fetch_duration_seconds_count{cache="slow-b"}', values: 0+50x30 }
      - { series: 'cache_fetch_failures_total{cache="slow-b"}', values: 0x30 }
      - { series: 'cache_load_outcomes_total{cache="burst",outcome="stored"}', values: 0+100x30 }
      - { series: 'cache_load_outcomes_total{cache="burst",outcome="failed"}', values: 0x17 100x12 }
      - { series: 'cache_load_outcomes_total{cache="trickle",outcome="absent"}', values: 0+100x30 }
      - { series: 'cache_load_outcomes_total{cache="trickle",outcome="cancelled"}', values: 0+1x30 }
      - { series: 'cache_fetches_total{cache="healthy"}', values: 0+100x30 }
      - { series: 'cache_fetch_duration_seconds_count{cache="healthy"}', values: 0+100x30 }
      - { series: 'cache_fetch_failures_total{cache="healthy"}', values: 0x30 }
    alert_rule_test:
      - { eval_time: 5m, alertname: CacheFetchesFailing }
      - eval_time: 20m
        alertname: CacheFetchesFailing
        exp_alerts:
          - exp_labels: { cache: a, kind: local, severity: warning }
            exp_annotations:
              summary: 50% of the fetches of cache a fail or are cancelled.
              description: Errors are not cached, so each further lookup of those keys reaches the source.
          - exp_labels: { cache: slow, kind: local, severity: warning }
            exp_annotations:
              summary: 100% of the fetches of cache slow fail or are cancelled.
              description: Errors are not cached, so each further lookup of those keys reaches the source.
          - exp_labels: { cache: b, kind: tiered, severity: warning }
            exp_annotations:
              summary: 25% of the fetches of cache b fail or are cancelled.
              description: Errors are not cached, so each further lookup of those keys reaches the source.
          - exp_labels: { cache: slow-b, kind: tiered, severity: warning }
            exp_annotations:
              summary: 50% of the fetches of cache slow-b fail or are cancelled.
              description: Errors are not cached, so each further lookup of those keys reaches the source.

  - name: a steep curve alerts, weighted by lookups and without the instances that have none
    interval: 1m
    input_series:
      - { series: 'cache_hits_total{cache="small",instance="x"}', values: 0+900x70 }
      - { series: 'cache_misses_total{cache="small",instance="x"}', values: 0+900x70 }
      - { series: 'cache_estimated_hit_ratio{cache="small",instance="x",limit_factor="1"}', values: 0.5x70 }
      - { series: 'cache_estimated_hit_ratio{cache="small",instance="x",limit_factor="2"}', values: 1x70 }
      - { series: 'cache_hits_total{cache="small",instance="y"}', values: 0+300x70 }
      - { series: 'cache_misses_total{cache="small",instance="y"}', values: 0+300x70 }
      - { series: 'cache_estimated_hit_ratio{cache="small",instance="y",limit_factor="1"}', values: 0.5x70 }
      - { series: 'cache_estimated_hit_ratio{cache="small",instance="y",limit_factor="2"}', values: 0.5x70 }
      - { series: 'cache_hits_total{cache="small",instance="unready"}', values: 0+900x70 }
      - { series: 'cache_misses_total{cache="small",instance="unready"}', values: 0+900x70 }
      - { series: 'cache_estimated_hit_ratio{cache="small",instance="unready",limit_factor="1"}', values: NaN+0x70 }
      - { series: 'cache_estimated_hit_ratio{cache="small",instance="unready",limit_factor="2"}', values: NaN+0x70 }
      - { series: 'cache_hits_total{cache="ample",instance="x"}', values: 0+900x70 }
      - { series: 'cache_misses_total{cache="ample",instance="x"}', values: 0+900x70 }
      - { series: 'cache_estimated_hit_ratio{cache="ample",instance="x",limit_factor="1"}', values: 0.5x70 }
      - { series: 'cache_estimated_hit_ratio{cache="ample",instance="x",limit_factor="2"}', values: 0.55x70 }
      - { series: 'cache_hits_total{cache="thin",instance="x"}', values: 0+9x70 }
      - { series: 'cache_misses_total{cache="thin",instance="x"}', values: 0+9x70 }
      - { series: 'cache_estimated_hit_ratio{cache="thin",instance="x",limit_factor="1"}', values: 0.5x70 }
      - { series: 'cache_estimated_hit_ratio{cache="thin",instance="x",limit_factor="2"}', values: 1x70 }
    alert_rule_test:
      - { eval_time: 50m, alertname: CacheLargerLimitWouldHelp }
      - eval_time: 70m
        alertname: CacheLargerLimitWouldHelp
        exp_alerts:
          - exp_labels: { cache: small, severity: info }
            exp_annotations:
              summary: At twice its limit, cache small would hit on another 37.5% of its lookups.
              description: See cache_estimated_hit_ratio for other limits.

  - name: tracking that stays down alerts; a reconnection and a dropped cache do not
    interval: 1m
    input_series:
      - { series: 'cache_tracking_up{cache="a",instance="x"}', values: 1 0x9 1 }
      - { series: 'cache_tracking_up{cache="blip",instance="x"}', values: 1x4 0 1x5 }
      - { series: 'cache_tracking_up{cache="dropped",instance="x"}', values: 1 NaN+0x10 }
    alert_rule_test:
      - eval_time: 5m
        alertname: CacheTrackingDown
        exp_alerts:
          - exp_labels: { cache: a, instance: x, severity: warning }
            exp_annotations:
              summary: Cache a on x does not hear of changes in Redis.
              description: Its local tier is bypassed, so every read goes to Redis.
      - { eval_time: 11m, alertname: CacheTrackingDown }

  - name: Redis that stays down alerts; a reconnection and a dropped cache do not
    interval: 1m
    input_series:
      - { series: 'cache_redis_up{cache="a",instance="x"}', values: 1 0x9 1 }
      - { series: 'cache_redis_up{cache="blip",instance="x"}', values: 1x4 0 1x5 }
      - { series: 'cache_redis_up{cache="dropped",instance="x"}', values: 1 NaN+0x10 }
    alert_rule_test:
      - eval_time: 5m
        alertname: CacheRedisDown
        exp_alerts:
          - exp_labels: { cache: a, instance: x, severity: critical }
            exp_annotations:
              summary: Cache a on x cannot reach a Redis primary.
              description: Calls for that primary's keys fail until it is back.
      - { eval_time: 11m, alertname: CacheRedisDown }

  - name: invalidations that stay pending alert; those soon retried do not
    interval: 1m
    input_series:
      - { series: 'cache_pending_invalidations{cache="a",instance="x"}', values: 0 3x9 0 }
      - { series: 'cache_pending_invalidations{cache="brief",instance="x"}', values: 0x5 9 9 9 0x2 }
    alert_rule_test:
      - eval_time: 8m
        alertname: CacheInvalidationsPending
        exp_alerts:
          - exp_labels: { cache: a, instance: x, severity: warning }
            exp_annotations:
              summary: Cache a on x has 3 invalidations that await a retry.
              description: Other processes may serve the old values. A restart of this one would lose the retries.
      - { eval_time: 11m, alertname: CacheInvalidationsPending }

  - name: one dropped invalidation alerts for a while
    interval: 1m
    input_series:
      - { series: 'cache_dropped_invalidations_total{cache="a",instance="x"}', values: 0x4 1x25 }
    alert_rule_test:
      - { eval_time: 4m, alertname: CacheInvalidationsDropped }
      - eval_time: 5m
        alertname: CacheInvalidationsDropped
        exp_alerts:
          - exp_labels: { cache: a, instance: x, severity: critical }
            exp_annotations:
              summary: Cache a on x has given up on invalidations.
              description: Redis may hold old values until they expire.
      - { eval_time: 30m, alertname: CacheInvalidationsDropped }
