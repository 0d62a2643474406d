#include "proxy/origin/registry.h"

#include "base/core/json.h"
#include "base/core/memory.h"
#include "base/net/resolver.h"
#include "base/system/file.h"
#include "base/telemetry/metrics.h"

#include <stdio.h>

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

/* One address of an origin, or an origin whose name has none. */
typedef struct origin_row {
    const proxy_origin *origin;
    origin_server *server; /* may be NULL */
    bool is_up;
    origin_trouble trouble;
} origin_row;

typedef void origin_row_visitor(void *context, const origin_row *row);

static origin_row row_without_address(const proxy_origin *origin) {
    origin_row row = {.origin = origin};
    const char *problem = origin->dns_watch ? name_watch_problem(origin->dns_watch) : NULL;
    if (problem) {
        row.trouble.since_s = origin->started_s;
        snprintf(row.trouble.cause, sizeof row.trouble.cause, "%s", problem);
    }
    return row;
}

static void visit_rows(const origin_registry *registry, uint64_t now_ms, origin_row_visitor *visit,
                       void *context) {
    HASH_MAP_EACH (at, &registry->origins) {
        const registry_entry *listed = (const registry_entry *)at;
        const proxy_origin *origin = listed->origin;
        if (!listed->is_current)
            continue;
        if (!origin->servers) {
            origin_row row = row_without_address(origin);
            visit(context, &row);
        }
        for (origin_server *server = origin->servers; server; server = server->next)
            if (server->present)
                visit(context, &(origin_row){origin, server, origin_server_is_up(server, now_ms),
                                             origin_server_trouble(server)});
    }
}

static endpoint_text row_address(const origin_row *row) {
    return row->server ? origin_server_format(row->server) : endpoint_format(&row->origin->url.at);
}

static void status_add(void *all, const origin_row *row) {
    json_t *shown =
        json_pack("{s:o, s:o, s:o, s:s, s:I}", "site", json_from_text(row->origin->site_name),
                  "url", json_from_text(row->origin->url.text), "address",
                  json_from_text(row_address(row).text), "state", row->is_up ? "up" : "down",
                  "active", (json_int_t)(row->server ? row->server->active : 0));
    if (row->trouble.since_s != 0) {
        member_set_text(shown, "problem", row->trouble.cause);
        json_object_set_new(shown, "since", json_integer(row->trouble.since_s));
    } else if (!row->is_up) {
        member_set_text(shown, "problem",
                        row->server ? "its first health check has not ended"
                                    : "its name is being looked up");
        json_object_set_new(shown, "since", json_integer(row->origin->started_s));
    }
    json_array_append_new(all, shown);
}

json_t *origin_registry_status(const origin_registry *registry, uint64_t now_ms) {
    json_t *all = memory_checked(json_array());
    visit_rows(registry, now_ms, status_add, all);
    return all;
}

enum { NAMED_ORIGINS_MOST = 3 };

typedef struct outage {
    size_t origins, down;
    origin_row latest[NAMED_ORIGINS_MOST]; /* to go down, the latest first */
} outage;

static void outage_add(void *context, const origin_row *row) {
    outage *found = context;
    found->origins++;
    if (row->is_up || row->trouble.since_s == 0)
        return;
    found->down++;
    origin_row moved = *row;
    for (origin_row *place = found->latest; place < found->latest + NAMED_ORIGINS_MOST; place++) {
        if (moved.trouble.since_s > place->trouble.since_s) {
            origin_row earlier = *place;
            *place = moved;
            moved = earlier;
        }
    }
}

void origin_registry_assess(const origin_registry *registry, uint64_t now_ms,
                            node_summary *summary) {
    outage found = {0};
    visit_rows(registry, now_ms, outage_add, &found);
    /* While some requests succeed, as from the cache, their share tells how bad it is. */
    bool is_total = found.down == found.origins && summary->requests_per_s <= summary->failed_per_s;
    node_verdict verdict = is_total ? VERDICT_FAILING : VERDICT_DEGRADED;
    if (found.down > NAMED_ORIGINS_MOST)
        summary_add_problem(summary, verdict, 0, "%zu of %zu origins are down", found.down,
                            found.origins);
    for (const origin_row *row = found.latest;
         row < found.latest + MIN(found.down, NAMED_ORIGINS_MOST); row++)
        summary_add_problem(summary, verdict, row->trouble.since_s, "origin %s of %s is down: %s",
                            row_address(row).text, row->origin->site_name, row->trouble.cause);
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
