# Alerts for one farm, scraped as the job "tlsfarm". alerts_test.yaml tests each of them.
groups:
  - name: tlsfarm
    rules:
      - alert: TlsfarmNodeDown
        expr: up{job="tlsfarm"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
          description: Check the process and its admin address.

      - alert: TlsfarmNodeNotReady
        expr: tlsfarm_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is stuck starting or draining."
          description: Its log says what it waits for.

      - alert: TlsfarmNodeOverloaded
        expr: tlsfarm_load_ratio > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The workers of {{ $labels.instance }} are over 90% busy."
          description: Add workers or nodes.

      - alert: TlsfarmReloadRefused
        expr: tlsfarm_last_reload_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its last reload, and runs its old config."
          description: Run tlsfarm reload to see the faults. A restart may fail until they are mended.

      # An upgrade that succeeds starts a process with a count of 0.
      - alert: TlsfarmUpgradeFailed
        expr: tlsfarm_upgrades_failed_total > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The last upgrade of {{ $labels.instance }} failed, so it runs its old program."
          description: The cause is in its log, and in upgrade.last_failure of /v1/status. Mend it, and upgrade again.

      - alert: TlsfarmOutOfDescriptors
        expr: increase(tlsfarm_connections_shed_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} closes connections for want of descriptors."
          description: Raise its limit on open files.

      - alert: TlsfarmSessionsLost
        expr: |-
          sum by (job, instance) (rate(tlsfarm_tls_resumption_failures_total{
            reason=~"lookup_unanswered|unknown_ticket_key|damaged"}[5m]))
            / sum by (job, instance) (rate(tlsfarm_tls_handshakes_total[5m])) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The farm fails to resume sessions on {{ $labels.instance }}."
          description: Look at the members' state and lag, and at farm.lookup_wait.

      # A short-lived certificate is always near its end, so these go by the share of its lifetime.
      - alert: TlsfarmCertificateExpiring
        expr: |
          0 < tlsfarm_certificate_expiry_timestamp_seconds - time() < 14 * 86400
          unless tlsfarm_certificate_expiry_timestamp_seconds - time()
            > (tlsfarm_certificate_expiry_timestamp_seconds - tlsfarm_certificate_start_timestamp_seconds) / 6
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.file }} has under a sixth of its lifetime left, and under 14 days."
          description: Renew it.

      - alert: TlsfarmCertificateAboutToExpire
        expr: |
          tlsfarm_certificate_expiry_timestamp_seconds - time() < 2 * 86400
          unless tlsfarm_certificate_expiry_timestamp_seconds - time()
            > (tlsfarm_certificate_expiry_timestamp_seconds - tlsfarm_certificate_start_timestamp_seconds) / 20
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.file }} is about to expire, or has expired."
          description: Renew it now.

      - alert: TlsfarmCertificateAttemptsFailing
        expr: tlsfarm_certificate_failures > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.file }} cannot be ordered, or its OCSP response fetched."
          description: Run tlsfarm status for the authority's reason and the next attempt.

      - alert: TlsfarmCertificateRevoked
        expr: tlsfarm_certificates{state="revoked"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} serves a revoked certificate."
          description: Run tlsfarm status to see which, and replace it.

      - alert: TlsfarmAcmePathFailing
        expr: tlsfarm_acme_path_failing > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot save its certificates."
          description: Make acme.path writable; the log has the cause.

      - alert: TlsfarmRenewalRefused
        expr: tlsfarm_renewals_held_back > 0 or tlsfarm_admin_renewal_held_back > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses renewed TLS files, and still uses the old ones."
          description: Its log names the file and the cause.

      - alert: TlsfarmServerErrors
        expr: |-
          sum by (job, instance) (rate(tlsfarm_requests_total{code="5xx"}[5m]))
            / sum by (job, instance) (rate(tlsfarm_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the responses of {{ $labels.instance }} are 5xx."
          description: Those that the proxy made name their cause in Proxy-Status.

      - alert: TlsfarmSiteFailing
        expr: |-
          sum by (job, site) (rate(tlsfarm_site_failed_requests_total[5m]))
            / sum by (job, site) (rate(tlsfarm_site_requests_total[5m])) > 0.5
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Most requests to {{ $labels.site }} fail."
          description: The status page of any proxy gives the cause.

      - alert: TlsfarmAdminCertificateExpiring
        expr: |
          tlsfarm_admin_certificate_expiry_timestamp_seconds - time() < 14 * 86400
          unless tlsfarm_admin_certificate_expiry_timestamp_seconds - time()
            > (tlsfarm_admin_certificate_expiry_timestamp_seconds - tlsfarm_admin_certificate_start_timestamp_seconds) / 6
        labels: {severity: warning}
        annotations:
          summary: "The admin certificate of {{ $labels.instance }} expires soon, or has expired."
          description: Renew it, or health checks and scrapes will fail.

      - alert: TlsfarmGrpcErrors
        expr: |-
          sum by (job, instance) (rate(tlsfarm_grpc_calls_total{status=~"UNAVAILABLE|INTERNAL"}[5m]))
            / sum by (job, instance) (rate(tlsfarm_grpc_calls_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the gRPC calls of {{ $labels.instance }} fail."
          description: Its log names the cause of those that the proxy failed itself.

      - alert: TlsfarmOriginDown
        expr: tlsfarm_origin_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use the origin {{ $labels.origin }}."
          description: The proxy's log has the cause.

      - alert: TlsfarmCacheDiskFailing
        expr: tlsfarm_store_disks_failing > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A cache disk of {{ $labels.instance }} is failing."
          description: Responses stay whole, but more of them come from the origin.

      - alert: TlsfarmInvalidationsDropped
        expr: increase(tlsfarm_cache_invalidations_total{outcome="dropped"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes writes faster than it can tell the farm."
          description: Other proxies may serve old copies. Purge those that matter.

      - alert: TlsfarmCachePeerUnreachable
        expr: tlsfarm_cache_peers_down > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} hears of a cache peer that it cannot reach."
          description: The origin gets more requests. Let TCP pass to the address in this proxy's log.

      - alert: TlsfarmNoRepository
        expr: tlsfarm_farm_repositories == 0 and max_over_time(tlsfarm_farm_repositories[1d]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost all its repositories."
          description: Proxies still share sessions, but application state cannot be written.

      - alert: TlsfarmFarmSplit
        expr: |-
          tlsfarm_farm_members{state="alive"}
            < on (job) group_left count by (job) (tlsfarm_farm_members{state="alive"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not see every running member."
          description: Check UDP and TCP between the farm addresses, and that the farm keys match.

      - alert: TlsfarmFarmLagging
        expr: min_over_time(tlsfarm_farm_lag[5m]) > 1000
        labels: {severity: warning}
        annotations:
          summary: "A member stays far behind {{ $labels.instance }}."
          description: The status page shows which. Look for packet loss, or a starved host.

      - alert: TlsfarmSecondTierFailing
        expr: tlsfarm_farm_trouble == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The second tier of {{ $labels.instance }}, or its disk, is failing."
          description: The status page shows the cause.

      - alert: TlsfarmClocksDiffer
        expr: abs(tlsfarm_farm_clock_offset_seconds) > 2
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.instance }} differs from another in its farm."
          description: The status page shows whose. Run NTP on every host.

      - alert: TlsfarmRecordsRefused
        expr: increase(tlsfarm_records_refused_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no room for new records."
          description: Raise farm.memory, on the repositories first.

      - alert: TlsfarmNoBackend
        expr: tlsfarm_balancer_live_backends == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The balancer {{ $labels.instance }} has no live backend."
          description: Every connection is closed at once. Its status gives each backend's problem.

      - alert: TlsfarmBackendDown
        expr: avg_over_time(tlsfarm_balancer_backend_up[5m]) < 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} finds {{ $labels.backend }} down or flapping."
          description: The balancer's status gives the problem.

      - alert: TlsfarmBackendLacksHttp3
        expr: tlsfarm_balancer_backend_quic_up == 0 and tlsfarm_balancer_backend_up == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} takes TCP but no HTTP/3 from {{ $labels.instance }}."
          description: Check that its listener has http3, and that UDP reaches it.

      - alert: TlsfarmBalancerNearlyFull
        expr: tlsfarm_balancer_open_connections / tlsfarm_balancer_max_connections > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near its limit on connections."
          description: Raise balancer.max_connections and the limit on open files.
