# Plain TLS offload, as hitch or stunnel do it: the decrypted bytes go to the origin untouched.

proxy:
  listen: 0.0.0.0:993
  sites:
    - cert: site.crt
      key: site.key
      origins: tcp://127.0.0.1:143
