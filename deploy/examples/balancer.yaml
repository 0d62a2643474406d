# The balancer of the three-host farm in docs/guides/deploying.md.

admin:
  listen: 127.0.0.1:9402

balancer:
  listen:
    - 0.0.0.0:443
    - {address: 0.0.0.0:80, backend_port: 8080}
  proxy_protocol: true
  backends:
    - {address: 192.0.2.11:8443, health: "http://192.0.2.11:9400/ready"}
    - {address: 192.0.2.12:8443, health: "http://192.0.2.12:9400/ready"}
    - {address: 192.0.2.13:8443, health: "http://192.0.2.13:9400/ready"}
