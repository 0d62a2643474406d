/* The `admin` section of a config. It may be absent. */
#pragma once

#include "admin/tls.h"
#include "base/tls/client.h"

enum { ADMIN_TOKEN_DIGEST_SIZE = 32 };

typedef struct agent_check_options {
    address listen; /* no address: off */
    uint64_t interval_ms;
} agent_check_options;

/* How to call an admin listener that speaks TLS. */
typedef struct admin_caller_options {
    tls_client_options files;
    const char *server_name; /* NULL for the host that is called */
} admin_caller_options;

extern const option_table admin_caller_option_table;

typedef struct admin_options {
    endpoint listen; /* with an empty host: off */
    const char *token_file;
    agent_check_options agent_check;
    admin_tls_options tls;
    admin_caller_options commands;

    admin_tls *loaded_tls; /* NULL for plain HTTP; the config's */

    /* The token itself is not kept. */
    bool has_token;
    uint8_t token_digest[ADMIN_TOKEN_DIGEST_SIZE];
} admin_options;

extern const option_table admin_option_table;

/* Loads the section and reads the files that it names: all that a start, a reload or a check needs.
 * Faults go to `file`. */
void admin_options_load(config *file, admin_options *options);

/* The same for a command that calls the node. It opens none of the files that the section names. */
void admin_options_load_for_caller(config *file, admin_options *options);

/* Whether `offered` is the token, in time that depends on neither's bytes. */
bool admin_options_accept_token(const admin_options *options, span offered);

/* The same for what the token file holds now, which a reload has yet to read. Blocks. */
bool admin_options_accept_next_token(const admin_options *options, span offered);
