/* An origin and the addresses behind its name. The main thread keeps them up to date (monitor.h);
 * workers choose among the addresses, and read or count only what is atomic here. */
#pragma once

#include "base/core/arena.h"
#include "base/event/loop.h"
#include "proxy/origin/options.h"

#include <pthread.h>

typedef struct proxy_origin proxy_origin;

/* What one worker keeps about one server. It fills a cache line, as workers write to
 * neighbouring ones. */
typedef struct server_worker_state {
    list idle; /* connections */
    size_t idle_count;
    uint64_t last_turn;  /* the worker's `choice_count` when it last chose this server */
    list http2;          /* connections that take new streams */
    size_t stream_limit; /* for each of those, as the server last said; 0 until it has */
    int64_t credit;      /* towards its next turn, where weights differ */
} server_worker_state;

/* A run of failures. */
typedef struct origin_trouble {
    int64_t since_s; /* since 1970: the first of them */
    char cause[160]; /* of the last */
} origin_trouble;

/* One address. It lives as long as its origin; once the name no longer leads to it, its place may
 * be given to another address. */
typedef struct origin_server {
    struct origin_server *_Atomic next;
    proxy_origin *origin;
    address at;                      /* under the origin's lock */
    _Atomic uint64_t address_serial; /* counts the addresses that have had this place */
    atomic_bool present, fails_checks;
    atomic_bool awaits_first_pass; /* of its health check; until then it is a last resort */
    _Atomic uint64_t active, failures, paused_until_ms;
    _Atomic uint64_t goaway_ms; /* when it last began to close an HTTP/2 connection in good order */
    struct health_check *check; /* the main thread's */
    origin_trouble of_checks;   /* the main thread's; zero after a pass that ends the run */
    origin_trouble of_requests; /* under the origin's lock; meaningless while `failures` is 0 */
    server_worker_state per_worker[]; /* by worker */
} origin_server;

/* Owns its strings, since it outlives the config that first named it. */
struct proxy_origin {
    origin_url url;
    const char *server_name, *site_name;
    health_options health;
    origin_protocol protocol;
    ping_options ping;
    bool proxy_protocol;
    uint64_t resolve_interval_ms;
    tls_client *tls; /* NULL unless https; the registry's */

    origin_server *_Atomic servers;
    atomic_bool was_looked_up; /* the first look-up has ended, well or badly */
    pthread_mutex_t lock;

    memory_arena strings;
    size_t worker_count;
    event_loop *loop; /* NULL until started */
    int64_t started_s;
    struct name_watch *dns_watch;
    loop_timer first_lookup;
    struct registry_entry *registered;
};

/* All of these are for any thread. */
address origin_server_address(origin_server *server);

/* `HOST:PORT` or `unix:PATH`. */
endpoint_text origin_server_format(origin_server *server);
bool origin_server_is_up(const origin_server *server, uint64_t now_ms);

/* Passive health: what real requests saw. */
void origin_server_note_success(origin_server *server);
void origin_server_note_failure(origin_server *server, const pool_options *options,
                                const char *cause, uint64_t now_ms);

/* Why the server's last checks or requests failed; all zero if they did not. Main thread. */
origin_trouble origin_server_trouble(origin_server *server);
