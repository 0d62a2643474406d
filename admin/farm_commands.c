#include "admin/farm_commands.h"

#include "base/core/json.h"
#include "base/http/url.h"
#include "base/telemetry/log.h"
#include "dcache/purges.h"
#include "dcache/revocations.h"

/* The one key of a request's body. */
typedef struct selector {
    size_t choice; /* its place among the keys that the route takes */
    span text;     /* empty for "all" */
} selector;

static bool read_selector(json_t *body, const char *const *keys, memory_arena *arena, selector *out,
                          fault *why) {
    if (json_object_size(body) != 1)
        return fault_set(why, "the body needs exactly one key");
    void *only = json_object_iter(body);
    const char *key = json_object_iter_key(only);
    json_t *value = json_object_iter_value(only);
    for (out->choice = 0; keys[out->choice] && strcmp(keys[out->choice], key) != 0;)
        out->choice++;
    if (!keys[out->choice])
        return fault_set(why, "the key \"%.40s\" is unknown", key);

    out->text = SPAN("");
    if (strcmp(key, "all") == 0)
        return json_is_true(value) || fault_set(why, "\"all\" must be true");
    if (json_string_length(value) == 0)
        return fault_set(why, "\"%s\" must be a string that is not empty", key);
    out->text = arena_copy(arena, span_make(json_string_value(value), json_string_length(value)));
    return true;
}

/* `keys` ends with NULL. */
static bool parse_selector(admin_request *req, const char *const *keys, selector *out, fault *why) {
    json_t *body = admin_request_json(req, why);
    bool is_selector = body && read_selector(body, keys, &req->arena, out, why);
    json_decref(body);
    return is_selector;
}

static void add_standing(void *reply, span name, member_standing standing) {
    static const char *const keys[] = {[STANDING_CONFIRMED] = "confirmed",
                                       [STANDING_PENDING] = "pending",
                                       [STANDING_LEFT] = "left"};
    json_array_append_new(json_object_get(reply, keys[standing]), json_from_bytes(name));
}

static void on_confirmation(dcache_wait *wait, dcache_result result) {
    farm_call *call = farm_call_of(wait);
    admin_request *req = farm_call_end(call);
    if (result == DCACHE_FULL) {
        admin_reply_error(
            req, 507,
            "there is no room for more orders of this kind; {\"all\": true} still works, "
            "and frees the room that purges take; or raise farm.memory");
        return;
    }

    json_t *reply = json_pack("{s:[], s:[], s:[]}", "confirmed", "pending", "left");
    dcache_visit_standings(wait, add_standing, reply);
    bool is_held = dcache_order_is_held(wait);
    if (!is_held)
        json_object_set_new(reply, "error",
                            json_string("the order is in force on this node, but the second tier "
                                        "(among peers, another member) has not confirmed it, so a "
                                        "restart could undo it; repeat it"));
    admin_reply_json(req, is_held ? 200 : 503, reply);
}

static bool parse_handle(span text, uint8_t handle[SESSION_HANDLE_SIZE], fault *why) {
    bool is_hex = text.size == 2 * SESSION_HANDLE_SIZE;
    for (size_t i = 0; is_hex && i < SESSION_HANDLE_SIZE; i++) {
        int high = ascii_hex_value(text.data[2 * i]), low = ascii_hex_value(text.data[2 * i + 1]);
        is_hex = high >= 0 && low >= 0;
        handle[i] = (uint8_t)(high * 16 + low);
    }
    return is_hex || fault_set(why, "a handle is the 32 hex digits of a Tlsfarm-Session header");
}

static void on_revoke(void *context, admin_request *req) {
    static const char *const keys[] = {"session", "all", NULL};
    selector chosen = {0};
    uint8_t handle[SESSION_HANDLE_SIZE];
    fault why;
    if (!parse_selector(req, keys, &chosen, &why) ||
        (chosen.text.size > 0 && !parse_handle(chosen.text, handle, &why))) {
        admin_reply_error(req, 400, "%s; send {\"session\": HANDLE} or {\"all\": true}", why.text);
        return;
    }
    farm_call *call = farm_call_begin(context, req);
    if (!call)
        return;
    bool is_all = chosen.text.size == 0;
    log_write(is_all ? LOG_INFO : LOG_DEBUG, "revoking %s", is_all ? "every session" : "a session");
    farm_call_then(call,
                   revocation_publish(call->routes->client, is_all ? NULL : handle, &call->wait),
                   on_confirmation);
}

static bool check_purge(purge_kind kind, span text, fault *why) {
    if (text.size > PURGE_TEXT_MAX)
        return fault_set(why, "the text is longer than %d bytes", PURGE_TEXT_MAX);
    if (kind != PURGE_URL && kind != PURGE_PREFIX)
        return true;
    url parts;
    span host;
    uint16_t port;
    if (!url_split(text, &parts) || !url_split_authority(parts.authority, &host, &port) ||
        host.size == 0 ||
        !(span_equal_nocase(parts.scheme, SPAN("https")) ||
          span_equal_nocase(parts.scheme, SPAN("http"))))
        return fault_set(why, "a URL looks like https://example.com/a");
    return true;
}

static void on_purge(void *context, admin_request *req) {
    static const char *const keys[] = {"url", "prefix", "tag", "all", NULL};
    static const purge_kind kinds[] = {PURGE_URL, PURGE_PREFIX, PURGE_TAG, PURGE_ALL};
    selector chosen = {0};
    fault why;
    if (!parse_selector(req, keys, &chosen, &why) ||
        !check_purge(kinds[chosen.choice], chosen.text, &why)) {
        admin_reply_error(req, 400,
                          "%s; send {\"url\": URL}, {\"prefix\": URL}, {\"tag\": TAG} or "
                          "{\"all\": true}",
                          why.text);
        return;
    }
    farm_call *call = farm_call_begin(context, req);
    if (!call)
        return;
    purge_kind kind = kinds[chosen.choice];
    if (kind == PURGE_ALL)
        log_info("purging every object");
    farm_call_then(call, purge_publish(call->routes->client, kind, chosen.text, &call->wait),
                   on_confirmation);
}

void farm_commands_add_routes(admin *server, farm_routes *routes) {
    admin_add_route(server, "POST", "/v1/revoke", on_revoke, routes);
    admin_add_route(server, "POST", "/v1/purge", on_purge, routes);
}
