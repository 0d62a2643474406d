#include "cli/client/admin_client.h"
#include "cli/commands/declarations.h"

#include <stdio.h>

static const flag flags[] = {ADMIN_CLIENT_FLAGS, ADMIN_CLIENT_PID_FLAG};

static void print(const json_t *reply) {
    const char *version = json_string_value(json_object_get(reply, "version"));
    printf("Upgraded. Process %" JSON_INTEGER_FORMAT " now serves, with version %s.\n",
           json_integer_value(json_object_get(reply, "pid")), version ? version : "?");
}

static exit_status run(const void *client, option_texts operands) {
    (void)operands;
    return admin_client_run(client, "POST", "/v1/upgrade", NULL, print);
}

const command upgrade_command = {
    "upgrade",
    "replace a node's process without refusing a connection",
    "Does what SIGUSR2 does, and reports the result. The node starts the program that is now at "
    "its path, which reads the config afresh and takes over the sockets, sessions and cache. The "
    "old process then finishes its connections. If the new one fails, or is not ready within "
    "upgrade_timeout, the old one goes on serving; the command prints why and exits 1.",
    .usage = {ADMIN_CLIENT_USAGE, "--pid PID"},
    .examples = {{"-c /etc/tlsfarm/proxy.yaml",
                  "Run a newly installed program, or apply a key that a reload refuses."}},
    COMMAND_FLAGS(admin_client, flags),
    .run = run,
};
