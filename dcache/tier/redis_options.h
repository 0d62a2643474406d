/* The parts of the `farm` section that say how Redis and its Sentinels are reached. */
#pragma once

#include "base/config/config.h"

typedef struct redis_server {
    endpoint at;
    const char *name; /* the host as it was written, since a master's name keeps its case */
    const char *user, *password; /* NULL unless the URL holds them */
    unsigned database;
    bool uses_tls;
} redis_server;

typedef ARRAY_OF(redis_server) redis_servers;

/* Each may be NULL. */
typedef struct redis_tls_options {
    const char *ca, *cert, *key, *server_name;
} redis_tls_options;

static inline bool redis_tls_is_given(const redis_tls_options *tls) {
    return tls->ca || tls->cert || tls->server_name;
}

typedef struct redis_sentinel_options {
    redis_servers servers; /* none without Sentinel */
    const char *user, *password_file;
    redis_tls_options tls;
} redis_sentinel_options;

extern const option_custom redis_url;
extern const option_table redis_tls_option_table, redis_sentinel_option_table;

/* Adds a fault unless the servers agree on TLS and on the database, and `tls` is of use to them. */
void redis_servers_check(config *file, const redis_servers *servers, const redis_tls_options *tls);

/* Reads the files that a connection to these servers needs, as a start would. */
void redis_servers_check_files(config *file, const redis_servers *servers,
                               const char *const *password_file, const redis_tls_options *tls);

/* Differs between any two settings that lead to other connections. */
uint64_t redis_servers_digest(const redis_servers *servers, const char *user,
                              const char *password_file, const redis_tls_options *tls);
