#include "cli/client/admin_client.h"

#include "base/core/memory.h"
#include "base/net/process_socket.h"
#include "cli/terminal/output.h"

static exit_status call(callee *node, http_call_request req, http_call_reply *reply) {
    const admin_client *options = &node->options;
    req.timeout_ms = options->timeout_ms;
    req.body_limit = 256 * MIB; /* the status of very many sites */
    fault why;
    int fd = options->pid ? process_socket_connect((pid_t)options->pid, &why) : -1;
    if (fd < 0 && options->pid && !options->config_path && !options->address)
        return command_failed("%s", why.text);
    if (fd < 0)
        return callee_call(node, req, reply);

    snprintf(node->name.text, sizeof node->name.text, "process %d", (int)options->pid);
    if (http_call_wait_on(fd, &req, reply, &why))
        return EXIT_DONE;
    return command_failed("%s: %s; it answers only root and its own user", node->name.text,
                          why.text);
}

static const char *advice_on_token(const callee *node) {
    if (node->has_token_flag)
        return "--token-file must hold the token of its admin.token_file";
    if (node->options.token_file)
        return "if that file has changed, reload the node first; if its path has, do so by --pid";
    return "give the token with --token-file";
}

static exit_status report_refusal(const callee *node, unsigned status, const char *cause) {
    if (status == 401)
        return command_failed("%s answered 401: %s; %s", node->name.text, cause,
                              advice_on_token(node));
    if (status == 403)
        return command_failed(
            "%s answered 403: %s; give one with --cert and --key, or in admin.commands",
            node->name.text, cause);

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
    http_call_request req = {.method = method, .target = path};
    if (text) {
        req.content_type = "application/json";
        req.body = span_of(text);
    }

    http_call_reply reply = {0};
    callee node = {.options = *client, .has_token_flag = client->token_file != NULL};
    exit_status status = call(&node, req, &reply);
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
