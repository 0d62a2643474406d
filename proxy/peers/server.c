#include "proxy/peers/server.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/telemetry/metrics.h"
#include "proxy/peers/connection.h"
#include "proxy/peers/listener.h"

#include <unistd.h>

/* The first two are for each worker. */
enum {
    CONNECTIONS_MOST = 4096,
    REQUESTS_MOST = 8192,
    UNSENT_MOST_BYTES = 8 * 1024 * 1024, /* on one connection */
    SILENCE_MS = 10000,
};

METRIC_COUNTER_BY(answers, METRICS_PROXY, "tlsfarm_cache_peer_answers_total",
                  "Requests that peers sent to this proxy, by its answer.", "result",
                  peer_result_names);
METRIC_COUNTER(bytes_sent, METRICS_PROXY, "tlsfarm_cache_peer_sent_bytes_total",
               "Bytes of bodies that this proxy sent to its peers.");

struct peer_server {
    peer_directory *directory;
    peer_listener *listener;
    peer_handler handler;
    peer_inbox inbox;
    loop_task arrived;
    list askers;
    size_t asker_count, request_count;
    bool is_winding_down;
};

/* A connection from a peer. */
typedef struct asker {
    list link;
    peer_server *server;
    loop_task task;
    peer_connection conn;
    hash_map requests;
    list blocked; /* the requests that wait for room on the connection */
} asker;

/* Lies in the arena of `req`. */
typedef struct served_request {
    hash_entry entry;
    uint32_t number;
    asker *from;
    list link;
    loop_task task;
    request *req;
    http_reply *reply;
    peer_answer answer;
    bool has_sent_head;
    uint64_t window_bytes;
} served_request;

/* ---- Answering ---- */

static void served_free(served_request *self) {
    asker *from = self->from;
    if (self->reply)
        reply_close(self->reply);
    task_cancel(&self->task);
    list_remove(&self->link);
    hash_map_remove(&from->requests, &self->entry);
    from->server->request_count--;
    peer_connection_set_busy(&from->conn, from->requests.count > 0);
    request_free(self->req);
}

static bool write_head(served_request *self, const http_head *head) {
    peer_connection *conn = &self->from->conn;
    size_t start = peer_connection_begin_frame(conn, PEER_FRAME_HEAD, self->number);
    peer_head_write(&conn->unsealed, &self->answer, head);
    return peer_connection_end_frame(conn, start);
}

static void decline(served_request *self) {
    metric_add_at(&answers, self->answer.result, 1);
    write_head(self, NULL);
    served_free(self);
}

/* Returns whether the final head has been sent. If not, the request may have been freed. */
static bool send_heads(served_request *self) {
    for (http_head *head; !self->has_sent_head;) {
        if (reply_head(self->reply, &head) != PULL_READY)
            return false;
        if (head && !write_head(self, head)) {
            self->answer.result = PEER_FAILED;
            head = NULL;
        }
        if (!head) {
            decline(self);
            return false;
        }
        self->has_sent_head = !reply_head_is_interim(head);
        if (self->has_sent_head)
            metric_add_at(&answers, self->answer.result, 1);
    }
    return true;
}

static void send_end(served_request *self, bool is_whole) {
    peer_connection *conn = &self->from->conn;
    if (is_whole) {
        size_t start = peer_connection_begin_frame(conn, PEER_FRAME_END, self->number);
        peer_trailers_write(&conn->unsealed, self->reply->body.trailers);
        is_whole = peer_connection_end_frame(conn, start);
    }
    if (!is_whole)
        peer_connection_send(conn, PEER_FRAME_RESET, self->number, SPAN(""));
    served_free(self);
}

/* May free the request. */
static void send_body(served_request *self) {
    peer_connection *conn = &self->from->conn;
    body *source = &self->reply->body;
    span bytes;
    pull_status status;
    while ((status = body_peek(source, &bytes)) == PULL_READY && self->window_bytes > 0) {
        if (!peer_connection_has_room(conn)) {
            if (!list_is_linked(&self->link))
                list_push_back(&self->from->blocked, &self->link);
            return;
        }
        bytes = span_first(bytes, MIN(self->window_bytes, PEER_DATA_MOST));
        peer_connection_send(conn, PEER_FRAME_DATA, self->number, bytes);
        body_consume(source, bytes.size);
        self->window_bytes -= bytes.size;
        metric_add(&bytes_sent, bytes.size);
    }
    if (status == PULL_END || status == PULL_FAILED)
        send_end(self, status == PULL_END);
}

static void served_run(loop_task *task) {
    served_request *self = CONTAINER_OF(task, served_request, task);
    if (send_heads(self))
        send_body(self);
}

static void take_request(asker *from, const peer_frame *frame) {
    peer_server *server = from->server;
    request *req = server->handler.create_request(server->handler.context);
    served_request *self = ARENA_NEW(&req->arena, served_request);
    self->number = frame->number;
    self->from = from;
    self->req = req;
    self->window_bytes = PEER_WINDOW_BYTES;
    task_init(&self->task, req->loop, served_run);
    hash_map_insert(&from->requests, &self->entry, span_make(&self->number, sizeof self->number));
    peer_connection_set_busy(&from->conn, true);

    peer_query query;
    if (++server->request_count > REQUESTS_MOST || server->is_winding_down)
        self->answer.result = PEER_BUSY;
    else if (!peer_request_read(req, &query, frame->payload))
        self->answer.result = PEER_FAILED;
    else
        self->reply = server->handler.serve(server->handler.context, req, &query, &self->answer);
    if (!self->reply) {
        decline(self);
        return;
    }
    self->reply->body.reader = &self->task;
    served_run(&self->task);
}

/* ---- Connections ---- */

static void take_frame(asker *from, const peer_frame *frame) {
    hash_entry *entry =
        hash_map_find(&from->requests, span_make(&frame->number, sizeof frame->number));
    served_request *known = entry ? CONTAINER_OF(entry, served_request, entry) : NULL;
    if (frame->type == PEER_FRAME_REQUEST && known) {
        from->conn.failure = "it broke the protocol";
    } else if (frame->type == PEER_FRAME_REQUEST) {
        take_request(from, frame);
    } else if (frame->type == PEER_FRAME_RESET && known) {
        served_free(known);
    } else if (frame->type == PEER_FRAME_CREDIT && known) {
        cursor at = cursor_over(frame->payload);
        known->window_bytes += cursor_integer(&at, 4);
        task_defer(&known->task);
    } else if (frame->type == PEER_FRAME_PING) {
        peer_connection_send(&from->conn, PEER_FRAME_PING, 0, SPAN(""));
    }
}

static void asker_free(asker *from) {
    HASH_MAP_EACH (entry, &from->requests)
        served_free(CONTAINER_OF(entry, served_request, entry));
    hash_map_free(&from->requests);
    peer_connection_close(&from->conn);
    task_cancel(&from->task);
    list_remove(&from->link);
    from->server->asker_count--;
    free(from);
}

static void asker_run(loop_task *task) {
    asker *from = CONTAINER_OF(task, asker, task);
    peer_connection *conn = &from->conn;
    for (peer_frame frame; peer_connection_receive(conn, &frame);)
        take_frame(from, &frame);
    peer_connection_flush(conn);
    if (conn->failure || conn->silent_ms >= SILENCE_MS ||
        buffer_size(&conn->unsealed) > UNSENT_MOST_BYTES) {
        asker_free(from);
        return;
    }
    /* One that has had its turn comes last when it blocks again, so that none is starved. */
    for (list *link; peer_connection_has_room(conn) && (link = list_pop_front(&from->blocked));)
        send_body(CONTAINER_OF(link, served_request, link));
}

static void take_connections(loop_task *arrived) {
    peer_server *server = CONTAINER_OF(arrived, peer_server, arrived);
    address at;
    for (int fd; (fd = peer_listener_take(server->listener, &server->inbox, &at)) >= 0;) {
        if (server->asker_count == CONNECTIONS_MOST) {
            close(fd);
            continue;
        }
        asker *from = NEW(asker);
        from->server = server;
        list_init(&from->blocked);
        task_init(&from->task, arrived->loop, asker_run);
        peer_connection_accept(&from->conn, server->directory, fd, &at, &from->task);
        list_push_back(&server->askers, &from->link);
        server->asker_count++;
    }
}

peer_server *peer_server_create(peer_directory *directory, peer_listener *listener,
                                event_loop *loop, peer_handler handler) {
    peer_server *server = NEW(peer_server);
    *server = (peer_server){.directory = directory,
                            .listener = listener,
                            .handler = handler,
                            .inbox.arrived = &server->arrived};
    task_init(&server->arrived, loop, take_connections);
    list_init(&server->askers);
    peer_listener_add_inbox(listener, &server->inbox);
    return server;
}

bool peer_server_wind_down(peer_server *server) {
    if (server)
        server->is_winding_down = true;
    return server && server->request_count > 0;
}

void peer_server_destroy(peer_server *server) {
    if (!server)
        return;
    peer_listener_remove_inbox(server->listener, &server->inbox);
    task_cancel(&server->arrived);
    LIST_EACH (link, &server->askers)
        asker_free(CONTAINER_OF(link, asker, link));
    free(server);
}
