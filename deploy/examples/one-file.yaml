# One file for a larger farm on one Ethernet segment, with one role to a host and multicast.
# Each host sets ADDRESS, under systemd in /etc/tlsfarm/ROLE.env.

admin:
  listen: ${ADDRESS}:9400
  token_file: admin.token

farm:
  key_file: farm.key
  listen: ${ADDRESS}:7400
  join: [192.0.2.2:7400, 192.0.2.3:7400]
  second_tier: repositories
  multicast: 239.255.74.1:7401
  memory: 1GiB

repository:
  path: /var/lib/tlsfarm/records

proxy:
  listen:
    - address: 0.0.0.0:443
      proxy_protocol_from: [192.0.2.4, 192.0.2.5]
  sessions:
    lifetime: 8h
  sites:
    - hosts: [example.com, "*.example.com"]
      cert: site.crt
      key: site.key
      origins: [http://192.0.2.50:8080, http://192.0.2.51:8080]
      prefetch: true

balancer:
  listen: 0.0.0.0:443
  proxy_protocol: true
  backends:
    - {address: 192.0.2.11:443, health: "http://192.0.2.11:9400/ready"}
    - {address: 192.0.2.12:443, health: "http://192.0.2.12:9400/ready"}
    - {address: 192.0.2.13:443, health: "http://192.0.2.13:9400/ready", weight: 2}
