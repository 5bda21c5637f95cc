# promtool test rules deploy/alerts_test.yaml
rule_files: [alerts.yaml]
tests:
  - name: a site is in trouble only when its errors are many, or every node has lost every origin
    interval: 1m
    input_series:
      - {series: 'coopcache_site_responses_total{site="bad", class="2xx"}', values: 0+90x20}
      - {series: 'coopcache_site_responses_total{site="bad", class="5xx"}', values: 0+10x20}
      - {series: 'coopcache_site_responses_total{site="good", class="2xx"}', values: 0+99x20}
      - {series: 'coopcache_site_responses_total{site="good", class="5xx"}', values: 0+1x20}
      - {series: 'coopcache_site_origin_up{site="bad", origin="a"}', values: 0+0x20}
      - {series: 'coopcache_site_origin_up{site="good", origin="a"}', values: 0+0x20}
      - {series: 'coopcache_site_origin_up{site="good", origin="b"}', values: 1+0x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: CoopcacheManyErrors
        exp_alerts:
          - exp_labels: {site: bad, severity: critical}
            exp_annotations: {summary: Over 5% of the responses of bad are errors}
      - eval_time: 15m
        alertname: CoopcacheAllOriginsDown
        exp_alerts:
          - exp_labels: {site: bad, severity: critical}
            exp_annotations: {summary: No origin of bad is up}
