#include "proxy/steps/forward_auth.h"

#include "proxy/message/escaping.h"
#include "proxy/message/local_reply.h"
#include "proxy/origin/fetch.h"

/* ---- The request to the service ---- */

static span client_url(request *req) {
    return arena_printf(&req->arena, "%.*s://%.*s%.*s", SPAN_ARG(request_scheme(req)),
                        SPAN_ARG(req->authority),
                        SPAN_ARG(req->head.target.data[0] == '/' ? req->head.target : SPAN("/")));
}

/* These are about the client's body or its copy of the resource, and would change the service's
 * answer. */
static void remove_resource_fields(http_fields *fields) {
    static const http_name names[] = {
        HTTP_CONTENT_ENCODING,
        HTTP_CONTENT_RANGE,
        HTTP_CONTENT_TYPE,
        HTTP_EXPECT,
        HTTP_IF_MATCH,
        HTTP_IF_MODIFIED_SINCE,
        HTTP_IF_NONE_MATCH,
        HTTP_IF_RANGE,
        HTTP_IF_UNMODIFIED_SINCE,
        HTTP_RANGE,
        HTTP_TRAILER,
    };
    for (size_t i = 0; i < COUNT_OF(names); i++)
        http_fields_remove(fields, names[i]);
}

static void set_own_field(request *ask, span name, span value) {
    field_names_remove(&(field_names){&name, 1}, &ask->head.fields);
    http_fields_add_named(&ask->head.fields, &ask->arena, name, value);
}

/* X-Forwarded-For, -Proto and -Host are added on the way out, as for any origin. */
request *forward_auth_request(request *req, const forward_auth_options *options) {
    request *ask = request_clone(req);
    span url = client_url(ask);
    remove_resource_fields(&ask->head.fields);
    set_own_field(ask, SPAN("X-Forwarded-Method"), ask->head.method);
    set_own_field(ask, SPAN("X-Forwarded-Uri"), ask->head.target);
    set_own_field(ask, SPAN("X-Original-Method"), ask->head.method);
    set_own_field(ask, SPAN("X-Original-URI"), ask->head.target);
    set_own_field(ask, SPAN("X-Original-URL"), url);
    set_own_field(ask, SPAN("X-Auth-Request-Redirect"), url);
    http_fields_set(&ask->head.fields, &ask->arena, HTTP_HOST, options->url->authority);
    ask->head.method = SPAN("GET");
    ask->head.target = options->url->target;
    ask->origin_target = (span){0}; /* a prefetch has its page's */
    ask->accepts_trailers = false;
    return ask;
}

/* ---- Its answer ---- */

/* Lies in the request's arena. If the service refuses, this is the client's reply. */
typedef struct auth_check {
    http_reply reply;
    request *ask;
    http_reply *answer;
    http_head *head; /* the answer's final one */
} auth_check;

static pull_status relay_head(http_reply *reply, http_head **head) {
    *head = CONTAINER_OF(reply, auth_check, reply)->head;
    return PULL_READY;
}

static pull_status relay_peek(body *outer, span *bytes) {
    body *source = &CONTAINER_OF(outer, auth_check, reply.body)->answer->body;
    source->reader = outer->reader;
    return body_peek(source, bytes);
}

static void relay_consume(body *outer, size_t size) {
    body_consume(&CONTAINER_OF(outer, auth_check, reply.body)->answer->body, size);
}

static void check_close(http_reply *reply) {
    auth_check *self = CONTAINER_OF(reply, auth_check, reply);
    reply_close(self->answer);
    request_free(self->ask);
}

static auth_check *check_start(const step_call *call) {
    static const reply_methods methods = {relay_head, check_close};
    static const body_methods content_methods = {relay_peek, relay_consume};
    const forward_auth_options *options = call->options;
    auth_check *self = ARENA_NEW(&call->req->arena, auth_check);
    self->reply = (http_reply){.methods = &methods, .body.methods = &content_methods};
    self->ask = forward_auth_request(call->req, options);
    self->answer = origin_fetch(call->context, options->service, self->ask);
    self->answer->body.reader = call->resume;
    return self;
}

/* A short body usually comes with its head, and reading it frees the connection for reuse. */
static void discard_body(http_reply *answer) {
    enum { MOST_PIECES = 8 };
    span bytes;
    for (int i = 0; i < MOST_PIECES && body_peek(&answer->body, &bytes) == PULL_READY; i++)
        body_consume(&answer->body, bytes.size);
}

static void copy_lines(http_fields *to, memory_arena *arena, const http_fields *from,
                       http_name id) {
    for (size_t i = 0; i < from->count; i++)
        if (from->items[i].id == id)
            http_fields_add(to, arena, id, arena_copy(arena, from->items[i].value));
}

/* Before copy_headers. */
static void keep_answer(request *req, const http_fields *answered) {
    auth_answer *kept = ARENA_NEW(&req->arena, auth_answer);
    copy_lines(&kept->cookies, &req->arena, answered, HTTP_SET_COOKIE);
    copy_lines(&kept->sent_credentials, &req->arena, &req->head.fields, HTTP_AUTHORIZATION);
    copy_lines(&kept->sent_credentials, &req->arena, &req->head.fields, HTTP_COOKIE);
    req->auth = kept;
}

static void copy_headers(request *req, const field_names *names, const http_fields *answered) {
    field_names_remove(names, &req->head.fields);
    for (const span *name = names->items; name && name < names->items + names->count; name++)
        for (size_t i = 0; i < answered->count; i++)
            if (span_equal_nocase(answered->items[i].name, *name))
                http_fields_add_named(&req->head.fields, &req->arena, *name,
                                      arena_copy(&req->arena, answered->items[i].value));
}

static http_reply *redirect_to_sign_in(request *req, const char *sign_in) {
    buffer location = {0};
    buffer_printf(&location, "%s%crd=", sign_in, strchr(sign_in, '?') ? '&' : '?');
    url_writer writer = url_writer_start(&location, true);
    url_writer_add_value(&writer, client_url(req), FORM_TEXT, SPAN(""));
    http_head head = {.status = 302};
    http_fields_add(&head.fields, &req->arena, HTTP_LOCATION,
                    arena_copy(&req->arena, buffer_span(&location)));
    http_fields_add(&head.fields, &req->arena, HTTP_CACHE_CONTROL, SPAN("no-store"));
    buffer_free(&location);
    return local_reply(req, &head, SPAN(""));
}

static bool has_failed(const auth_check *self) {
    return self->answer->is_local || self->head->status < 200 || self->head->status == 304 ||
           self->head->status >= 500;
}

static bool is_for_sign_in(const step_call *call, unsigned status) {
    span method = call->req->head.method;
    return status == 401 && ((const forward_auth_options *)call->options)->sign_in &&
           (span_equal(method, SPAN("GET")) || span_equal(method, SPAN("HEAD")));
}

static step_result take_answer(step_call *call, auth_check *self) {
    const forward_auth_options *options = call->options;
    request *req = call->req;
    unsigned status = self->head->status;
    if (has_failed(self)) {
        span cause = arena_printf(&req->arena, "%s: %u", options->url->server.text, status);
        call->reply = refusal_reply(req, status == 504 ? REFUSAL_AUTH_TIMEOUT : REFUSAL_AUTH_FAILED,
                                    cause.data);
    } else if (status < 300) {
        keep_answer(req, &self->head->fields);
        copy_headers(req, &options->copy_headers, &self->head->fields);
    } else if (req->is_speculative) {
        /* A reply of the proxy's own is never kept for the client's request. */
        call->reply = local_reply(req, &(http_head){.status = 403}, SPAN(""));
    } else if (is_for_sign_in(call, status)) {
        keep_answer(req, &self->head->fields);
        call->reply = redirect_to_sign_in(req, options->sign_in);
    } else {
        return step_reply(call, &self->reply);
    }
    discard_body(self->answer);
    check_close(&self->reply);
    return call->reply ? STEP_REPLY : STEP_PASS;
}

static step_result ask_service(step_call *call) {
    call->req->is_guarded = true;
    if (!call->state)
        call->state = check_start(call);
    auth_check *self = call->state;
    do {
        if (reply_head(self->answer, &self->head) == PULL_WAIT)
            return STEP_WAIT;
    } while (reply_head_is_interim(self->head));
    return take_answer(call, self);
}

static void cancel_asking(step_call *call) {
    check_close(&((auth_check *)call->state)->reply);
}

static bool has_service(const void *options) {
    return ((const forward_auth_options *)options)->url != NULL;
}

const step forward_auth_step = {
    .name = "forward_auth", .run = ask_service, .is_enabled = has_service, .cancel = cancel_asking};

/* ---- Before and after ---- */

bool forward_auth_is_credential(span name) {
    http_name id = http_name_of(name);
    return id == HTTP_AUTHORIZATION || id == HTTP_COOKIE;
}

static step_result remove_auth_fields(step_call *call) {
    call->req->auth_fields = call->options;
    field_names_remove(call->options, &call->req->head.fields);
    return STEP_PASS;
}

static bool has_names(const void *options) {
    return ((const field_names *)options)->count > 0;
}

const step auth_fields_step = {
    .name = "auth_fields", .run = remove_auth_fields, .is_enabled = has_names};

static body_filter *add_cookies(const filter_call *call) {
    const auth_answer *auth = call->req->auth;
    for (size_t i = 0; auth && i < auth->cookies.count; i++)
        http_fields_append(&call->head->fields, &call->req->arena, auth->cookies.items[i]);
    return NULL;
}

const filter auth_cookies_filter = {
    .name = "auth_cookies", .apply = add_cookies, .is_enabled = has_service};
