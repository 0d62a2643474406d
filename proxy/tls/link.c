#include "proxy/tls/link_private.h"

#include "base/memory.h"
#include "proxy/tls/library.h"
#include "proxy/tls/record_size.h"

#include <openssl/err.h>
#include <pthread.h>

enum {
    /* Records that carry no data must not keep the worker from its other connections. */
    READ_ALLOWANCE = 32 * 1024,
    /* Nor may the alerts that answer them pile up for a peer that does not read. */
    UNPROMPTED_LIMIT = 4096,
    FIRST_READ_ROOM = 2048,
};

void link_wake(tls_link *link) {
    task_defer(link->wire->socket.owner);
}

static io_status take_input(tls_link *link, char *into, size_t room, size_t *taken) {
    channel *wire = link->wire;
    if (buffer_size(&wire->in) > 0) {
        span early = span_first(buffer_span(&wire->in), room);
        memcpy(into, early.data, early.size);
        buffer_consume(&wire->in, early.size);
        buffer_rest(&wire->in);
        *taken = early.size;
        return IO_OK;
    }
    if (link->read_allowance == 0) {
        link_wake(link);
        return IO_WAIT;
    }
    io_status status = channel_receive(wire, into, room, taken);
    if (status == IO_OK)
        link->read_allowance -= MIN(*taken, link->read_allowance);
    return status;
}

static int bio_read(BIO *bio, char *into, size_t room, size_t *taken) {
    tls_link *link = BIO_get_data(bio);
    *taken = 0;
    io_status status = take_input(link, into, room, taken);
    link->saw_bytes |= status == IO_OK;
    link->saw_end |= status == IO_END;
    BIO_clear_retry_flags(bio);
    if (status == IO_WAIT)
        BIO_set_retry_read(bio);
    return status == IO_OK;
}

/* Only ever queues: what leaves, and when, is for tls_link_flush to say. */
static int bio_write(BIO *bio, const char *bytes, size_t size, size_t *written) {
    tls_link *link = BIO_get_data(bio);
    buffer_append(&link->wire->out, span_make(bytes, size));
    *written = size;
    return 1;
}

static long bio_control(BIO *bio, int command, long number, void *pointer) {
    (void)bio, (void)number, (void)pointer;
    return command == BIO_CTRL_FLUSH;
}

static BIO_METHOD *channel_method; /* set once */

static void make_channel_method(void) {
    channel_method = memory_checked(BIO_meth_new(BIO_TYPE_SOURCE_SINK, "channel"));
    BIO_meth_set_read_ex(channel_method, bio_read);
    BIO_meth_set_write_ex(channel_method, bio_write);
    BIO_meth_set_ctrl(channel_method, bio_control);
}

void link_init(tls_link *link, const link_side *side, SSL_CTX *context, berth_set *berths,
               channel *wire) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, make_channel_method);
    *link = (tls_link){.wire = wire, .side = side};
    berth_move_in(&link->tenant, berths, context);
    BIO *bio = memory_checked(BIO_new(channel_method));
    BIO_set_data(bio, link);
    BIO_set_init(bio, 1);
    SSL_set_bio(link_ssl(link), bio, bio);
    ASSERT(SSL_set_app_data(link_ssl(link), link));
}

void tls_link_free(tls_link *link) {
    if (!link)
        return;
    /* OpenSSL would void the session of a connection that ends with no close_notify, which is how
     * browsers and origins ordinarily end them (RFC 5246 §7.2.1 allows resuming it). */
    SSL_set_shutdown(link_ssl(link), SSL_SENT_SHUTDOWN | SSL_RECEIVED_SHUTDOWN);
    berth_move_out(&link->tenant);
    free(link->error);
    link->side->release(link);
}

io_status link_fail(tls_link *link, const char *cause) {
    if (!link->has_failed)
        link->error = memory_copy(cause, strlen(cause));
    link->has_failed = true;
    return IO_FAILED;
}

/* After a call into OpenSSL has failed for good. Sends the alert that it queued, if it can. */
static io_status fail(tls_link *link) {
    const char *reason = tls_library_reason();
    long verdict = SSL_get_verify_result(link_ssl(link));
    fault cause;
    if (link->wire->error)
        fault_set(&cause, "%s", strerror(link->wire->error));
    else if (link->saw_end)
        fault_set(&cause, "the peer closed the connection during the handshake");
    else if (verdict != X509_V_OK && SSL_get_verify_mode(link_ssl(link)) != SSL_VERIFY_NONE)
        fault_set(&cause, "%s: %s", reason, X509_verify_cert_error_string(verdict));
    else
        fault_set(&cause, "%s", reason);
    if (!link->is_held)
        channel_flush(link->wire);
    return link_fail(link, cause.text);
}

io_status tls_link_flush(tls_link *link) {
    if (link->has_failed)
        return IO_FAILED;
    if (link->is_held)
        return IO_WAIT;
    io_status status = channel_flush(link->wire);
    if (status == IO_OK)
        link->unprompted_bytes = 0;
    return status == IO_FAILED ? link_fail(link, strerror(link->wire->error)) : status;
}

/* The peer may be waiting for what is queued before it says more. */
static io_status wait_for_peer(tls_link *link) {
    if (buffer_size(&link->wire->out) > 0 && tls_link_flush(link) == IO_FAILED)
        return IO_FAILED;
    return IO_WAIT;
}

static bool has_input(tls_link *link) {
    return link->wire->socket.readable || buffer_size(&link->wire->in) > 0 ||
           SSL_has_pending(link_ssl(link));
}

static bool is_waiting(tls_link *link) {
    bool wants_more =
        SSL_want_read(link_ssl(link)) && BIO_should_retry(SSL_get_rbio(link_ssl(link)));
    return wants_more || SSL_want_client_hello_cb(link_ssl(link));
}

/* The queue is the thread's: what stays there would be taken for another connection's failure. */
static void forget_overcome_errors(void) {
    if (ERR_peek_error())
        ERR_clear_error();
}

static bool advance_handshake(tls_link *link) {
    SSL *connection = link_ssl(link);
    berth_mark_at_work(&link->tenant, true);
    bool is_done = SSL_do_handshake(connection) == 1;
    berth_mark_at_work(&link->tenant, false);
    return is_done;
}

io_status tls_link_handshake(tls_link *link) {
    if (link->has_failed || link->is_established)
        return link->has_failed ? IO_FAILED : IO_OK;
    /* A connection that has yet to speak gets no buffers. */
    if (SSL_is_server(link_ssl(link)) && !link->saw_bytes && !has_input(link))
        return IO_WAIT;

    link->read_allowance = READ_ALLOWANCE;
    if (advance_handshake(link)) {
        link->is_established = true;
        forget_overcome_errors();
        if (!SSL_has_pending(link_ssl(link)))
            SSL_free_buffers(link_ssl(link));
        if (link->side->established)
            link->side->established(link);
        return IO_OK;
    }
    if (is_waiting(link)) {
        forget_overcome_errors();
        return wait_for_peer(link);
    }
    if (link->side->refused && link->saw_bytes)
        link->side->refused(link, ERR_GET_REASON(ERR_peek_last_error()));
    fail(link);
    return link->saw_end && !link->saw_bytes ? IO_END : IO_FAILED;
}

/* Appends the whole of the next record. */
static bool read_record(tls_link *link, buffer *into, size_t expected) {
    do {
        char *place = buffer_reserve(into, expected);
        size_t size;
        if (!SSL_read_ex(link_ssl(link), place, into->capacity - into->end, &size))
            return false;
        buffer_commit(into, size);
    } while ((expected = (size_t)SSL_pending(link_ssl(link))) > 0);
    return true;
}

/* Notes why a read gave nothing. A stream that is cut short may still take writes: that is how a
 * client's half-close looks. */
static void note_stop(tls_link *link) {
    if (is_waiting(link))
        return;
    bool is_clean = ERR_peek_error() == 0 && link->wire->error == 0;
    if (is_clean && (SSL_get_shutdown(link_ssl(link)) & SSL_RECEIVED_SHUTDOWN))
        link->peer_finished = true;
    else if (is_clean && link->saw_end)
        link->was_cut = true;
    else
        fail(link);
}

static bool may_read(const tls_link *link) {
    return !link->has_failed && !link->peer_finished && !link->was_cut;
}

io_status tls_link_read(tls_link *link, buffer *into, size_t most) {
    ASSERT(link->is_established);
    size_t had = buffer_size(into), queued = buffer_size(&link->wire->out), got = 0;
    link->read_allowance = READ_ALLOWANCE + MIN(most, MIB);
    while (may_read(link) && got < MAX(most, 1) && has_input(link)) {
        if (!read_record(link, into, FIRST_READ_ROOM)) {
            note_stop(link);
            break;
        }
        got = buffer_size(into) - had;
    }
    buffer_rest(into);
    if (may_read(link)) {
        link->unprompted_bytes += buffer_size(&link->wire->out) - queued;
        if (link->unprompted_bytes > UNPROMPTED_LIMIT)
            link_fail(link, "the peer keeps asking to renegotiate");
    }
    if (got > 0) {
        if (!may_read(link))
            link_wake(link); /* no event will announce the end that followed these bytes */
        return IO_OK;
    }
    if (may_read(link))
        return wait_for_peer(link);
    return link->peer_finished ? IO_END : IO_FAILED;
}

bool tls_link_was_cut(const tls_link *link) {
    return link->was_cut;
}

/* OpenSSL cuts what is too long for a record into full ones. */
static void write_records(tls_link *link, const char *bytes, size_t size) {
    size_t written;
    if (!SSL_write_ex(link_ssl(link), bytes, size, &written))
        fail(link);
    link->burst_bytes += size;
}

/* OpenSSL takes a record's bytes from one place. */
static void write_joined(tls_link *link, span head, span body) {
    char joined[RECORD_SIZE_FULL];
    memcpy(joined, head.data, head.size);
    memcpy(joined + head.size, body.data, body.size);
    write_records(link, joined, head.size + body.size);
}

void tls_link_write(tls_link *link, span head, span body) {
    ASSERT(link->is_established);
    uint64_t now_ms = loop_now_ms(link->wire->socket.owner->events);
    if (now_ms - link->last_write_ms > RECORD_QUIET_MS && buffer_size(&link->wire->out) == 0)
        link->burst_bytes = 0;
    link->last_write_ms = now_ms;

    size_t total = head.size + body.size;
    if (total > RECORD_SIZE_MEDIUM) /* grow once, with room for each record's own bytes */
        buffer_reserve(&link->wire->out, total + total / 256 + 768);
    while (head.size + body.size > 0 && !link->has_failed) {
        size_t size = record_size_next(link->burst_bytes, head.size + body.size);
        if (head.size == 0 && size == RECORD_SIZE_FULL)
            size = body.size;
        span from_head = span_first(head, size);
        span from_body = span_first(body, size - from_head.size);
        if (from_head.size > 0 && from_body.size > 0)
            write_joined(link, from_head, from_body);
        else
            write_records(link, from_head.size > 0 ? from_head.data : from_body.data, size);
        head = span_after(head, from_head.size);
        body = span_after(body, from_body.size);
    }
}

void tls_link_finish(tls_link *link) {
    if (!link->is_established || link->has_failed ||
        (SSL_get_shutdown(link_ssl(link)) & SSL_SENT_SHUTDOWN))
        return;
    if (SSL_shutdown(link_ssl(link)) < 0)
        fail(link);
}

const char *tls_link_error(const tls_link *link) {
    if (link->error)
        return link->error;
    return link->was_cut ? "the peer closed the connection with no close_notify" : "no error";
}
