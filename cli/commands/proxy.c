#include "proxy/proxy.h"
#include "base/core/memory.h"
#include "cli/commands/declarations.h"
#include "cli/commands/role.h"
#include "proxy/acme/options.h"

#include <jansson.h>
#include <unistd.h>

static const char source_name[] = "command line";

typedef struct proxy_settings {
    role_settings role;
    option_texts listeners, origins;
    const char *cert, *key, *admin;
    option_texts domains, plain_listeners;
    const char *email, *directory, *directory_ca, *acme_path;
    bool accepts_terms;
} proxy_settings;

#define AT(field) offsetof(proxy_settings, field)
static const flag flags[] = {
    ROLE_CONFIG_FLAG(false),
    {"listen", FLAG_TEXTS, AT(listeners), "ADDR",
     .help = "Serve TLS on this address. With --domain the default is port 443 of every address."},
    {"cert", FLAG_FILE, AT(cert), "FILE", .help = "The certificate, with its chain."},
    {"key", FLAG_FILE, AT(key), "FILE", .help = "Its key, if not in the same file."},
    {"origin", FLAG_TEXTS, AT(origins), "URL",
     .help = "Where requests go: http://, https://, unix:, or tcp:// for plain TLS offload."},
    {"domain", FLAG_TEXTS, AT(domains), "NAME",
     .help = "In place of --cert: obtain and renew a certificate for this name, by ACME."},
    {"accept-terms", FLAG_SWITCH, AT(accepts_terms),
     .help = "Agree to the certificate authority's terms of service."},
    {"email", FLAG_TEXT, AT(email), "ADDRESS", .help = "A contact for the authority."},
    {"listen-http", FLAG_TEXTS, AT(plain_listeners), "ADDR",
     .help = "Redirect plain HTTP on this address. With --domain the default is port 80."},
    {"acme-directory", FLAG_TEXT, AT(directory), "URL",
     .help = "The authority's ACME directory, if not Let's Encrypt's."},
    {"acme-ca", FLAG_FILE, AT(directory_ca), "FILE",
     .help = "The CAs that vouch for that directory, if not the system's."},
    {"acme-path", FLAG_FILE, AT(acme_path), "FOLDER",
     .help = "Where certificates are kept, if not in ~/.local/state/tlsfarm/acme."},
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

static bool has_ipv6(void) {
    int fd = socket(AF_INET6, SOCK_STREAM | SOCK_CLOEXEC, 0);
    return fd >= 0 && close(fd) == 0;
}

/* With no address given, and a `default_port`, that port of every address. */
static bool add_listeners(json_t *all, option_texts given, unsigned default_port, bool is_tls) {
    json_t *addresses = list_of(given);
    if (given.count == 0 && default_port > 0) {
        json_array_append_new(addresses, json_sprintf("0.0.0.0:%u", default_port));
        if (has_ipv6())
            json_array_append_new(addresses, json_sprintf("[::]:%u", default_port));
    }
    for (size_t i = 0; i < json_array_size(addresses); i++)
        json_array_append_new(
            all, json_pack("{sO sb}", "address", json_array_get(addresses, i), "tls", is_tls));
    json_decref(addresses);
    return addresses != NULL;
}

static json_t *listeners_of(const proxy_settings *settings) {
    bool is_public = settings->domains.count > 0;
    json_t *all = json_array();
    if (add_listeners(all, settings->listeners, is_public ? 443 : 0, true) &&
        add_listeners(all, settings->plain_listeners, is_public ? 80 : 0, false))
        return all;
    json_decref(all);
    return NULL;
}

/* It must be the same whatever the working folder, or each start would order anew. NULL leaves it
 * to the config's default. */
static json_t *acme_path_of(const proxy_settings *settings) {
    const char *state = getenv("XDG_STATE_HOME"), *home = getenv("HOME");
    if (settings->acme_path)
        return json_string(settings->acme_path);
    if (getenv("STATE_DIRECTORY"))
        return NULL;
    if (state && state[0] == '/')
        return json_sprintf("%s/tlsfarm/acme", state);
    return home ? json_sprintf("%s/.local/state/tlsfarm/acme", home) : NULL;
}

static json_t *proxy_section(const proxy_settings *settings) {
    if (settings->domains.count == 0)
        return json_pack("{so s[{ss ss* so sb}]}", "listen", listeners_of(settings), "sites",
                         "cert", settings->cert, "key", settings->key, "origins",
                         list_of(settings->origins), "redirect_to_https",
                         settings->plain_listeners.count > 0);
    return json_pack("{so s{sb ss* ss* ss* so*} s[{so sb sb so}]}", "listen",
                     listeners_of(settings), "acme", "accept_terms", true, "email", settings->email,
                     "directory", settings->directory, "ca", settings->directory_ca, "path",
                     acme_path_of(settings), "sites", "hosts", list_of(settings->domains), "acme",
                     true, "redirect_to_https", true, "origins", list_of(settings->origins));
}

/* The config that the flags stand for. NULL if one of them is not UTF-8. */
static char *write_config(const proxy_settings *settings) {
    json_t *root = json_pack("{so}", "proxy", proxy_section(settings));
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

static bool has_acme_flags(const proxy_settings *settings) {
    return settings->domains.count > 0 || settings->accepts_terms || settings->email ||
           settings->directory || settings->directory_ca || settings->acme_path;
}

static const char *missing_flag(const proxy_settings *settings) {
    if (has_acme_flags(settings) && settings->domains.count == 0)
        return "--domain NAME";
    if (settings->domains.count == 0 && settings->listeners.count == 0)
        return "--listen ADDR";
    if (settings->domains.count == 0 && !settings->cert)
        return "--cert FILE";
    return settings->origins.count == 0 ? "--origin URL" : NULL;
}

static exit_status run_from_flags(const proxy_settings *settings) {
    if (has_acme_flags(settings) && (settings->cert || settings->key))
        return command_misused("--domain and its flags take the place of --cert and --key");
    if (settings->domains.count > 0 && !settings->accepts_terms)
        return command_misused(
            "read the authority's terms of service, which you find through %s, and then add "
            "--accept-terms",
            acme_terms_place(settings->directory ? settings->directory : ACME_DEFAULT_DIRECTORY));
    const char *missing = missing_flag(settings);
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
                     settings->cert || settings->key || settings->admin ||
                     settings->plain_listeners.count > 0 || has_acme_flags(settings);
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
    "a config, it runs alone, with one site and a cache in "
    "memory.\n" ROLE_SIGNALS_HELP,
    .usage = {"-c FILE", "--listen ADDR --cert FILE [--key FILE] --origin URL",
              "--domain NAME --origin URL --accept-terms"},
    .examples = {{"--listen 0.0.0.0:443 --cert site.pem --origin http://127.0.0.1:3000",
                  "Put TLS in front of one application."},
                 {"--domain example.com --origin http://127.0.0.1:3000 --accept-terms",
                  "The same, with a certificate from Let's Encrypt."}},
    COMMAND_FLAGS(proxy_settings, flags),
    .run = run,
};
