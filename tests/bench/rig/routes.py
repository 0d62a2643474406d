"""A site with 50 regex routes and three variable headers, for nginx and for tlsfarm."""

import json

# Every request is tried against these before it reaches its own route.
OTHER_REGEXES = [shape.replace("N", str(number)) for number in range(12) for shape in (
    r"^/api/vN/users/(\d+)$", r"^/(docs|help)N/.*\.html$", r"(?i)\.(aN|bN)$", r"^/[^/]+/repoN/")]
PASS, HIT = r"^/pass/(\w+)$", r"^/hit/(\w+)$"

HEADERS = {"X-Client": "$remote_addr", "X-Request-Id": "$request_id",
           "X-Url": "$scheme://$host$request_uri"}

# A server that sets a header inherits none, so nginx.conf's two are repeated.
NGINX_HEADERS = {"Connection": '""', "X-Forwarded-For": "$remote_addr", **HEADERS}

TLSFARM_ROUTES = [*({"regex": regex, "respond": 404} for regex in OTHER_REGEXES),
                  {"regex": PASS, "cache": False}, {"regex": HIT}]

SITE = {
    "nginx": "\n".join([
        *(f"proxy_set_header {name} {value};" for name, value in NGINX_HEADERS.items()),
        *(f"location ~ {regex} {{ return 404; }}" for regex in OTHER_REGEXES),
        f"location ~ {PASS} {{ proxy_pass http://origin; }}",
        f"location ~ {HIT} {{ proxy_pass http://origin; proxy_cache objects; }}"]),
    "tlsfarm": "<<: " + json.dumps({"request_headers": {"set": HEADERS}, "routes": TLSFARM_ROUTES}),
}
