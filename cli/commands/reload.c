#include "cli/client/admin_client.h"
#include "cli/commands/declarations.h"

#include <stdio.h>

static const flag flags[] = {ADMIN_CLIENT_FLAGS, ADMIN_CLIENT_PID_FLAG};

static void print(const json_t *reply) {
    (void)reply;
    puts("Reloaded.");
}

static exit_status run(const void *client, option_texts operands) {
    (void)operands;
    return admin_client_run(client, "POST", "/v1/reload", NULL, print);
}

const command reload_command = {
    "reload",
    "make a node read its config and certificates again",
    "Does what SIGHUP does, and reports the result. Connections and caches are kept. If the node "
    "refuses the new config it changes nothing; the command prints the faults and exits 1.",
    .usage = {ADMIN_CLIENT_USAGE, "--pid PID"},
    .examples = {{"-c /etc/tlsfarm/proxy.yaml", "Reload the node that runs from this file."}},
    COMMAND_FLAGS(admin_client, flags),
    .run = run,
};
