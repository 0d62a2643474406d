# Run with `promtool test rules alerts_test.yaml`. Each alert must fire for the instance "bad", and
# stay silent for "good".
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="tlsfarm",instance="bad"}'
        values: 0x60
      - series: 'up{job="tlsfarm",instance="good"}'
        values: 1x60
    alert_rule_test:
      - alertname: TlsfarmNodeDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: bad does not answer scrapes.
              description: Check the process and its admin address.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_ready{job="tlsfarm",instance="bad"}'
        values: 0x60
      - series: 'tlsfarm_ready{job="tlsfarm",instance="good"}'
        values: 1x25 0x4 1x30
    alert_rule_test:
      - alertname: TlsfarmNodeNotReady
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: bad is stuck starting or draining.
              description: Its log says what it waits for.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_load_ratio{job="tlsfarm",instance="bad"}'
        values: 0.95x60
      - series: 'tlsfarm_load_ratio{job="tlsfarm",instance="good"}'
        values: 0.85x60
    alert_rule_test:
      - alertname: TlsfarmNodeOverloaded
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: The workers of bad are over 90% busy.
              description: Add workers or nodes.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_connections_shed_total{job="tlsfarm",instance="bad"}'
        values: 0+5x60
      - series: 'tlsfarm_connections_shed_total{job="tlsfarm",instance="good"}'
        values: 5x60
    alert_rule_test:
      - alertname: TlsfarmOutOfDescriptors
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: bad closes connections for want of descriptors.
              description: Raise its limit on open files.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_tls_resumption_failures_total{job="tlsfarm",instance="bad",reason="lookup_unanswered"}'
        values: 0+50x60
      - series: 'tlsfarm_tls_resumption_failures_total{job="tlsfarm",instance="good",reason="lookup_unanswered"}'
        values: 0+1x60
      - series: 'tlsfarm_tls_resumption_failures_total{job="tlsfarm",instance="bad",reason="expired"}'
        values: 0x60
      - series: 'tlsfarm_tls_resumption_failures_total{job="tlsfarm",instance="good",reason="expired"}'
        values: 0+300x60
      - series: 'tlsfarm_tls_handshakes_total{job="tlsfarm",instance="bad",kind="full"}'
        values: 0+600x60
      - series: 'tlsfarm_tls_handshakes_total{job="tlsfarm",instance="good",kind="full"}'
        values: 0+600x60
    alert_rule_test:
      - alertname: TlsfarmSessionsLost
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: The farm fails to resume sessions on bad.
              description: Look at the members' state and lag, and at farm.lookup_wait.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_certificate_expiry_timestamp_seconds{job="tlsfarm",instance="bad",file="a.crt"}'
        values: 900000x60
      - series: 'tlsfarm_certificate_expiry_timestamp_seconds{job="tlsfarm",instance="good",file="a.crt"}'
        values: 2000000x60
      - series: 'tlsfarm_certificate_expiry_timestamp_seconds{job="tlsfarm",instance="short-lived",file="a.crt"}'
        values: 576000x60
      - series: 'tlsfarm_certificate_start_timestamp_seconds{job="tlsfarm",instance="short-lived",file="a.crt"}'
        values: 0x60
      - series: 'tlsfarm_certificate_start_timestamp_seconds{job="tlsfarm",instance="bad",file="a.crt"}'
        values: -7000000x60
    alert_rule_test:
      - alertname: TlsfarmCertificateExpiring
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad, file: a.crt}
            exp_annotations:
              summary: a.crt has under a sixth of its lifetime left, and under 14 days.
              description: Renew it.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_certificate_expiry_timestamp_seconds{job="tlsfarm",instance="bad",file="a.crt"}'
        values: 60x60
      - series: 'tlsfarm_certificate_expiry_timestamp_seconds{job="tlsfarm",instance="good",file="a.crt"}'
        values: 900000x60
      - series: 'tlsfarm_certificate_expiry_timestamp_seconds{job="tlsfarm",instance="short-lived",file="a.crt"}'
        values: 86400x60
      - series: 'tlsfarm_certificate_start_timestamp_seconds{job="tlsfarm",instance="short-lived",file="a.crt"}'
        values: 0x60
      - series: 'tlsfarm_certificate_start_timestamp_seconds{job="tlsfarm",instance="bad",file="a.crt"}'
        values: -7000000x60
    alert_rule_test:
      - alertname: TlsfarmCertificateAboutToExpire
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: tlsfarm, instance: bad, file: a.crt}
            exp_annotations:
              summary: a.crt is about to expire, or has expired.
              description: Renew it now.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_certificate_failures{job="tlsfarm",instance="bad",file="a.crt"}'
        values: 1x60
      - series: 'tlsfarm_certificate_failures{job="tlsfarm",instance="good",file="a.crt"}'
        values: 0x60
    alert_rule_test:
      - alertname: TlsfarmCertificateAttemptsFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad, file: a.crt}
            exp_annotations:
              summary: a.crt cannot be ordered, or its OCSP response fetched.
              description: Run tlsfarm status for the authority's reason and the next attempt.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_certificates{job="tlsfarm",instance="bad",state="revoked"}'
        values: 1x60
      - series: 'tlsfarm_certificates{job="tlsfarm",instance="good",state="revoked"}'
        values: 0x60
    alert_rule_test:
      - alertname: TlsfarmCertificateRevoked
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: tlsfarm, instance: bad, state: revoked}
            exp_annotations:
              summary: bad serves a revoked certificate.
              description: Run tlsfarm status to see which, and replace it.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_acme_path_failing{job="tlsfarm",instance="bad"}'
        values: 1x60
      - series: 'tlsfarm_acme_path_failing{job="tlsfarm",instance="good"}'
        values: 0x60
    alert_rule_test:
      - alertname: TlsfarmAcmePathFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: bad cannot save its certificates.
              description: Make acme.path writable; the log has the cause.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_requests_total{job="tlsfarm",instance="bad",code="5xx"}'
        values: 0+10x60
      - series: 'tlsfarm_requests_total{job="tlsfarm",instance="good",code="5xx"}'
        values: 0+1x60
      - series: 'tlsfarm_requests_total{job="tlsfarm",instance="bad",code="2xx"}'
        values: 0+90x60
      - series: 'tlsfarm_requests_total{job="tlsfarm",instance="good",code="2xx"}'
        values: 0+99x60
    alert_rule_test:
      - alertname: TlsfarmServerErrors
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: Over 5% of the responses of bad are 5xx.
              description: Those that the proxy made name their cause in Proxy-Status.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_grpc_calls_total{job="tlsfarm",instance="bad",status="UNAVAILABLE"}'
        values: 0+10x60
      - series: 'tlsfarm_grpc_calls_total{job="tlsfarm",instance="good",status="UNAVAILABLE"}'
        values: 0+1x60
      - series: 'tlsfarm_grpc_calls_total{job="tlsfarm",instance="bad",status="OK"}'
        values: 0+90x60
      - series: 'tlsfarm_grpc_calls_total{job="tlsfarm",instance="good",status="NOT_FOUND"}'
        values: 0+99x60
    alert_rule_test:
      - alertname: TlsfarmGrpcErrors
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: Over 5% of the gRPC calls of bad fail.
              description: Its log names the cause of those that the proxy failed itself.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_origin_up{job="tlsfarm",instance="bad",origin="o:80"}'
        values: 0x60
      - series: 'tlsfarm_origin_up{job="tlsfarm",instance="good",origin="o:80"}'
        values: 1x60
    alert_rule_test:
      - alertname: TlsfarmOriginDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad, origin: "o:80"}
            exp_annotations:
              summary: bad cannot use the origin o:80.
              description: The proxy's log has the cause.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_store_disks_failing{job="tlsfarm",instance="bad"}'
        values: 1x60
      - series: 'tlsfarm_store_disks_failing{job="tlsfarm",instance="good"}'
        values: 0x60
    alert_rule_test:
      - alertname: TlsfarmCacheDiskFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: A cache disk of bad is failing.
              description: Responses stay whole, but more of them come from the origin.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_cache_invalidations_total{instance="bad",outcome="dropped"}'
        values: 0+5x60
      - series: 'tlsfarm_cache_invalidations_total{instance="good",outcome="sent"}'
        values: 0+5x60
    alert_rule_test:
      - alertname: TlsfarmInvalidationsDropped
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, outcome: dropped}
            exp_annotations:
              summary: bad takes writes faster than it can tell the farm.
              description: Other proxies may serve old copies. Purge those that matter.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_cache_peers_down{job="tlsfarm",instance="bad"}'
        values: 1x60
      - series: 'tlsfarm_cache_peers_down{job="tlsfarm",instance="good"}'
        values: 0x28 1x1 0x30
    alert_rule_test:
      - alertname: TlsfarmCachePeerUnreachable
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: bad hears of a cache peer that it cannot reach.
              description: The origin gets more requests. Let TCP pass to the address in this proxy's log.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_farm_repositories{job="tlsfarm",instance="bad"}'
        values: 2x10 0x50
      - series: 'tlsfarm_farm_repositories{job="tlsfarm",instance="good"}'
        values: 0x60
    alert_rule_test:
      - alertname: TlsfarmNoRepository
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: bad has lost all its repositories.
              description: Proxies still share sessions, but application state cannot be written.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_farm_members{job="tlsfarm",instance="bad",state="alive"}'
        values: 1x60
      - series: 'tlsfarm_farm_members{job="tlsfarm",instance="good",state="alive"}'
        values: 2x60
    alert_rule_test:
      - alertname: TlsfarmFarmSplit
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad, state: alive}
            exp_annotations:
              summary: bad does not see every running member.
              description: Check UDP and TCP between the farm addresses, and that the farm keys match.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_farm_lag{job="tlsfarm",instance="bad"}'
        values: 5000x60
      - series: 'tlsfarm_farm_lag{job="tlsfarm",instance="good"}'
        values: 0x28 5000x2 0x30
    alert_rule_test:
      - alertname: TlsfarmFarmLagging
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: A member stays far behind bad.
              description: The status page shows which. Look for packet loss, or a starved host.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_farm_trouble{job="tlsfarm",instance="bad"}'
        values: 1x60
      - series: 'tlsfarm_farm_trouble{job="tlsfarm",instance="good"}'
        values: 0x60
    alert_rule_test:
      - alertname: TlsfarmSecondTierFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: The second tier of bad, or its disk, is failing.
              description: The status page shows the cause.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_farm_clock_offset_seconds{job="tlsfarm",instance="bad"}'
        values: -600x60
      - series: 'tlsfarm_farm_clock_offset_seconds{job="tlsfarm",instance="good"}'
        values: 0.05x60
    alert_rule_test:
      - alertname: TlsfarmClocksDiffer
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: The clock of bad differs from another in its farm.
              description: The status page shows whose. Run NTP on every host.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_records_refused_total{job="tlsfarm",instance="bad"}'
        values: 0+1x60
      - series: 'tlsfarm_records_refused_total{job="tlsfarm",instance="good"}'
        values: 7x60
    alert_rule_test:
      - alertname: TlsfarmRecordsRefused
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: bad has no room for new records.
              description: Raise farm.memory, on the repositories first.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_balancer_live_backends{job="tlsfarm",instance="bad"}'
        values: 0x60
      - series: 'tlsfarm_balancer_live_backends{job="tlsfarm",instance="good"}'
        values: 1x60
    alert_rule_test:
      - alertname: TlsfarmNoBackend
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: The balancer bad has no live backend.
              description: Every connection is closed at once. Its status gives each backend's problem.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_balancer_backend_up{job="tlsfarm",instance="bad",backend="b:443"}'
        values: 0x60
      - series: 'tlsfarm_balancer_backend_up{job="tlsfarm",instance="good",backend="b:443"}'
        values: 1x28 0 1x30
    alert_rule_test:
      - alertname: TlsfarmBackendDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad, backend: "b:443"}
            exp_annotations:
              summary: bad finds b:443 down or flapping.
              description: The balancer's status gives the problem.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_balancer_backend_quic_up{job="tlsfarm",instance="a",backend="mute:443"}'
        values: 0x60
      - series: 'tlsfarm_balancer_backend_up{job="tlsfarm",instance="a",backend="mute:443"}'
        values: 1x60
      - series: 'tlsfarm_balancer_backend_quic_up{job="tlsfarm",instance="a",backend="dead:443"}'
        values: 0x60
      - series: 'tlsfarm_balancer_backend_up{job="tlsfarm",instance="a",backend="dead:443"}'
        values: 0x60
    alert_rule_test:
      - alertname: TlsfarmBackendLacksHttp3
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: a, backend: "mute:443"}
            exp_annotations:
              summary: mute:443 takes TCP but no HTTP/3 from a.
              description: Check that its listener has http3, and that UDP reaches it.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_balancer_open_connections{job="tlsfarm",instance="bad"}'
        values: 95x60
      - series: 'tlsfarm_balancer_open_connections{job="tlsfarm",instance="good"}'
        values: 50x60
      - series: 'tlsfarm_balancer_max_connections{job="tlsfarm",instance="bad"}'
        values: 100x60
      - series: 'tlsfarm_balancer_max_connections{job="tlsfarm",instance="good"}'
        values: 100x60
    alert_rule_test:
      - alertname: TlsfarmBalancerNearlyFull
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: bad is near its limit on connections.
              description: Raise balancer.max_connections and the limit on open files.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_renewals_held_back{job="tlsfarm",instance="bad"}'
        values: 1x60
      - series: 'tlsfarm_renewals_held_back{job="tlsfarm",instance="good"}'
        values: 0x27 1x3 0x28
    alert_rule_test:
      - alertname: TlsfarmRenewalRefused
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: bad refuses renewed TLS files, and still uses the old ones.
              description: Its log names the file and the cause.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_last_reload_refused{job="tlsfarm",instance="bad"}'
        values: 0x10 1x50
      - series: 'tlsfarm_last_reload_refused{job="tlsfarm",instance="good"}'
        values: 0x10 1x10 0x40
    alert_rule_test:
      - alertname: TlsfarmReloadRefused
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: bad refused its last reload, and runs its old config.
              description: Run tlsfarm reload to see the faults. A restart may fail until they are mended.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_upgrades_failed_total{job="tlsfarm",instance="bad"}'
        values: 0x10 1x50
      - series: 'tlsfarm_upgrades_failed_total{job="tlsfarm",instance="good"}'
        values: 0x10 1x10 0x40
    alert_rule_test:
      - alertname: TlsfarmUpgradeFailed
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: The last upgrade of bad failed, so it runs its old program.
              description: The cause is in its log, and in upgrade.last_failure of /v1/status. Mend it, and upgrade again.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_site_requests_total{job="tlsfarm",site="bad"}'
        values: 0+100x60
      - series: 'tlsfarm_site_failed_requests_total{job="tlsfarm",site="bad"}'
        values: 0+60x60
      - series: 'tlsfarm_site_requests_total{job="tlsfarm",site="good"}'
        values: 0+100x60
      - series: 'tlsfarm_site_failed_requests_total{job="tlsfarm",site="good"}'
        values: 0+40x60
    alert_rule_test:
      - alertname: TlsfarmSiteFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: tlsfarm, site: bad}
            exp_annotations:
              summary: Most requests to bad fail.
              description: The status page of any proxy gives the cause.

  - interval: 1m
    input_series:
      - series: 'tlsfarm_admin_certificate_start_timestamp_seconds{job="tlsfarm",instance="bad"}'
        values: 0x60
      - series: 'tlsfarm_admin_certificate_expiry_timestamp_seconds{job="tlsfarm",instance="bad"}'
        values: 2000x60
      - series: 'tlsfarm_admin_certificate_start_timestamp_seconds{job="tlsfarm",instance="good"}'
        values: 0x60
      - series: 'tlsfarm_admin_certificate_expiry_timestamp_seconds{job="tlsfarm",instance="good"}'
        values: 86400x60
    alert_rule_test:
      - alertname: TlsfarmAdminCertificateExpiring
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: tlsfarm, instance: bad}
            exp_annotations:
              summary: The admin certificate of bad expires soon, or has expired.
              description: Renew it, or health checks and scrapes will fail.
