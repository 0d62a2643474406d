#include "admin/farm_state.h"

#include "base/core/units.h"
#include "base/http/url.h"

#define DEFAULT_TTL_MS RECORD_DAY_MS

/* Longer than a write travels between members that are alive. */
enum { IN_FLIGHT_MS = 5000 };

static bool parse_key(admin_request *req, bool allows_table, span *key, fault *why) {
    span name = req->rest;
    bool names_table_alone = !span_has(name, '/');
    uint64_t table;
    if (!span_to_u64(span_cut(&name, '/'), &table) || table < TABLE_FIRST_STATE ||
        table > UINT8_MAX)
        return fault_set(why, "the table must be a number from 16 to 255");
    if (name.size == 0 && !(allows_table && names_table_alone))
        return fault_set(why, "the key is missing; use /v1/state/TABLE/KEY");
    if (!url_decode(&req->arena, name, &name))
        return fault_set(why, "the key holds a %% with no two hex digits after it");
    if (name.size >= RECORD_KEY_MAX)
        return fault_set(why, "the key is longer than %d bytes", RECORD_KEY_MAX - 1);
    *key = arena_join(&req->arena, span_make(&(uint8_t){(uint8_t)table}, 1), SPAN(""), name);
    return true;
}

static bool parse_ttl(admin_request *req, uint64_t *ttl_ms, fault *why) {
    span text = admin_request_parameter(req, "ttl");
    *ttl_ms = DEFAULT_TTL_MS;
    if (text.data && !units_parse_duration(text, ttl_ms, why))
        return fault_prefix(why, "ttl");
    if (*ttl_ms == 0 || *ttl_ms > RECORD_LIFETIME_MAX_MS)
        return fault_set(why, "ttl must be from 1ms to %s",
                         units_format_duration(RECORD_LIFETIME_MAX_MS).text);
    return true;
}

/* Records have no entity tags, so any other condition would pass unchecked. */
static bool parse_condition(admin_request *req, bool *only_updates, fault *why) {
    const http_fields *fields = &req->head.fields;
    span condition = http_fields_joined(fields, &req->arena, SPAN("if-match"));
    *only_updates = condition.data != NULL;
    if ((*only_updates && !span_equal(span_trim(condition), SPAN("*"))) ||
        http_fields_joined(fields, &req->arena, SPAN("if-none-match")).data)
        return fault_set(why, "the only condition that a write takes is `If-Match: *`");
    return true;
}

/* Deleting a whole table must be requested explicitly, so that a script cannot do it by leaving a
 * key empty. */
static bool names_whole_table(admin_request *req) {
    span all = admin_request_parameter(req, "all");
    return all.data && span_equal(all, SPAN("true"));
}

static void look_up_then(farm_call *call, dcache_done *next) {
    dcache_pin(call->routes->farm, &call->pin, call->key);
    farm_call_then(call, dcache_look_up(call->routes->client, call->key, &call->wait), next);
}

/* A node that may lack the record fetches it first, so that its write is stamped later than that
 * one whatever the clocks say. */
static void catch_up_then(farm_call *call, dcache_done *next) {
    if (dcache_can_write_at_once(call->routes->farm, call->key))
        next(&call->wait, DCACHE_DONE);
    else
        look_up_then(call, next);
}

/* Whether a key that this node cannot read is known to be absent from the farm. */
static bool absence_is_certain(const farm_call *call, dcache_result looked_up) {
    record tombstone;
    if (looked_up == DCACHE_FULL) /* it was found, and does not fit here */
        return false;
    return looked_up != DCACHE_UNCONFIRMED || dcache_holds_all_state(call->routes->farm) ||
           dcache_read(call->routes->farm, call->key, &tombstone, NULL);
}

static void reply_unknown(farm_call *call) {
    admin_reply_error(farm_call_end(call), 503,
                      "this node lacks the record, and cannot get it from the second tier");
}

static void on_written(dcache_wait *wait, dcache_result result) {
    admin_request *req = farm_call_end(farm_call_of(wait));
    if (result == DCACHE_DONE)
        admin_reply(req, 204, NULL, SPAN(""));
    else if (result == DCACHE_ABSENT)
        admin_reply_error(req, 412, "there is no such record to update");
    else if (result == DCACHE_FULL)
        admin_reply_error(req, 507,
                          "there is no room for more state; delete some, or raise farm.memory "
                          "(with Redis, maxmemory)");
    else if (result == DCACHE_INVALID)
        admin_reply_error(req, 413, "a value may hold at most 64KiB");
    else
        admin_reply_error(req, 503,
                          "the second tier has not confirmed the write, which may still spread");
}

static void put_now(dcache_wait *wait, dcache_result looked_up) {
    farm_call *call = farm_call_of(wait);
    dcache_result result = (call->only_updates ? dcache_update : dcache_add)(
        call->routes->client, call->key, call->req->body, call->ttl_ms, wait);
    if (result == DCACHE_ABSENT && !absence_is_certain(call, looked_up))
        reply_unknown(call);
    else
        farm_call_then(call, result, on_written);
}

static void on_put(void *context, admin_request *req) {
    farm_call *call = farm_call_begin(context, req);
    if (!call)
        return;
    fault why;
    if (!parse_key(req, false, &call->key, &why) || !parse_ttl(req, &call->ttl_ms, &why) ||
        !parse_condition(req, &call->only_updates, &why))
        admin_reply_error(farm_call_end(call), 400, "%s", why.text);
    else if (call->only_updates)
        look_up_then(call, put_now);
    else
        catch_up_then(call, put_now);
}

static void get_now(dcache_wait *wait, dcache_result looked_up) {
    farm_call *call = farm_call_of(wait);
    buffer value = {0};
    if (dcache_get(call->routes->farm, call->key, &value))
        admin_reply(farm_call_end(call), 200, "application/octet-stream", buffer_span(&value));
    else if (absence_is_certain(call, looked_up))
        admin_reply_error(farm_call_end(call), 404, "there is no such record");
    else
        reply_unknown(call);
    buffer_free_secret(&value);
}

static void on_get(void *context, admin_request *req) {
    farm_call *call = farm_call_begin(context, req);
    if (!call)
        return;
    fault why;
    if (parse_key(req, false, &call->key, &why))
        look_up_then(call, get_now);
    else
        admin_reply_error(farm_call_end(call), 400, "%s", why.text);
}

/* The least lifetime of a tombstone. It must outlast the record that it deletes, even one that this
 * node cannot see. It is kept as short as that allows, since tombstones use the same memory as
 * state records. */
static uint64_t tombstone_least_ms(const dcache *farm, bool is_blind) {
    if (is_blind)
        return RECORD_LIFETIME_MAX_MS;
    return dcache_hears_everyone(farm) ? IN_FLIGHT_MS : DEFAULT_TTL_MS;
}

static void delete_now(dcache_wait *wait, dcache_result looked_up) {
    farm_call *call = farm_call_of(wait);
    bool is_blind = looked_up == DCACHE_UNCONFIRMED || looked_up == DCACHE_FULL;
    dcache_result result = dcache_delete(call->routes->client, call->key,
                                         tombstone_least_ms(call->routes->farm, is_blind), wait);

    /* A tombstone is smaller than any record, so DCACHE_FULL means that there was no record to
     * delete. */
    farm_call_then(call, result == DCACHE_FULL && !is_blind ? DCACHE_DONE : result, on_written);
}

static void on_delete(void *context, admin_request *req) {
    farm_call *call = farm_call_begin(context, req);
    if (!call)
        return;
    fault why;
    if (!parse_key(req, names_whole_table(req), &call->key, &why))
        admin_reply_error(farm_call_end(call), 400, "%s", why.text);
    else if (call->key.size == 1)
        farm_call_then(call,
                       dcache_purge(call->routes->client, record_table_of(call->key), &call->wait),
                       on_written);
    else
        look_up_then(call, delete_now);
}

void farm_state_add_routes(admin *server, farm_routes *routes) {
    admin_add_route(server, "PUT", "/v1/state/*", on_put, routes);
    admin_add_route(server, "GET", "/v1/state/*", on_get, routes);
    admin_add_route(server, "DELETE", "/v1/state/*", on_delete, routes);
}
