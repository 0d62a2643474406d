#include "cli/client/admin_client.h"
#include "cli/commands/declarations.h"

typedef struct purge_settings {
    admin_client client;
    const char *url, *prefix, *tag;
    bool all;
} purge_settings;

static const flag flags[] = {
    ADMIN_CLIENT_FLAGS,
    {"url", FLAG_TEXT, offsetof(purge_settings, url), "URL",
     .help = "Purge this URL, with all its variants."},
    {"prefix", FLAG_TEXT, offsetof(purge_settings, prefix), "URL",
     .help = "Purge every URL that begins like this one."},
    {"tag", FLAG_TEXT, offsetof(purge_settings, tag), "TAG",
     .help = "Purge what the origin marked with this Surrogate-Key or Cache-Tag."},
    {"all", FLAG_SWITCH, offsetof(purge_settings, all), .help = "Purge everything."},
};

static exit_status run(const void *given, option_texts operands) {
    const purge_settings *settings = given;
    const admin_selector selectors[] = {
        {"url", operands.count > 0 ? operands.items[0] : NULL},
        {"url", settings->url},
        {"prefix", settings->prefix},
        {"tag", settings->tag},
    };
    return admin_client_broadcast(
        &settings->client, "/v1/purge", selectors, COUNT_OF(selectors), settings->all,
        "give exactly one of --url URL, --prefix URL, --tag TAG and --all");
}

const command purge_command = {
    "purge",
    "remove objects from every proxy's cache",
    "Asks one node to purge, and prints which proxies confirmed. A proxy that is down is listed as "
    "pending, or as left if it stopped in order, and purges before it serves from its cache again. "
    "Fails if the purge would not outlast a restart of that node.",
    .usage = {ADMIN_CLIENT_USAGE " [--url] URL",
              ADMIN_CLIENT_USAGE " --prefix URL | --tag TAG | --all"},
    .examples = {{"--admin unix:/run/tlsfarm/proxy.sock https://example.com/logo.png",
                  "Purge one object."},
                 {"--admin 127.0.0.1:9400 --token-file admin.token --tag article-7",
                  "Purge by tag."}},
    COMMAND_FLAGS(purge_settings, flags),
    .operand_name = "URL",
    .most_operands = 1,
    .run = run,
};
