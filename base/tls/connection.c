#include "base/tls/connection_private.h"

#include "base/core/memory.h"
#include "base/tls/library.h"
#include "base/tls/record_size.h"

#include <openssl/err.h>
#include <pthread.h>

enum {
    /* Limits what one call reads from the socket, so that a flood of records with no data cannot
     * keep the worker from its other connections. */
    READ_ALLOWANCE = 32 * 1024,
    /* Limits the alerts that OpenSSL queues in answer to such records, for a peer that does not
     * read. */
    UNPROMPTED_LIMIT = 4096,
    FIRST_READ_ROOM = 2048,
};

void connection_wake(tls_connection *tls) {
    task_defer(tls->owner);
}

static io_status take_input(tls_connection *tls, char *into, size_t room, size_t *taken) {
    buffered_socket *sock = tls->sock;
    if (buffer_size(&sock->in) > 0) {
        span early = span_first(buffer_span(&sock->in), room);
        memcpy(into, early.data, early.size);
        buffer_consume(&sock->in, early.size);
        buffer_rest(&sock->in);
        *taken = early.size;
        return IO_OK;
    }
    if (tls->read_allowance == 0) {
        connection_wake(tls);
        return IO_WAIT;
    }
    io_status status = buffered_socket_receive(sock, into, room, taken);
    if (status == IO_OK)
        tls->read_allowance -= MIN(*taken, tls->read_allowance);
    return status;
}

static int bio_read(BIO *bio, char *into, size_t room, size_t *taken) {
    tls_connection *tls = BIO_get_data(bio);
    *taken = 0;
    io_status status = take_input(tls, into, room, taken);
    tls->saw_bytes |= status == IO_OK;
    tls->saw_end |= status == IO_END;
    BIO_clear_retry_flags(bio);
    if (status == IO_WAIT)
        BIO_set_retry_read(bio);
    return status == IO_OK;
}

/* Only ever queues: what leaves, and when, is for tls_connection_flush to say. */
static int bio_write(BIO *bio, const char *bytes, size_t size, size_t *written) {
    tls_connection *tls = BIO_get_data(bio);
    buffer_append(&tls->sock->out, span_make(bytes, size));
    *written = size;
    return 1;
}

static long bio_control(BIO *bio, int command, long number, void *pointer) {
    (void)bio, (void)number, (void)pointer;
    return command == BIO_CTRL_FLUSH;
}

static BIO_METHOD *socket_method; /* set once */

static void make_socket_method(void) {
    socket_method = memory_checked(BIO_meth_new(BIO_TYPE_SOURCE_SINK, "buffered socket"));
    BIO_meth_set_read_ex(socket_method, bio_read);
    BIO_meth_set_write_ex(socket_method, bio_write);
    BIO_meth_set_ctrl(socket_method, bio_control);
}

void connection_init(tls_connection *tls, const connection_role *role, SSL_CTX *context,
                     buffered_socket *sock) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, make_socket_method);
    *tls = (tls_connection){.ssl = memory_checked(SSL_new(context)),
                            .sock = sock,
                            .owner = sock->watch.owner,
                            .role = role};
    BIO *bio = memory_checked(BIO_new(socket_method));
    BIO_set_data(bio, tls);
    BIO_set_init(bio, 1);
    SSL_set_bio(tls->ssl, bio, bio);
    ASSERT(SSL_set_app_data(tls->ssl, tls));
}

void tls_connection_free(tls_connection *tls) {
    if (!tls)
        return;
    /* OpenSSL would void the session of a connection that ends with no close_notify, which is how
     * browsers and origins ordinarily end them (RFC 5246 §7.2.1 allows resuming it). */
    if (tls->ssl) /* QUIC lets go of it after the handshake */
        SSL_set_shutdown(tls->ssl, SSL_SENT_SHUTDOWN | SSL_RECEIVED_SHUTDOWN);
    SSL_free(tls->ssl);
    free(tls->error);
    tls->role->release(tls);
}

io_status connection_fail(tls_connection *tls, const char *cause) {
    if (!tls->has_failed)
        tls->error = memory_copy_text(cause);
    tls->has_failed = true;
    return IO_FAILED;
}

/* After a call into OpenSSL has failed for good. Sends the alert that it queued, if it can. */
static io_status fail(tls_connection *tls) {
    const char *reason = tls_library_reason();
    long verdict = SSL_get_verify_result(tls->ssl);
    fault cause;
    if (tls->sock->error)
        fault_set(&cause, "%s", strerror(tls->sock->error));
    else if (tls->saw_end)
        fault_set(&cause, "the peer closed the connection during the handshake");
    else if (verdict != X509_V_OK && SSL_get_verify_mode(tls->ssl) != SSL_VERIFY_NONE)
        fault_set(&cause, "%s: %s", reason, X509_verify_cert_error_string(verdict));
    else
        fault_set(&cause, "%s", reason);
    if (!tls->is_held)
        buffered_socket_flush(tls->sock);
    return connection_fail(tls, cause.text);
}

io_status tls_connection_flush(tls_connection *tls) {
    if (tls->has_failed)
        return IO_FAILED;
    if (tls->is_held)
        return IO_WAIT;
    io_status status = buffered_socket_flush(tls->sock);
    if (status == IO_OK)
        tls->unprompted_bytes = 0;
    return status == IO_FAILED ? connection_fail(tls, strerror(tls->sock->error)) : status;
}

/* The peer may be waiting for what is queued before it says more. */
static io_status wait_for_peer(tls_connection *tls) {
    if (buffer_size(&tls->sock->out) > 0 && tls_connection_flush(tls) == IO_FAILED)
        return IO_FAILED;
    return IO_WAIT;
}

static bool has_input(tls_connection *tls) {
    return tls->sock->watch.readable || buffer_size(&tls->sock->in) > 0 ||
           SSL_has_pending(tls->ssl);
}

static bool is_waiting(tls_connection *tls) {
    bool wants_more = SSL_want_read(tls->ssl) && BIO_should_retry(SSL_get_rbio(tls->ssl));
    return wants_more || SSL_want_client_hello_cb(tls->ssl);
}

/* OpenSSL has one error queue for each thread. An error left there after a call that succeeded
 * would be taken for another connection's failure. */
static void clear_stale_errors(void) {
    if (ERR_peek_error())
        ERR_clear_error();
}

io_status tls_connection_handshake(tls_connection *tls) {
    if (tls->has_failed || tls->is_established)
        return tls->has_failed ? IO_FAILED : IO_OK;
    /* A connection that has yet to speak gets no buffers. */
    if (SSL_is_server(tls->ssl) && !tls->saw_bytes && !has_input(tls))
        return IO_WAIT;

    tls->read_allowance = READ_ALLOWANCE;
    if (SSL_do_handshake(tls->ssl) == 1) {
        tls->is_established = true;
        clear_stale_errors();
        if (!SSL_has_pending(tls->ssl))
            SSL_free_buffers(tls->ssl);
        if (tls->role->established)
            tls->role->established(tls);
        return IO_OK;
    }
    if (is_waiting(tls)) {
        clear_stale_errors();
        return wait_for_peer(tls);
    }
    if (tls->role->refused && tls->saw_bytes)
        tls->role->refused(tls, ERR_GET_REASON(ERR_peek_last_error()));
    fail(tls);
    return tls->saw_end && !tls->saw_bytes ? IO_END : IO_FAILED;
}

/* Appends the whole of the next record. */
static bool read_record(tls_connection *tls, buffer *into, size_t expected) {
    do {
        char *place = buffer_reserve(into, expected);
        size_t size;
        if (!SSL_read_ex(tls->ssl, place, into->capacity - into->end, &size))
            return false;
        buffer_commit(into, size);
    } while ((expected = (size_t)SSL_pending(tls->ssl)) > 0);
    return true;
}

/* Notes why a read gave nothing. A stream that is cut short may still take writes: that is how a
 * client's half-close looks. */
static void note_stop(tls_connection *tls) {
    if (is_waiting(tls))
        return;
    bool is_clean = ERR_peek_error() == 0 && tls->sock->error == 0;
    if (is_clean && (SSL_get_shutdown(tls->ssl) & SSL_RECEIVED_SHUTDOWN))
        tls->peer_finished = true;
    else if (is_clean && tls->saw_end)
        tls->was_cut = true;
    else
        fail(tls);
}

static bool may_read(const tls_connection *tls) {
    return !tls->has_failed && !tls->peer_finished && !tls->was_cut;
}

io_status tls_connection_read(tls_connection *tls, buffer *into, size_t most) {
    ASSERT(tls->is_established);
    size_t had = buffer_size(into), queued = buffer_size(&tls->sock->out), got = 0;
    tls->read_allowance = READ_ALLOWANCE + MIN(most, MIB);
    while (may_read(tls) && got < MAX(most, 1) && has_input(tls)) {
        if (!read_record(tls, into, FIRST_READ_ROOM)) {
            note_stop(tls);
            break;
        }
        got = buffer_size(into) - had;
    }
    buffer_rest(into);
    if (may_read(tls)) {
        tls->unprompted_bytes += buffer_size(&tls->sock->out) - queued;
        if (tls->unprompted_bytes > UNPROMPTED_LIMIT)
            connection_fail(tls, "the peer keeps asking to renegotiate");
    }
    if (got > 0) {
        if (!may_read(tls))
            connection_wake(tls); /* no event will announce the end that followed these bytes */
        return IO_OK;
    }
    if (may_read(tls))
        return wait_for_peer(tls);
    return tls->peer_finished ? IO_END : IO_FAILED;
}

bool tls_connection_was_cut(const tls_connection *tls) {
    return tls->was_cut;
}

/* OpenSSL cuts what is too long for a record into full ones. */
static void write_records(tls_connection *tls, const char *bytes, size_t size) {
    size_t written;
    if (!SSL_write_ex(tls->ssl, bytes, size, &written))
        fail(tls);
    tls->burst_bytes += size;
}

/* OpenSSL takes a record's bytes from one place. */
static void write_joined(tls_connection *tls, span head, span body) {
    char joined[RECORD_SIZE_FULL];
    memcpy(joined, head.data, head.size);
    memcpy(joined + head.size, body.data, body.size);
    write_records(tls, joined, head.size + body.size);
}

void tls_connection_write(tls_connection *tls, span head, span body) {
    ASSERT(tls->is_established);
    uint64_t now_ms = loop_now_ms(tls->owner->loop);
    if (now_ms - tls->last_write_ms > RECORD_QUIET_MS && buffer_size(&tls->sock->out) == 0)
        tls->burst_bytes = 0;
    tls->last_write_ms = now_ms;

    size_t total = head.size + body.size;
    if (total > RECORD_SIZE_MEDIUM) /* grow once, with room for each record's own bytes */
        buffer_reserve(&tls->sock->out, total + total / 256 + 768);
    while (head.size + body.size > 0 && !tls->has_failed) {
        size_t size = record_size_next(tls->burst_bytes, head.size + body.size);
        if (head.size == 0 && size == RECORD_SIZE_FULL)
            size = body.size;
        span from_head = span_first(head, size);
        span from_body = span_first(body, size - from_head.size);
        if (from_head.size > 0 && from_body.size > 0)
            write_joined(tls, from_head, from_body);
        else
            write_records(tls, from_head.size > 0 ? from_head.data : from_body.data, size);
        head = span_after(head, from_head.size);
        body = span_after(body, from_body.size);
    }
}

void tls_connection_finish(tls_connection *tls) {
    if (!tls->is_established || tls->has_failed || (SSL_get_shutdown(tls->ssl) & SSL_SENT_SHUTDOWN))
        return;
    if (SSL_shutdown(tls->ssl) < 0)
        fail(tls);
}

const char *tls_connection_error(const tls_connection *tls) {
    if (tls->error)
        return tls->error;
    return tls->was_cut ? "the peer closed the connection with no close_notify" : "no error";
}

span tls_connection_protocol(const tls_connection *tls) {
    const uint8_t *name;
    unsigned size;
    SSL_get0_alpn_selected(tls->ssl, &name, &size);
    return size > 0 ? span_make(name, size) : SPAN("");
}
