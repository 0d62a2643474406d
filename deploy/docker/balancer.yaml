# The balancer of compose.yaml. Each address of the name `proxy` is a backend.

admin:
  listen: 0.0.0.0:9400

balancer:
  listen: 0.0.0.0:8443
  backends:
    - address: proxy:8443
      health: http://proxy:9400/ready
