#include "base/runtime/node_options.h"

#include "base/provider/provider.h"
#include "base/system/cpu_count.h"

#include <grp.h>
#include <pwd.h>
#include <unistd.h>

enum { MOST_WORKERS = 256, LONGEST_NAME = 64 };

static void node_options_finish(config *file, void *loaded) {
    const node_options *options = loaded;
    if (options->name) {
        size_t size = 0;
        while ((uint8_t)options->name[size] >= ' ')
            size++;
        if (size == 0 || size > LONGEST_NAME || options->name[size] != '\0')
            config_fault(file, &options->name, "name: write 1 to %d bytes on one line",
                         LONGEST_NAME);
    }
    if (options->user && !getpwnam(options->user))
        config_fault(file, &options->user, "user: this system has no user '%s'; add it",
                     options->user);
    if (options->group && !getgrnam(options->group))
        config_fault(file, &options->group, "group: this system has no group '%s'; add it",
                     options->group);
}

static const char *const log_levels[] = {"debug", "info", "warning", "error", NULL};

#define AT(field) offsetof(node_options, field)
static const option rows[] = {
    {"name", OPTION_TEXT, AT(name),
     .help = "This node's name in status, logs and confirmations. Default: the host name."},
    {"workers", OPTION_NUMBER, AT(workers), .least = 1, .most = MOST_WORKERS,
     .help = "Threads that serve connections. Default: the CPUs that the process may use, by its "
             "affinity and its cgroup's quota."},
    {"user", OPTION_TEXT, AT(user), .help = "The user to become once the listeners are bound."},
    {"group", OPTION_TEXT, AT(group), .help = "The group to become. Default: the user's own."},
    {"log_level", OPTION_CHOICE, AT(log_level), .choices = log_levels, .fallback = "info",
     .help = "The lowest level that is logged."},
    {"drain_timeout", OPTION_DURATION, AT(drain_timeout_ms), .fallback = "60s",
     .help = "How long a stopping node lets connections finish before it closes them."},
    {"upgrade_timeout", OPTION_DURATION, AT(upgrade_timeout_ms), .fallback = "20s", .least = 1,
     .most = UPGRADE_TIMEOUT_MAX_MS,
     .help = "How long an upgrade waits for the new process to be ready. The running process's "
             "value counts, so reload after changing it."},
    {"openssl_provider", OPTION_BOOL, AT(openssl_provider), .fallback = "true",
     .help = "Gives OpenSSL faster versions of AES-GCM and of TLS's key derivation, where the "
             "system allows. A change takes a restart or an upgrade."},
    {"admin", OPTION_FOREIGN, .help = "The endpoint for health checks, metrics and the API."},
    {"farm", OPTION_FOREIGN,
     .help = "How this node shares records. Leave it out for a single node."},
    {"proxy", OPTION_FOREIGN, .help = "Read by `tlsfarm proxy`."},
    {"repository", OPTION_FOREIGN, .help = "Read by `tlsfarm repository`."},
    {"balancer", OPTION_FOREIGN, .help = "Read by `tlsfarm balancer`."},
};

const option_table node_option_table = {OPTION_ROWS(node_options, rows),
                                        .finish = node_options_finish};

void node_options_load(config *file, node_options *options) {
    config_load(file, NULL, &node_option_table, options);
    provider_start(options->openssl_provider);
    if (options->workers == 0) {
        uint64_t cpus = cpu_count_usable();
        options->workers = MIN(cpus, MOST_WORKERS);
    }
    if (!options->name) {
        char host[LONGEST_NAME + 1] = "tlsfarm";
        gethostname(host, sizeof host - 1);
        options->name = arena_copy_text(config_arena(file), host);
    }
}

void node_options_check_reload(config *file, const node_options *running, node_options *wanted) {
    if (!config_given(file, &wanted->workers))
        wanted->workers = running->workers;
    if (!config_given(file, &wanted->name))
        wanted->name = arena_copy_text(config_arena(file), running->name);
    if (wanted->workers != running->workers)
        config_fault(file, &wanted->workers,
                     "workers cannot change in a reload; restart the node instead, or upgrade it");
    if (wanted->openssl_provider != running->openssl_provider)
        config_fault(file, &wanted->openssl_provider,
                     "openssl_provider cannot change in a reload; restart the node instead, or "
                     "upgrade it");
    config_keep_text(file, "name", running->name, &wanted->name);
    config_keep_text(file, "user", running->user, &wanted->user);
    config_keep_text(file, "group", running->group, &wanted->group);
}
