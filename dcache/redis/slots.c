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

/* An item is [first slot, last slot, primary, replicas...], and a node is [host, port, id, [key,
 * value...]]. */
bool redis_slot_range_parse(redis_slot_range *out, const redisReply *item,
                            const redis_location *speaker) {
    const redisReply *primary = redis_reply_item(item, 2);
    uint64_t first, last, port;
    if (!redis_reply_number(redis_reply_item(item, 0), &first) ||
        !redis_reply_number(redis_reply_item(item, 1), &last) || first > last ||
        last >= REDIS_SLOTS || !redis_reply_number(redis_reply_item(primary, 1), &port) ||
        !redis_location_parse(&out->primary, redis_reply_text(redis_reply_item(primary, 0)), port,
                              speaker))
        return false;
    out->first = (unsigned)first;
    out->last = (unsigned)last;

    /* A node that is given by address may announce a name as well, which its certificate has. */
    span hostname = redis_reply_field(redis_reply_item(primary, 3), "hostname");
    redis_location named;
    if (address_is_set(&out->primary.at) && hostname.size > 0 &&
        redis_location_parse(&named, hostname, port, speaker))
        out->primary.name = named.name;
    return true;
}

bool redis_redirect_parse(redis_redirect *out, span error, const redis_location *speaker) {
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
           redis_location_parse(&out->to, span_first(error, host_size), port, speaker);
}
