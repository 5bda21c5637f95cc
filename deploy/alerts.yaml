# Alerting rules for Prometheus. Scrape each node's admin port as the job "coopcache", with its
# token in the job's authorization.credentials_file.
groups:
  - name: coopcache
    rules:
      - alert: CoopcacheNodeDown
        expr: up{job="coopcache"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"

      - alert: CoopcacheManyErrors
        expr: |
          sum by (site) (rate(coopcache_site_responses_total{class="5xx"}[5m]))
            / sum by (site) (rate(coopcache_site_responses_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the responses of {{ $labels.site }} are errors"

      - alert: CoopcacheAllOriginsDown
        expr: max by (site) (coopcache_site_origin_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No origin of {{ $labels.site }} is up"

      - alert: CoopcacheOriginDown
        expr: max by (site, origin) (coopcache_site_origin_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.origin }} of {{ $labels.site }} is passed over"

      - alert: CoopcacheSlowHits
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(coopcache_site_first_byte_seconds_bucket{result="hit"}[5m]))) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One hit in a hundred at {{ $labels.instance }} takes over 250 ms"

      - alert: CoopcacheMemberCutOff
        expr: coopcache_array_cut_off > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches too few members, so it caches nothing and refuses purges"

      - alert: CoopcacheMembersDisagree
        expr: coopcache_array_conflicts > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} differs from another member in a setting; /status says which"

      - alert: CoopcacheMemberMissing
        expr: coopcache_gossip_members_down > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sees a member of its array as down"

      - alert: CoopcacheDiskFailing
        expr: increase(coopcache_disk_write_errors_total[15m]) + increase(coopcache_disk_damaged_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} fails writes or returns damaged data"

      - alert: CoopcacheAtConnectionLimit
        expr: rate(coopcache_conns_waited_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Clients wait for a connection to {{ $labels.instance }}; raise limits.max_conns or add nodes"

      - alert: CoopcacheConfigNotInUse
        expr: coopcache_config_last_reload_failed + coopcache_config_keys_awaiting_restart > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not run by its file: a reload failed, or a key needs a restart"

      - alert: CoopcacheCertificateExpiring
        expr: coopcache_tls_expiry_timestamp_seconds - time() < 14 * 86400 and coopcache_tls_certificates > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A certificate of {{ $labels.instance }} expires within 14 days"
