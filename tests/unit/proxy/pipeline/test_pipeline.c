/* A real worker and a real client's socket, with tables that hold steps and filters of the test's.
 */
#include "base/core/clock.h"
#include "base/system/thread.h"
#include "proxy/message/local_reply.h"
#include "proxy/pipeline/pipeline.h"
#include "proxy/server/accept.h"
#include "proxy/steps/serve.h"
#include "proxy/worker.h"
#include "tests/unit/unit.h"

#include <unistd.h>

static const char configuration[] = "workers: 1\n"
                                    "proxy:\n"
                                    "  listen: {address: '127.0.0.1:80', tls: false}\n"
                                    "  sites:\n"
                                    "    - origins: http://127.0.0.1\n"
                                    "      prefetch: true\n"
                                    "      response_headers: {add: {X-Edited: once}}\n";

static const char page[] = "<img src=/picture>";

static struct {
    settings *loaded;
    proxy_parts parts;
    worker *serving;
    step_row steps[TABLE_MOST_ROWS];
    filter_row filters[TABLE_MOST_ROWS];
    pipeline_tables tables;
    int client_fd;
    buffer received;

    loop_task *resume; /* of the guard, while it waits */
    refusal verdict;
    bool has_verdict;
    unsigned waits, cancels, answers, prefetches_guarded, bodies_closed;
} rig;

/* Waits until the test gives its verdict. */
static step_result guard_run(step_call *call) {
    if (!call->state) {
        call->state = &rig;
        rig.has_verdict = false;
        rig.prefetches_guarded += call->req->is_speculative;
    }
    if (rig.has_verdict)
        return step_refuse(call, rig.verdict);
    rig.resume = call->resume;
    rig.waits++;
    return STEP_WAIT;
}

static void guard_cancel(step_call *call) {
    CU_ASSERT_PTR_EQUAL(call->state, &rig);
    rig.cancels++;
}

static step_result answer_with_page(step_call *call) {
    CU_ASSERT_PTR_NULL(call->state);
    http_head head = {.status = 200};
    http_fields_add(&head.fields, &call->req->arena, HTTP_CONTENT_TYPE, SPAN("text/html"));
    rig.answers++;
    return step_reply(call, local_reply(call->req, &head, span_of(page)));
}

/* Passes the body on a byte at a time. */
static pull_status trickle_peek(body *outer, span *bytes) {
    pull_status status = body_peek(CONTAINER_OF(outer, body_filter, body)->source, bytes);
    *bytes = span_first(*bytes, 1);
    return status;
}

static void trickle_consume(body *outer, size_t size) {
    CU_ASSERT_EQUAL(size, 1);
    body_consume(CONTAINER_OF(outer, body_filter, body)->source, size);
}

static void trickle_close(body_filter *wrapper) {
    (void)wrapper;
    rig.bodies_closed++;
}

static body_filter *trickle_apply(const filter_call *call) {
    static const body_methods methods = {trickle_peek, trickle_consume};
    body_filter *wrapper = ARENA_NEW(&call->req->arena, body_filter);
    *wrapper = (body_filter){.body.methods = &methods, .close = trickle_close};
    return wrapper;
}

/* The proxy's own tables, with the guard before prefetch and a page in place of the cache. */
static void make_tables(void) {
    static const step guard = {.name = "guard", .run = guard_run, .cancel = guard_cancel};
    static const step page_step = {.name = "page", .run = answer_with_page};
    static const filter trickle = {.name = "trickle", .apply = trickle_apply};
    size_t count = 0;
    for (size_t i = 0; i < proxy_tables.steps.count; i++) {
        const step_row *row = &proxy_tables.steps.items[i];
        if (row->step == &prefetch_lookup_step)
            rig.steps[count++] = (step_row){&guard, {.scope = SCOPE_ROUTE}};
        rig.steps[count++] = row->step == &cache_step ? (step_row){&page_step, row->binding} : *row;
    }
    size_t filter_count = proxy_tables.filters.count;
    memcpy(rig.filters, proxy_tables.filters.items, filter_count * sizeof(filter_row));
    rig.filters[filter_count++] = (filter_row){&trickle, {.scope = SCOPE_ROUTE}};
    rig.tables = (pipeline_tables){{rig.steps, count}, {rig.filters, filter_count}};
}

static void open_and_send_request(void) {
    memset(&rig, 0, sizeof rig);
    rig.loaded = settings_load(config_from_text("rig", span_of(configuration)));
    REQUIRE(config_ok(rig.loaded->file));
    make_tables();
    pipeline_tables_bind(&rig.tables, &rig.loaded->serving.sites);

    fault why;
    admission_init(&rig.parts.limiter);
    rig.parts.dcache = dcache_open(&rig.loaded->farm, "rig", FARM_PROXY, &why);
    REQUIRE(rig.parts.dcache);
    rig.parts.cache = cache_open(&rig.loaded->proxy.store, rig.parts.dcache, &why);
    REQUIRE(rig.parts.cache);
    rig.parts.staging = staging_area_create();
    rig.serving = worker_create(0, &rig.parts, NULL);
    worker_offer_settings(rig.serving, rig.loaded);
    worker_open_pipeline(rig.serving);

    int ends[2];
    address peer;
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0);
    REQUIRE(address_from_host(&peer, SPAN("192.0.2.7"), 1234));
    server_context *server = &rig.serving->server;
    client_accept(server, &server_options_now(server)->listeners.items[0], ends[0], &peer);
    rig.client_fd = ends[1];
    span text = SPAN("GET / HTTP/1.1\r\nHost: example.com\r\n\r\n");
    REQUIRE(write(rig.client_fd, text.data, text.size) == (ssize_t)text.size);
}

static void close_rig(void) {
    worker_close_pipeline(rig.serving);
    CU_ASSERT_EQUAL(rig.serving->server.current->users, 1); /* so no request is left */
    worker_destroy(rig.serving);
    staging_area_destroy(rig.parts.staging);
    cache_close(rig.parts.cache);
    dcache_close(rig.parts.dcache);
    admission_free(&rig.parts.limiter);
    settings_free_with_config(rig.loaded);
    buffer_free(&rig.received);
    if (rig.client_fd >= 0)
        close(rig.client_fd);
}

static void stop_loop(loop_timer *timer) {
    loop_stop(timer->loop);
}

static void run_briefly(void) {
    loop_timer timer;
    timer_init(&timer, rig.serving->loop, stop_loop);
    timer_set(&timer, 1);
    loop_run(rig.serving->loop);
    ssize_t size = read(rig.client_fd, buffer_reserve(&rig.received, KIB), KIB);
    buffer_commit(&rig.received, size > 0 ? (size_t)size : 0);
}

static void run_until(const unsigned *counter, unsigned value) {
    for (uint64_t until_ms = clock_monotonic_ms() + 10000; *counter < value; run_briefly())
        REQUIRE(clock_monotonic_ms() < until_ms);
}

static void *post_resume(void *resume) {
    task_post(resume);
    return NULL;
}

/* From another thread, as a step that waits for background work is resumed. */
static void give_verdict(refusal verdict) {
    rig.verdict = verdict;
    rig.has_verdict = true;
    pthread_join(thread_start("resumer", post_resume, rig.resume), NULL);
}

TEST(test_a_step_waits_until_it_is_resumed_and_the_reply_passes_the_filters) {
    open_and_send_request();
    run_until(&rig.waits, 1);
    task_defer(rig.resume); /* too early: it waits again */
    run_until(&rig.waits, 2);
    CU_ASSERT(rig.answers == 0 && buffer_size(&rig.received) == 0);

    give_verdict(REFUSAL_NONE);
    run_until(&rig.bodies_closed, 1);
    CHECK_CONTAINS(buffer_text(&rig.received), "HTTP/1.1 200 OK\r\n");
    CHECK_CONTAINS(buffer_text(&rig.received), "X-Edited: once\r\n");
    CU_ASSERT(span_ends_with(buffer_span(&rig.received), span_of(page)));
    CU_ASSERT(rig.answers == 1 && rig.cancels == 0);
    close_rig();
}

TEST(test_a_resumed_step_can_refuse_and_no_later_step_runs) {
    open_and_send_request();
    run_until(&rig.waits, 1);
    give_verdict(REFUSAL_NEEDS_TLS);
    run_until(&rig.bodies_closed, 1);
    CHECK_CONTAINS(buffer_text(&rig.received), "HTTP/1.1 403 ");
    CU_ASSERT(rig.answers == 0 && rig.cancels == 0);
    close_rig();
}

TEST(test_a_waiting_step_is_cancelled_when_its_client_leaves) {
    open_and_send_request();
    run_until(&rig.waits, 1);
    close(rig.client_fd);
    rig.client_fd = -1;
    run_until(&rig.cancels, 1);
    CU_ASSERT(list_is_empty(&rig.serving->server.clients));
    close_rig();
    CU_ASSERT(rig.answers == 0 && rig.cancels == 1);
}

TEST(test_a_prefetch_meets_the_same_guards_as_a_client) {
    open_and_send_request();
    run_until(&rig.waits, 1);
    give_verdict(REFUSAL_NONE);
    run_until(&rig.prefetches_guarded, 1);
    give_verdict(REFUSAL_NEEDS_TLS);
    for (int i = 0; i < 10000 && prefetcher_is_busy(rig.serving->pipeline.prefetcher); i++)
        run_briefly();
    CU_ASSERT(!prefetcher_is_busy(rig.serving->pipeline.prefetcher));
    CU_ASSERT_EQUAL(rig.answers, 1); /* the page alone */
    close_rig();
}
