# Recording and alerting rules. Name this file under `rule_files` in prometheus.yml.
#
# The recorded series sum over a job's instances. Their `kind` is "local" for a Cache and "tiered"
# for a TieredCache.
groups:
  - name: collection-cache
    rules:
      - record: cache:hits:rate5m
        expr: sum by (job, cache) (rate(cache_hits_total[5m]))
        labels: { kind: local }
      - record: cache:hits:rate5m
        expr: sum by (job, cache) (rate(cache_tiered_hits_total[5m]))
        labels: { kind: tiered }

      - record: cache:misses:rate5m
        expr: sum by (job, cache) (rate(cache_misses_total[5m]))
        labels: { kind: local }
      - record: cache:misses:rate5m
        expr: sum by (job, cache) (rate(cache_tiered_misses_total[5m]))
        labels: { kind: tiered }

      - record: cache:fetches:rate5m
        expr: sum by (job, cache) (rate(cache_loads_total[5m]))
        labels: { kind: local }
      - record: cache:fetches:rate5m
        expr: sum by (job, cache) (rate(cache_fetches_total[5m]))
        labels: { kind: tiered }

      - record: cache:fetch_failures:rate5m
        expr: sum by (job, cache) (rate(cache_load_failures_total[5m]))
        labels: { kind: local }
      - record: cache:fetch_failures:rate5m
        expr: sum by (job, cache) (rate(cache_fetch_failures_total[5m]))
        labels: { kind: tiered }

      - record: cache:lookups:rate5m
        expr: cache:hits:rate5m + cache:misses:rate5m

      - record: cache:hits_per_lookup:ratio_rate5m
        expr: cache:hits:rate5m / (cache:lookups:rate5m > 0)

      # The usual hit ratio. It leaves out the latest minutes, which are held against it.
      - record: cache:hits_per_lookup:ratio_rate6h
        expr: |
          sum_over_time(cache:hits:rate5m[6h] offset 15m)
            / (sum_over_time(cache:lookups:rate5m[6h] offset 15m) > 0)

      - record: cache:failures_per_fetch:ratio_rate5m
        expr: cache:fetch_failures:rate5m / (cache:fetches:rate5m > 0)

      # The share that failed or was cancelled. A Cache counts each key of a batch here.
      - record: cache:unanswered_per_fetch:ratio_rate5m
        expr: |
          sum by (job, cache) (rate(cache_load_outcomes_total{outcome=~"failed|cancelled"}[5m]))
            / (sum by (job, cache) (rate(cache_load_outcomes_total[5m])) > 0)
        labels: { kind: local }
      # A TieredCache times the fetches that return, so the rest were cancelled.
      - record: cache:unanswered_per_fetch:ratio_rate5m
        expr: |
          1 - sum by (job, cache) (rate(cache_fetch_duration_seconds_count[5m]) - rate(cache_fetch_failures_total[5m]))
            / (sum by (job, cache) (rate(cache_fetches_total[5m])) > 0)
        labels: { kind: tiered }

      # A mean weighted by lookups, over the instances that have an estimate: `>= 0` drops NaN.
      - record: cache_limit_factor:estimated_hit_ratio:avg
        expr: |
          sum by (job, cache, limit_factor) (
            (cache_estimated_hit_ratio >= 0)
              * ignoring (limit_factor) group_left ()
            (rate(cache_hits_total[5m]) + rate(cache_misses_total[5m]) > 0)
          )
          /
          sum by (job, cache, limit_factor) (
            (cache_estimated_hit_ratio >= 0) ^ 0
              * ignoring (limit_factor) group_left ()
            (rate(cache_hits_total[5m]) + rate(cache_misses_total[5m]) > 0)
          )

      # The source feels the misses. The second clause is for a cache whose misses are too many to triple.
      - alert: CacheHitRatioCollapsed
        expr: |
          (
            1 - cache:hits_per_lookup:ratio_rate5m > 3 * (1 - cache:hits_per_lookup:ratio_rate6h) + 0.02
              or 1 - cache:hits_per_lookup:ratio_rate5m > 1 - (cache:hits_per_lookup:ratio_rate6h > 0.2) / 2
          )
          and cache:lookups:rate5m > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Cache {{ $labels.cache }} misses {{ $value | humanizePercentage }} of the time, far more than usual."
          description: Its removals and the outcomes of its loads show why.

      - alert: CacheFetchesFailing
        expr: cache:unanswered_per_fetch:ratio_rate5m > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the fetches of cache {{ $labels.cache }} fail or are cancelled."
          description: Errors are not cached, so each further lookup of those keys reaches the source.

      # Held against the estimate at the present limit, not the real ratio, so that the policy and
      # the sampling error cancel out.
      - alert: CacheLargerLimitWouldHelp
        expr: |
          max by (job, cache) (cache_limit_factor:estimated_hit_ratio:avg{limit_factor="2"})
            - max by (job, cache) (cache_limit_factor:estimated_hit_ratio:avg{limit_factor="1"})
            > 0.1
            and on (job, cache) cache:lookups:rate5m > 1
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "At twice its limit, cache {{ $labels.cache }} would hit on another {{ $value | humanizePercentage }} of its lookups."
          description: See cache_estimated_hit_ratio for other limits.

      - alert: CacheTrackingDown
        expr: cache_tracking_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Cache {{ $labels.cache }} on {{ $labels.instance }} does not hear of changes in Redis."
          description: Its local tier is bypassed, so every read goes to Redis.

      - alert: CacheRedisDown
        expr: cache_redis_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Cache {{ $labels.cache }} on {{ $labels.instance }} cannot reach a Redis primary."
          description: Calls for that primary's keys fail until it is back.

      - alert: CacheInvalidationsPending
        expr: cache_pending_invalidations > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Cache {{ $labels.cache }} on {{ $labels.instance }} has {{ $value }} invalidations that await a retry."
          description: Other processes may serve the old values. A restart of this one would lose the retries.

      - alert: CacheInvalidationsDropped
        expr: increase(cache_dropped_invalidations_total[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Cache {{ $labels.cache }} on {{ $labels.instance }} has given up on invalidations."
          description: Redis may hold old values until they expire.
