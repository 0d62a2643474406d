#include "cli/client/admin_client.h"
#include "cli/client/status_text.h"
#include "cli/commands/declarations.h"

typedef struct status_settings {
    admin_client client;
    bool shows_all;
} status_settings;

static const flag flags[] = {
    ADMIN_CLIENT_FLAGS,
    {"all", FLAG_SWITCH, offsetof(status_settings, shows_all),
     .help = "List every row, not only the 20 of each table that matter most, and the routes."},
};

static exit_status run(const void *given, option_texts operands) {
    (void)operands;
    const status_settings *settings = given;
    return admin_client_run(&settings->client, "GET", "/v1/status", NULL,
                            settings->shows_all ? status_text_print_all : status_text_print);
}

const command status_command = {
    "status",
    "show a node and the farm as it sees it",
    "Prints a node's verdict and the problems behind it, a summary of its farm, and what its role "
    "adds: errors by cause, members, origins, sites, rate limits and certificates, or backends. "
    "The exit status is 0 whatever the verdict.",
    .usage = {ADMIN_CLIENT_USAGE " [--all] [--json]"},
    .examples = {{"-c /etc/tlsfarm/proxy.yaml", "Ask the node that runs from this file."},
                 {"--admin 192.0.2.11:9400 --token-file admin.token", "Ask another."}},
    COMMAND_FLAGS(status_settings, flags),
    .run = run,
};
