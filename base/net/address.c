#include "base/net/address.h"

#include <arpa/inet.h>
#include <stdio.h>
#include <sys/un.h>

bool address_from_host(address *out, span host, uint16_t port) {
    char text[INET6_ADDRSTRLEN];
    uint8_t bytes[16];
    if (host.size == 0 || host.size >= sizeof text || span_has(host, '\0'))
        return false;
    *(char *)mempcpy(text, host.data, host.size) = '\0';
    bool is_v6 = span_has(host, ':');
    if (inet_pton(is_v6 ? AF_INET6 : AF_INET, text, bytes) != 1)
        return false;
    *out = address_from_bytes(span_make(bytes, is_v6 ? 16 : 4), port);
    return true;
}

address address_from_bytes(span host, uint16_t port) {
    static const char mapped_prefix[12] = "\0\0\0\0\0\0\0\0\0\0\xff\xff";
    if (host.size == 16 && span_starts_with(host, span_make(mapped_prefix, 12)))
        host = span_after(host, 12);

    address made;
    memset(&made, 0, sizeof made);
    if (host.size == 4) {
        made.v4.sin_family = AF_INET;
        memcpy(&made.v4.sin_addr, host.data, 4);
    } else if (host.size == 16) {
        made.v6.sin6_family = AF_INET6;
        memcpy(&made.v6.sin6_addr, host.data, 16);
    } else {
        return made;
    }
    address_set_port(&made, port);
    return made;
}

address address_from_socket(const struct sockaddr *raw) {
    address copy;
    memset(&copy, 0, sizeof copy);
    if (raw->sa_family == AF_INET || raw->sa_family == AF_INET6)
        memcpy(&copy, raw, raw->sa_family == AF_INET ? sizeof copy.v4 : sizeof copy.v6);
    address made = address_from_bytes(address_host_bytes(&copy), address_port(&copy));
    if (made.any.sa_family == AF_INET6)
        made.v6.sin6_scope_id = copy.v6.sin6_scope_id;
    return made;
}

span address_host_bytes(const address *at) {
    if (at->any.sa_family == AF_INET6)
        return span_make(&at->v6.sin6_addr, 16);
    return span_make(&at->v4.sin_addr, at->any.sa_family == AF_INET ? 4 : 0);
}

socklen_t address_size(const address *at) {
    return at->any.sa_family == AF_INET6 ? sizeof at->v6 : sizeof at->v4;
}

/* Both families keep the port in the same place. */
uint16_t address_port(const address *at) {
    return ntohs(at->v4.sin_port);
}

void address_set_port(address *at, uint16_t port) {
    at->v4.sin_port = htons(port);
}

bool address_equal(const address *a, const address *b) {
    return address_port(a) == address_port(b) &&
           span_equal(address_host_bytes(a), address_host_bytes(b));
}

bool address_is_multicast(const address *at) {
    span host = address_host_bytes(at);
    return (host.size == 4 && (uint8_t)host.data[0] >> 4 == 0xe) ||
           (host.size == 16 && (uint8_t)host.data[0] == 0xff);
}

bool address_is_wildcard(const address *at) {
    static const char zeros[16];
    span host = address_host_bytes(at);
    return host.size > 0 && span_starts_with(span_make(zeros, sizeof zeros), host);
}

address_text address_format_host(const address *at) {
    address_text out = {"-"};
    span host = address_host_bytes(at);
    if (host.size == 16)
        inet_ntop(AF_INET6, host.data, out.text, sizeof out.text);

    /* By hand, since inet_ntop goes through sprintf and every connection comes here. */
    char *end = out.text;
    for (size_t i = 0; host.size == 4 && i < 4; i++) {
        decimal_digits digits;
        span part = span_decimal(&digits, (uint8_t)host.data[i]);
        end = mempcpy(end, part.data, part.size);
        *end++ = i < 3 ? '.' : '\0';
    }
    return out;
}

address_text address_format(const address *at) {
    address_text out;
    snprintf(out.text, sizeof out.text, at->any.sa_family == AF_INET6 ? "[%.46s]:%u" : "%.46s:%u",
             address_format_host(at).text, address_port(at));
    return out;
}

static bool endpoint_parse_unix(endpoint *out, span path, fault *why) {
    size_t longest = sizeof(((struct sockaddr_un *)NULL)->sun_path) - 1;
    if (path.size == 0 || path.size > longest)
        return fault_set(why, "a unix socket's path has 1 to %zu bytes", longest);
    if (span_has(path, '\0'))
        return fault_set(why, "a unix socket's path cannot hold a NUL");
    memcpy(out->host, path.data, path.size);
    out->is_unix = true;
    return true;
}

static bool is_host_name(span host) {
    bool all_numeric = true;
    for (size_t i = 0; i < host.size; i++) {
        char c = ascii_lower(host.data[i]);
        if (!ascii_is_digit(c) && !(c >= 'a' && c <= 'z') && c != '-' && c != '.' && c != '_')
            return false;
        all_numeric &= ascii_is_digit(c) || c == '.';
    }
    return !all_numeric;
}

bool endpoint_parse(endpoint *out, span text, uint16_t default_port, fault *why) {
    *out = (endpoint){.port = default_port};
    if (span_starts_with(text, SPAN("unix:")))
        return endpoint_parse_unix(out, span_after(text, 5), why);

    bool bracketed = span_starts_with(text, SPAN("[")) && span_has(text, ']');
    span rest = span_after(text, bracketed ? 1 : 0);
    span host = span_cut(&rest, bracketed ? ']' : ':');
    if (bracketed && span_starts_with(rest, SPAN(":")))
        rest = span_after(rest, 1);
    else if (bracketed ? rest.size > 0 : span_has(rest, ':'))
        return fault_set(why, "'%.*s' is not an address; write HOST:PORT, or [V6]:PORT for IPv6",
                         SPAN_ARG(text));

    address numeric;
    if (host.size >= sizeof out->host ||
        !(address_from_host(&numeric, host, 0) || (!bracketed && is_host_name(host))))
        return fault_set(why, "'%.*s' has no valid host; write HOST:PORT, such as 0.0.0.0:443",
                         SPAN_ARG(text));
    for (size_t i = 0; i < host.size; i++)
        out->host[i] = ascii_lower(host.data[i]);

    if (rest.size == 0)
        return default_port != 0 ||
               fault_set(why, "'%.*s' has no port; write HOST:PORT", SPAN_ARG(text));
    uint64_t port;
    if (!span_to_u64(rest, &port) || port == 0 || port > UINT16_MAX)
        return fault_set(why, "'%.*s' is not a port; write one from 1 to 65535", SPAN_ARG(rest));
    out->port = (uint16_t)port;
    return true;
}

endpoint_text endpoint_format(const endpoint *at) {
    endpoint_text out;
    if (at->is_unix)
        snprintf(out.text, sizeof out.text, "unix:%s", at->host);
    else
        snprintf(out.text, sizeof out.text, strchr(at->host, ':') ? "[%s]:%u" : "%s:%u", at->host,
                 at->port);
    return out;
}

bool network_parse(network *out, span text, fault *why) {
    span prefix = text;
    span host = span_cut(&prefix, '/');
    if (!address_from_host(&out->base, host, 0))
        return fault_set(why, "'%.*s' is not a network; write one like 192.0.2.0/24 or ::1",
                         SPAN_ARG(text));
    uint64_t most = address_host_bytes(&out->base).size * 8, bits = most;
    if (host.size < text.size && (!span_to_u64(prefix, &bits) || bits > most))
        return fault_set(why, "'%.*s' needs a prefix length from 0 to %u", SPAN_ARG(text),
                         (unsigned)most);
    out->prefix_bits = (unsigned)bits;
    return true;
}

bool network_contains(const network *range, const address *at) {
    span base = address_host_bytes(&range->base), host = address_host_bytes(at);
    size_t whole = range->prefix_bits / 8;
    unsigned odd_bits = range->prefix_bits % 8;
    if (base.size != host.size || !span_starts_with(host, span_first(base, whole)))
        return false;
    return odd_bits == 0 || (uint8_t)(base.data[whole] ^ host.data[whole]) >> (8 - odd_bits) == 0;
}

bool networks_contain(const network *ranges, size_t count, const address *at) {
    for (size_t i = 0; i < count; i++)
        if (network_contains(&ranges[i], at))
            return true;
    return false;
}
