#include "proxy/acme/web.h"

#include "base/core/clock.h"
#include "base/core/version.h"
#include "base/http/http1_reader.h"
#include "base/http/http1_writer.h"
#include "base/http/url.h"
#include "base/net/resolver.h"
#include "base/net/socket.h"
#include "base/tls/byte_stream.h"

#include <errno.h>

enum { CALL_TIMEOUT_MS = 30000, CONNECT_TIMEOUT_MS = 5000, LOOKUP_POLL_MS = 50 };

#define BODY_LIMIT (256 * KIB)

static const http1_limits limits = {.head_bytes = 64 * KIB, .field_count = 256};

typedef struct call {
    acme_job *job;
    uint64_t deadline_ms;
    resolved found;
    byte_stream stream;
    http1_reader reader;
    buffer body;
} call;

static void on_resolved(void *context, const resolved *answer) {
    call *self = context;
    self->found = *answer;
    task_defer(&self->job->wake);
}

static bool resolve(call *self, const endpoint *server, fault *why) {
    name_watch *lookup =
        name_watch_start(self->job->loop, server, CALL_TIMEOUT_MS, on_resolved, self);
    while (self->found.count == 0 && !name_watch_has_tried(lookup) && !self->job->is_cancelled &&
           clock_monotonic_ms() < self->deadline_ms)
        job_wait(self->job, clock_monotonic_ms() + LOOKUP_POLL_MS);
    name_watch_stop(lookup);
    return self->found.count > 0 || fault_set(why, "cannot look the name up");
}

static bool connect_to(call *self, const address *at, fault *why) {
    int fd = socket_connect(at);
    if (fd < 0 || !byte_stream_open(&self->stream, fd, &self->job->wake))
        return fault_set_errno(why, "cannot connect");
    uint64_t deadline_ms = MIN(self->deadline_ms, clock_monotonic_ms() + CONNECT_TIMEOUT_MS);
    io_status status;
    while ((status = buffered_socket_connected(&self->stream.sock)) == IO_WAIT &&
           job_wait(self->job, deadline_ms))
        continue;
    if (status == IO_OK)
        return true;
    errno = status == IO_WAIT ? ETIMEDOUT : self->stream.sock.error;
    fault_set_errno(why, "cannot connect");
    byte_stream_close(&self->stream);
    self->stream = (byte_stream){0};
    return false;
}

static bool connect_any(call *self, fault *why) {
    for (size_t i = 0; i < self->found.count; i++)
        if (connect_to(self, &self->found.items[i], why))
            return true;
    return false;
}

static bool wait_for_server(call *self, fault *why) {
    return job_wait(self->job, self->deadline_ms) ||
           fault_set(why, "no answer within %d s", CALL_TIMEOUT_MS / 1000);
}

static bool start_tls(call *self, tls_client *client, const endpoint *server, fault *why) {
    self->stream.tls =
        tls_connection_connect(client, &self->stream.sock, server->host, server->port);
    io_status status;
    while ((status = tls_connection_handshake(self->stream.tls)) == IO_WAIT)
        if (!wait_for_server(self, why))
            return false;
    return status == IO_OK || fault_set(why, "TLS failed: %s", byte_stream_error(&self->stream));
}

static void write_request(buffer *out, const web_request *req, span authority, span target) {
    http1_write_request(out, &(http_head){.method = span_of(req->method), .target = target});
    http1_write_field(out, SPAN("Host"), authority);
    http1_write_field(out, SPAN("User-Agent"), SPAN("tlsfarm/" TLSFARM_VERSION));
    http1_write_field(out, SPAN("Connection"), SPAN("close"));
    if (!req->content_type) {
        http1_end_head_unframed(out);
        return;
    }
    http1_write_field(out, SPAN("Content-Type"), span_of(req->content_type));
    http1_end_head(out, req->body.size);
    buffer_append(out, req->body);
}

/* Sends what is queued, until more has come. Never IO_WAIT. A failed write shows in the read. */
static io_status receive(call *self, fault *why) {
    for (;;) {
        byte_stream_flush(&self->stream);
        io_status status = byte_stream_fill(&self->stream, BYTE_STREAM_SLICE_BYTES);
        if (status == IO_END || status == IO_FAILED)
            fault_set(why, "no whole answer: %s", byte_stream_error(&self->stream));
        if (status != IO_WAIT)
            return status;
        if (!wait_for_server(self, why))
            return IO_FAILED;
    }
}

static bool read_head(call *self, bool is_head_request, memory_arena *arena, http_head *head,
                      fault *why) {
    enum { MOST_INTERIM_REPLIES = 8 };
    for (int i = 0; i <= MOST_INTERIM_REPLIES; i++) {
        *head = (http_head){0};
        http1_reader_start_response(&self->reader, &limits, arena, is_head_request);
        http1_status status;
        while ((status = http1_read_head(&self->reader, byte_stream_input(&self->stream), head)) ==
               HTTP1_MORE)
            if (receive(self, why) != IO_OK)
                return false;
        if (status != HTTP1_OK)
            return fault_set(why, "the answer is not HTTP/1: %s", self->reader.problem);
        if (head->status >= 200)
            return true;
    }
    return fault_set(why, "too many interim answers");
}

static bool read_body(call *self, fault *why) {
    buffer *in = byte_stream_input(&self->stream);
    for (;;) {
        span bytes;
        http1_status status = http1_read_body(&self->reader, in, &bytes);
        if (status == HTTP1_END)
            return true;
        if (status == HTTP1_MORE) {
            io_status io = receive(self, why);
            if (io != IO_OK)
                return self->reader.framing == HTTP1_UNTIL_CLOSE &&
                       (io == IO_END || byte_stream_was_cut(&self->stream));
        } else if (status != HTTP1_OK) {
            return fault_set(why, "the answer is not HTTP/1: %s", self->reader.problem);
        } else if (buffer_size(&self->body) + bytes.size > BODY_LIMIT) {
            return fault_set(why, "the answer is over 256 KiB");
        } else {
            buffer_append(&self->body, bytes);
            http1_consume_body(&self->reader, in, bytes.size);
        }
    }
}

bool web_call(acme_job *job, const web_request *req, memory_arena *arena, web_reply *reply,
              fault *why) {
    url parts;
    endpoint server;
    if (!url_split(span_of(req->url), &parts) || !http_is_target(span_of(req->url)))
        return fault_set(why, "\"%s\" is not a URL", req->url);
    bool is_https = req->client && span_equal_nocase(parts.scheme, SPAN("https"));
    if ((!is_https && !span_equal_nocase(parts.scheme, SPAN("http"))) ||
        !endpoint_parse(&server, parts.authority, is_https ? 443 : 80, why) || server.is_unix)
        return fault_set(why, "cannot call \"%s\"", req->url);
    span target = span_starts_with(parts.target, SPAN("/"))
                      ? parts.target
                      : arena_join(arena, SPAN(""), SPAN("/"), parts.target);

    call self = {.job = job, .deadline_ms = clock_monotonic_ms() + CALL_TIMEOUT_MS};
    bool done = resolve(&self, &server, why) && connect_any(&self, why) &&
                (!is_https || start_tls(&self, req->client, &server, why));
    if (done) {
        write_request(byte_stream_output(&self.stream), req, parts.authority, target);
        done = read_head(&self, strcmp(req->method, "HEAD") == 0, arena, &reply->head, why) &&
               read_body(&self, why);
    }
    reply->body = arena_copy(arena, buffer_span(&self.body));
    buffer_free(&self.body);
    byte_stream_close(&self.stream);
    return done || fault_prefix(why, "%s", endpoint_format(&server).text);
}

const char *web_reply_field(const web_reply *reply, memory_arena *arena, span name) {
    span value = http_fields_joined(&reply->head.fields, arena, name);
    return value.data ? arena_copy(arena, value).data : "";
}
