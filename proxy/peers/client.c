#include "proxy/peers/client.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/telemetry/log.h"
#include "proxy/peers/connection.h"

enum {
    RETRY_MS = 1000,
    UNUSED_MOST_MS = 15000,
    IDLE_SILENCE_MS = 5000,
    CREDIT_LEAST = PEER_WINDOW_BYTES / 4,

    /* A ping that takes this long adds its time to the peer's lag, and a quicker one takes some
     * off. A peer is marked down when its lag reaches the most, and up when none is left. */
    LATE_PING_MS = 200,
    PROMPT_PING_CREDIT_MS = 100,
    LAG_MOST_MS = PEER_SILENCE_MS,
};

struct peer_client {
    peer_directory *directory;
    event_loop *loop;
    peer_roster roster;
    uint64_t roster_version;
    hash_map remotes;
};

/* All that this worker has to do with one peer. It has no connection only while it waits to try a
 * failed peer again. */
typedef struct remote_peer {
    hash_entry entry;
    uint64_t peer_id;
    peer_client *client;
    loop_task task;
    loop_timer retry;
    peer_connection conn;
    bool is_greeted;
    hash_map exchanges;
    uint32_t last_number;
    uint64_t used_ms;

    bool awaits_ping;
    uint64_t pinged_ms; /* by the connection's `open_ms` */
    uint64_t lag_ms;
    bool is_probing; /* the peer is down, and is pinged to find when it is well */
} remote_peer;

const peer_roster *peer_client_roster(peer_client *client) {
    peer_directory_refresh(client->directory, &client->roster, &client->roster_version);
    return &client->roster;
}

static void update_busy(remote_peer *remote) {
    peer_connection_set_busy(&remote->conn, remote->exchanges.count > 0 || remote->is_probing);
}

static void detach(peer_exchange *exchange) {
    remote_peer *remote = exchange->remote;
    hash_map_remove(&remote->exchanges, &exchange->entry);
    update_busy(remote);
    exchange->remote = NULL;
}

static void cancel(peer_exchange *exchange) {
    peer_connection_send(&exchange->remote->conn, PEER_FRAME_RESET, exchange->number, SPAN(""));
    detach(exchange);
}

/* ---- Telling a slow peer ---- */

static void start_probing(remote_peer *remote) {
    remote->is_probing = true;
    remote->lag_ms = LAG_MOST_MS;
    update_busy(remote);
}

static void pass_over(remote_peer *remote, const char *cause) {
    peer_client *client = remote->client;
    const cache_peer *peer = peer_roster_find(peer_client_roster(client), remote->peer_id);
    if (peer && cache_peer_is_usable(peer)) {
        log_limited(LOG_WARNING, "cache: the peer at %s is passed over until it answers: %s",
                    address_format(&peer->at).text, cause);
        peer_directory_set_down(client->directory, remote->peer_id, true);
    }
    start_probing(remote);
}

/* How long the ping has been out; 0 if that is not yet late. */
static uint64_t ping_lag_ms(const remote_peer *remote) {
    uint64_t waited_ms = remote->conn.open_ms - remote->pinged_ms;
    return remote->awaits_ping && waited_ms >= LATE_PING_MS ? waited_ms : 0;
}

static void take_ping(remote_peer *remote) {
    uint64_t late_ms = ping_lag_ms(remote);
    remote->awaits_ping = false;
    if (late_ms > 0)
        remote->lag_ms = MIN(remote->lag_ms + late_ms, LAG_MOST_MS);
    else
        remote->lag_ms -= MIN(remote->lag_ms, PROMPT_PING_CREDIT_MS);
    if (remote->is_probing && remote->lag_ms == 0) {
        remote->is_probing = false;
        update_busy(remote);
        peer_directory_set_down(remote->client->directory, remote->peer_id, false);
    }
}

/* A body that has begun stays open, since the origin may be unable to finish it. */
static void leave_slow_peer(remote_peer *remote) {
    pass_over(remote, "it is slow");
    HASH_MAP_EACH (entry, &remote->exchanges) {
        peer_exchange *exchange = CONTAINER_OF(entry, peer_exchange, entry);
        if (!exchange->is_slow)
            body_wake(exchange->woken);
        exchange->is_slow = true;
        if (!exchange->has_final_head)
            cancel(exchange);
    }
}

/* A busy connection has one ping out at a time, and at most one for each heartbeat. */
static void watch_lag(remote_peer *remote) {
    peer_connection *conn = &remote->conn;
    if (remote->exchanges.count > 0 && remote->lag_ms + ping_lag_ms(remote) >= LAG_MOST_MS)
        leave_slow_peer(remote);
    if (conn->is_busy && !remote->awaits_ping && conn->open_ms > remote->pinged_ms) {
        peer_connection_send(conn, PEER_FRAME_PING, 0, SPAN(""));
        remote->awaits_ping = true;
        remote->pinged_ms = conn->open_ms;
    }
}

/* ---- What the peer sends ---- */

static bool take_head(peer_exchange *exchange, span payload) {
    http_head *head = arena_alloc(exchange->arena, sizeof *head);
    if (exchange->has_final_head ||
        !peer_head_read(&exchange->answer, head, exchange->arena, payload))
        return false;
    if (!peer_answer_has_head(&exchange->answer)) {
        detach(exchange);
        return true;
    }
    exchange->has_final_head = head->status >= 200;
    exchange->bytes_expected = http_status_allows_body(head->status) ? head->content_length : 0;
    if (exchange->has_final_head || exchange->head_count < PEER_INTERIM_HEADS_MOST)
        exchange->heads[exchange->head_count++] = head;
    return true;
}

static bool take_data(peer_exchange *exchange, span payload) {
    size_t unread = buffer_size(&exchange->received) + exchange->bytes_uncredited;
    if (!exchange->has_final_head || payload.size > exchange->bytes_expected ||
        unread + payload.size > PEER_WINDOW_BYTES)
        return false;
    if (exchange->bytes_expected != HTTP_LENGTH_UNKNOWN)
        exchange->bytes_expected -= payload.size;
    buffer_append(&exchange->received, payload);
    return true;
}

static bool take_end(peer_exchange *exchange, span payload) {
    if (!exchange->has_final_head ||
        (exchange->bytes_expected != 0 && exchange->bytes_expected != HTTP_LENGTH_UNKNOWN) ||
        !peer_trailers_read(&exchange->trailers, exchange->arena, payload))
        return false;
    exchange->has_ended = true;
    detach(exchange);
    return true;
}

/* Another process may have taken over the address. */
static void take_hello(remote_peer *remote, const peer_frame *frame) {
    cursor at = cursor_over(frame->payload);
    remote->is_greeted =
        frame->type == PEER_FRAME_HELLO && cursor_integer(&at, 8) == remote->peer_id;
    if (!remote->is_greeted)
        remote->conn.failure = "another proxy has its address";
}

/* False if the frame breaks the protocol. */
static bool take_frame(remote_peer *remote, const peer_frame *frame) {
    hash_entry *entry =
        hash_map_find(&remote->exchanges, span_make(&frame->number, sizeof frame->number));
    if (!entry || frame->type == PEER_FRAME_HEARTBEAT)
        return true;
    peer_exchange *exchange = CONTAINER_OF(entry, peer_exchange, entry);
    body_wake(exchange->woken);
    switch (frame->type) {
    case PEER_FRAME_HEAD:
        return take_head(exchange, frame->payload);
    case PEER_FRAME_DATA:
        return take_data(exchange, frame->payload);
    case PEER_FRAME_END:
        return take_end(exchange, frame->payload);
    case PEER_FRAME_RESET:
        detach(exchange);
        return true;
    default:
        return false;
    }
}

/* ---- Connections ---- */

static void remote_free(remote_peer *remote) {
    ASSERT(remote->exchanges.count == 0);
    hash_map_remove(&remote->client->remotes, &remote->entry);
    peer_connection_close(&remote->conn);
    hash_map_free(&remote->exchanges);
    task_cancel(&remote->task);
    timer_stop(&remote->retry);
    free(remote);
}

static void remote_connect(remote_peer *remote, const cache_peer *peer) {
    timer_stop(&remote->retry);
    remote->is_greeted = remote->awaits_ping = remote->is_probing = false;
    remote->pinged_ms = remote->lag_ms = 0;
    remote->used_ms = loop_now_ms(remote->client->loop);
    peer_connection_dial(&remote->conn, remote->client->directory, peer, &remote->task);
}

static void remote_retry(loop_timer *retry) {
    remote_peer *remote = CONTAINER_OF(retry, remote_peer, retry);
    const cache_peer *peer = peer_roster_find(peer_client_roster(remote->client), remote->peer_id);
    if (!peer || !peer->is_down || peer->is_leaving) {
        remote_free(remote);
        return;
    }
    remote_connect(remote, peer);
    start_probing(remote);
}

/* A peer may close a connection that carries nothing, as when its key changes. */
static void remote_fail(remote_peer *remote) {
    if (remote->exchanges.count > 0 || remote->conn.silent_ms >= IDLE_SILENCE_MS)
        pass_over(remote, remote->conn.failure);
    HASH_MAP_EACH (entry, &remote->exchanges) {
        peer_exchange *exchange = CONTAINER_OF(entry, peer_exchange, entry);
        detach(exchange);
        body_wake(exchange->woken);
    }
    peer_connection_close(&remote->conn);
    task_cancel(&remote->task);
    timer_set(&remote->retry, RETRY_MS);
}

static void remote_run(loop_task *task) {
    remote_peer *remote = CONTAINER_OF(task, remote_peer, task);
    peer_connection *conn = &remote->conn;
    for (peer_frame frame; peer_connection_receive(conn, &frame);) {
        if (!remote->is_greeted)
            take_hello(remote, &frame);
        else if (frame.type == PEER_FRAME_PING)
            take_ping(remote);
        else if (!take_frame(remote, &frame))
            conn->failure = "it broke the protocol";
    }
    if (!conn->failure && conn->silent_ms >= (conn->is_busy ? PEER_SILENCE_MS : IDLE_SILENCE_MS))
        conn->failure = "it is silent";
    if (!conn->failure)
        watch_lag(remote);
    peer_connection_flush(conn);
    if (conn->failure)
        remote_fail(remote);
    else if (!conn->is_busy && loop_now_ms(task->loop) - remote->used_ms >= UNUSED_MOST_MS)
        remote_free(remote);
}

/* NULL if the peer cannot be asked. */
static remote_peer *remote_of(peer_client *client, uint64_t peer_id) {
    const cache_peer *peer = peer_roster_find(peer_client_roster(client), peer_id);
    if (!peer || !cache_peer_is_usable(peer))
        return NULL;
    hash_entry *entry = hash_map_find(&client->remotes, span_make(&peer_id, sizeof peer_id));
    remote_peer *remote = entry ? CONTAINER_OF(entry, remote_peer, entry) : NEW(remote_peer);
    if (!entry) {
        remote->peer_id = peer_id;
        remote->client = client;
        task_init(&remote->task, client->loop, remote_run);
        timer_init(&remote->retry, client->loop, remote_retry);
        hash_map_insert(&client->remotes, &remote->entry,
                        span_make(&remote->peer_id, sizeof peer_id));
    }
    if (!remote->conn.sealed)
        remote_connect(remote, peer);
    return remote;
}

peer_client *peer_client_create(peer_directory *directory, event_loop *loop) {
    peer_client *client = NEW(peer_client);
    client->directory = directory;
    client->loop = loop;
    return client;
}

void peer_client_destroy(peer_client *client) {
    if (!client)
        return;
    HASH_MAP_EACH (entry, &client->remotes)
        remote_free(CONTAINER_OF(entry, remote_peer, entry));
    hash_map_free(&client->remotes);
    peer_roster_free(&client->roster);
    free(client);
}

/* ---- Exchanges ---- */

static uint32_t choose_number(remote_peer *remote) {
    uint32_t *number = &remote->last_number;
    do
        ++*number;
    while (hash_map_find(&remote->exchanges, span_make(number, sizeof *number)));
    return *number;
}

void peer_exchange_start(peer_exchange *exchange, peer_client *client, uint64_t peer_id,
                         request *req, const peer_query *query, body *woken) {
    *exchange = (peer_exchange){.answer.result = PEER_FAILED, .arena = &req->arena, .woken = woken};
    remote_peer *remote = remote_of(client, peer_id);
    if (!remote)
        return;
    peer_connection *conn = &remote->conn;
    exchange->number = choose_number(remote);
    size_t start = peer_connection_begin_frame(conn, PEER_FRAME_REQUEST, exchange->number);
    peer_request_write(&conn->unsealed, req, query);
    if (!peer_connection_end_frame(conn, start))
        return;
    if (!conn->is_busy)
        conn->silent_ms = 0;
    peer_connection_set_busy(conn, true);
    remote->used_ms = loop_now_ms(client->loop);
    exchange->remote = remote;
    hash_map_insert(&remote->exchanges, &exchange->entry,
                    span_make(&exchange->number, sizeof exchange->number));
}

pull_status peer_exchange_head(peer_exchange *exchange, http_head **head) {
    if (!exchange->remote && !exchange->has_ended) {
        if (peer_answer_has_head(&exchange->answer))
            exchange->answer.result = PEER_FAILED;
        return PULL_FAILED;
    }
    if (exchange->heads_pulled == exchange->head_count)
        return PULL_WAIT;
    *head = exchange->heads[exchange->heads_pulled++];
    return PULL_READY;
}

pull_status peer_exchange_peek(peer_exchange *exchange, span *bytes) {
    *bytes = buffer_span(&exchange->received);
    if (bytes->size > 0)
        return PULL_READY;
    return exchange->has_ended ? PULL_END : exchange->remote ? PULL_WAIT : PULL_FAILED;
}

void peer_exchange_consume(peer_exchange *exchange, size_t size) {
    buffer_consume(&exchange->received, size);
    exchange->bytes_uncredited += size;
    if (!exchange->remote || exchange->bytes_uncredited < CREDIT_LEAST)
        return;
    uint8_t credit[4];
    integer_store(credit, exchange->bytes_uncredited, sizeof credit);
    peer_connection_send(&exchange->remote->conn, PEER_FRAME_CREDIT, exchange->number,
                         span_make(credit, sizeof credit));
    exchange->bytes_uncredited = 0;
}

void peer_exchange_close(peer_exchange *exchange) {
    if (exchange->remote)
        cancel(exchange);
    buffer_free(&exchange->received);
}
