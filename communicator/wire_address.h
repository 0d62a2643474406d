/* Addresses in messages. */
#pragma once

#include "base/net/address.h"
#include "communicator/decoder.h"
#include "proto/communicator.pb-c.h"

/* The result points into `at`. */
static inline Wire__Address wire_address_of(const address *at) {
    Wire__Address written = WIRE__ADDRESS__INIT;
    written.host = field_of_span(address_host_bytes(at));
    written.port = address_port(at);
    return written;
}

/* False unless it names one host and a port. A link-local address means nothing without an
 * interface, so it gets that of `heard_from`. */
static inline bool wire_address_read(const Wire__Address *written, const address *heard_from,
                                     address *out) {
    if (!written || written->port == 0 || written->port > UINT16_MAX)
        return false;
    address at = address_from_bytes(span_of_field(written->host), (uint16_t)written->port);
    if (at.any.sa_family != heard_from->any.sa_family || address_is_wildcard(&at) ||
        address_is_multicast(&at))
        return false;
    if (at.any.sa_family == AF_INET6 && IN6_IS_ADDR_LINKLOCAL(&at.v6.sin6_addr))
        at.v6.sin6_scope_id = heard_from->v6.sin6_scope_id;
    *out = at;
    return true;
}
