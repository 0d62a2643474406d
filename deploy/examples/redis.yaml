# Proxies that cannot reach each other, with Redis as the second tier and tickets to spare it.

admin:
  listen: 0.0.0.0:9400
  token_file: admin.token

farm:
  key_file: farm.key
  redis: redis://192.0.2.9:6379

proxy:
  listen: 0.0.0.0:443
  sessions:
    mode: tickets
  sites:
    - cert: site.crt
      key: site.key
      origins: http://192.0.2.50:8080
