#include "proxy/server/closing.h"

#include "base/net/socket.h"
#include "proxy/worker.h"

#include <linux/sockios.h>
#include <sys/ioctl.h>

/* Closing a socket with unread bytes resets it, and the peer may lose a reply that it has not yet
 * read (RFC 9112 §9.6). So we read on, until it has been quiet for a while. */
enum { LINGER_QUIET_MS = 1000, LINGER_LONGEST_MS = 30000, DISCARDS_PER_RUN = 16 };

void closing_begin(client *self) {
    self->patience_ms = 0;
    self->stream.sock.is_ending = self->ending != ENDING_RESET;
    if (self->ending == ENDING_AGREED || self->ending == ENDING_LINGER)
        byte_stream_finish(&self->stream);
}

static io_status closing_discard(client *self) {
    char unwanted[16 * KIB];
    for (int i = 0; i < DISCARDS_PER_RUN; i++) {
        size_t size;
        io_status status =
            buffered_socket_receive(&self->stream.sock, unwanted, sizeof unwanted, &size);
        if (status != IO_OK)
            return status;
        self->stream.progressed |= self->linger_until_ms != 0;
    }
    task_defer(&self->task);
    return IO_WAIT;
}

/* False once it is time to close. */
static bool closing_advance(client *self) {
    buffered_socket *raw = &self->stream.sock;
    uint64_t now_ms = loop_now_ms(self->task.loop);
    if (self->linger_until_ms == 0) {
        io_status sent = byte_stream_flush(&self->stream);
        if (sent == IO_WAIT) {
            client_await(self, worker_options(self->worker)->timeouts.client_ms);
            return closing_discard(self) != IO_FAILED;
        }
        if (self->ending == ENDING_RESET)
            socket_reset_on_close(raw->watch.fd);
        if (self->ending == ENDING_RESET || raw->error ||
            (self->ending == ENDING_AGREED && !raw->watch.readable))
            return false;
        if (raw->watch.peer_closed && closing_discard(self) != IO_WAIT)
            return false;
        buffered_socket_shutdown(raw);
        self->linger_until_ms = now_ms + LINGER_LONGEST_MS;
    }
    bool goes_on = closing_discard(self) == IO_WAIT && now_ms < self->linger_until_ms;
    client_await(self, LINGER_QUIET_MS);
    return goes_on;
}

static void closing_serve(client *self) {
    if (self->ending == ENDING_DROP || !closing_advance(self))
        client_free(self);
}

/* Whether the kernel holds bytes that the peer is still taking. */
static bool is_delivering(client *self) {
    int fd = self->stream.sock.watch.fd, unacknowledged = 0;
    return ioctl(fd, SIOCOUTQ, &unacknowledged) == 0 && unacknowledged > 0 &&
           socket_stalled_ms(fd) < worker_options(self->worker)->timeouts.client_ms;
}

static void closing_expire(client *self) {
    if (self->linger_until_ms == 0)
        socket_reset_on_close(self->stream.sock.watch.fd);
    if (loop_now_ms(self->task.loop) < self->linger_until_ms && is_delivering(self))
        timer_set(&self->timer, LINGER_QUIET_MS);
    else
        client_free(self);
}

const client_protocol closing_protocol = {closing_serve, closing_expire, NULL};
