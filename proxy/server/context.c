#include "proxy/server/context.h"

#include "base/core/memory.h"

static void generation_free(generation *unused) {
    server_settings_of(unused)->holders--;
    free(CONTAINER_OF(unused, server_generation, counted));
}

void server_context_offer(server_context *server, server_settings *next) {
    next->holders++;
    server_settings *skipped = atomic_exchange(&server->offered, next);
    if (skipped)
        skipped->holders--;
}

generation *server_generation_now(server_context *server) {
    server_settings *next = server->offered ? atomic_exchange(&server->offered, NULL) : NULL;
    if (next) {
        if (server->current)
            generation_release(server->current);
        server_generation *taken = NEW(server_generation);
        *taken = (server_generation){{.users = 1, .free = generation_free}, next};
        server->current = &taken->counted;
        task_defer(server->settings_changed);
    }
    return server->current;
}

void server_context_release(server_context *server) {
    if (server->offered)
        server->offered->holders--;
    if (server->current)
        generation_release(server->current);
    server->offered = NULL;
    server->current = NULL;
}
