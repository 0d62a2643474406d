#include "cli/client/admin_client.h"
#include "cli/commands/declarations.h"

#include <stdio.h>

static const flag flags[] = {ADMIN_CLIENT_FLAGS};

static void print(const json_t *reply) {
    (void)reply;
    puts("Draining: the node exits when its connections have ended.");
}

static exit_status run(const void *client, option_texts operands) {
    (void)operands;
    return admin_client_run(client, "POST", "/v1/drain", NULL, print);
}

const command drain_command = {
    "drain",
    "take a node out of service, then end it",
    "Does what SIGTERM does: the node fails its readiness check, finishes the requests that it "
    "has, and exits. The command returns once the drain has begun.",
    .usage = {ADMIN_CLIENT_USAGE},
    COMMAND_FLAGS(admin_client, flags),
    .run = run,
};
