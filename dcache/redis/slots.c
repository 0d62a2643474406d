#include "dcache/redis/slots.h"

static span hashed_part(span key) {
    span rest = key;
    span_cut(&rest, '{');
    if (!span_has(rest, '}'))
        return key;
    span tag = span_cut(&rest, '}');
    return tag.size > 0 ? tag : key;
}

unsigned redis_slot_of(span key) {
    span bytes = hashed_part(key);
    unsigned crc = 0;
    for (size_t i = 0; i < bytes.size; i++) {
        /* Eight steps of the division by x^16 + x^12 + x^5 + 1 at once. */
        unsigned top = (crc >> 8) ^ (uint8_t)bytes.data[i];
        top ^= top >> 4;
        crc = ((crc << 8) ^ (top << 12) ^ (top << 5) ^ top) & 0xFFFF;
    }
    return crc % REDIS_SLOTS;
}

bool redis_node_address(address *out, span host, uint64_t port, const address *server) {
    if (port == 0 || port > UINT16_MAX)
        return false;
    if (host.size > 0)
        return address_from_host(out, host, (uint16_t)port);
    *out = *server;
    address_set_port(out, (uint16_t)port);
    return true;
}

bool redis_redirect_parse(redis_redirect *out, span error, const address *server) {
    span verb = span_cut(&error, ' ');
    out->is_lasting = span_equal(verb, SPAN("MOVED"));
    uint64_t slot, port;
    if ((!out->is_lasting && !span_equal(verb, SPAN("ASK"))) ||
        !span_to_u64(span_cut(&error, ' '), &slot) || slot >= REDIS_SLOTS || !span_has(error, ':'))
        return false;
    out->slot = (unsigned)slot;

    /* Redis writes IPv6 addresses with no brackets. */
    size_t host_size = (size_t)((const char *)memrchr(error.data, ':', error.size) - error.data);
    return span_to_u64(span_after(error, host_size + 1), &port) &&
           redis_node_address(&out->to, span_first(error, host_size), port, server);
}
