#include "dcache/tier/options.h"

#include "communicator/farm_key.h"

static void check_addresses(config *file, farm_options *options) {
    const address *listen = &options->listen;
    if (address_is_multicast(listen))
        config_fault(file, listen, "listen needs this node's address; a group goes in multicast");
    if (address_is_set(&options->advertise) &&
        (address_is_wildcard(&options->advertise) || address_is_multicast(&options->advertise)))
        config_fault(file, &options->advertise, "advertise needs one address of this node");
    for (size_t i = 0; i < options->join.count; i++)
        if (options->join.items[i].is_unix)
            config_fault(file, &options->join.items[i], "write a member as HOST:PORT");

    const address *group = &options->multicast;
    if (!address_is_set(group))
        return;
    if (!address_is_multicast(group))
        config_fault(file, group, "%s is no multicast group; use one such as 239.255.74.1:7401",
                     address_format(group).text);
    else if (group->any.sa_family != listen->any.sa_family)
        config_fault(file, group, "multicast and listen must both be IPv4, or both IPv6");
}

static void check_redis(config *file, const farm_options *options) {
    const redis_servers *servers = &options->redis;
    if (servers->count == 0 && (options->redis_user || options->redis_password_file ||
                                options->redis_replicas || redis_tls_is_given(&options->redis_tls)))
        config_fault(file, options, "settings for Redis are given, but no server; add redis");
    redis_servers_check(file, servers, &options->redis_tls);
    if (options->redis_sentinel.servers.count > 0 &&
        (servers->count != 1 || strchr(servers->items[0].name, ':')))
        config_fault(file, servers->count > 0 ? (const void *)servers : options,
                     "with redis_sentinel, redis is one URL with the master's name and no port, "
                     "such as redis://mymaster");
}

static void finish(config *file, void *loaded) {
    farm_options *options = loaded;
    bool listens = address_is_set(&options->listen);
    bool has_peers = options->join.count > 0 || address_is_set(&options->multicast) ||
                     address_is_set(&options->advertise);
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
    if (!address_is_set(&options->advertise))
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
     .help = "Addresses of other members; one that is running is enough. A name may have several "
             "addresses. The list may hold this node, and members that are down."},
    {"multicast", OPTION_ADDRESS, offsetof(farm_options, multicast),
     .help = "The multicast group and port to which records are sent. Without it they are sent to "
             "each member by unicast."},
    {"second_tier", OPTION_CHOICE, offsetof(farm_options, second_tier),
     .choices = second_tier_names, .fallback = "auto",
     .help = "Set `repositories` if the farm has any: until one answers, this node then confirms "
             "no write and reports no record as missing. With `auto` it assumes a farm of proxies "
             "alone until it meets a repository."},
    {"memory", OPTION_SIZE, offsetof(farm_options, memory_bytes), .fallback = "256MiB",
     .least = 16 * KIB,
     .help = "This node's budget for records; a session takes about 300 bytes. A single node may "
             "set this without any other `farm` key."},
    {"receive_buffer", OPTION_SIZE, offsetof(farm_options, receive_buffer_bytes),
     .fallback = "4MiB", .least = 64 * KIB, .most = 512 * MIB,
     .help = "The UDP receive buffer to ask of the kernel. If it grants less, the log names the "
             "sysctl."},
    {"ack_wait", OPTION_DURATION, offsetof(farm_options, ack_wait_ms), .fallback = "20ms",
     .least = 1, .most = 10000,
     .help = "The longest that a new TLS session is held back for the second tier's "
             "acknowledgement. A busy worker may first gather sessions for a quarter of this, and "
             "4 ms at most."},
    {"lookup_wait", OPTION_DURATION, offsetof(farm_options, lookup_wait_ms), .fallback = "50ms",
     .least = 1, .most = 10000,
     .help = "The longest that a handshake waits for a session that this node lacks, before it "
             "falls back to a full handshake. The state API waits this long too, but at least "
             "500ms."},
    {"confirm_wait", OPTION_DURATION, offsetof(farm_options, confirm_wait_ms), .fallback = "3s",
     .least = 10, .most = 60000,
     .help = "The longest that a state write, a revocation or a purge waits to be confirmed."},
    {"redis", OPTION_CUSTOM, offsetof(farm_options, redis), .list = true, .custom = &redis_url,
     .help =
         "One Redis server, or any nodes of a Redis Cluster, as the second tier in place of "
         "repositories: `redis://[USER[:PASSWORD]@]HOST[:PORT][/DATABASE]`, or `rediss://` for "
         "TLS. With `redis_sentinel`, HOST is the name by which the Sentinels know the master."},
    {"redis_user", OPTION_TEXT, offsetof(farm_options, redis_user),
     .help = "The Redis user, if it is not `default` and the URL names none."},
    {"redis_password_file", OPTION_PATH, offsetof(farm_options, redis_password_file),
     .help =
         "A file that holds the Redis password, or `USER:PASSWORD` if neither `redis_user` nor the "
         "URL names a user. It is read again for each new connection."},
    {"redis_tls", OPTION_SECTION, offsetof(farm_options, redis_tls),
     .table = &redis_tls_option_table,
     .help = "TLS to `rediss://` servers. Files that have changed are read again for the next "
             "connection."},
    {"redis_sentinel", OPTION_SECTION, offsetof(farm_options, redis_sentinel),
     .table = &redis_sentinel_option_table, .help = "Finds the master through Redis Sentinel."},
    {"redis_replicas", OPTION_NUMBER, offsetof(farm_options, redis_replicas), .most = 16,
     .help = "How many of Redis's replicas must have a state write, a revocation or a purge before "
             "it is confirmed, so that a failover does not lose it."},
};

const option_table farm_option_table = {OPTION_ROWS(farm_options, rows), .finish = finish};

static void check_files(config *file, const farm_options *options) {
    fault why;
    farm_keys keys;
    if (options->key_file && !farm_keys_read(options->key_file, &keys, &why))
        config_fault(file, &options->key_file, "%s", why.text);
    farm_keys_wipe(&keys);

    redis_servers_check_files(file, &options->redis, &options->redis_password_file,
                              &options->redis_tls);
    const redis_sentinel_options *sentinel = &options->redis_sentinel;
    redis_servers_check_files(file, &sentinel->servers, &sentinel->password_file, &sentinel->tls);
}

void farm_options_load(config *file, farm_options *options) {
    config_load(file, "farm", &farm_option_table, options);
    check_files(file, options);
}
