# A repository of the three-host farm in docs/guides/deploying.md. Its ports leave room for a proxy.

name: repository-b

admin:
  listen: 0.0.0.0:9401
  token_file: admin.token

farm:
  key_file: farm.key
  listen: 192.0.2.12:7402
  join: [192.0.2.12:7402, 192.0.2.13:7402]
  second_tier: repositories

repository:
  path: /var/lib/tlsfarm/records
