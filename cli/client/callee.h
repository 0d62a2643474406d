/* The node that an admin command calls: where it is, and the token and certificates to use. They
 * come from the command's flags, and from the node's config for those that are left out. */
#pragma once

#include "admin/options.h"
#include "base/http/http_call.h"
#include "cli/terminal/command.h"

/* The flags that every admin command has. */
typedef struct admin_client {
    const char *config_path; /* may be NULL; it fills in what the flags leave out */
    const char *address;
    admin_caller_options tls;
    const char *token_file; /* may be NULL */
    uint64_t pid;           /* 0 unless the command has ADMIN_CLIENT_PID_FLAG, and it was given */
    uint64_t timeout_ms;
    bool prints_json;
} admin_client;

/* Set `options` and `has_token_flag`, and leave the rest zero. Close `file` afterwards. */
typedef struct callee {
    admin_client options;
    bool has_token_flag;
    config *file;
    endpoint at;
    bool uses_tls;
    endpoint_text name; /* for messages */
} callee;

/* Calls the node's admin listener, and waits. Prints the cause unless the result is EXIT_DONE. */
exit_status callee_call(callee *node, http_call_request req, http_call_reply *reply);
