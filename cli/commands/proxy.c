#include "proxy/proxy.h"
#include "base/core/memory.h"
#include "cli/commands/declarations.h"
#include "cli/commands/role.h"

#include <jansson.h>

static const char source_name[] = "command line";

typedef struct proxy_settings {
    role_settings role;
    option_texts listeners, origins;
    const char *cert, *key, *admin;
} proxy_settings;

#define AT(field) offsetof(proxy_settings, field)
static const flag flags[] = {
    ROLE_CONFIG_FLAG(false),
    {"listen", FLAG_TEXTS, AT(listeners), "ADDR", .help = "Serve TLS on this address."},
    {"cert", FLAG_FILE, AT(cert), "FILE", .help = "The certificate, with its chain."},
    {"key", FLAG_FILE, AT(key), "FILE", .help = "Its key, if not in the same file."},
    {"origin", FLAG_TEXTS, AT(origins), "URL",
     .help = "Where requests go: http://, https://, unix:, or tcp:// for plain TLS offload."},
    {"admin", FLAG_TEXT, AT(admin), "ADDR",
     .help = "Serve readiness, metrics and status on HOST:PORT, or the whole API on unix:PATH."},
};

static json_t *list_of(option_texts texts) {
    json_t *array = json_array();
    for (size_t i = 0; i < texts.count; i++) {
        if (json_array_append_new(array, json_string(texts.items[i])) != 0) {
            json_decref(array);
            return NULL;
        }
    }
    return array;
}

/* The config that the flags stand for. NULL if one of them is not UTF-8. */
static char *write_config(const proxy_settings *settings) {
    json_t *root = json_pack("{s{so s[{ss ss* so}]}}", "proxy", "listen",
                             list_of(settings->listeners), "sites", "cert", settings->cert, "key",
                             settings->key, "origins", list_of(settings->origins));
    char *text = NULL;
    if (root &&
        (!settings->admin ||
         json_object_set_new(root, "admin", json_pack("{ss}", "listen", settings->admin)) == 0))
        text = memory_checked(json_dumps(root, 0));
    json_decref(root);
    return text;
}

/* Prints each fault without its place, which is in a text that the user never saw. */
static bool check_flags(span text) {
    config *file = config_from_text(source_name, text);
    proxy_check(file);
    bool is_sound = config_ok(file);
    for (span rest = span_of(is_sound ? "" : config_faults(file)); rest.size > 0;) {
        span line = span_after(span_cut(&rest, '\n'), strlen(source_name));
        span_cut(&line, ' ');
        command_misused("%.*s", SPAN_ARG(line));
    }
    config_close(file);
    return is_sound;
}

static exit_status run_from_flags(const proxy_settings *settings) {
    const char *missing = settings->listeners.count == 0 ? "--listen ADDR"
                          : !settings->cert              ? "--cert FILE"
                          : settings->origins.count == 0 ? "--origin URL"
                                                         : NULL;
    if (missing)
        return command_misused("%s is required to run with no config file", missing);
    char *text = write_config(settings);
    if (!text)
        return command_misused("a flag's value is not valid UTF-8");
    proxy_source source = {.name = source_name, .text = span_of(text)};
    exit_status status = check_flags(source.text) ? proxy_run(&source) : EXIT_USAGE;
    free(text);
    return status;
}

static exit_status run(const void *given, option_texts operands) {
    (void)operands;
    const proxy_settings *settings = given;
    bool has_flags = settings->listeners.count > 0 || settings->origins.count > 0 ||
                     settings->cert || settings->key || settings->admin;
    if (settings->role.config_path && has_flags)
        return command_misused("-c FILE cannot be mixed with other flags; put them in the file");
    if (settings->role.config_path)
        return proxy_run(&(proxy_source){.path = settings->role.config_path});
    if (!has_flags)
        return command_misused(
            "give -c FILE, or --listen ADDR --cert FILE --key FILE --origin URL");
    return run_from_flags(settings);
}

const command proxy_command = {
    "proxy",
    "run a proxy, which terminates TLS and caches",
    "Runs a proxy from the shared keys of a config and its 'proxy' section. With flags in place of "
    "a config, it runs alone, with one site that answers any name and a cache in "
    "memory.\n" ROLE_SIGNALS_HELP,
    .usage = {"-c FILE", "--listen ADDR --cert FILE [--key FILE] --origin URL"},
    .examples = {{"--listen 0.0.0.0:443 --cert site.pem --origin http://127.0.0.1:3000",
                  "Put TLS in front of one application."}},
    COMMAND_FLAGS(proxy_settings, flags),
    .run = run,
};
