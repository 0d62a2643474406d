#include "cli/client/admin_client.h"

#include "admin/options.h"
#include "base/core/memory.h"
#include "base/http/http_call.h"
#include "base/net/process_socket.h"
#include "base/system/file.h"
#include "cli/terminal/output.h"

/* The node that a command calls: its flags, with the gaps filled in from the config. */
typedef struct callee {
    admin_client options;
    config *file;       /* may be NULL */
    endpoint_text name; /* for messages */
    bool has_token_flag;
} callee;

/* A listener on every address is reached on loopback. */
static endpoint reachable_endpoint(endpoint listen) {
    address at;
    if (!listen.is_unix && address_from_host(&at, span_of(listen.host), listen.port) &&
        address_is_wildcard(&at))
        snprintf(listen.host, sizeof listen.host, "%s",
                 at.any.sa_family == AF_INET6 ? "::1" : "127.0.0.1");
    return listen;
}

/* A fault that leaves the address known is the node's to report, as when it refuses a reload. */
static exit_status read_config(callee *node) {
    admin_client *options = &node->options;
    admin_options admin;
    node->file = config_open_section(options->config_path, "admin");
    admin_options_load_for_caller(node->file, &admin);
    if (!options->at.host[0])
        options->at = reachable_endpoint(admin.listen);
    if (!options->token_file)
        options->token_file = admin.token_file;
    if ((options->at.port != 0 || options->at.is_unix) && config_is_parsed(node->file))
        return EXIT_DONE;
    if (config_ok(node->file))
        return command_misused("%s has no admin.listen, so its node cannot be called; add one",
                               options->config_path);
    fputs(config_faults(node->file), stderr);
    return EXIT_USAGE;
}

static exit_status call_endpoint(callee *node, http_call_request request, http_call_reply *reply) {
    const admin_client *options = &node->options;
    exit_status status = options->config_path ? read_config(node) : EXIT_DONE;
    if (status != EXIT_DONE)
        return status;
    if (!options->at.host[0])
        return command_misused("-c FILE or --admin ADDR is required");
    node->name = endpoint_format(&options->at);

    fault why;
    char *token = options->token_file ? file_read_secret(options->token_file, &why) : NULL;
    if (options->token_file && !token)
        return command_misused("%s: %s", node->has_token_flag ? "--token-file" : "admin.token_file",
                               why.text);
    request.token = token;
    bool has_reply = http_call_wait(&options->at, &request, reply, &why);
    memory_free_secret(token, token ? strlen(token) : 0);
    return has_reply ? EXIT_DONE : command_failed("%s", why.text);
}

static exit_status call(callee *node, http_call_request request, http_call_reply *reply) {
    const admin_client *options = &node->options;
    request.timeout_ms = options->timeout_ms;
    fault why;
    int fd = options->pid ? process_socket_connect((pid_t)options->pid, &why) : -1;
    if (fd < 0 && options->pid && !options->config_path && !options->at.host[0])
        return command_failed("%s", why.text);
    if (fd < 0)
        return call_endpoint(node, request, reply);

    snprintf(node->name.text, sizeof node->name.text, "process %d", (int)options->pid);
    if (http_call_wait_on(fd, &request, reply, &why))
        return EXIT_DONE;
    return command_failed("%s: %s; it answers only root and its own user", node->name.text,
                          why.text);
}

static const char *advice_on_token(const callee *node) {
    if (node->has_token_flag)
        return "--token-file must hold the token of its admin.token_file";
    if (node->options.token_file)
        return "if that file has changed, reload the node first";
    return "give the token with --token-file";
}

static exit_status report_refusal(const callee *node, unsigned status, const char *cause) {
    if (status == 401)
        return command_failed("%s answered 401: %s; %s", node->name.text, cause,
                              advice_on_token(node));

    /* A refused reload lists every fault of the config. */
    for (span rest = span_trim(span_of(cause)); rest.size > 0;) {
        span line = span_cut(&rest, '\n');
        command_failed("%s answered %u: %.*s", node->name.text, status, SPAN_ARG(line));
    }
    return EXIT_FAILED;
}

static exit_status report(const callee *node, const http_call_reply *reply,
                          admin_reply_printer *print) {
    json_t *value = json_loadb(reply->body.data, reply->body.size, 0, NULL);
    const char *cause = json_string_value(json_object_get(value, "error"));
    bool succeeded = reply->head.status == 200;

    exit_status status = EXIT_DONE;
    if (!json_is_object(value) || (!succeeded && (!cause || !*cause))) {
        status = command_failed("%s answered %u, but not as tlsfarm's admin API does; is that the "
                                "admin.listen address?",
                                node->name.text, reply->head.status);
    } else {
        if (node->options.prints_json)
            output_json(value);
        else if (succeeded)
            print(value);
        if (!succeeded)
            status = report_refusal(node, reply->head.status, cause);
    }
    json_decref(value);
    return status;
}

exit_status admin_client_run(const admin_client *client, const char *method, const char *path,
                             const json_t *body, admin_reply_printer *print) {
    char *text = body ? memory_checked(json_dumps(body, JSON_COMPACT)) : NULL;
    http_call_request request = {.method = method, .target = path};
    if (text) {
        request.content_type = "application/json";
        request.body = span_of(text);
    }

    http_call_reply reply = {0};
    callee node = {.options = *client, .has_token_flag = client->token_file != NULL};
    exit_status status = call(&node, request, &reply);
    free(text);
    if (status == EXIT_DONE)
        status = report(&node, &reply, print);
    http_call_reply_free(&reply);
    config_close(node.file);
    return status;
}

static void add_names(output_table *table, const json_t *reply, const char *key) {
    const json_t *names = json_object_get(reply, key);
    for (size_t i = 0; i < json_array_size(names); i++) {
        const char *name = json_string_value(json_array_get(names, i));
        output_table_cell(table, "%s", name ? name : "?");
        output_table_cell(table, "%s", key);
    }
}

static void print_confirmations(const json_t *reply) {
    output_table table = {.columns = 2};
    add_names(&table, reply, "confirmed");
    add_names(&table, reply, "pending");
    add_names(&table, reply, "left");
    output_table_print(&table, "");
    if (json_array_size(json_object_get(reply, "pending")) > 0)
        puts("A pending node applies it as soon as it hears from the farm.");
}

exit_status admin_client_broadcast(const admin_client *client, const char *path,
                                   const admin_selector *selectors, size_t count, bool all,
                                   const char *usage) {
    const admin_selector *chosen = NULL;
    size_t choices = all;
    for (size_t i = 0; i < count; i++) {
        if (selectors[i].value) {
            chosen = &selectors[i];
            choices++;
        }
    }
    if (choices != 1)
        return command_misused("%s", usage);

    json_t *body =
        chosen ? json_pack("{ss}", chosen->key, chosen->value) : json_pack("{sb}", "all", true);
    if (!body)
        return command_misused("the argument is not valid UTF-8; percent-encode it");
    exit_status status = admin_client_run(client, "POST", path, body, print_confirmations);
    json_decref(body);
    return status;
}
