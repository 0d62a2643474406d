# tlsfarm's defaults, with HTTP/3.
workers: @WORKERS@
proxy:
  listen:
    - {address: 127.0.0.1:@PORT@, http3: true}
  sites:
    - hosts: [localhost, 127.0.0.1]
      cert: @CERT@
      key: @KEY@
      origins: [http://127.0.0.1:@ORIGIN_PORT@]
