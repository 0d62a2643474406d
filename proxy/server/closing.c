#include "proxy/server/closing.h"

#include "base/net/socket.h"

#include <linux/sockios.h>
#include <sys/ioctl.h>

/* Closing a socket with unread bytes resets it, and the peer may lose a reply that it has not yet
 * read (RFC 9112 §9.6). So we read on, until it has been quiet for a while. */
enum { LINGER_QUIET_MS = 1000, LINGER_LONGEST_MS = 30000, DISCARDS_PER_RUN = 16 };

void closing_begin(client_connection *conn) {
    conn->protocol = &closing_protocol;
    conn->stall_timeout_ms = 0;
    conn->stream.sock.is_ending = conn->ending != ENDING_RESET;
    if (conn->ending == ENDING_AGREED || conn->ending == ENDING_LINGER)
        byte_stream_finish(&conn->stream);
}

static io_status closing_discard(client_connection *conn) {
    char unwanted[16 * KIB];
    for (int i = 0; i < DISCARDS_PER_RUN; i++) {
        size_t size;
        io_status status =
            buffered_socket_receive(&conn->stream.sock, unwanted, sizeof unwanted, &size);
        if (status != IO_OK)
            return status;
        conn->stream.progressed |= conn->linger_until_ms != 0;
    }
    task_defer(&conn->task);
    return IO_WAIT;
}

/* False once it is time to close. */
static bool closing_advance(client_connection *conn) {
    buffered_socket *raw = &conn->stream.sock;
    uint64_t now_ms = loop_now_ms(conn->task.loop);
    if (conn->linger_until_ms == 0) {
        io_status sent = byte_stream_flush(&conn->stream);
        if (sent == IO_WAIT) {
            client_set_stall_timeout(conn, server_options_now(conn->server)->timeouts.client_ms);
            return closing_discard(conn) != IO_FAILED;
        }
        if (conn->ending == ENDING_RESET)
            socket_reset_on_close(raw->watch.fd);
        if (conn->ending == ENDING_RESET || raw->error ||
            (conn->ending == ENDING_AGREED && !raw->watch.readable))
            return false;
        if (raw->watch.peer_closed && closing_discard(conn) != IO_WAIT)
            return false;
        buffered_socket_shutdown(raw);
        conn->linger_until_ms = now_ms + LINGER_LONGEST_MS;
    }
    bool goes_on = closing_discard(conn) == IO_WAIT && now_ms < conn->linger_until_ms;
    client_set_stall_timeout(conn, LINGER_QUIET_MS);
    return goes_on;
}

static void closing_serve(client_connection *conn) {
    if (conn->ending == ENDING_DROP || !closing_advance(conn))
        client_free(conn);
}

/* Whether the kernel holds bytes that the peer is still taking. */
static bool is_delivering(client_connection *conn) {
    int fd = conn->stream.sock.watch.fd, unacknowledged = 0;
    return ioctl(fd, SIOCOUTQ, &unacknowledged) == 0 && unacknowledged > 0 &&
           socket_stalled_ms(fd) < server_options_now(conn->server)->timeouts.client_ms;
}

static void closing_expire(client_connection *conn) {
    if (conn->linger_until_ms == 0)
        socket_reset_on_close(conn->stream.sock.watch.fd);
    if (loop_now_ms(conn->task.loop) < conn->linger_until_ms && is_delivering(conn))
        timer_set(&conn->timer, LINGER_QUIET_MS);
    else
        client_free(conn);
}

const client_protocol closing_protocol = {closing_serve, closing_expire, NULL};
