#include "tests/fuzz/proxy_rig.h"

#include "base/core/cursor.h"
#include "proxy/cache/parts.h"
#include "proxy/server/accept.h"
#include "proxy/server/http2_server.h"

#include "tests/fuzz/fence.h"

#include <stdio.h>

static const char configuration[] =
    "workers: 1\n"
    "proxy:\n"
    "  listen: {address: '192.0.2.1:80', tls: false}\n"
    "  cache: {memory: 16MiB, max_object: 64KiB}\n"
    "  limits: {header_size: 2KiB, header_count: 24, target_length: 1KiB, streams: 6, resets: 8,\n"
    "           header_frames: 4}\n"
    "  sites:\n"
    "    - origins: http://192.0.2.2\n"
    "      prefetch: true\n"
    "      routes:\n"
    "        - {path: /pass/, cache: false, max_body_size: 1KiB}\n"
    "        - {path: /secure/, redirect_to_https: true}\n";

static void start_origin(void *events, proxy_origin *source) {
    origin_start(source, events);
}

worker *proxy_rig_open(void) {
    return proxy_rig_open_with(configuration);
}

worker *proxy_rig_open_with(const char *text) {
    static proxy_parts parts;
    static origin_registry origins;
    settings *loaded = settings_load(config_from_text("rig", span_of(text)));
    fputs(config_faults(loaded->file), stderr);
    ASSERT(config_ok(loaded->file));
    settings_attach_origins(loaded, &origins, NULL);

    fault why;
    admission_init(&parts.limiter);
    parts.dcache = dcache_open(&loaded->farm, "rig", FARM_PROXY, &why);
    ASSERT(parts.dcache);
    parts.cache = cache_open(&loaded->proxy.store, parts.dcache, &why);
    ASSERT(parts.cache);
    parts.staging = staging_area_create();

    worker *self = worker_create(0, &parts, NULL);
    worker_offer_settings(self, loaded);
    settings_each_origin(loaded, start_origin, self->loop);
    worker_open_pipeline(self);
    return self;
}

void proxy_rig_accept(worker *self, int fd, bool is_http2) {
    address peer;
    ASSERT(address_from_host(&peer, SPAN(PROXY_RIG_PEER), 1234));
    client_accept(&self->server, &server_options_now(&self->server)->listeners.items[0], fd, &peer);
    client_connection *accepted =
        CONTAINER_OF(self->server.clients.previous, client_connection, link);
    if (is_http2) {
        accepted->protocol->release(accepted);
        http2_server_start(accepted);
    }
}

static bool keeps_none(span name, span metadata, void *unused) {
    (void)name;
    (void)metadata;
    (void)unused;
    return false;
}

void proxy_rig_reset(worker *self) {
    worker_close_pipeline(self);
    ASSERT(server_generation_now(&self->server)->users == 1); /* so no request is left */

    store *objects = self->parts->cache->storage;
    store_clear(objects);
    for (size_t part = 0; part < STORE_PARTS; part++)
        store_sweep_memory(objects, part, keeps_none, NULL);
    fence_skip_time(2 * HIT_FOR_MISS_TTL_MS);
    worker_open_pipeline(self);
}

static const http1_limits loose = {.head_bytes = MIB, .field_count = 1000, .target_bytes = MIB};

/* Whether there was a head. It must not be malformed. */
static bool take_head(http1_reader *reader, buffer *heard, http_head *head) {
    http1_status status = http1_read_head(reader, heard, head);
    ASSERT(status == HTTP1_OK || status == HTTP1_MORE);
    return status == HTTP1_OK;
}

/* Whether the body was whole. */
static bool skip_body(http1_reader *reader, buffer *heard) {
    http1_status status;
    for (span bytes; (status = http1_read_body(reader, heard, &bytes)) == HTTP1_OK;)
        http1_consume_body(reader, heard, bytes.size);
    ASSERT(status == HTTP1_END || status == HTTP1_MORE);
    return status == HTTP1_END;
}

/* A smuggled request, or a forged field, would show as the wrong X-Forwarded-For. */
void proxy_rig_check_requests(memory_arena *arena, buffer *heard) {
    http1_reader reader;
    http_head head;
    do {
        http1_reader_start_request(&reader, &loose, arena);
        if (!take_head(&reader, heard, &head))
            return;
        const http_fields *fields = &head.fields;
        ASSERT(span_equal(http_fields_joined(fields, arena, SPAN("X-Forwarded-For")),
                          SPAN(PROXY_RIG_PEER)));
        ASSERT(http_fields_find(fields, HTTP_HOST) && !http_fields_find(fields, HTTP_CLIENT_CERT));
    } while (skip_body(&reader, heard) && !http_fields_find(&head.fields, HTTP_UPGRADE));
}

void proxy_rig_check_responses(memory_arena *arena, buffer *heard) {
    http1_reader reader;
    http_head head;
    for (bool is_whole = true; is_whole;) {
        http1_reader_start_response(&reader, &loose, arena, false);
        is_whole =
            take_head(&reader, heard, &head) && head.status != 101 && skip_body(&reader, heard);
        ASSERT(!reader.was_untidy);
    }
}
