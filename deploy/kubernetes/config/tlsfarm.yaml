# The proxies and repositories of the Kubernetes manifests. Pod networks carry no multicast.

admin:
  listen: 0.0.0.0:9400
  token_file: /etc/tlsfarm/secrets/admin.token

farm:
  key_file: /etc/tlsfarm/secrets/farm.key
  listen: ${POD_IP}:7400    # with IPv6 pods, "[${POD_IP}]:7400"
  join: tlsfarm-farm:7400   # the headless service
  second_tier: repositories

repository:
  path: /var/lib/tlsfarm/records

proxy:
  listen: 0.0.0.0:8443
  drain_delay: 10s          # for the Service to stop sending to a pod that is ending
  sites:
    - cert: /etc/tlsfarm/site/tls.crt
      key: /etc/tlsfarm/site/tls.key
      origins: http://app:8080
