/* The route API, called through base/http_call on the same loop. */
#include "admin/admin.h"
#include "base/http/http_call.h"
#include "base/telemetry/log.h"
#include "tests/unit/unit.h"

#include <stdio.h>

typedef struct fixture {
    event_loop *loop;
    admin_options options;
    admin *server;
    admin_request *held;
    unsigned status; /* 0 if the call failed */
    char text[512];  /* the body, or why the call failed */
} fixture;

static admin_health report_starting(void *context) {
    (void)context;
    return (admin_health){ADMIN_STARTING, 0.42};
}

static void hold_request(void *context, admin_request *request) {
    fixture *test = context;
    test->held = request;
    loop_stop(test->loop);
}

static void call_ended(void *context, const http_call_reply *reply, const fault *why) {
    fixture *test = context;
    test->status = reply ? reply->head.status : 0;
    snprintf(test->text, sizeof test->text, "%s", reply ? reply->body.data : why->text);
    loop_stop(test->loop);
}

static void fixture_open(fixture *test) {
    *test = (fixture){.loop = loop_create(), .options.listen.is_unix = true};
    snprintf(test->options.listen.host, sizeof test->options.listen.host, "%s",
             unit_scratch_path("admin.sock"));
    fault why;
    admin_role role = {.role = "test", .node_name = "n\xff", .health = report_starting};
    log_set_level(LOG_SILENT);
    test->server = admin_open(test->loop, &test->options, &role, &why);
    REQUIRE(test->server);
    admin_add_route(test->server, "PUT", "/v1/things/*", hold_request, test);
}

static void fixture_close(fixture *test) {
    admin_close(test->server);
    loop_destroy(test->loop);
}

/* Returns when the call has ended, or its request is held. */
static void call(fixture *test, http_call_request request) {
    http_call_start_unix(test->loop, test->options.listen.host, &request, call_ended, test);
    loop_run(test->loop);
}

TEST(test_handler_sees_the_request_and_answers_later) {
    fixture test;
    fixture_open(&test);
    call(&test, (http_call_request){"PUT", "/v1/things/a%2Fb?flag&ttl=1%20h", .body = SPAN("[]")});
    REQUIRE(test.held);
    CHECK_SPAN(test.held->rest, "a%2Fb");
    CHECK_SPAN(admin_request_parameter(test.held, "ttl"), "1 h");
    CU_ASSERT_PTR_NOT_NULL(admin_request_parameter(test.held, "flag").data);
    CU_ASSERT_PTR_NULL(admin_request_parameter(test.held, "tt").data);
    fault why;
    CU_ASSERT_PTR_NULL(admin_request_json(test.held, &why));
    admin_reply_error(test.held, 400, "%s", why.text);
    loop_run(test.loop);
    CU_ASSERT_EQUAL(test.status, 400);
    CHECK_CONTAINS(test.text, "{\"error\": \"the body must be a JSON object");
    fixture_close(&test);
}

TEST(test_held_request_outlives_its_client_and_the_endpoint) {
    fixture test;
    fixture_open(&test);
    call(&test, (http_call_request){"PUT", "/v1/things/a", .timeout_ms = 20});
    admin_request *abandoned = test.held;
    REQUIRE(abandoned);
    loop_run(test.loop);
    CHECK_CONTAINS(test.text, "no answer within 20ms");

    call(&test, (http_call_request){"PUT", "/v1/things/b", .body = SPAN("kept")});
    CU_ASSERT_PTR_NULL(abandoned->connection);
    admin_reply(abandoned, 204, NULL, SPAN(""));
    admin_close(test.server);
    test.server = NULL;
    CHECK_SPAN(test.held->body, "kept");
    admin_reply_json(test.held, 200, json_object());
    loop_run(test.loop);
    CHECK_CONTAINS(test.text, "no whole answer");
    fixture_close(&test);
}

static void add_figure(void *context, json_t *status) {
    json_object_set_new(status, context, json_true());
}

TEST(test_status_gathers_every_reporter_and_mends_bad_text) {
    fixture test;
    fixture_open(&test);
    admin_add_reporter(test.server, &(admin_reporter){.status = add_figure, .context = "one"});
    admin_add_reporter(test.server, &(admin_reporter){.status = add_figure, .context = "two"});
    call(&test, (http_call_request){.target = "/v1/status"});
    CHECK_CONTAINS(test.text, "\"one\": true, \"two\": true");
    CHECK_CONTAINS(test.text, "\"name\": \"n\xef\xbf\xbd\"");
    CHECK_CONTAINS(test.text, "\"load\": 0.42,");
    call(&test, (http_call_request){.target = "/ready"});
    CU_ASSERT_EQUAL(test.status, 503);
    fixture_close(&test);
}
