#include "cli/client/callee.h"

#include "base/core/memory.h"
#include "base/http/url.h"
#include "base/system/file.h"

#include <stdio.h>

/* People paste an address from a browser or a curl line. */
static exit_status read_address_flag(callee *node) {
    span text = span_of(node->options.address);
    bool is_https = span_starts_with_nocase(text, SPAN("https://"));
    url parts;
    if ((is_https || span_starts_with_nocase(text, SPAN("http://"))) && url_split(text, &parts)) {
        text = parts.authority;
        node->uses_tls = is_https;
    }
    fault why;
    return endpoint_parse(&node->at, text, 0, &why) ? EXIT_DONE
                                                    : command_misused("--admin: %s", why.text);
}

/* A listener on every address is reached on loopback. */
static endpoint reachable_endpoint(endpoint listen) {
    address at;
    if (!listen.is_unix && address_from_host(&at, span_of(listen.host), listen.port) &&
        address_is_wildcard(&at))
        snprintf(listen.host, sizeof listen.host, "%s",
                 at.any.sa_family == AF_INET6 ? "::1" : "127.0.0.1");
    return listen;
}

static void take_tls_keys(admin_caller_options *tls, const admin_options *admin) {
    tls->files.known_cert = admin->tls.cert;
    if (!tls->files.ca_file)
        tls->files.ca_file = admin->commands.files.ca_file;
    if (!tls->server_name)
        tls->server_name = admin->commands.server_name;
    if (!tls->files.cert) {
        tls->files.cert = admin->commands.files.cert;
        tls->files.key = admin->commands.files.key;
    }
}

/* A fault that leaves the address known is the node's to report, as when it refuses a reload. */
static exit_status read_config(callee *node) {
    admin_client *options = &node->options;
    admin_options admin;
    node->file = config_open_section(options->config_path, "admin");
    admin_options_load_for_caller(node->file, &admin);
    node->at = reachable_endpoint(admin.listen);
    node->uses_tls = admin.tls.cert != NULL;
    take_tls_keys(&options->tls, &admin);
    if (!options->token_file)
        options->token_file = admin.token_file;

    bool has_address = options->address || node->at.port != 0 || node->at.is_unix;
    if (has_address && config_is_parsed(node->file))
        return EXIT_DONE;
    if (config_ok(node->file))
        return command_misused("%s has no admin.listen, so its node cannot be called; add one",
                               options->config_path);
    fputs(config_faults(node->file), stderr);
    return EXIT_USAGE;
}

static exit_status locate(callee *node) {
    const admin_client *options = &node->options;
    if (!options->config_path && !options->address)
        return command_misused("-c FILE or --admin ADDR is required");
    if (options->tls.files.key && !options->tls.files.cert)
        return command_misused("--key needs --cert");
    bool has_tls_flag =
        options->tls.files.ca_file || options->tls.files.cert || options->tls.server_name;
    exit_status status = options->config_path ? read_config(node) : EXIT_DONE;
    if (status == EXIT_DONE && options->address)
        status = read_address_flag(node);
    node->uses_tls = (node->uses_tls || has_tls_flag) && !node->at.is_unix;
    node->name = endpoint_format(&node->at);
    return status;
}

/* The config that a reload or an upgrade is to apply may describe a listener that is yet to come.
 */
static const char *advice_on_failure(const admin_client *options, const char *path,
                                     const char *cause) {
    if (strstr(cause, "the server's certificate"))
        return "; see --ca and --servername";
    bool applies_config = strcmp(path, "/v1/reload") == 0 || strcmp(path, "/v1/upgrade") == 0;
    bool is_not_there = strstr(cause, "cannot connect") || strstr(cause, "does not speak TLS");
    return applies_config && is_not_there && !options->address && !options->pid
               ? "; if the admin section has changed since the node read it, use --pid"
               : "";
}

static exit_status call_with_token(const callee *node, http_call_request req,
                                   http_call_reply *reply) {
    const char *path = node->options.token_file;
    fault why;
    char *token = path ? file_read_secret(path, &why) : NULL;
    if (path && !token)
        return command_misused("%s: %s", node->has_token_flag ? "--token-file" : "admin.token_file",
                               why.text);
    req.token = token;
    bool has_reply = http_call_wait(&node->at, &req, reply, &why);
    memory_free_secret_text(token);
    if (has_reply)
        return EXIT_DONE;
    return command_failed("%s%s", why.text,
                          advice_on_failure(&node->options, req.target, why.text));
}

exit_status callee_call(callee *node, http_call_request req, http_call_reply *reply) {
    exit_status status = locate(node);
    if (status != EXIT_DONE)
        return status;
    if (node->uses_tls) {
        const admin_caller_options *tls = &node->options.tls;
        fault why;
        req.server_name = tls->server_name ? tls->server_name : node->at.host;
        req.tls = tls_client_create(&tls->files, &why);
        if (!req.tls)
            return command_misused("%s", why.text);
    }
    status = call_with_token(node, req, reply);
    tls_client_free(req.tls);
    return status;
}
