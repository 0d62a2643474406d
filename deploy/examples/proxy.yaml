# A proxy of the three-host farm in docs/guides/deploying.md.
# Only farm.listen differs between hosts.

admin:
  listen: 0.0.0.0:9400
  token_file: admin.token

farm:
  key_file: farm.key
  listen: 192.0.2.11:7400
  join: [192.0.2.12:7402, 192.0.2.13:7402]
  second_tier: repositories

proxy:
  acme:
    accept_terms: true   # https://letsencrypt.org/repository/
    path: /var/lib/tlsfarm/acme
  listen:
    - address: 0.0.0.0:8443
      proxy_protocol_from: [192.0.2.11]   # the balancer
    - address: 0.0.0.0:8080
      tls: false
      proxy_protocol_from: [192.0.2.11]
  sites:
    - hosts: [example.com]
      acme: true
      redirect_to_https: true
      origins: [http://192.0.2.50:8080]
