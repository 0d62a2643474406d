#include "tests/bench/tls_load/load.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/http/http1_reader.h"
#include "base/net/socket.h"

#include <openssl/err.h>
#include <unistd.h>

enum { PATIENCE_MS = 10000 };

typedef enum phase { RESTING, SHAKING_HANDS, SENDING, READING_HEAD, READING_BODY, CLOSING } phase;

struct client {
    load *run;
    list link;
    loop_task task;
    loop_timer patience;
    watch socket;
    SSL *tls;
    SSL_SESSION *session;
    size_t next_server;
    phase phase;
    bool is_counted;
    uint64_t due_us, latency_us, body_bytes;
    buffer in;
    memory_arena arena;
    http1_reader reader;
};

static void disconnect(client *self) {
    if (!self->tls)
        return;
    /* Or OpenSSL would spoil the session. */
    SSL_set_shutdown(self->tls, SSL_SENT_SHUTDOWN | SSL_RECEIVED_SHUTDOWN);
    SSL_free(self->tls);
    self->tls = NULL;
    watch_close(&self->socket);
    buffer_free(&self->in);
}

static void rest(client *self) {
    self->phase = RESTING;
    timer_stop(&self->patience);
    arena_free(&self->arena);
    list_push_back(&self->run->resting, &self->link);
    task_defer(self->run->pacer);
}

/* This and the steps below tell whether the next step can follow at once. */
static bool fail(client *self, const char *cause) {
    if (self->run->failures++ == 0)
        self->run->first_failure = cause;
    ERR_clear_error();
    disconnect(self);
    rest(self);
    return false;
}

static bool succeed(client *self) {
    if (self->is_counted) {
        uint32_t latency_us = (uint32_t)self->latency_us;
        buffer_append(&self->run->latencies_us, span_make(&latency_us, sizeof latency_us));
        self->run->operations++;
    }
    rest(self);
    return false;
}

static bool would_block(const client *self, int result) {
    int error = SSL_get_error(self->tls, result);
    return error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE;
}

static bool wait_or_fail(client *self, int result, const char *cause) {
    return would_block(self, result) ? false : fail(self, cause);
}

static bool shake_hands(client *self) {
    int result = SSL_do_handshake(self->tls);
    if (result != 1)
        return wait_or_fail(self, result, "the handshake failed");
    if (self->session && !SSL_session_reused(self->tls))
        return fail(self, "the session was not resumed");
    self->phase = SENDING;
    return true;
}

static bool send_request(client *self) {
    static const http1_limits limits = {64 * KIB, 100, 8 * KIB};
    span request = buffer_span(&self->run->request);
    int result = SSL_write(self->tls, request.data, (int)request.size);
    if (result <= 0)
        return wait_or_fail(self, result, "the request could not be sent");
    http1_reader_start_response(&self->reader, &limits, &self->arena, false);
    self->body_bytes = 0;
    self->phase = READING_HEAD;
    return true;
}

static bool receive(client *self) {
    int result = SSL_read(self->tls, buffer_reserve(&self->in, 16 * KIB), 16 * KIB);
    if (result <= 0)
        return wait_or_fail(self, result, "the reply was cut short");
    buffer_commit(&self->in, (size_t)result);
    return true;
}

static bool read_head(client *self) {
    http_head head;
    http1_status status = http1_read_head(&self->reader, &self->in, &head);
    if (status == HTTP1_MORE)
        return receive(self);
    if (status != HTTP1_OK || head.status != 200)
        return fail(self, "the status was not 200");
    self->phase = READING_BODY;
    return true;
}

static bool finish_reply(client *self) {
    load *run = self->run;
    self->latency_us = clock_monotonic_us() - self->due_us;
    if (run->mode == LOAD_FULL || run->mode == LOAD_RESUME) {
        self->phase = CLOSING;
        return true;
    }
    if (run->mode == LOAD_IDLE) {
        int fd = dup(self->socket.fd);
        if (fd < 0)
            return fail(self, "out of descriptors");
        buffer_append(&run->held, span_make(&fd, sizeof fd));
        watch_close_shared(&self->socket);
        disconnect(self);
    }
    return succeed(self);
}

static bool read_body(client *self) {
    span bytes;
    http1_status status = http1_read_body(&self->reader, &self->in, &bytes);
    if (status == HTTP1_MORE)
        return receive(self);
    if (status == HTTP1_OK) {
        self->body_bytes += bytes.size;
        http1_consume_body(&self->reader, &self->in, bytes.size);
        return true;
    }
    if (status != HTTP1_END || self->body_bytes != self->run->body_bytes)
        return fail(self, "the body had the wrong length");
    return finish_reply(self);
}

/* The server closes first, as it does for a real client, and may send a ticket until then. */
static bool await_close(client *self) {
    char extra;
    int result = SSL_read(self->tls, &extra, 1);
    if (result > 0)
        return fail(self, "bytes followed the reply");
    if (would_block(self, result))
        return false;
    ERR_clear_error();
    if (self->run->mode == LOAD_RESUME) {
        SSL_SESSION_free(self->session);
        self->session = SSL_get1_session(self->tls);
    }
    /* No TIME_WAIT, which would use up the ports within seconds. */
    socket_reset_on_close(self->socket.fd);
    disconnect(self);
    return succeed(self);
}

static void client_run(loop_task *task) {
    static bool (*const steps[])(client *) = {
        [SHAKING_HANDS] = shake_hands, [SENDING] = send_request, [READING_HEAD] = read_head,
        [READING_BODY] = read_body,    [CLOSING] = await_close,
    };
    client *self = CONTAINER_OF(task, client, task);
    while (self->phase != RESTING && steps[self->phase](self))
        continue;
}

static bool connect_next(client *self) {
    load *run = self->run;
    int fd = socket_connect(&run->servers.items[self->next_server++ % run->servers.count]);
    if (fd < 0 || !watch_open(&self->socket, fd, &self->task))
        return fail(self, "could not connect");
    self->tls = memory_checked(SSL_new(run->context));
    SSL_set_fd(self->tls, fd);
    SSL_set_tlsext_host_name(self->tls, run->host);
    SSL_set_session(self->tls, self->session);
    SSL_set_connect_state(self->tls);
    return true;
}

static void begin(client *self, uint64_t due_us, bool is_counted) {
    self->due_us = due_us;
    self->is_counted = is_counted;
    self->phase = self->tls ? SENDING : SHAKING_HANDS;
    timer_set(&self->patience, PATIENCE_MS);
    if (self->tls || connect_next(self))
        client_run(&self->task);
}

static void lose_patience(loop_timer *patience) {
    fail(CONTAINER_OF(patience, client, patience), "no answer in time");
}

client *client_create(load *run, size_t first_server) {
    client *self = NEW(client);
    self->run = run;
    self->next_server = first_server;
    task_init(&self->task, run->loop, client_run);
    timer_init(&self->patience, run->loop, lose_patience);
    if (run->mode == LOAD_RESUME || run->mode == LOAD_KEEP)
        begin(self, 0, false);
    else
        rest(self);
    return self;
}

void client_destroy(client *self) {
    disconnect(self);
    task_cancel(&self->task);
    list_remove(&self->link);
    SSL_SESSION_free(self->session);
    free(self);
}

bool client_dispatch(load *run, uint64_t due_us) {
    list *link = list_pop_front(&run->resting);
    if (link)
        begin(CONTAINER_OF(link, client, link), due_us, true);
    return link != NULL;
}
