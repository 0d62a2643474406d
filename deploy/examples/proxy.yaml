# A proxy of the three-host farm in docs/deploying.md. Only farm.listen differs between hosts.

admin:
  listen: 0.0.0.0:9400
  token_file: admin.token

farm:
  key_file: farm.key
  listen: 192.0.2.11:7400
  join: [192.0.2.12:7402, 192.0.2.13:7402]
  second_tier: repositories

proxy:
  listen:
    - address: 0.0.0.0:8443
      proxy_protocol_from: [192.0.2.11]   # the balancer
  sites:
    - cert: site.crt
      key: site.key
      origins: [http://192.0.2.50:8080]
