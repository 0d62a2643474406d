#include "cli/client/admin_client.h"
#include "cli/commands/declarations.h"

typedef struct revoke_settings {
    admin_client client;
    const char *session;
    bool all;
} revoke_settings;

static const flag flags[] = {
    ADMIN_CLIENT_FLAGS,
    {"session", FLAG_TEXT, offsetof(revoke_settings, session), "HANDLE",
     .help = "Revoke the session whose Tlsfarm-Session header has this value."},
    {"all", FLAG_SWITCH, offsetof(revoke_settings, all),
     .help = "Revoke every session made until now."},
};

static exit_status run(const void *given, option_texts operands) {
    const revoke_settings *settings = given;
    const admin_selector selectors[] = {
        {"session", operands.count > 0 ? operands.items[0] : NULL},
        {"session", settings->session},
    };
    return admin_client_broadcast(&settings->client, "/v1/revoke", selectors, COUNT_OF(selectors),
                                  settings->all, "give exactly one of --session HANDLE and --all");
}

const command revoke_command = {
    "revoke",
    "stop TLS sessions from resuming anywhere",
    "Asks one node to revoke, and prints which nodes confirmed. The client of a revoked session "
    "must make a full handshake, and gets a new handle. Fails if the revocation would not "
    "outlast a restart of that node.",
    .usage = {ADMIN_CLIENT_USAGE " [--session] HANDLE", ADMIN_CLIENT_USAGE " --all"},
    .examples = {{"--admin unix:/run/tlsfarm/proxy.sock --all", "Revoke every session."}},
    COMMAND_FLAGS(revoke_settings, flags),
    .operand_name = "HANDLE",
    .most_operands = 1,
    .run = run,
};
