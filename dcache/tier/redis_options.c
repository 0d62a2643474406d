#include "dcache/tier/redis_options.h"

#include "base/core/memory.h"
#include "base/http/url.h"
#include "base/system/file.h"
#include "base/tls/client.h"

#include <xxhash.h>

enum { REDIS_PORT = 6379, SENTINEL_PORT = 26379, REDIS_DATABASE_MAX = 65535 };

static bool decode_part(config *file, span text, const char **out, fault *why) {
    span decoded;
    if (!url_decode(config_arena(file), text, &decoded) || span_has(decoded, '\0'))
        return fault_set(why, "the user or password holds a stray %%; write it as %%25");
    *out = decoded.size > 0 ? arena_copy(config_arena(file), decoded).data : NULL;
    return true;
}

static bool parse_url(config *file, const char *text, uint16_t default_port, redis_server *server,
                      fault *why) {
    span rest = span_of(text);
    server->uses_tls = span_starts_with_nocase(rest, SPAN("rediss://"));
    if (!server->uses_tls && !span_starts_with_nocase(rest, SPAN("redis://")))
        return fault_set(why, "write a server as redis://HOST:PORT, or rediss://HOST:PORT for TLS");
    rest = span_after(rest, strlen(server->uses_tls ? "rediss://" : "redis://"));

    const char *at_sign = strrchr(text, '@');
    if (at_sign) {
        span password = span_first(rest, (size_t)(at_sign - rest.data));
        rest = span_of(at_sign + 1);
        span user = span_cut(&password, ':');
        if (!decode_part(file, user, &server->user, why) ||
            !decode_part(file, password, &server->password, why))
            return false;
    }

    span host = span_cut(&rest, '/');
    if (!endpoint_parse(&server->at, host, default_port, why))
        return false;
    if (server->at.is_unix)
        return fault_set(why, "a farm reaches Redis over TCP; write redis://HOST:PORT");
    server->name = arena_copy(config_arena(file), host).data;
    uint64_t database = 0;
    if (rest.size > 0 && (!span_to_u64(rest, &database) || database > REDIS_DATABASE_MAX))
        return fault_set(why, "only a database number may follow the port, as in /0");
    server->database = (unsigned)database;
    return true;
}

static bool parse_redis_url(config *file, const char *text, void *field, fault *why) {
    return parse_url(file, text, REDIS_PORT, field, why);
}

static bool parse_sentinel_url(config *file, const char *text, void *field, fault *why) {
    redis_server *server = field;
    return parse_url(file, text, SENTINEL_PORT, server, why) &&
           (server->database == 0 ||
            fault_set(why, "a Sentinel has no databases; give the number in farm.redis"));
}

const option_custom redis_url = {"URL", sizeof(redis_server), parse_redis_url};
static const option_custom sentinel_url = {"URL", sizeof(redis_server), parse_sentinel_url};

static void finish_tls(config *file, void *loaded) {
    const redis_tls_options *tls = loaded;
    if (tls->key && !tls->cert)
        config_fault(file, &tls->key, "key needs cert");
}

static const option tls_rows[] = {
    {"ca", OPTION_PATH, offsetof(redis_tls_options, ca),
     .help = "The CAs trusted for the servers. Default: the system's."},
    {"server_name", OPTION_TEXT, offsetof(redis_tls_options, server_name),
     .help = "The name that every server's certificate must have, also sent as SNI. Default: the "
             "name or address by which each server is known."},
    {"cert", OPTION_PATH, offsetof(redis_tls_options, cert),
     .help = "A client certificate to present to them."},
    {"key", OPTION_PATH, offsetof(redis_tls_options, key),
     .help = "Its key, unless `cert` holds it."},
};

const option_table redis_tls_option_table = {OPTION_ROWS(redis_tls_options, tls_rows),
                                             .finish = finish_tls};

static void finish_sentinel(config *file, void *loaded) {
    const redis_sentinel_options *sentinel = loaded;
    if (sentinel->servers.count == 0)
        config_fault(file, sentinel, "redis_sentinel needs servers, such as redis://192.0.2.9");
    redis_servers_check(file, &sentinel->servers, &sentinel->tls);
}

static const option sentinel_rows[] = {
    {"servers", OPTION_CUSTOM, offsetof(redis_sentinel_options, servers), .list = true,
     .custom = &sentinel_url,
     .help = "All the Sentinels: `redis://[USER[:PASSWORD]@]HOST[:PORT]`, or `rediss://` for TLS. "
             "The port is 26379 unless given. Each address of a name is a Sentinel."},
    {"user", OPTION_TEXT, offsetof(redis_sentinel_options, user),
     .help = "As `redis_user`, for the Sentinels."},
    {"password_file", OPTION_PATH, offsetof(redis_sentinel_options, password_file),
     .help = "As `redis_password_file`, for the Sentinels. They are never sent Redis's password."},
    {"tls", OPTION_SECTION, offsetof(redis_sentinel_options, tls), .table = &redis_tls_option_table,
     .help =
         "TLS to `rediss://` Sentinels. Without this section, `redis_tls` applies to them too."},
};

const option_table redis_sentinel_option_table = {
    OPTION_ROWS(redis_sentinel_options, sentinel_rows), .finish = finish_sentinel};

void redis_servers_check(config *file, const redis_servers *servers, const redis_tls_options *tls) {
    for (size_t i = 1; i < servers->count; i++) {
        const redis_server *server = &servers->items[i];
        if (server->database != servers->items[0].database)
            config_fault(file, server, "every server needs the same database");
        if (server->uses_tls != servers->items[0].uses_tls)
            config_fault(file, server, "write every server with rediss://, or none");
    }
    if (servers->count > 0 && !servers->items[0].uses_tls && redis_tls_is_given(tls))
        config_fault(file, tls, "TLS settings are given, but redis:// has no TLS; write rediss://");
}

void redis_servers_check_files(config *file, const redis_servers *servers,
                               const char *const *password_file, const redis_tls_options *tls) {
    fault why;
    char *password = *password_file ? file_read_secret(*password_file, &why) : NULL;
    if (*password_file && !password)
        config_fault(file, password_file, "%s", why.text);
    memory_free_secret_text(password);

    if (servers->count == 0 || !servers->items[0].uses_tls || (!tls->ca && !tls->cert))
        return;
    tls_client *client = tls_client_create(
        &(tls_client_options){tls->ca, tls->cert, tls->key, .skip_verify = !tls->ca}, &why);
    if (!client)
        config_fault(file, tls, "%s", why.text);
    tls_client_free(client);
}

static uint64_t digest_text(uint64_t digest, const char *text) {
    return XXH3_64bits_withSeed(text ? text : "", text ? strlen(text) : 0, digest);
}

uint64_t redis_servers_digest(const redis_servers *servers, const char *user,
                              const char *password_file, const redis_tls_options *tls) {
    const char *shared[] = {user, password_file, tls->ca, tls->cert, tls->key, tls->server_name};
    uint64_t account = 0, sum = 0;
    for (size_t i = 0; i < COUNT_OF(shared); i++)
        account = digest_text(account, shared[i]);
    for (size_t i = 0; i < servers->count; i++) {
        const redis_server *server = &servers->items[i];
        uint64_t digest = digest_text(account + 2 * (uint64_t)server->database + server->uses_tls,
                                      endpoint_format(&server->at).text);
        sum += digest_text(digest_text(digest, server->user), server->password);
    }
    return sum;
}
