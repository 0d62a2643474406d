#include "base/net/proxy_protocol.h"

#include "base/core/cursor.h"

#define V1_SIGNATURE SPAN("PROXY ")
#define V2_SIGNATURE SPAN("\r\n\r\n\0\r\nQUIT\n")

enum {
    V1_LONGEST = 107,
    V2_LOCAL = 0x20,
    V2_PROXY = 0x21,
    V2_FAMILY_INET = 1,
    V2_FAMILY_INET6 = 2,
    V2_FAMILY_UNIX = 3,
    V2_STREAM = 1,
    V2_DATAGRAM = 2,
};

static bool v1_address(address *out, span host, span port_text, bool is_v6) {
    uint64_t port;
    return span_has(host, ':') == is_v6 && span_to_u64(port_text, &port) && port <= UINT16_MAX &&
           address_from_host(out, host, (uint16_t)port);
}

static proxy_header_status parse_v1(span bytes, proxy_header *header) {
    bytes = span_first(bytes, V1_LONGEST);
    if (!span_has(bytes, '\n'))
        return bytes.size < V1_LONGEST ? PROXY_HEADER_MORE : PROXY_HEADER_INVALID;
    span line = span_cut(&bytes, '\n');
    header->size = line.size + 1;
    if (!span_ends_with(line, SPAN("\r")))
        return PROXY_HEADER_INVALID;

    line = span_after(span_first(line, line.size - 1), V1_SIGNATURE.size);
    span family = span_cut(&line, ' ');
    if (span_equal(family, SPAN("UNKNOWN")))
        return PROXY_HEADER_OK;
    span source = span_cut(&line, ' ');
    span destination = span_cut(&line, ' ');
    span source_port = span_cut(&line, ' ');
    bool is_v6 = span_equal(family, SPAN("TCP6"));
    return (is_v6 || span_equal(family, SPAN("TCP4"))) &&
                   v1_address(&header->source, source, source_port, is_v6) &&
                   v1_address(&header->destination, destination, line, is_v6)
               ? PROXY_HEADER_OK
               : PROXY_HEADER_INVALID;
}

static proxy_header_status parse_v2(span bytes, proxy_header *header) {
    cursor at = cursor_over(span_after(bytes, V2_SIGNATURE.size));
    uint64_t command = cursor_integer(&at, 1), protocol = cursor_integer(&at, 1);
    uint64_t family = protocol >> 4;
    if (!at.failed && command != V2_LOCAL &&
        (command != V2_PROXY || family > V2_FAMILY_UNIX || (protocol & 15) > V2_DATAGRAM))
        return PROXY_HEADER_INVALID;
    cursor block = cursor_over(cursor_vector(&at, 2));
    if (at.failed)
        return PROXY_HEADER_MORE;
    header->size = bytes.size - at.rest.size;
    if (command == V2_LOCAL || (family != V2_FAMILY_INET && family != V2_FAMILY_INET6))
        return PROXY_HEADER_OK;

    size_t host_size = family == V2_FAMILY_INET ? 4 : 16;
    span source = cursor_bytes(&block, host_size);
    span destination = cursor_bytes(&block, host_size);
    header->source = address_from_bytes(source, (uint16_t)cursor_integer(&block, 2));
    header->destination = address_from_bytes(destination, (uint16_t)cursor_integer(&block, 2));
    return block.failed ? PROXY_HEADER_INVALID : PROXY_HEADER_OK;
}

proxy_header_status proxy_header_parse(span bytes, proxy_header *header) {
    memset(header, 0, sizeof *header);
    if (span_starts_with(bytes, V1_SIGNATURE))
        return parse_v1(bytes, header);
    if (span_starts_with(bytes, V2_SIGNATURE))
        return parse_v2(bytes, header);
    return span_starts_with(V1_SIGNATURE, bytes) || span_starts_with(V2_SIGNATURE, bytes)
               ? PROXY_HEADER_MORE
               : PROXY_HEADER_INVALID;
}

/* One family covers both addresses, so beside an IPv6 one an IPv4 address is written mapped. */
static void write_host(buffer *out, const address *at, size_t size) {
    static const char unspecified[16];
    span host = address_host_bytes(at);
    if (host.size == 4 && size == 16)
        buffer_append(out, SPAN("\0\0\0\0\0\0\0\0\0\0\xff\xff"));
    else if (host.size == 0)
        host = span_make(unspecified, size);
    buffer_append(out, host);
}

void proxy_header_write(buffer *out, const address *source, const address *destination) {
    buffer_append(out, V2_SIGNATURE);
    if (address_host_bytes(source).size == 0) {
        buffer_append_integer(out, V2_LOCAL, 1);
        buffer_append_integer(out, 0, 3);
        return;
    }
    bool is_v6 = source->any.sa_family == AF_INET6 || destination->any.sa_family == AF_INET6;
    uint64_t family = is_v6 ? V2_FAMILY_INET6 : V2_FAMILY_INET;
    size_t host_size = is_v6 ? 16 : 4;
    buffer_append_integer(out, V2_PROXY, 1);
    buffer_append_integer(out, family << 4 | V2_STREAM, 1);
    buffer_append_integer(out, 2 * host_size + 4, 2);
    write_host(out, source, host_size);
    write_host(out, destination, host_size);
    buffer_append_integer(out, address_port(source), 2);
    buffer_append_integer(out, address_port(destination), 2);
}

void proxy_header_add(buffer *header, proxy_tlv_type type, span value) {
    enum { LENGTH_OFFSET = 14, FIXED_BYTES = 16 };
    ASSERT(buffer_size(header) >= FIXED_BYTES && value.size <= UINT8_MAX);
    if (value.size == 0)
        return;
    buffer_append_integer(header, type, 1);
    buffer_append_vector(header, value, 2);
    size_t length = buffer_size(header) - FIXED_BYTES;
    char *length_field = header->block + header->start + LENGTH_OFFSET;
    length_field[0] = (char)(length >> 8);
    length_field[1] = (char)length;
}
