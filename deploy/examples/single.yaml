# One proxy with no farm: two sites, a cache on disk and an access log.

admin:
  listen: unix:/run/tlsfarm/proxy.sock

proxy:
  listen:
    - address: 0.0.0.0:443
    - address: 0.0.0.0:80
      tls: false
  cache:
    memory: 256MiB
    path: /var/cache/tlsfarm/objects
    size: 10GiB
  access_log: /var/log/tlsfarm/access.log
  sites:
    - hosts: [example.com, www.example.com]
      cert: site.crt
      key: site.key
      origins: [http://127.0.0.1:3000, http://127.0.0.1:3001]
      routes:
        - {path: /api/, origins: http://127.0.0.1:4000, cache: false}

    - hosts: staff.example.com
      cert: site.crt
      key: site.key
      client_ca: clients.pem
      origins: unix:/run/staff/http.sock
