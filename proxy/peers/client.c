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
    hash_map channels;
};

/* All that this worker has to do with one peer. It has no connection only while it waits to try a
 * failed peer again. */
typedef struct peer_channel {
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
    bool is_probing; /* the peer is down, and this channel will find when it is well */
} peer_channel;

const peer_roster *peer_client_roster(peer_client *client) {
    peer_directory_refresh(client->directory, &client->roster, &client->roster_version);
    return &client->roster;
}

static void update_busy(peer_channel *channel) {
    peer_connection_set_busy(&channel->conn, channel->exchanges.count > 0 || channel->is_probing);
}

static void detach(peer_exchange *exchange) {
    peer_channel *channel = exchange->channel;
    hash_map_remove(&channel->exchanges, &exchange->entry);
    update_busy(channel);
    exchange->channel = NULL;
}

static void cancel(peer_exchange *exchange) {
    peer_connection_send(&exchange->channel->conn, PEER_FRAME_RESET, exchange->number, SPAN(""));
    detach(exchange);
}

/* ---- Telling a slow peer ---- */

static void start_probing(peer_channel *channel) {
    channel->is_probing = true;
    channel->lag_ms = LAG_MOST_MS;
    update_busy(channel);
}

static void pass_over(peer_channel *channel, const char *cause) {
    peer_client *client = channel->client;
    const cache_peer *peer = peer_roster_find(peer_client_roster(client), channel->peer_id);
    if (peer && cache_peer_is_usable(peer)) {
        log_limited(LOG_WARNING, "cache: the peer at %s is passed over until it answers: %s",
                    address_format(&peer->at).text, cause);
        peer_directory_set_down(client->directory, channel->peer_id, true);
    }
    start_probing(channel);
}

/* How long the ping has been out; 0 if that is not yet late. */
static uint64_t ping_lag_ms(const peer_channel *channel) {
    uint64_t waited_ms = channel->conn.open_ms - channel->pinged_ms;
    return channel->awaits_ping && waited_ms >= LATE_PING_MS ? waited_ms : 0;
}

static void take_ping(peer_channel *channel) {
    uint64_t late_ms = ping_lag_ms(channel);
    channel->awaits_ping = false;
    if (late_ms > 0)
        channel->lag_ms = MIN(channel->lag_ms + late_ms, LAG_MOST_MS);
    else
        channel->lag_ms -= MIN(channel->lag_ms, PROMPT_PING_CREDIT_MS);
    if (channel->is_probing && channel->lag_ms == 0) {
        channel->is_probing = false;
        update_busy(channel);
        peer_directory_set_down(channel->client->directory, channel->peer_id, false);
    }
}

/* A body that has begun stays open, since the origin may be unable to finish it. */
static void leave_slow_peer(peer_channel *channel) {
    pass_over(channel, "it is slow");
    HASH_MAP_EACH (entry, &channel->exchanges) {
        peer_exchange *exchange = CONTAINER_OF(entry, peer_exchange, entry);
        if (!exchange->is_slow)
            body_wake(exchange->woken);
        exchange->is_slow = true;
        if (!exchange->has_final_head)
            cancel(exchange);
    }
}

/* A busy connection has one ping out at a time, and at most one for each heartbeat. */
static void watch_lag(peer_channel *channel) {
    peer_connection *conn = &channel->conn;
    if (channel->exchanges.count > 0 && channel->lag_ms + ping_lag_ms(channel) >= LAG_MOST_MS)
        leave_slow_peer(channel);
    if (conn->is_busy && !channel->awaits_ping && conn->open_ms > channel->pinged_ms) {
        peer_connection_send(conn, PEER_FRAME_PING, 0, SPAN(""));
        channel->awaits_ping = true;
        channel->pinged_ms = conn->open_ms;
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
static void take_hello(peer_channel *channel, const peer_frame *frame) {
    cursor at = cursor_over(frame->payload);
    channel->is_greeted =
        frame->type == PEER_FRAME_HELLO && cursor_integer(&at, 8) == channel->peer_id;
    if (!channel->is_greeted)
        channel->conn.failure = "another proxy has its address";
}

/* False if the frame breaks the protocol. */
static bool take_frame(peer_channel *channel, const peer_frame *frame) {
    hash_entry *entry =
        hash_map_find(&channel->exchanges, span_make(&frame->number, sizeof frame->number));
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

/* ---- Channels ---- */

static void channel_free(peer_channel *channel) {
    ASSERT(channel->exchanges.count == 0);
    hash_map_remove(&channel->client->channels, &channel->entry);
    peer_connection_close(&channel->conn);
    hash_map_free(&channel->exchanges);
    task_cancel(&channel->task);
    timer_stop(&channel->retry);
    free(channel);
}

static void channel_connect(peer_channel *channel, const cache_peer *peer) {
    timer_stop(&channel->retry);
    channel->is_greeted = channel->awaits_ping = channel->is_probing = false;
    channel->pinged_ms = channel->lag_ms = 0;
    channel->used_ms = loop_now_ms(channel->client->loop);
    peer_connection_dial(&channel->conn, channel->client->directory, peer, &channel->task);
}

static void channel_retry(loop_timer *retry) {
    peer_channel *channel = CONTAINER_OF(retry, peer_channel, retry);
    const cache_peer *peer =
        peer_roster_find(peer_client_roster(channel->client), channel->peer_id);
    if (!peer || !peer->is_down || peer->is_leaving) {
        channel_free(channel);
        return;
    }
    channel_connect(channel, peer);
    start_probing(channel);
}

/* A peer may close a connection that carries nothing, as when its key changes. */
static void channel_fail(peer_channel *channel) {
    if (channel->exchanges.count > 0 || channel->conn.silent_ms >= IDLE_SILENCE_MS)
        pass_over(channel, channel->conn.failure);
    HASH_MAP_EACH (entry, &channel->exchanges) {
        peer_exchange *exchange = CONTAINER_OF(entry, peer_exchange, entry);
        detach(exchange);
        body_wake(exchange->woken);
    }
    peer_connection_close(&channel->conn);
    task_cancel(&channel->task);
    timer_set(&channel->retry, RETRY_MS);
}

static void channel_run(loop_task *task) {
    peer_channel *channel = CONTAINER_OF(task, peer_channel, task);
    peer_connection *conn = &channel->conn;
    for (peer_frame frame; peer_connection_receive(conn, &frame);) {
        if (!channel->is_greeted)
            take_hello(channel, &frame);
        else if (frame.type == PEER_FRAME_PING)
            take_ping(channel);
        else if (!take_frame(channel, &frame))
            conn->failure = "it broke the protocol";
    }
    if (!conn->failure && conn->silent_ms >= (conn->is_busy ? PEER_SILENCE_MS : IDLE_SILENCE_MS))
        conn->failure = "it is silent";
    if (!conn->failure)
        watch_lag(channel);
    peer_connection_flush(conn);
    if (conn->failure)
        channel_fail(channel);
    else if (!conn->is_busy && loop_now_ms(task->loop) - channel->used_ms >= UNUSED_MOST_MS)
        channel_free(channel);
}

/* NULL if the peer cannot be asked. */
static peer_channel *channel_to(peer_client *client, uint64_t peer_id) {
    const cache_peer *peer = peer_roster_find(peer_client_roster(client), peer_id);
    if (!peer || !cache_peer_is_usable(peer))
        return NULL;
    hash_entry *entry = hash_map_find(&client->channels, span_make(&peer_id, sizeof peer_id));
    peer_channel *channel = entry ? CONTAINER_OF(entry, peer_channel, entry) : NEW(peer_channel);
    if (!entry) {
        channel->peer_id = peer_id;
        channel->client = client;
        task_init(&channel->task, client->loop, channel_run);
        timer_init(&channel->retry, client->loop, channel_retry);
        hash_map_insert(&client->channels, &channel->entry,
                        span_make(&channel->peer_id, sizeof peer_id));
    }
    if (!channel->conn.sealed)
        channel_connect(channel, peer);
    return channel;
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
    HASH_MAP_EACH (entry, &client->channels)
        channel_free(CONTAINER_OF(entry, peer_channel, entry));
    hash_map_free(&client->channels);
    peer_roster_free(&client->roster);
    free(client);
}

/* ---- Exchanges ---- */

static uint32_t choose_number(peer_channel *channel) {
    uint32_t *number = &channel->last_number;
    do
        ++*number;
    while (hash_map_find(&channel->exchanges, span_make(number, sizeof *number)));
    return *number;
}

void peer_exchange_start(peer_exchange *exchange, peer_client *client, uint64_t peer_id,
                         request *req, const peer_query *query, body *woken) {
    *exchange = (peer_exchange){.answer.result = PEER_FAILED, .arena = &req->arena, .woken = woken};
    peer_channel *channel = channel_to(client, peer_id);
    if (!channel)
        return;
    peer_connection *conn = &channel->conn;
    exchange->number = choose_number(channel);
    size_t start = peer_connection_begin_frame(conn, PEER_FRAME_REQUEST, exchange->number);
    peer_request_write(&conn->unsealed, req, query);
    if (!peer_connection_end_frame(conn, start))
        return;
    if (!conn->is_busy)
        conn->silent_ms = 0;
    peer_connection_set_busy(conn, true);
    channel->used_ms = loop_now_ms(client->loop);
    exchange->channel = channel;
    hash_map_insert(&channel->exchanges, &exchange->entry,
                    span_make(&exchange->number, sizeof exchange->number));
}

pull_status peer_exchange_head(peer_exchange *exchange, http_head **head) {
    if (!exchange->channel && !exchange->has_ended) {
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
    return exchange->has_ended ? PULL_END : exchange->channel ? PULL_WAIT : PULL_FAILED;
}

void peer_exchange_consume(peer_exchange *exchange, size_t size) {
    buffer_consume(&exchange->received, size);
    exchange->bytes_uncredited += size;
    if (!exchange->channel || exchange->bytes_uncredited < CREDIT_LEAST)
        return;
    uint8_t credit[4];
    integer_store(credit, exchange->bytes_uncredited, sizeof credit);
    peer_connection_send(&exchange->channel->conn, PEER_FRAME_CREDIT, exchange->number,
                         span_make(credit, sizeof credit));
    exchange->bytes_uncredited = 0;
}

void peer_exchange_close(peer_exchange *exchange) {
    if (exchange->channel)
        cancel(exchange);
    buffer_free(&exchange->received);
}
