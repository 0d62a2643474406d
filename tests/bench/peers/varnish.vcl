# Behind hitch, which reaches it by a unix socket. Caches all but /pass/.
vcl 4.1;

backend origin {
  .host = "127.0.0.1";
  .port = "@ORIGIN_PORT@";
}

sub vcl_recv {
  if (req.url ~ "^/pass/") {
    return (pass);
  }
}
