/* Socket addresses, the names that stand for them, and ranges of them. */
#pragma once

#include "base/core/fault.h"
#include "base/core/span.h"

#include <netinet/in.h>
#include <sys/socket.h>

/* IPv4 or IPv6, with a port. All zero is no address. */
typedef union address {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
} address;

typedef struct address_text {
    char text[56];
} address_text;

/* A numeric host, with no brackets. */
MUST_USE bool address_from_host(address *out, span host, uint16_t port);

/* Copies an address from the kernel, turning IPv4-mapped IPv6 into IPv4. Other families give none.
 */
address address_from_socket(const struct sockaddr *raw);

/* 4 or 16 bytes in network order; any other size gives no address. */
address address_from_bytes(span host, uint16_t port);
span address_host_bytes(const address *at);

/* False for no address. */
static inline bool address_is_set(const address *at) {
    return at->any.sa_family != AF_UNSPEC;
}

enum { CLIENT_PREFIX_BYTES = 8 };

/* What limits count a client by: its IPv4 address, or the /64 of its IPv6 address, since one
 * subscriber gets a whole /64. */
static inline span address_client_prefix(const address *at) {
    return span_first(address_host_bytes(at), CLIENT_PREFIX_BYTES);
}

socklen_t address_size(const address *at);
uint16_t address_port(const address *at);
void address_set_port(address *at, uint16_t port);
bool address_equal(const address *a, const address *b);
bool address_is_multicast(const address *at);
bool address_is_wildcard(const address *at);

/* `HOST:PORT` or `[V6]:PORT`, and the host alone. */
address_text address_format(const address *at);
address_text address_format_host(const address *at);

/* What people write: `HOST:PORT` or `[V6]:PORT`, where HOST may be a name, or `unix:PATH`. */
typedef struct endpoint {
    char host[256]; /* in lower case; for a unix socket, its path */
    uint16_t port;
    bool is_unix;
} endpoint;

typedef struct endpoint_text {
    char text[272];
} endpoint_text;

/* With `default_port` 0 the port must be given. */
MUST_USE bool endpoint_parse(endpoint *out, span text, uint16_t default_port, fault *why);
endpoint_text endpoint_format(const endpoint *at);

/* A CIDR range, or one address. */
typedef struct network {
    address base;
    unsigned prefix_bits;
} network;

MUST_USE bool network_parse(network *out, span text, fault *why);
bool network_contains(const network *range, const address *at);
bool networks_contain(const network *ranges, size_t count, const address *at);
