/* Calls a node's admin API and waits for the reply. */
#pragma once

#include "cli/client/callee.h"

#include <jansson.h>

/* The first rows of each command that calls the API. Its settings begin with an admin_client. */
/* clang-format off */
#define ADMIN_CLIENT_FLAGS                                                                         \
    {"config", FLAG_FILE, offsetof(admin_client, config_path), "FILE",                             \
     "The node's config. Its admin section says how to call it.", .letter = 'c'},                  \
    {"admin", FLAG_TEXT, offsetof(admin_client, address), "ADDR",                                  \
     .help = "The node's admin address: HOST:PORT, https://HOST:PORT or unix:PATH."},              \
    {"token-file", FLAG_FILE, offsetof(admin_client, token_file), "FILE",                          \
     .help = "The file that holds the admin token. A unix socket needs none."},                    \
    {"ca", FLAG_FILE, offsetof(admin_client, tls.files.ca_file), "FILE",                           \
     .help = "Use TLS, and trust these authorities. Default for https://: the system's."},         \
    {"servername", FLAG_TEXT, offsetof(admin_client, tls.server_name), "NAME",                     \
     .help = "What the node's certificate must name. Default: the host of ADDR."},                 \
    {"cert", FLAG_FILE, offsetof(admin_client, tls.files.cert), "FILE",                            \
     .help = "A client certificate, for a node with admin.client_ca."},                            \
    {"key", FLAG_FILE, offsetof(admin_client, tls.files.key), "FILE",                              \
     .help = "Its key, if not in the same file."},                                                 \
    {"timeout", FLAG_DURATION, offsetof(admin_client, timeout_ms), "DURATION",                     \
     "How long to wait for the answer.", .fallback = "30s", .least = 1, .most = 3600000},          \
    {"json", FLAG_SWITCH, offsetof(admin_client, prints_json),                                     \
     .help = "Print the API's answer as JSON."}

/* For the commands that do what a signal does. */
#define ADMIN_CLIENT_PID_FLAG                                                                      \
    {"pid", FLAG_NUMBER, offsetof(admin_client, pid), "PID",                                       \
     "Ask this process, as root or its own user. It needs no admin section and no token. With -c " \
     "or --admin too, those serve if the process cannot be asked.", .least = 1, .most = INT32_MAX}
/* clang-format on */

#define ADMIN_CLIENT_USAGE "(-c FILE | --admin ADDR [--token-file FILE])"

typedef void admin_reply_printer(const json_t *reply);

/* Makes the call, with `body` if that is not NULL, and prints the reply as JSON or with `print`. */
exit_status admin_client_run(const admin_client *client, const char *method, const char *path,
                             const json_t *body, admin_reply_printer *print);

/* One of several things that a purge or revocation may name. */
typedef struct admin_selector {
    const char *key, *value; /* `value` is NULL if the user did not choose this one */
} admin_selector;

/* Posts the one selector that was chosen, or `all`, and prints who confirmed. `usage` is the
 * complaint if there is not exactly one. */
exit_status admin_client_broadcast(const admin_client *client, const char *path,
                                   const admin_selector *selectors, size_t count, bool all,
                                   const char *usage);
