#include "proxy/explain.h"

#include "base/telemetry/log.h"
#include "proxy/origin/forward.h"
#include "proxy/settings.h"
#include "proxy/steps/serve.h"

#include <inttypes.h>

enum { LABEL_WIDTH = 16, SHOWN_BODY_BYTES = 200 };

typedef struct explanation {
    requester requester;
    const settings *loaded;
    const site_set *set;
    const listener_options *listener;
    size_t hello_site;
    pipeline_contexts contexts; /* only those that need no network */
    loop_task resume;
    request *req;
    buffer *out;
} explanation;

/* ---- What is printed ---- */

PRINTF_LIKE(3, 4)
static void say(const explanation *self, const char *label, const char *format, ...) {
    buffer_printf(self->out, "%-*s ", LABEL_WIDTH, label);
    va_list arguments;
    va_start(arguments, format);
    buffer_vprintf(self->out, format, arguments);
    va_end(arguments);
    buffer_append(self->out, SPAN("\n"));
}

static void say_fields(const explanation *self, const http_fields *fields) {
    for (size_t i = 0; i < fields->count; i++)
        say(self, "", "%.*s: %.*s", SPAN_ARG(fields->items[i].name),
            SPAN_ARG(fields->items[i].value));
}

static void say_forwarded(const explanation *self, request *req, const upstream *to) {
    http_head head = forward_head(req, &to->request_headers);
    say(self, "", "%.*s %.*s", SPAN_ARG(head.method), SPAN_ARG(head.target));
    say_fields(self, &head.fields);
    if (req->upgrade.size > 0)
        say(self, "", "Upgrade: %.*s", SPAN_ARG(req->upgrade));
}

static void say_site(const explanation *self) {
    const request *req = self->req;
    say(self, "site", "%s, at %s%s", site_name(req->site),
        config_where(self->loaded->file, req->site),
        req->fallback_site_name.size > 0 && !req->is_tcp
            ? "; it answers because no site has that host"
            : "");
    if (req->client.is_tls && req->site->whole.require_tls.needs_certificate)
        say(self, "", "it needs a client certificate; taking it that a good one is shown");
}

static void say_route(const explanation *self) {
    const route *chosen = self->req->route;
    const char *where = config_where(self->loaded->file, chosen);
    if (chosen == &self->req->site->whole)
        say(self, "route", "none matches, so the site's own keys apply");
    else if (chosen->regex)
        say(self, "route", "regex %s, at %s", regex_pattern(chosen->regex), where);
    else
        say(self, "route", "%s %s, at %s", chosen->exact ? "exact" : "path",
            chosen->exact ? chosen->exact : chosen->path, where);
}

/* The origin that `pool.hash` gives this request while all are up, or NULL. */
static const origin_url *hashed_origin(request *req, const upstream *to) {
    span key = template_expand(&to->pool.hash, req, PLACE_KEY);
    const origin_url *best = NULL;
    for (size_t i = 0; key.size > 0 && i < to->origins.count; i++) {
        const origin_url *url = &to->origins.items[i];
        if (!url->is_backup && (!best || pool_hash_score(url, key) > pool_hash_score(best, key)))
            best = url;
    }
    return best;
}

static void say_origins(const explanation *self) {
    request *req = self->req;
    const upstream *to = &req->route->upstream;
    const origin_url *hashed = hashed_origin(req, to);
    for (size_t i = 0; i < to->origins.count; i++) {
        const origin_url *url = &to->origins.items[i];
        span weight = url->weight > 1 ? arena_printf(&req->arena, ", weight %" PRIu64, url->weight)
                                      : SPAN("");
        say(self, i == 0 ? "origin" : "", "%s%.*s%s%s", url->text, SPAN_ARG(weight),
            url->is_backup ? ", backup" : "", url == hashed ? ", chosen by pool.hash" : "");
    }
    if (req->is_tcp)
        say(self, "", "gets the decrypted bytes");
    else
        say_forwarded(self, req, to);
}

static void say_cache(const explanation *self) {
    const request *req = self->req;
    bool is_read =
        span_equal(req->head.method, SPAN("GET")) || span_equal(req->head.method, SPAN("HEAD"));
    say(self, cache_step.name, "%s",
        !req->route->cache.enabled ? "off"
        : !is_read                 ? "not used for this method"
        : req->is_guarded ? "behind a guard, so only a reply that the origin calls public is shared"
                          : "answers if it holds a fresh reply");
}

static void say_auth_service(const explanation *self, const forward_auth_options *options) {
    request *req = self->req, *ask = forward_auth_request(req, options);
    say(self, forward_auth_step.name, "not asked; taking it that %s answers 2xx to",
        options->url->server.text);
    say_forwarded(self, ask, options->service);
    request_free(ask);

    req->is_guarded = true;
    field_names_remove(&options->copy_headers, &req->head.fields);
    for (size_t i = 0; i < options->copy_headers.count; i++)
        http_fields_add_named(&req->head.fields, &req->arena, options->copy_headers.items[i],
                              SPAN("(from forward_auth)"));
}

/* ---- The client's connection ---- */

static explanation *explanation_of(requester *peer) {
    return CONTAINER_OF(peer, explanation, requester);
}

static bool is_trusted_proxy(requester *peer, const generation *held, const address *source) {
    (void)held;
    const option_networks *trusted = &explanation_of(peer)->listener->forwarded_for_from;
    return networks_contain(trusted->items, trusted->count, source);
}

static bool is_revoked(requester *peer) {
    (void)peer;
    return false;
}

/* As tls_connection_may_ask, taking client CAs to be the same if their files are. */
static bool may_use_site(requester *peer, const generation *held, size_t index) {
    (void)held;
    const explanation *self = explanation_of(peer);
    if (!self->listener->tls || index == self->hello_site)
        return true;
    const char *met = self->set->sites.items[self->hello_site].tls.client_ca;
    const char *wanted = self->set->sites.items[index].tls.client_ca;
    return tls_sites_for_hello(self->set->certificates, &self->listener->at, self->req->host) ==
               index &&
           strcmp(met ? met : "", wanted ? wanted : "") == 0;
}

/* The URL's port may be a balancer's, so the best fit is taken: by scheme, then port, then host. */
static const listener_options *choose_listener(const settings *loaded,
                                               const explain_request *given) {
    const listener_options *best = &loaded->proxy.server.listeners.items[0];
    int best_fit = -1;
    for (size_t i = 0; i < loaded->proxy.server.listeners.count; i++) {
        const listener_options *listener = &loaded->proxy.server.listeners.items[i];
        int fit =
            4 * (listener->tls == given->is_https) +
            2 * (address_port(&listener->at) == given->port) +
            (tls_sites_find(loaded->certificates, &listener->at, given->host) != TLS_SITE_NONE);
        if (fit > best_fit) {
            best = listener;
            best_fit = fit;
        }
    }
    return best;
}

/* False if the handshake would be refused. */
static bool connect_client(explanation *self, const explain_request *given) {
    static const requester_methods methods = {.is_trusted_proxy = is_trusted_proxy,
                                              .is_revoked = is_revoked,
                                              .may_use_site = may_use_site};
    request *req = self->req;
    const listener_options *listener = self->listener = choose_listener(self->loaded, given);
    bool is_address =
        given->host.data[0] == '[' || address_from_host(&(address){0}, given->host, 0);
    client_identity client = {
        .peer = given->from,
        .local = listener->at,
        .listener = listener->at,
        .peer_text = arena_copy(&req->arena, span_of(address_format_host(&given->from).text)),
        .is_tls = listener->tls,
        .server_name = listener->tls && !is_address ? given->host : SPAN(""),
        .tls_version = listener->tls ? "TLSv1.3" : NULL,
    };
    request_set_client(req, &client);
    self->requester.methods = &methods;
    req->requester = &self->requester;
    say(self, "client", "%s", client.peer_text.data);
    say(self, "listener", "%s %s, at %s", address_format(&listener->at).text,
        listener->tls ? "with TLS" : "without TLS", config_where(self->loaded->file, listener));

    self->hello_site =
        tls_sites_for_hello(self->set->certificates, &listener->at, client.server_name);
    if (listener->tls && self->hello_site == TLS_SITE_NONE) {
        say(self, "handshake", "refused: no site here has a certificate for that name");
        return false;
    }
    req->is_tcp = listener->tls && self->set->sites.items[self->hello_site].is_tcp;
    if (!req->is_tcp)
        req->head = http_head_copy(&given->head, &req->arena);
    return true;
}

/* ---- The steps ---- */

static const enabled_rows *rows_now(const explanation *self) {
    const request *req = self->req;
    return req->route ? &req->route->rows : req->site ? &req->site->rows : &self->set->rows;
}

static const void *options_of(const explanation *self, const row_binding *binding) {
    return row_options(binding, self->set, self->req->site, self->req->route);
}

/* Runs the filters that need no running proxy, and tells whether one replaced the body. */
static bool filter_head(const explanation *self, http_reply *reply, http_head *head) {
    bool is_replaced = false;
    for (size_t i = 0; i < self->set->tables->filters.count; i++) {
        const filter_row *row = &self->set->tables->filters.items[i];
        if (!(rows_now(self)->filters >> i & 1) || row->binding.has_context)
            continue;
        body_filter *wrapper =
            row->filter->apply(&(filter_call){.req = self->req,
                                              .options = options_of(self, &row->binding),
                                              .head = head,
                                              .is_local = true});
        if (wrapper) {
            wrapper->source = &reply->body;
            wrapper->close(wrapper);
            is_replaced |= !wrapper->only_observes;
        }
    }
    return is_replaced;
}

static void say_reply(const explanation *self, const char *step_name, http_reply *reply) {
    http_head *head;
    span text = {0};
    ASSERT(reply_head(reply, &head) == PULL_READY); /* the proxy's own replies never wait */
    if (body_peek(&reply->body, &text) != PULL_READY)
        text = SPAN("");
    span first_line = span_first(span_trim(span_cut(&text, '\n')), SHOWN_BODY_BYTES);
    say(self, step_name, "%s %u%s%.*s",
        self->req->is_tcp ? "closes the connection, logging" : "answers", head->status,
        first_line.size > 0 ? " with: " : "", SPAN_ARG(first_line));
    if (!self->req->is_tcp) {
        if (filter_head(self, reply, head))
            say(self, "", "a filter, such as error_pages, replaces that body");
        say_fields(self, &head->fields);
    }
    reply_close(reply);
}

static void stop_waiting(loop_task *resume) {
    loop_stop(resume->loop);
}

/* Returns whether the request goes on. */
static bool run_step(explanation *self, const step_row *row) {
    request *req = self->req;
    const request before = *req;
    step_call call = {.req = req,
                      .options = options_of(self, &row->binding),
                      .context = row_context(&row->binding, &self->contexts),
                      .resume = &self->resume};
    step_result result;
    while ((result = row->step->run(&call)) == STEP_WAIT)
        loop_run(req->loop);

    if (result == STEP_REPLY)
        say_reply(self, row->step->name, call.reply);
    else if (req->site != before.site)
        say_site(self);
    else if (req->route != before.route)
        say_route(self);
    else if (req->origin_target.data != before.origin_target.data)
        say(self, row->step->name, "to %.*s", SPAN_ARG(req->origin_target));
    else if (req->user.data != before.user.data)
        say(self, row->step->name, "passes as %.*s", SPAN_ARG(req->user));
    else
        say(self, row->step->name, "passes");
    return result == STEP_PASS;
}

/* The same, for a step that would use the network or a running proxy's state. */
static bool describe_step(const explanation *self, const step_row *row) {
    if (row->step == &cache_step)
        say_cache(self);
    if (row->step == &cache_step || row->step == &tcp_origin_step) {
        say_origins(self);
        return false;
    }
    if (row->step == &forward_auth_step)
        say_auth_service(self, options_of(self, &row->binding));
    else
        say(self, row->step->name,
            "not run, since only a running proxy can tell; taking it to pass");
    return true;
}

static void run_steps(explanation *self) {
    bool goes_on = true;
    for (size_t i = 0; goes_on && i < self->set->tables->steps.count; i++) {
        const step_row *row = &self->set->tables->steps.items[i];
        bool can_run = !row->binding.has_context || row_context(&row->binding, &self->contexts);
        if (rows_now(self)->steps >> i & 1)
            goes_on = can_run ? run_step(self, row) : describe_step(self, row);
    }
}

static void explain(const settings *loaded, const explain_request *given, buffer *out) {
    event_loop *loop = loop_create();
    date_cache dates = {0};
    generation held = {.users = 1}; /* so that no request frees it */
    explanation self = {.loaded = loaded,
                        .set = &loaded->serving.sites,
                        .contexts.passwords = password_checker_create(loop),
                        .req = request_create(loop, &dates, &held),
                        .out = out};
    task_init(&self.resume, loop, stop_waiting);
    if (connect_client(&self, given))
        run_steps(&self);
    task_cancel(&self.resume);
    request_free(self.req);
    password_checker_destroy(self.contexts.passwords);
    loop_destroy(loop);
}

bool proxy_explain(config *file, const explain_request *given, buffer *out) {
    settings *loaded = settings_load_proxy(file);
    if (config_ok(file)) {
        log_set_level(LOG_SILENT); /* a refusal is a result here, not an event */
        explain(loaded, given, out);
    }
    settings_free(loaded);
    return config_ok(file);
}
