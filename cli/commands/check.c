#include "admin/options.h"
#include "balancer/balancer.h"
#include "cli/commands/declarations.h"
#include "cli/commands/role.h"
#include "dcache/tier/options.h"
#include "proxy/proxy.h"
#include "repository/repository.h"

#include <stdio.h>

typedef enum checked_role { CHECK_ALL, CHECK_PROXY, CHECK_REPOSITORY, CHECK_BALANCER } checked_role;

static const char *const role_names[] = {"all", "proxy", "repository", "balancer", NULL};

typedef struct check_settings {
    role_settings role;
    checked_role only;
} check_settings;

static const flag flags[] = {
    ROLE_CONFIG_FLAG(true),
    {"role", FLAG_CHOICE, offsetof(check_settings, only), "ROLE",
     "Check only what this role reads, as on a host that lacks the others' files.",
     .fallback = "all", .choices = role_names},
};

static void check_as_balancer(config *file) {
    node_options node;
    admin_options admin;
    node_options_load(file, &node);
    admin_options_load(file, &admin);
    balancer_check(file);
}

static void check_every_section(config *file) {
    bool has_proxy = config_has(file, "proxy"), has_balancer = config_has(file, "balancer");
    if (has_proxy)
        proxy_check(file);
    if (has_balancer)
        check_as_balancer(file);

    /* A repository needs no section of its own. */
    if (config_has(file, "repository") || (config_has(file, "farm") && !has_proxy)) {
        repository_check(file);
    } else if (!has_proxy && !has_balancer) {
        node_options node;
        node_options_load(file, &node);
        if (config_ok(file))
            config_fault(file, NULL,
                         "no role can run from this file; add a 'proxy' or 'balancer' section, or "
                         "'farm' for a repository");
    }
}

static void (*const checks[])(config *) = {
    [CHECK_ALL] = check_every_section,
    [CHECK_PROXY] = proxy_check,
    [CHECK_REPOSITORY] = repository_check,
    [CHECK_BALANCER] = check_as_balancer,
};

static exit_status run(const void *given, option_texts operands) {
    (void)operands;
    const check_settings *settings = given;
    config *file = config_open(settings->role.config_path);
    if (config_ok(file))
        checks[settings->only](file);

    bool is_sound = config_ok(file);
    if (is_sound)
        printf("%s: ok\n", settings->role.config_path);
    else
        fputs(config_faults(file), stderr);
    config_close(file);
    return is_sound ? EXIT_DONE : EXIT_USAGE;
}

const command check_command = {
    "check",
    "find the faults in a config",
    "Loads the config, and the certificates and keys that it names, as a start would. It binds no "
    "address and changes nothing, so it can run beside a live node.\n"
    "Each fault is one line on stderr, as FILE:LINE:COLUMN: what, and how to mend it. With any "
    "fault the exit status is 2.",
    .usage = {"-c FILE [--role ROLE]"},
    .examples = {{"-c /etc/tlsfarm/tlsfarm.yaml", "Check before a reload."}},
    COMMAND_FLAGS(check_settings, flags),
    .run = run,
};
