/* URLs, hosts, networks and PROXY headers. Each reads the whole input, and what it accepts must
 * come back the same from our own writing of it. */
#include "base/http/url.h"
#include "base/net/proxy_protocol.h"
#include "proxy/prefetch/object_url.h"
#include "tests/fuzz/fuzz.h"

static bool has_dot_segment(span path) {
    while (path.size > 0) {
        span segment = span_cut(&path, '/');
        if (span_equal(segment, SPAN(".")) || span_equal(segment, SPAN("..")))
            return true;
    }
    return false;
}

static void try_path(memory_arena *arena, span path) {
    span decoded;
    if (url_decode(arena, path, &decoded))
        ASSERT(span_has(path, '%') ? decoded.size < path.size : span_equal(decoded, path));
    if (!span_starts_with(path, SPAN("/")))
        return;
    span plain = url_remove_dot_segments(arena, path);
    ASSERT(span_starts_with(plain, SPAN("/")) && !has_dot_segment(plain));
    ASSERT(has_dot_segment(path) || span_equal(plain, path));
}

static void try_authority(memory_arena *arena, span authority) {
    span host;
    uint16_t port;
    if (!url_split_authority(authority, &host, &port))
        return;
    ASSERT(fuzz_lies_within(host, authority));
    span canonical = url_canonical_host(arena, host);
    ASSERT(span_starts_with_nocase(host, canonical));
    for (size_t i = 0; i < canonical.size; i++)
        ASSERT(canonical.data[i] > ' ' && !strchr("/\\?#@", canonical.data[i]));
}

static void try_url(memory_arena *arena, span text) {
    url parts;
    if (!url_split(text, &parts))
        return;
    span again = arena_join(arena, arena_join(arena, parts.scheme, SPAN("://"), parts.authority),
                            SPAN(""), parts.target);
    ASSERT(span_starts_with(text, again) && !span_has(again, '#'));
    try_authority(arena, parts.authority);
    try_path(arena, parts.target);
}

/* A page must not be able to aim a prefetch at anything but a plain target on its own site. */
static void try_reference(memory_arena *arena, span reference) {
    static const page_origin origin = {.is_tls = true, .host = SPAN_INIT("a.test")};
    span target;
    if (!object_url_resolve(arena, &origin, SPAN("/b/c?d"), reference, &target))
        return;
    ASSERT(http_is_target(target) && target.data[0] == '/');
    span query = target, again;
    ASSERT(!has_dot_segment(span_cut(&query, '?')));
    span absolute = arena_join(arena, SPAN("https://"), origin.host, target);
    if (object_url_resolve(arena, &origin, SPAN(""), absolute, &again))
        ASSERT(span_equal(again, target));
}

static void try_endpoint(span text) {
    endpoint first, second;
    fault why;
    if (!endpoint_parse(&first, text, 80, &why) || strcmp(first.host, "unix") == 0)
        return; /* a host of that name is written like a socket */
    ASSERT(endpoint_parse(&second, span_of(endpoint_format(&first).text), 0, &why));
    ASSERT(strcmp(first.host, second.host) == 0 && (first.is_unix || first.port == second.port));
}

static void try_network(span text) {
    network range;
    fault why;
    if (network_parse(&range, text, &why))
        ASSERT(network_contains(&range, &range.base));
}

static void try_proxy_header(span bytes) {
    proxy_header header, again;
    if (proxy_header_parse(bytes, &header) != PROXY_HEADER_OK)
        return;
    ASSERT(header.size <= bytes.size);
    for (size_t size = 0; size < header.size; size += 1 + size / 128)
        ASSERT(proxy_header_parse(span_first(bytes, size), &again) == PROXY_HEADER_MORE);

    buffer written = {0};
    proxy_header_write(&written, &header.source, &header.destination);
    ASSERT(proxy_header_parse(buffer_span(&written), &again) == PROXY_HEADER_OK);
    ASSERT(again.size == buffer_size(&written) && address_equal(&again.source, &header.source) &&
           address_equal(&again.destination, &header.destination));
    buffer_free(&written);
}

static void run(memory_arena *arena, span input) {
    try_url(arena, input);
    try_authority(arena, input);
    try_path(arena, input);
    try_reference(arena, input);
    try_endpoint(input);
    try_network(input);
    try_proxy_header(input);
}

const fuzz_target fuzzed = {.run = run};
