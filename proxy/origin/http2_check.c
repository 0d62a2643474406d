#include "proxy/origin/http2_check.h"

#include "base/core/memory.h"
#include "base/core/version.h"
#include "proxy/origin/grpc_health.h"
#include "proxy/origin/http2_client.h"

#include <errno.h>

struct http2_check {
    http2_client client;
    bool is_connected;
    http2_client_stream stream;
    memory_arena arena;
    body upload, reply_body;
    span unsent;
    http_head *head; /* the final one, once it has come */
};

static const http1_limits REPLY_LIMITS = {.head_bytes = 64 * KIB, .field_count = 256};

static pull_status upload_peek(body *source, span *bytes) {
    *bytes = CONTAINER_OF(source, http2_check, upload)->unsent;
    return bytes->size > 0 ? PULL_READY : PULL_END;
}

static void upload_consume(body *source, size_t size) {
    http2_check *check = CONTAINER_OF(source, http2_check, upload);
    check->unsent = span_after(check->unsent, size);
}

static void check_make_call(http2_check *check, const char *service) {
    static const body_methods methods = {upload_peek, upload_consume};
    http2_client_stream *stream = &check->stream;
    stream->request.method = SPAN("POST");
    stream->request.target = SPAN("/grpc.health.v1.Health/Check");
    http_fields_add(&stream->request.fields, &check->arena, HTTP_CONTENT_TYPE,
                    SPAN("application/grpc"));
    stream->is_grpc = stream->accepts_trailers = true;
    stream->upload = &check->upload;
    check->upload.methods = &methods;
    check->unsent = grpc_health_request(&check->arena, span_of(service ? service : ""));
}

bool http2_check_applies(const proxy_origin *origin) {
    return origin->health.grpc ||
           (origin->health.path && origin->protocol == ORIGIN_PROTOCOL_HTTP2);
}

http2_check *http2_check_start(origin_server *server, const char *host, loop_task *task) {
    const health_options *options = &server->origin->health;
    const address nobody = {0};
    http2_check *check = NEW(http2_check);
    if (!http2_client_open(&check->client, server, task, options->timeout_ms, &nobody, &nobody)) {
        int error = errno;
        free(check);
        errno = error;
        return NULL;
    }
    check->is_connected = true;
    memory_arena *arena = &check->arena;
    http2_client_stream *stream = &check->stream;
    *stream = (http2_client_stream){.arena = arena,
                                    .limits = &REPLY_LIMITS,
                                    .is_health_check = true,
                                    .request.content_length = HTTP_LENGTH_UNKNOWN,
                                    .reply_body = &check->reply_body};
    http_fields_add(&stream->request.fields, arena, HTTP_HOST, arena_copy(arena, span_of(host)));
    http_fields_add(&stream->request.fields, arena, HTTP_USER_AGENT,
                    SPAN("tlsfarm/" TLSFARM_VERSION " (health check)"));
    if (options->grpc) {
        check_make_call(check, options->service);
    } else {
        stream->request.method = SPAN("GET");
        stream->request.target = span_of(options->path);
    }
    http2_client_add(&check->client, stream);
    return check;
}

static void check_hang_up(http2_check *check) {
    if (check->is_connected)
        http2_client_close(&check->client);
    check->is_connected = false;
}

/* The reply is whole. It was never consumed, so the stream's window has bounded it. */
static const char *check_judge_call(http2_check *check) {
    grpc_status status;
    if (!grpc_status_find(&check->stream.trailers, &status) &&
        !grpc_status_find(&check->head->fields, &status))
        return "no grpc-status";
    if (status != GRPC_OK)
        return arena_printf(&check->arena, "grpc-status %u (%s)", status, grpc_status_name(status))
            .data;
    return grpc_health_judge(buffer_span(&check->stream.received));
}

bool http2_check_continue(http2_check *check, const char **failure) {
    http2_client_stream *stream = &check->stream;
    if (check->is_connected && !http2_client_run(&check->client))
        check_hang_up(check);
    for (http_head *head; !check->head && http2_client_stream_head(stream, &head) == PULL_READY;)
        check->head = reply_head_is_interim(head) ? NULL : head;

    const try_failure *failed = &stream->failure;
    if (check->head && check->head->status >= 400)
        *failure = arena_printf(&check->arena, "status %u", check->head->status).data;
    else if (check->head && !stream->is_grpc)
        *failure = NULL;
    else if (check->head && stream->has_ended)
        *failure = check_judge_call(check);
    else if (failed->reason != REFUSAL_NONE)
        *failure = failed->cause ? failed->cause : refusal_details(failed->reason);
    else
        return false;
    return true;
}

void http2_check_free(http2_check *check) {
    if (!check)
        return;
    http2_client_stream_close(&check->stream);
    check_hang_up(check);
    arena_free(&check->arena);
    free(check);
}
