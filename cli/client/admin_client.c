#include "cli/client/admin_client.h"

#include "base/core/memory.h"
#include "base/http/http_call.h"
#include "base/system/file.h"
#include "cli/terminal/output.h"

static exit_status call(const admin_client *client, http_call_request request,
                        http_call_reply *reply) {
    fault why;
    char *token = client->token_file ? file_read_secret(client->token_file, &why) : NULL;
    if (client->token_file && !token)
        return command_misused("--token-file: %s", why.text);

    request.token = token;
    request.timeout_ms = client->timeout_ms;
    bool has_reply = http_call_wait(&client->at, &request, reply, &why);
    memory_free_secret(token, token ? strlen(token) : 0);
    return has_reply ? EXIT_DONE : command_failed("%s", why.text);
}

static exit_status report_refusal(const admin_client *client, unsigned status, const char *cause) {
    endpoint_text at = endpoint_format(&client->at);
    if (status == 401 && client->token_file)
        return command_failed("%s answered 401: %s; --token-file must hold the token of its "
                              "admin.token_file",
                              at.text, cause);
    if (status == 401)
        return command_failed("%s answered 401: %s; give the token with --token-file", at.text,
                              cause);

    /* A refused reload lists every fault of the config. */
    for (span rest = span_trim(span_of(cause)); rest.size > 0;) {
        span line = span_cut(&rest, '\n');
        command_failed("%s answered %u: %.*s", at.text, status, SPAN_ARG(line));
    }
    return EXIT_FAILED;
}

static exit_status report(const admin_client *client, const http_call_reply *reply,
                          admin_reply_printer *print) {
    json_t *value = json_loadb(reply->body.data, reply->body.size, 0, NULL);
    const char *cause = json_string_value(json_object_get(value, "error"));
    bool succeeded = reply->head.status == 200;

    exit_status status = EXIT_DONE;
    if (!json_is_object(value) || (!succeeded && (!cause || !*cause))) {
        status = command_failed("%s answered %u, but not as tlsfarm's admin API does; is that the "
                                "admin.listen address?",
                                endpoint_format(&client->at).text, reply->head.status);
    } else {
        if (client->prints_json)
            output_json(value);
        else if (succeeded)
            print(value);
        if (!succeeded)
            status = report_refusal(client, reply->head.status, cause);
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
    exit_status status = call(client, request, &reply);
    free(text);
    if (status != EXIT_DONE)
        return status;
    status = report(client, &reply, print);
    http_call_reply_free(&reply);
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
