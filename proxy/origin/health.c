#include "proxy/origin/health.h"

#include "base/core/memory.h"
#include "base/core/version.h"
#include "base/http/http1_reader.h"
#include "base/telemetry/log.h"
#include "proxy/message/reply.h"
#include "proxy/origin/dial.h"
#include "proxy/origin/http2_check.h"

#include <errno.h>
#include <stdio.h>
#include <time.h>

typedef enum check_phase {
    CHECK_IDLE,
    CHECK_DIALLING,
    CHECK_AWAITING_REPLY,
    CHECK_HTTP2
} check_phase;

struct health_check {
    origin_server *server;
    loop_task task;
    loop_timer timer; /* the next check, or the end of this one's time */
    check_phase phase;
    http2_check *http2;
    byte_stream stream;
    memory_arena arena;
    http1_reader reader;
    unsigned interim_count;
    uint64_t streak; /* results in a row that contradict the server's state */
};

static const http1_limits REPLY_LIMITS = {.head_bytes = 64 * KIB, .field_count = 256};

static void check_hang_up(health_check *check) {
    http2_check_free(check->http2);
    check->http2 = NULL;
    byte_stream_close(&check->stream);
    arena_free(&check->arena);
    check->phase = CHECK_IDLE;
}

static void note_trouble(origin_server *server, const char *failure) {
    origin_trouble *trouble = &server->of_checks;
    if (failure) {
        trouble->since_s = trouble->since_s ? trouble->since_s : time(NULL);
        snprintf(trouble->cause, sizeof trouble->cause, "health check: %s", failure);
    } else if (!server->fails_checks) {
        *trouble = (origin_trouble){0};
    }
}

/* `failure` is NULL for a pass. */
static void check_conclude(health_check *check, const char *failure) {
    origin_server *server = check->server;
    const health_options *options = &server->origin->health;
    bool failed = failure != NULL;
    if (!failed)
        server->awaits_first_pass = false;
    check->streak = failed == server->fails_checks ? 0 : check->streak + 1;
    if (check->streak >= (failed ? options->fall : options->rise)) {
        check->streak = 0;
        server->fails_checks = failed;
        if (failed) {
            log_warning("origin %s fails its health check: %s", origin_server_format(server).text,
                        failure);
        } else {
            log_info("origin %s passes its health check", origin_server_format(server).text);
            origin_server_note_success(server);
        }
    }
    note_trouble(server, failure);
    check_hang_up(check);
    timer_set(&check->timer, options->interval_ms);
}

static const char *check_host(health_check *check) {
    const proxy_origin *origin = check->server->origin;
    if (origin->health.host || origin->url.at.is_unix)
        return origin->health.host ? origin->health.host : "localhost";
    return arena_copy_text(&check->arena, endpoint_format(&origin->url.at).text);
}

static void check_send_request(health_check *check) {
    const proxy_origin *origin = check->server->origin;
    buffer_printf(byte_stream_output(&check->stream),
                  "GET %s HTTP/1.1\r\nHost: %s\r\nUser-Agent: tlsfarm/" TLSFARM_VERSION
                  " (health check)\r\nConnection: close\r\n\r\n",
                  origin->health.path, check_host(check));
    http1_reader_start_response(&check->reader, &REPLY_LIMITS, &check->arena, false);
    check->interim_count = 0;
    check->phase = CHECK_AWAITING_REPLY;
}

static http1_status check_read_final_head(health_check *check, http_head *head) {
    for (;;) {
        http1_status status =
            http1_read_head(&check->reader, byte_stream_input(&check->stream), head);
        if (status != HTTP1_OK || !reply_head_is_interim(head) ||
            ++check->interim_count > REPLY_MOST_INTERIM_HEADS)
            return status;
        http1_reader_start_response(&check->reader, &REPLY_LIMITS, &check->arena, false);
    }
}

static void check_read_reply(health_check *check) {
    io_status io = byte_stream_flush(&check->stream) == IO_FAILED ? IO_FAILED : IO_OK;
    while (io == IO_OK && (io = byte_stream_fill(&check->stream, 16 * KIB)) == IO_OK) {
        http_head head;
        http1_status status = check_read_final_head(check, &head);
        if (status == HTTP1_MORE)
            continue;
        if (status != HTTP1_OK)
            check_conclude(check, check->reader.problem);
        else if (head.status < 200 || head.status >= 400)
            check_conclude(check, arena_printf(&check->arena, "status %u", head.status).data);
        else
            check_conclude(check, NULL);
        return;
    }
    if (io != IO_WAIT)
        check_conclude(check, byte_stream_error(&check->stream));
}

static void check_run(loop_task *task) {
    health_check *check = CONTAINER_OF(task, health_check, task);
    const proxy_origin *origin = check->server->origin;
    if (check->phase == CHECK_DIALLING) {
        io_status status = dial_continue(&check->stream, origin);
        if (status == IO_FAILED) {
            check_conclude(check, byte_stream_error(&check->stream));
        } else if (status == IO_OK && origin->health.path) {
            check_send_request(check);
        } else if (status == IO_OK) {
            byte_stream_flush(&check->stream); /* the PROXY header, if there is one */
            check_conclude(check, NULL);
        }
    }
    if (check->phase == CHECK_AWAITING_REPLY)
        check_read_reply(check);
    const char *failure;
    if (check->phase == CHECK_HTTP2 && http2_check_continue(check->http2, &failure))
        check_conclude(check, failure);
}

/* False with errno set. */
static bool check_begin(health_check *check) {
    const address nobody = {0};
    if (http2_check_applies(check->server->origin)) {
        check->http2 = http2_check_start(check->server, check_host(check), &check->task);
        check->phase = check->http2 ? CHECK_HTTP2 : CHECK_IDLE;
    } else if (dial_start(&check->stream, check->server, &check->task, &nobody, &nobody)) {
        check->phase = CHECK_DIALLING;
    }
    return check->phase != CHECK_IDLE;
}

static void check_timer_expired(loop_timer *timer) {
    health_check *check = CONTAINER_OF(timer, health_check, timer);
    if (check->phase != CHECK_IDLE) {
        check_conclude(check, "no answer in time");
    } else if (check_begin(check)) {
        timer_set(timer, check->server->origin->health.timeout_ms);
    } else if (errno == EMFILE || errno == ENFILE) {
        check_hang_up(check);
        timer_set(timer, check->server->origin->health.interval_ms); /* not the origin's fault */
    } else {
        check_conclude(check, strerror(errno));
    }
}

health_check *health_check_start(event_loop *loop, origin_server *server) {
    health_check *check = NEW(health_check);
    check->server = server;
    task_init(&check->task, loop, check_run);
    timer_init(&check->timer, loop, check_timer_expired);
    timer_set(&check->timer, 0);
    return check;
}

void health_check_stop(health_check *check) {
    if (!check)
        return;
    check_hang_up(check);
    task_cancel(&check->task);
    timer_stop(&check->timer);
    free(check);
}
