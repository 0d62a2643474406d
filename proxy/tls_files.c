#include "proxy/tls_files.h"

#include "base/system/file.h"

static void add_path(tls_files *files, const char *path, memory_arena *arena) {
    if (path && !hash_map_find(&files->paths, span_of(path)))
        hash_map_insert(&files->paths, ARENA_NEW(arena, hash_entry), span_of(path));
}

static void add_paths(tls_files *files, const option_texts *paths, memory_arena *arena) {
    for (size_t i = 0; i < paths->count; i++)
        add_path(files, paths->items[i], arena);
}

static void add_upstream(tls_files *files, const upstream *to, memory_arena *arena) {
    const tls_client_options *options = &to->pool.tls;
    for (size_t i = 0; i < to->origins.count; i++) {
        if (to->origins.items[i].scheme == ORIGIN_HTTPS) {
            add_path(files, tls_client_ca_path(options), arena);
            add_path(files, options->cert, arena);
            add_path(files, options->key, arena);
            return;
        }
    }
}

static void add_route(tls_files *files, route *route_config, memory_arena *arena) {
    add_path(files, route_config->basic_auth.path, arena);
    const upstream *to;
    for (size_t i = 0; (to = route_upstream(route_config, i)); i++)
        add_upstream(files, to, arena);
}

void tls_files_list(tls_files *files, const proxy_options *options, memory_arena *arena) {
    *files = (tls_files){0};
    for (size_t i = 0; i < options->sites.count; i++) {
        const site *site_config = &options->sites.items[i];
        add_paths(files, &site_config->tls.certs, arena);
        add_paths(files, &site_config->tls.keys, arena);
        add_paths(files, &site_config->tls.ocsp_responses, arena);
        add_paths(files, &site_config->tls.client_crls, arena);
        add_path(files, site_config->tls.passphrase_file, arena);
        add_path(files, site_config->tls.client_ca, arena);
        for (size_t j = 0; j < site_route_count(site_config); j++)
            add_route(files, site_route(site_config, j), arena);
    }
    files->listed_stamp = tls_files_stamp(files);
}

void tls_files_free(tls_files *files) {
    hash_map_free(&files->paths);
}

uint64_t tls_files_stamp(const tls_files *files) {
    uint64_t stamp = 0;
    HASH_MAP_EACH (at, &files->paths)
        stamp += file_stamp(at->key.data);
    return stamp;
}
