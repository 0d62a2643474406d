#include "proxy/tls_files.h"

#include "base/file.h"

static void add_path(tls_files *files, const char *path, arena *pool) {
    if (path && !hash_map_find(&files->paths, span_of(path)))
        hash_map_insert(&files->paths, ARENA_NEW(pool, hash_entry), span_of(path));
}

static void add_paths(tls_files *files, const option_texts *paths, arena *pool) {
    for (size_t i = 0; i < paths->count; i++)
        add_path(files, paths->items[i], pool);
}

static void add_route(tls_files *files, const route *rule, arena *pool) {
    const tls_client_options *options = &rule->pool.tls;
    for (size_t i = 0; i < rule->origins.count; i++) {
        if (rule->origins.items[i].scheme == ORIGIN_HTTPS) {
            add_path(files, tls_client_ca_path(options), pool);
            add_path(files, options->cert, pool);
            add_path(files, options->key, pool);
            return;
        }
    }
}

void tls_files_list(tls_files *files, const proxy_options *options, arena *pool) {
    *files = (tls_files){0};
    for (size_t i = 0; i < options->sites.count; i++) {
        const site *owner = &options->sites.items[i];
        add_paths(files, &owner->tls.certs, pool);
        add_paths(files, &owner->tls.keys, pool);
        add_paths(files, &owner->tls.ocsp_responses, pool);
        add_paths(files, &owner->tls.client_crls, pool);
        add_path(files, owner->tls.passphrase_file, pool);
        add_path(files, owner->tls.client_ca, pool);
        for (size_t j = 0; j < site_route_count(owner); j++)
            add_route(files, site_route(owner, j), pool);
    }
    files->listed_stamp = tls_files_stamp(files);
}

void tls_files_free(tls_files *files) {
    hash_map_free(&files->paths);
}

uint64_t tls_files_stamp(const tls_files *files) {
    uint64_t stamp = 0;
    for (hash_entry *at = NULL; (at = hash_map_next(&files->paths, at));)
        stamp += file_stamp(at->key.data);
    return stamp;
}
