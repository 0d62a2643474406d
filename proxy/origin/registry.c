#include "proxy/origin/registry.h"

#include "base/core/memory.h"
#include "base/system/file.h"
#include "base/telemetry/metrics.h"

/* An origin, or a TLS client that https origins share, under a key that spells out its options. */
typedef struct registry_entry {
    hash_entry entry;
    proxy_origin *origin;
    tls_client *tls;
    fault *refusal; /* in place of `tls`, so that many pools try the same bad files only once */
    struct registry_entry *tls_entry;
    uint64_t round;
    bool is_current;
} registry_entry;

static void key_add_text(buffer *key, const char *text) {
    buffer_append(key, text ? span_make(text, strlen(text) + 1) : SPAN("\1"));
}

/* The stamp makes a file that was replaced count as another. */
static void key_add_file(buffer *key, const char *path) {
    key_add_text(key, path);
    buffer_append_integer(key, path ? file_stamp(path) : 0, 8);
}

static registry_entry *entry_find(const hash_map *map, const buffer *key) {
    return (registry_entry *)hash_map_find(map, buffer_span(key));
}

static registry_entry *entry_add(hash_map *map, const buffer *key) {
    span text = buffer_span(key);
    registry_entry *added = memory_zeroed(1, sizeof *added + text.size);
    hash_map_insert(map, &added->entry,
                    span_make(memcpy(added + 1, text.data, text.size), text.size));
    return added;
}

static registry_entry *tls_client_get(origin_registry *registry, const tls_client_options *options,
                                      buffer *key, fault *why) {
    key_add_file(key, tls_client_ca_path(options));
    key_add_file(key, options->cert);
    key_add_file(key, options->key);
    buffer_append_integer(key, options->ca_file != NULL, 1);
    registry_entry *tls_entry = entry_find(&registry->tls_clients, key);
    if (!tls_entry) {
        tls_entry = entry_add(&registry->tls_clients, key);
        tls_entry->tls = tls_client_create(options, why);
        tls_entry->refusal = tls_entry->tls ? NULL : memory_copy(why, sizeof *why);
    }
    if (tls_entry->refusal)
        *why = *tls_entry->refusal;
    return tls_entry->refusal ? NULL : tls_entry;
}

static void key_add_origin(buffer *key, const origin_url *url, const pool_options *options) {
    const health_options *health = &options->health;
    key_add_text(key, endpoint_format(&url->at).text);
    key_add_text(key, options->server_name);
    key_add_text(key, health->path);
    key_add_text(key, health->host);
    key_add_text(key, health->service);
    const uint64_t numbers[] = {url->scheme,
                                options->proxy_protocol,
                                options->resolve_interval_ms,
                                options->protocol,
                                options->ping.interval_ms,
                                options->ping.timeout_ms,
                                health->connect,
                                health->grpc,
                                health->interval_ms,
                                health->timeout_ms,
                                health->rise,
                                health->fall};
    buffer_append(key, span_make(numbers, sizeof numbers));
}

proxy_origin *origin_registry_get(origin_registry *registry, const origin_url *url,
                                  const pool_options *options, const char *site_name,
                                  size_t worker_count, fault *why) {
    buffer key = {0};
    registry_entry *tls_entry = NULL, *found = NULL;
    if (url->scheme != ORIGIN_HTTPS ||
        (tls_entry = tls_client_get(registry, &options->tls, &key, why))) {
        key_add_origin(&key, url, options);
        found = entry_find(&registry->origins, &key);
        if (!found) {
            found = entry_add(&registry->origins, &key);
            found->tls_entry = tls_entry;
            found->origin = origin_create(url, options, tls_entry ? tls_entry->tls : NULL,
                                          site_name, worker_count);
            found->origin->registered = found;
        }
    }
    buffer_free(&key);
    return found ? found->origin : NULL;
}

void origin_registry_begin_round(origin_registry *registry) {
    registry->round++;
}

void origin_registry_mark(origin_registry *registry, proxy_origin *origin, bool is_current) {
    registry_entry *marked = origin->registered;
    marked->is_current = is_current || (marked->round == registry->round && marked->is_current);
    marked->round = registry->round;
    if (marked->tls_entry)
        marked->tls_entry->round = registry->round;
}

static void sweep_map(hash_map *map, uint64_t round) {
    HASH_MAP_EACH (at, map) {
        registry_entry *swept = (registry_entry *)at;
        if (swept->round == round)
            continue;
        hash_map_remove(map, at);
        if (swept->origin)
            origin_destroy(swept->origin);
        else
            tls_client_free(swept->tls);
        free(swept->refusal);
        free(swept);
    }
}

void origin_registry_sweep(origin_registry *registry) {
    sweep_map(&registry->origins, registry->round);
    sweep_map(&registry->tls_clients, registry->round);
}

void origin_registry_visit(const origin_registry *registry,
                           void (*visit)(void *context, proxy_origin *origin), void *context) {
    HASH_MAP_EACH (at, &registry->origins) {
        const registry_entry *listed = (const registry_entry *)at;
        if (listed->is_current)
            visit(context, listed->origin);
    }
}

void origin_registry_free(origin_registry *registry) {
    origin_registry_begin_round(registry);
    origin_registry_sweep(registry);
    hash_map_free(&registry->origins);
    hash_map_free(&registry->tls_clients);
}

static void status_add(json_t *all, const proxy_origin *origin, const char *where, bool up,
                       uint64_t active) {
    json_array_append_new(all, json_pack("{s:s, s:s, s:s, s:s, s:I}", "site", origin->site_name,
                                         "url", origin->url.text, "address", where, "state",
                                         up ? "up" : "down", "active", (json_int_t)active));
}

json_t *origin_registry_status(const origin_registry *registry, uint64_t now_ms) {
    json_t *all = memory_checked(json_array());
    HASH_MAP_EACH (at, &registry->origins) {
        const registry_entry *listed = (const registry_entry *)at;
        const proxy_origin *origin = listed->origin;
        if (!listed->is_current)
            continue;
        if (!origin->servers)
            status_add(all, origin, endpoint_format(&origin->url.at).text, false, 0);
        for (origin_server *server = origin->servers; server; server = server->next)
            if (server->present)
                status_add(all, origin, origin_server_format(server).text,
                           origin_server_is_up(server, now_ms), server->active);
    }
    return all;
}

void origin_registry_write_metrics(const origin_registry *registry, buffer *out, uint64_t now_ms) {
    /* Pools with different options may share an address, which must make one series. */
    json_t *all = origin_registry_status(registry, now_ms),
           *by_address = memory_checked(json_object());
    size_t index;
    const char *where;
    json_t *one;
    for (index = 0; (one = json_array_get(all, index)); index++) {
        where = json_string_value(json_object_get(one, "address"));
        bool up = strcmp(json_string_value(json_object_get(one, "state")), "up") == 0;
        if (!up || !json_object_get(by_address, where))
            json_object_set_new(by_address, where, json_boolean(up));
    }
    metrics_write_family(out, "tlsfarm_origin_up", METRIC_KIND_GAUGE,
                         "Whether an origin's address is taking requests.");
    json_object_foreach(by_address, where, one) {
        metrics_write_sample(out, "tlsfarm_origin_up", "origin", where, json_is_true(one));
    }
    json_decref(by_address);
    json_decref(all);
}
