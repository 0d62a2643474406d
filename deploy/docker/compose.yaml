# A balancer, three proxies and two repositories in front of a stock web server.
#   docker compose -f deploy/docker/compose.yaml up --build
#   curl -k https://localhost:8443/

x-node: &node
  image: tlsfarm
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: on-failure
  stop_grace_period: 75s

x-member: &member
  <<: *node
  volumes:
    - ./member.yaml:/etc/tlsfarm/member.yaml:ro
    - secrets:/var/lib/tlsfarm:ro
  depends_on:
    secrets: {condition: service_completed_successfully}

services:
  # Makes the farm key, the admin token and a self-signed certificate, the first time only.
  secrets:
    image: tlsfarm
    build: {context: ../.., dockerfile: deploy/docker/Dockerfile}
    volumes: ["secrets:/var/lib/tlsfarm"]
    working_dir: /var/lib/tlsfarm
    entrypoint: [sh, -ec]
    command:
      - |
        test -e farm.key && exit
        umask 077
        openssl rand -hex 32 >admin.token
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 \
            -subj /CN=localhost -addext subjectAltName=DNS:localhost -keyout site.key -out site.crt
        tlsfarm keygen farm.key

  repository:
    <<: *member
    command: [repository, -c, /etc/tlsfarm/member.yaml]
    deploy: {replicas: 2}

  proxy:
    <<: *member
    command: [proxy, -c, /etc/tlsfarm/member.yaml]
    deploy: {replicas: 3}

  balancer:
    <<: *node
    command: [balancer, -c, /etc/tlsfarm/balancer.yaml]
    volumes: ["./balancer.yaml:/etc/tlsfarm/balancer.yaml:ro"]
    ports: ["127.0.0.1:8443:8443", "127.0.0.1:9400:9400"]
    depends_on: [proxy]

  origin:
    image: nginx:stable-alpine

volumes:
  secrets: {}
