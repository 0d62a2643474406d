#include "balancer/probe.h"

#include "base/core/units.h"
#include "base/net/proxy_protocol.h"
#include "base/net/socket.h"

#include <errno.h>
#include <jansson.h>

static void probe_end(probe *check, const probe_report *report) {
    probe_stop(check);
    check->ended(check, report);
}

static void connect_run(loop_task *task) {
    probe *check = CONTAINER_OF(task, probe, task);
    io_status status = check->open_error ? IO_FAILED : buffered_socket_connected(&check->stream);
    if (status == IO_WAIT)
        return;
    probe_report report = {.result = CHECK_PASSED, .load = check->load, .connected = true};
    if (status != IO_OK) {
        int error = check->open_error ? check->open_error : check->stream.error;
        report = (probe_report){.result = CHECK_UNANSWERED, .error = error};
        fault_set(&report.why, "cannot connect: %s", strerror(error));
    } else if (check->plan.proxy_protocol) {
        /* LOCAL tells the backend that this connection is the balancer's own, not a client's. */
        proxy_header_write(&check->stream.out, &(address){0}, &(address){0});
        buffered_socket_flush(&check->stream);
    }
    probe_end(check, &report);
}

static void connect_expire(loop_timer *deadline) {
    probe *check = CONTAINER_OF(deadline, probe, deadline);
    probe_report report = {.result = CHECK_TIMED_OUT};
    fault_set(&report.why, "no connection within %s",
              units_format_duration(check->plan.timeout_ms).text);
    probe_end(check, &report);
}

static void connect_start(probe *check) {
    timer_set(&check->deadline, check->plan.timeout_ms);
    check->open_error = 0;
    int fd = socket_connect(&check->plan.connect);
    if (fd < 0 || !buffered_socket_open(&check->stream, fd, &check->task)) {
        check->open_error = errno;
        task_defer(&check->task);
    }
}

static void reply_judge(const http_call_reply *reply, probe_report *report) {
    json_t *body = json_loadb(reply->body.data, reply->body.size, 0, NULL);
    const char *state = json_string_value(json_object_get(body, "state"));
    if (reply->head.status < 400) {
        report->result = CHECK_PASSED;
        report->load = json_number_value(json_object_get(body, "load"));
    } else {
        report->result = state && strcmp(state, "draining") == 0 ? CHECK_DRAINING : CHECK_FAILED;
        fault_set(&report->why, "its health check answers %u", reply->head.status);
    }
    json_decref(body);
}

static json_t *read_brief(const http_call_reply *reply) {
    memory_arena arena = {0};
    json_t *brief =
        summary_brief_parse(http_fields_joined(&reply->head.fields, &arena, SPAN(SUMMARY_FIELD)));
    arena_free(&arena);
    return brief;
}

static void call_ended(void *context, const http_call_reply *reply, const fault *why) {
    probe *check = context;
    check->call = NULL;
    bool took_its_time =
        loop_now_ms(check->task.loop) - check->started_ms >= check->plan.timeout_ms;
    probe_report report = {.result = took_its_time ? CHECK_TIMED_OUT : CHECK_UNANSWERED};
    json_decref(check->brief);
    check->brief = reply ? read_brief(reply) : NULL;
    if (reply)
        reply_judge(reply, &report);
    else
        fault_set(&report.why, "health check at %s: %s", address_format(&check->plan.http).text,
                  why->text);
    check->load = report.load;
    if (report.result == CHECK_PASSED && address_port(&check->plan.connect) != 0)
        connect_start(check);
    else
        probe_end(check, &report);
}

void probe_init(probe *check, event_loop *loop, probe_function *ended) {
    *check = (probe){.ended = ended};
    task_init(&check->task, loop, connect_run);
    timer_init(&check->deadline, loop, connect_expire);
}

void probe_start(probe *check, const probe_plan *plan) {
    check->plan = *plan;
    check->load = 0;
    check->started_ms = loop_now_ms(check->task.loop);
    if (!plan->target) {
        json_decref(check->brief);
        check->brief = NULL;
        connect_start(check);
        return;
    }
    http_call_request req = {.target = plan->target,
                             .host = plan->host,
                             .tls = plan->tls,
                             .server_name = plan->server_name,
                             .timeout_ms = plan->timeout_ms,
                             .body_limit = MIB};
    check->call = http_call_start(check->task.loop, &plan->http, &req, call_ended, check);
}

bool probe_is_running(const probe *check) {
    return check->call || timer_is_set(&check->deadline);
}

void probe_stop(probe *check) {
    if (check->call)
        http_call_cancel(check->call);
    check->call = NULL;
    buffered_socket_close(&check->stream);
    task_cancel(&check->task);
    timer_stop(&check->deadline);
}

void probe_close(probe *check) {
    probe_stop(check);
    json_decref(check->brief);
}
