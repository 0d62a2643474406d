#include "dcache/tier/options.h"

#include "base/core/memory.h"
#include "base/http/url.h"
#include "base/system/file.h"
#include "communicator/farm_key.h"

enum { REDIS_PORT = 6379, REDIS_DATABASE_MAX = 65535 };

static bool decode_part(config *file, span text, const char **out, fault *why) {
    span decoded;
    if (!url_decode(config_arena(file), text, &decoded) || span_has(decoded, '\0'))
        return fault_set(why, "the user or password holds a stray %%; write it as %%25");
    *out = decoded.size > 0 ? arena_copy(config_arena(file), decoded).data : NULL;
    return true;
}

static bool parse_redis_server(config *file, const char *text, void *field, fault *why) {
    redis_server *server = field;
    span rest = span_of(text);
    if (span_starts_with_nocase(rest, SPAN("rediss://")))
        return fault_set(why, "TLS to Redis is not supported; records are sealed, so use redis://");
    if (!span_starts_with_nocase(rest, SPAN("redis://")))
        return fault_set(why, "write a Redis server as redis://HOST:PORT");
    rest = span_after(rest, strlen("redis://"));

    const char *at_sign = strrchr(text, '@');
    if (at_sign) {
        span password = span_first(rest, (size_t)(at_sign - rest.data));
        rest = span_of(at_sign + 1);
        span user = span_cut(&password, ':');
        if (!decode_part(file, user, &server->user, why) ||
            !decode_part(file, password, &server->password, why))
            return false;
    }

    if (!endpoint_parse(&server->at, span_cut(&rest, '/'), REDIS_PORT, why))
        return false;
    if (server->at.is_unix)
        return fault_set(why, "a farm reaches Redis over TCP; write redis://HOST:PORT");
    uint64_t database = 0;
    if (rest.size > 0 && (!span_to_u64(rest, &database) || database > REDIS_DATABASE_MAX))
        return fault_set(why, "only a database number may follow the port, as in /0");
    server->database = (unsigned)database;
    return true;
}

static const option_custom redis_url = {"URL", sizeof(redis_server), parse_redis_server};

static bool is_given(const address *at) {
    return at->any.sa_family != AF_UNSPEC;
}

static void check_addresses(config *file, farm_options *options) {
    const address *listen = &options->listen;
    if (address_is_multicast(listen))
        config_fault(file, listen, "listen needs this node's address; a group goes in multicast");
    if (is_given(&options->advertise) &&
        (address_is_wildcard(&options->advertise) || address_is_multicast(&options->advertise)))
        config_fault(file, &options->advertise, "advertise needs one address of this node");
    for (size_t i = 0; i < options->join.count; i++)
        if (options->join.items[i].is_unix)
            config_fault(file, &options->join.items[i], "write a member as HOST:PORT");

    const address *group = &options->multicast;
    if (!is_given(group))
        return;
    if (!address_is_multicast(group))
        config_fault(file, group, "%s is no multicast group; use one such as 239.255.74.1:7401",
                     address_format(group).text);
    else if (group->any.sa_family != listen->any.sa_family)
        config_fault(file, group, "multicast and listen must both be IPv4, or both IPv6");
}

static void check_redis(config *file, const farm_options *options) {
    if (options->redis.count == 0 && (options->redis_user || options->redis_password_file))
        config_fault(file, options, "a Redis user or password is given, but no server; add redis");
    for (size_t i = 1; i < options->redis.count; i++)
        if (options->redis.items[i].database != options->redis.items[0].database)
            config_fault(file, &options->redis.items[i], "every server needs the same database");
}

static void finish(config *file, void *loaded) {
    farm_options *options = loaded;
    bool listens = is_given(&options->listen);
    bool has_peers =
        options->join.count > 0 || is_given(&options->multicast) || is_given(&options->advertise);
    bool has_repositories = options->second_tier == SECOND_TIER_REPOSITORIES;
    options->enabled = listens || options->redis.count > 0;

    if (listens)
        check_addresses(file, options);
    else if (has_peers || ((options->key_file || has_repositories) && !options->enabled))
        config_fault(file, options,
                     "farm needs listen, this node's address, such as 192.0.2.11:7400");
    if (options->enabled && !options->key_file)
        config_fault(file, options, "farm needs key_file; make one with `tlsfarm keygen FILE`");
    check_redis(file, options);
    if (has_repositories && options->redis.count > 0)
        config_fault(file, &options->second_tier,
                     "redis takes the place of repositories; remove second_tier, or redis");
    if (!is_given(&options->advertise))
        options->advertise = options->listen;
}

static const char *const second_tier_names[] = {"auto", "repositories", NULL};

static const option rows[] = {
    {"key_file", OPTION_PATH, offsetof(farm_options, key_file),
     .help = "The farm's shared key, from `tlsfarm keygen`. A reload reads it again, and it may "
             "list two keys while the farm changes key."},
    {"listen", OPTION_ADDRESS, offsetof(farm_options, listen),
     .help = "This node's UDP and TCP address in the farm. It also picks the multicast interface. "
             "A proxy that knows only Redis needs none."},
    {"advertise", OPTION_ADDRESS, offsetof(farm_options, advertise),
     .help = "Where other members reach this node, if that is not `listen`."},
    {"join", OPTION_ENDPOINT, offsetof(farm_options, join), .list = true,
     .help = "Any members. A name may have several addresses. The list may hold this node, and "
             "members that are down."},
    {"multicast", OPTION_ADDRESS, offsetof(farm_options, multicast),
     .help = "The group and port for writes. Without it they fan out by unicast."},
    {"second_tier", OPTION_CHOICE, offsetof(farm_options, second_tier),
     .choices = second_tier_names, .fallback = "auto",
     .help = "With `repositories` this node never acts as one of a farm of peers: until a "
             "repository answers, it confirms no write and calls no record absent. With `auto` it "
             "takes the farm for one of peers until it meets a repository."},
    {"memory", OPTION_SIZE, offsetof(farm_options, memory_bytes), .fallback = "256MiB",
     .least = 16 * KIB,
     .help = "This node's budget for records; a session takes about 300 bytes. A single node may "
             "give this key alone."},
    {"receive_buffer", OPTION_SIZE, offsetof(farm_options, receive_buffer_bytes),
     .fallback = "4MiB", .least = 64 * KIB, .most = 512 * MIB,
     .help = "The UDP receive buffer to ask of the kernel. If it grants less, the log names the "
             "sysctl."},
    {"ack_wait", OPTION_DURATION, offsetof(farm_options, ack_wait_ms), .fallback = "20ms",
     .least = 1, .most = 10000,
     .help = "The longest that a new TLS session is held back for the second tier's "
             "acknowledgement."},
    {"lookup_wait", OPTION_DURATION, offsetof(farm_options, lookup_wait_ms), .fallback = "50ms",
     .least = 1, .most = 10000,
     .help = "The longest that a handshake waits for a session that this node lacks, before it "
             "falls back to a full handshake. The state API waits this long too, but at least "
             "500ms."},
    {"confirm_wait", OPTION_DURATION, offsetof(farm_options, confirm_wait_ms), .fallback = "3s",
     .least = 10, .most = 60000,
     .help = "The longest that a state write, a revocation or a purge waits to be confirmed."},
    {"redis", OPTION_CUSTOM, offsetof(farm_options, redis), .list = true, .custom = &redis_url,
     .help = "One Redis server, or any nodes of a Redis Cluster, as the second tier in place of "
             "repositories: `redis://[USER[:PASSWORD]@]HOST[:PORT][/DATABASE]`."},
    {"redis_user", OPTION_TEXT, offsetof(farm_options, redis_user),
     .help = "The Redis user, if it is not `default` and the URL names none."},
    {"redis_password_file", OPTION_PATH, offsetof(farm_options, redis_password_file),
     .help =
         "A file that holds the Redis password, or `USER:PASSWORD` if neither `redis_user` nor the "
         "URL names a user. It is read again for each new connection."},
};

const option_table farm_option_table = {OPTION_ROWS(farm_options, rows), .finish = finish};

static void check_files(config *file, const farm_options *options) {
    fault why;
    farm_keys keys;
    if (options->key_file && !farm_keys_read(options->key_file, &keys, &why))
        config_fault(file, &options->key_file, "%s", why.text);
    farm_keys_wipe(&keys);

    if (!options->redis_password_file)
        return;
    char *password = file_read_secret(options->redis_password_file, &why);
    if (password)
        memory_free_secret(password, strlen(password));
    else
        config_fault(file, &options->redis_password_file, "%s", why.text);
}

void farm_options_load(config *file, farm_options *options) {
    config_load(file, "farm", &farm_option_table, options);
    check_files(file, options);
}
