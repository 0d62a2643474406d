#include "proxy/server/client.h"

#include "base/core/memory.h"
#include "base/net/socket.h"
#include "base/telemetry/log.h"

void client_end_opening(client_connection *conn) {
    if (conn->opening)
        generation_release(conn->opening);
    conn->opening = NULL;
}

void client_free(client_connection *conn) {
    if (conn->protocol->release)
        conn->protocol->release(conn);
    admission *limiter = conn->server->admission;
    admission_leave(limiter);
    if (conn->counts_by_peer)
        admission_leave_client(limiter, &conn->identity.peer);
    byte_stream_close(&conn->stream);
    task_cancel(&conn->task);
    timer_stop(&conn->timer);
    list_remove(&conn->link);
    client_end_opening(conn);
    free(conn);
}

void client_end(client_connection *conn, client_ending ending) {
    if (conn->ending == ENDING_NONE)
        conn->ending = ending;
    task_defer(&conn->task);
}

void client_set_stall_timeout(client_connection *conn, uint64_t stall_timeout_ms) {
    bool moved = byte_stream_take_progress(&conn->stream);
    if (stall_timeout_ms > 0 && (moved || stall_timeout_ms != conn->stall_timeout_ms))
        timer_set(&conn->timer, stall_timeout_ms);
    conn->stall_timeout_ms = stall_timeout_ms;
}

void client_drain(client_connection *conn) {
    if (conn->is_draining || conn->ending != ENDING_NONE)
        return;
    conn->is_draining = true;
    task_defer(&conn->task);
}

void clients_drain(server_context *server) {
    server->is_draining = true;
    LIST_EACH (link, &server->clients)
        client_drain(CONTAINER_OF(link, client_connection, link));
}

void clients_close(server_context *server) {
    size_t count = 0;
    LIST_EACH (link, &server->clients) {
        client_connection *conn = CONTAINER_OF(link, client_connection, link);
        if (conn->ending == ENDING_NONE) {
            socket_reset_on_close(conn->stream.sock.watch.fd);
            count++;
        }
        client_free(conn);
    }
    if (count > 0)
        log_warning("closed %zu connections that outlasted drain_timeout", count);
}
