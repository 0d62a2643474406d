#include "proxy/user_files.h"

#include "base/core/hash_map.h"
#include "base/telemetry/log.h"

typedef struct user_file {
    hash_entry entry; /* by path */
    const htpasswd *users;
} user_file;

typedef struct user_loading {
    config *file;
    hash_map files;
    size_t held_back;
} user_loading;

static const htpasswd *read_users(user_loading *loading, const basic_auth_options *options,
                                  const basic_auth_options *running) {
    memory_arena *arena = config_arena(loading->file);
    fault why;
    const htpasswd *users = htpasswd_read(arena, options->path, &why);
    if (users)
        return users;
    if (!running) {
        config_fault(loading->file, &options->path, "basic_auth: %s", why.text);
        return NULL;
    }
    log_limited(LOG_ERROR, "renewal refused, the old users stay in use: basic_auth: %s", why.text);
    loading->held_back++;
    return htpasswd_parse(arena, options->path, running->users->text, &why);
}

static void give_users(user_loading *loading, basic_auth_options *options,
                       const basic_auth_options *running) {
    if (!options->path)
        return;
    user_file *known = (user_file *)hash_map_find(&loading->files, span_of(options->path));
    if (!known) {
        known = ARENA_NEW(config_arena(loading->file), user_file);
        known->users = read_users(loading, options, running);
        hash_map_insert(&loading->files, &known->entry, span_of(options->path));
    }
    options->users = known->users;
}

size_t user_files_load(config *file, const proxy_options *options, const proxy_options *running) {
    user_loading loading = {.file = file};
    route_cursor at = {0}, running_at = {0};
    for (route *route_config; (route_config = site_list_next_route(&options->sites, &at));)
        give_users(&loading, &route_config->basic_auth,
                   running ? &site_list_next_route(&running->sites, &running_at)->basic_auth
                           : NULL);
    hash_map_free(&loading.files);
    return loading.held_back;
}
