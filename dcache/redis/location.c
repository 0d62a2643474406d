#include "dcache/redis/location.h"

#include <stdio.h>

bool redis_location_parse(redis_location *out, span host, uint64_t port,
                          const redis_location *speaker) {
    if (port == 0 || port > UINT16_MAX)
        return false;
    if (host.size == 0) {
        *out = *speaker;
        out->name.port = (uint16_t)port;
        address_set_port(&out->at, (uint16_t)port);
        return true;
    }
    *out = (redis_location){.name.port = (uint16_t)port};
    address numeric;
    if (address_from_host(&numeric, host, (uint16_t)port)) {
        out->at = numeric;
        snprintf(out->name.host, sizeof out->name.host, "%s", address_format_host(&numeric).text);
        return true;
    }
    fault unused;
    return !span_has(host, ':') && !span_has(host, '[') &&
           endpoint_parse(&out->name, host, (uint16_t)port, &unused);
}

bool redis_location_has_name(const redis_location *where) {
    address numeric;
    return !address_from_host(&numeric, span_of(where->name.host), 0);
}

bool redis_location_equal(const redis_location *a, const redis_location *b) {
    if (address_is_set(&a->at) || address_is_set(&b->at))
        return address_equal(&a->at, &b->at);
    return a->name.port == b->name.port && strcmp(a->name.host, b->name.host) == 0;
}
