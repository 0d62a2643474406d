/* Asks a testbed's nodes, as an operator would, whether the farm is whole and what they saw. */
#include "base/core/clock.h"
#include "base/http/http_call.h"
#include "base/system/file.h"
#include "cli/terminal/interrupt.h"
#include "cli/terminal/output.h"
#include "cli/testbed/testbed.h"

#include <jansson.h>
#include <unistd.h>

enum { WHOLE_TIMEOUT_MS = 30000, CALL_TIMEOUT_MS = 1000, POLL_MS = 30 };

/* True for a 200, whose body is appended to `body` unless that is NULL. */
static bool get(const address *from, const char *path, buffer *body) {
    endpoint at = {.port = address_port(from)};
    snprintf(at.host, sizeof at.host, "%s", address_format_host(from).text);
    http_call_request request = {.target = path, .timeout_ms = CALL_TIMEOUT_MS};
    http_call_reply reply;
    fault ignored;
    if (!http_call_wait(&at, &request, &reply, &ignored))
        return false;
    bool succeeded = reply.head.status == 200;
    if (succeeded && body)
        buffer_append(body, reply.body);
    http_call_reply_free(&reply);
    return succeeded;
}

pid_t testbed_ask_pid(const testbed *bed, node_id id) {
    buffer body = {0};
    uint64_t deadline_ms = clock_monotonic_ms() + WHOLE_TIMEOUT_MS;
    while (!get(&bed->nodes[id].admin, "/v1/status", &body) && clock_monotonic_ms() < deadline_ms &&
           interrupt_sleep(POLL_MS))
        continue;
    json_t *status = json_loadb(buffer_span(&body).data, buffer_size(&body), 0, NULL);
    pid_t pid = (pid_t)json_integer_value(json_object_get(status, "pid"));
    json_decref(status);
    buffer_free(&body);
    return pid;
}

static bool has_text(const json_t *object, const char *key, const char *text) {
    const char *value = json_string_value(json_object_get(object, key));
    return value && strcmp(value, text) == 0;
}

static bool lists_as_alive(const json_t *status, node_id id) {
    const json_t *members = json_object_get(status, "members");
    for (size_t i = 0; i < json_array_size(members); i++) {
        const json_t *member = json_array_get(members, i);
        if (has_text(member, "name", node_name(id)) && has_text(member, "state", "alive"))
            return true;
    }
    return false;
}

static bool gives_traffic(const json_t *status, const address *to) {
    const json_t *backends = json_object_get(status, "backends");
    for (size_t i = 0; i < json_array_size(backends); i++) {
        const json_t *backend = json_array_get(backends, i);
        if (has_text(backend, "address", address_format(to).text))
            return json_integer_value(json_object_get(backend, "buckets")) > 0 &&
                   !has_text(backend, "http3", "down");
    }
    return false;
}

static bool is_member(const testbed *bed, node_id id) {
    return node_is_repository(id) || (node_is_proxy(id) && !bed->plan.proxies_alone);
}

static bool check_view(const testbed *bed, node_id id, const json_t *status, fault *why) {
    for (node_id other = 0; other < NODE_COUNT; other++) {
        if (!bed->nodes[other].should_run)
            continue;
        if (is_member(bed, id) && is_member(bed, other) && !lists_as_alive(status, other))
            return fault_set(why, "%s does not see %s alive", node_name(id), node_name(other));
        if (id == NODE_BALANCER && node_is_proxy(other) &&
            !gives_traffic(status, &bed->nodes[other].service))
            return fault_set(why, "the balancer sends nothing to %s", node_name(other));
    }
    return true;
}

static bool check_node(const testbed *bed, node_id id, fault *why) {
    const testbed_node *node = &bed->nodes[id];
    if (id == NODE_ORIGIN)
        return get(&node->service, "/", NULL) || fault_set(why, "the origin does not answer");
    if (!get(&node->admin, "/ready", NULL))
        return fault_set(why, "%s is not ready", node_name(id));

    buffer text = {0};
    json_t *status =
        get(&node->admin, "/v1/status", &text) ? json_loads(buffer_text(&text), 0, NULL) : NULL;
    buffer_free(&text);
    bool is_whole = status ? check_view(bed, id, status, why)
                           : fault_set(why, "%s gives no status", node_name(id));
    json_decref(status);
    return is_whole;
}

bool testbed_await_whole(testbed *bed, fault *why) {
    uint64_t deadline_ms = clock_monotonic_ms() + WHOLE_TIMEOUT_MS;
    for (node_id id = 0; id < NODE_COUNT; id++) {
        while (bed->nodes[id].should_run && !check_node(bed, id, why)) {
            if (clock_monotonic_ms() > deadline_ms)
                return fault_prefix(why, "the farm is not whole after %ds",
                                    WHOLE_TIMEOUT_MS / 1000);
            if (!testbed_check(bed, why) || !interrupt_sleep(POLL_MS))
                return false;
        }
    }
    return true;
}

/* Frees `text`, and makes no file if it is empty. */
static bool save(const char *folder, node_id id, const char *extension, buffer *text, fault *why) {
    testbed_path path;
    snprintf(path.text, sizeof path.text, "%s/%s.%s", folder, node_name(id), extension);
    bool saved = buffer_size(text) == 0 || output_file(path.text, buffer_span(text), why);
    buffer_free(text);
    return saved;
}

static bool save_file(const testbed *bed, node_id id, const char *extension, const char *folder,
                      fault *why) {
    testbed_path from = testbed_file(bed, node_name(id), extension);
    buffer text = {0};
    return access(from.text, F_OK) != 0 ||
           (file_read(from.text, GIB, &text, why) && save(folder, id, extension, &text, why));
}

static bool save_metrics(const testbed *bed, node_id id, const char *folder, fault *why) {
    buffer text = {0};
    if (id != NODE_ORIGIN && bed->nodes[id].should_run)
        get(&bed->nodes[id].admin, "/metrics", &text);
    return save(folder, id, "metrics", &text, why);
}

bool testbed_save_logs(const testbed *bed, const char *folder, fault *why) {
    for (node_id id = 0; id < NODE_COUNT && bed->folder.cleaner != 0; id++)
        if (!save_file(bed, id, "yaml", folder, why) || !save_file(bed, id, "log", folder, why) ||
            !save_metrics(bed, id, folder, why))
            return false;
    return true;
}
