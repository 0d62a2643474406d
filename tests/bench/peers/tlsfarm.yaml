# tlsfarm's defaults. Unlike its peers, it learns from the origin that /pass/ cannot be cached.
workers: @WORKERS@
proxy:
  listen:
    - address: 127.0.0.1:@PORT@
  sites:
    - hosts: [localhost]
      cert: @CERT@
      key: @KEY@
      origins: [http://127.0.0.1:@ORIGIN_PORT@]
      @SITE@
