# The proxies and repositories of compose.yaml.

admin:
  listen: 0.0.0.0:9400
  token_file: /var/lib/tlsfarm/admin.token

farm:
  key_file: /var/lib/tlsfarm/farm.key
  listen: ${HOSTNAME}:7400              # a container's own name leads to its address
  join: [repository:7400, proxy:7400]   # a service's name leads to all its replicas
  second_tier: repositories

proxy:
  listen: 0.0.0.0:8443
  sites:
    - cert: /var/lib/tlsfarm/site.crt
      key: /var/lib/tlsfarm/site.key
      origins: http://origin:80
