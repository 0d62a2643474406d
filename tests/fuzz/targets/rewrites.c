/* Routes with rewrites, redirects and header edits. The first steps of a script write a site's
 * routes, and the others send requests through its steps. Whatever the routes
 * say, the origin gets a well-formed request that cannot climb, and two requests that would share a
 * cached reply look the same to it. */
#include "base/http/url.h"
#include "proxy/message/local_reply.h"
#include "proxy/origin/forward.h"
#include "proxy/settings.h"
#include "tests/fuzz/requests.h"

#include <jansson.h>
#include <stdlib.h>

enum { ROUTES_MOST = 4 };

typedef struct scene {
    memory_arena *arena;
    json_t *routes;
    settings *loaded; /* NULL until the first request */
    request *last;    /* that was passed on */
    http_head last_sent;
} scene;

static event_loop *loop;

static void prepare(void) {
    loop = loop_create();
}

/* ---- The routes ---- */

static void add_route(void *context, span unused) {
    (void)unused;
    json_t *routes = ((scene *)context)->routes;
    if (json_array_size(routes) < ROUTES_MOST)
        json_array_append_new(routes, json_object());
}

/* Takes over `value`. `keys` has a dot after the name of each section. */
static void set_value(const scene *self, span keys, json_t *value) {
    json_t *section = json_array_get(self->routes, json_array_size(self->routes) - 1);
    while (span_has(keys, '.')) {
        const char *name = arena_copy(self->arena, span_cut(&keys, '.')).data;
        if (!json_object_get(section, name))
            json_object_set_new(section, name, json_object());
        section = json_object_get(section, name);
    }
    json_object_set_new(section, keys.data, value);
}

/* A letter for the key, and its value. */
static void set_key(void *context, span bytes) {
    static const char letters[] = "perRsdmhqaft";
    static const char *const keys[] = {
        "path",
        "exact",
        "regex",
        "rewrite",
        "strip_prefix",
        "redirect",
        "methods",
        "headers.X-Beta",
        "query.v",
        "request_headers.set.X-Set",
        "request_headers.replace.X-Edited.from",
        "request_headers.replace.X-Edited.to",
    };
    const char *letter = bytes.size > 0 ? memchr(letters, bytes.data[0], COUNT_OF(keys)) : NULL;
    if (letter)
        set_value(context, span_of(keys[letter - letters]),
                  json_stringn(bytes.data + 1, bytes.size - 1));
}

static settings *load_routes(json_t *routes) {
    json_t *whole =
        json_pack("{s{s{ss sb} s[{ss sO}]}}", "proxy", "listen", "address", "192.0.2.1:80", "tls",
                  false, "sites", "origins", "http://192.0.2.2", "routes", routes);
    char *text = json_dumps(whole, JSON_COMPACT);
    settings *loaded = settings_load_proxy(config_from_text("rig", span_of(text)));
    free(text);
    json_decref(whole);
    return loaded;
}

/* ---- What must hold ---- */

/* As the most lenient origin reads it: decoded once, with `\` for `/`, and with parameters dropped.
 */
static bool climbs(span path) {
    size_t dots = 0;
    bool has_other = false, in_parameter = false;
    for (size_t i = 0; i <= path.size; i++) {
        int byte = i < path.size ? url_escaped_byte(span_after(path, i)) : -1;
        int c = i == path.size ? '/' : byte >= 0 ? byte : path.data[i];
        i += byte >= 0 ? 2 : 0;
        if (c == '/' || c == '\\') {
            if (dots == 2 && !has_other)
                return true;
            dots = 0;
            has_other = in_parameter = false;
        } else if (!(in_parameter |= c == ';')) {
            dots += c == '.';
            has_other |= c != '.';
        }
    }
    return false;
}

static bool may_set_query(const text_template *to) {
    for (size_t i = 0; i < to->parts.count; i++) {
        const template_part *part = &to->parts.items[i];
        variable_form form = part->variable.kind ? part->variable.kind->form : FORM_TEXT;
        if (span_has(part->text, '?') || form == FORM_TARGET || form == FORM_QUERY)
            return true;
    }
    return false;
}

static void check_rewrite(const request *req) {
    const text_template *to = &req->route->rewrite.to;
    span query = req->origin_target, path = span_cut(&query, '?'), sent_query = req->head.target;
    span_cut(&sent_query, '?');
    ASSERT(span_starts_with(path, SPAN("/")) && !span_starts_with(path, SPAN("//")));
    ASSERT(!climbs(path));
    ASSERT(may_set_query(to) || span_equal(query, sent_query));
    ASSERT(to->source || span_ends_with(req->head.target, span_after(req->origin_target, 1)));
}

static void check_fields(const http_fields *fields) {
    for (size_t i = 0; i < fields->count; i++)
        ASSERT(http_is_token(fields->items[i].name) && http_is_field_value(fields->items[i].value));
}

static bool may_share_reply(const request *a, const request *b) {
    return span_equal(a->head.method, SPAN("GET")) && span_equal(b->head.method, SPAN("GET")) &&
           a->is_https == b->is_https && span_equal(a->authority, b->authority) &&
           span_equal(a->head.target, b->head.target) && span_equal(a->partition, b->partition) &&
           span_equal(a->forwarded_extras, b->forwarded_extras) && !a->id && !b->id;
}

/* Takes over the request. */
static void check_forwarded(scene *self, request *req) {
    http_head sent = forward_head(req, &req->route->upstream.request_headers);
    ASSERT(http_is_target(sent.target) && http_fields_find(&sent.fields, HTTP_HOST));
    check_fields(&sent.fields);
    if (req->origin_target.data)
        check_rewrite(req);
    if (self->last && may_share_reply(self->last, req)) {
        ASSERT(self->last->route == req->route && span_equal(self->last_sent.target, sent.target));
        ASSERT(span_equal(http_fields_joined(&self->last_sent.fields, self->arena, SPAN("X-Set")),
                          http_fields_joined(&sent.fields, self->arena, SPAN("X-Set"))));
    }
    if (self->last)
        request_free(self->last);
    self->last = req;
    self->last_sent = sent;
}

static void check_own_reply(request *req, http_reply *reply) {
    http_head *head;
    ASSERT(reply_head(reply, &head) == PULL_READY && head->status >= 200);
    check_fields(&head->fields);
    ASSERT(head->status != 302 || http_fields_get(&head->fields, HTTP_LOCATION).size > 0);
    reply_close(reply);
    request_free(req);
}

/* ---- The requests ---- */

/* Leaves out those that need a running worker. Returns the reply, if one of them answers. */
static http_reply *run_steps(const site_set *set, request *req) {
    for (size_t i = 0; i < proxy_tables.steps.count; i++) {
        const step_row *row = &proxy_tables.steps.items[i];
        enabled_rows rows = req->route ? req->route->rows : req->site ? req->site->rows : set->rows;
        if (!(rows.steps >> i & 1) || row->binding.has_context)
            continue;
        step_call call = {.req = req,
                          .options = row_options(&row->binding, set, req->site, req->route)};
        if (row->step->run(&call) == STEP_REPLY)
            return call.reply;
    }
    return NULL;
}

/* Whether it comes from a trusted proxy, and its head. */
static void send_request(void *context, span bytes) {
    static date_cache dates;
    static generation held = {.users = 1};
    scene *self = context;
    span peer = fuzz_digit(&bytes) % 2 ? SPAN(FUZZ_TRUSTED_PROXY) : SPAN("192.0.2.7");
    http_head head;
    if (!fuzz_request_head(self->arena, bytes, &head))
        return;
    if (!self->loaded)
        self->loaded = load_routes(self->routes);
    if (!config_ok(self->loaded->file))
        return;
    request *req = request_create(loop, &dates, &held);
    fuzz_set_client(req, &self->loaded->proxy.server.listeners.items[0].at, peer);
    req->head = head;
    http_reply *reply = run_steps(&self->loaded->serving.sites, req);
    if (reply)
        check_own_reply(req, reply);
    else
        check_forwarded(self, req);
}

static void run(memory_arena *arena, span input) {
    static const fuzz_step steps[] = {{'N', add_route}, {'K', set_key}, {'Q', send_request}};
    scene self = {.arena = arena, .routes = json_pack("[{}]")};
    fuzz_play(arena, input, steps, COUNT_OF(steps), &self, NULL);
    if (self.last)
        request_free(self.last);
    if (self.loaded)
        settings_free_with_config(self.loaded);
    json_decref(self.routes);
}

const fuzz_target fuzzed = {prepare, run};
