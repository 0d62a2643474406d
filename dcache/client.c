#include "dcache/client.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/telemetry/metrics.h"
#include "dcache/gathering.h"
#include "dcache/node.h"
#include "dcache/predecessor_links.h"
#include "dcache/tier/advice.h"

/* A ticket has its client's number in the high bits, and a count of its requests in the low
 * bits. */
enum { TICKET_COUNT_BITS = 44 };

/* The farm thread times a confirmation out. The client waits this much longer, in case that thread
 * is stuck. */
enum { CONFIRMATION_GRACE_MS = 1000 };

/* Longer than a handshake's wait: an application would rather wait than read old state. */
enum { STATE_LOOK_UP_LEAST_MS = 500 };

#define BATCH_MOST_BYTES (128 * KIB)
#define INBOX_MOST_BYTES (64 * MIB)

METRIC_COUNTER(late_answers, METRICS_FARM, "tlsfarm_farm_timeouts_total",
               "Writes and look-ups that the second tier did not answer in time.");
METRIC_COUNTER(shed_requests, METRICS_FARM, "tlsfarm_farm_shed_total",
               "Writes and look-ups that were not sent because the farm thread was behind.");
METRIC_COUNTER(refused_writes, METRICS_FARM, "tlsfarm_records_refused_total",
               "Writes refused because this node or the second tier is full.");

struct dcache_client {
    dcache *farm;
    event_loop *loop;
    uint64_t last_ticket;
    hash_map waits; /* by ticket */
    buffer batch;
    loop_task hand_over, take_answers;

    gathering pace;
    buffer gathered; /* sessions that have yet to join the batch */
    size_t gathered_count;
    loop_timer gathering_ends;

    /* Under the farm's `clients_lock`. */
    list link;
    uint64_t number;
    bool must_wake;
    /* A separate lock, since the farm thread still holds `clients_lock` when this loop wakes. */
    pthread_mutex_t answers_lock;
    buffer answers;
};

dcache *dcache_of_client(const dcache_client *client) {
    return client->farm;
}

static void hand_over_batch(dcache_client *client) {
    dcache *farm = client->farm;
    if (buffer_size(&client->batch) == 0)
        return;
    pthread_mutex_lock(&farm->inbox_lock);
    bool was_empty = buffer_size(&farm->inbox) == 0;
    if (was_empty) {
        farm->inbox = client->batch;
        client->batch = (buffer){0};
    } else {
        buffer_append_secret(&farm->inbox, buffer_span(&client->batch));
    }
    farm->inbox_bytes = buffer_size(&farm->inbox);
    pthread_mutex_unlock(&farm->inbox_lock);
    if (was_empty)
        task_post(&farm->take_inbox);
    buffer_free_secret(&client->batch);
}

static void on_hand_over(loop_task *self) {
    hand_over_batch(CONTAINER_OF(self, dcache_client, hand_over));
}

void dcache_cancel(dcache_wait *wait) {
    if (!wait->client)
        return;
    hash_map_remove(&wait->client->waits, &wait->entry);
    timer_stop(&wait->deadline);
    wait->client = NULL;
}

static void wait_finish(dcache_wait *wait, dcache_result result, span confirmed) {
    dcache_cancel(wait);
    if (result == DCACHE_FULL)
        metric_add(&refused_writes, 1);
    wait->confirmed = confirmed;
    wait->done(wait, result);
}

static void on_deadline(loop_timer *self) {
    metric_add(&late_answers, 1);
    wait_finish(CONTAINER_OF(self, dcache_wait, deadline), DCACHE_UNCONFIRMED, SPAN(""));
}

/* NULL if it is over. */
static dcache_wait *wait_find(const dcache_client *client, tier_ticket ticket) {
    hash_entry *entry = hash_map_find(&client->waits, span_make(&ticket, sizeof ticket));
    return entry ? CONTAINER_OF(entry, dcache_wait, entry) : NULL;
}

static void wait_set_deadline(dcache_wait *wait, uint64_t usual_limit_ms) {
    const dcache_client *client = wait->client;
    uint64_t until_ms = client->farm->waits.patient_until_ms, now_ms = loop_now_ms(client->loop);
    usual_limit_ms = MAX(usual_limit_ms, until_ms - MIN(until_ms, now_ms));
    timer_set(&wait->deadline, wait->limit_ms ? wait->limit_ms : usual_limit_ms);
}

/* The second tier gets the whole of `farm.ack_wait`, however long the sessions were gathered. */
static void end_gathering(dcache_client *client) {
    if (client->gathered_count == 0)
        return;
    client->gathered_count = 0;
    timer_stop(&client->gathering_ends);
    cursor sessions = cursor_over(buffer_span(&client->gathered));
    for (thread_message write; thread_message_next(&sessions, &write);) {
        dcache_wait *wait = wait_find(client, write.ticket);
        if (wait)
            wait_set_deadline(wait, client->farm->waits.ack_ms);
    }
    buffer_append_secret(&client->batch, buffer_span(&client->gathered));
    buffer_free_secret(&client->gathered);
}

static void on_gathering_ends(loop_timer *self) {
    dcache_client *client = CONTAINER_OF(self, dcache_client, gathering_ends);
    if (client->gathered_count == 1)
        gathering_note_wasted(&client->pace);
    end_gathering(client);
    hand_over_batch(client);
}

static void on_answers(loop_task *self) {
    dcache_client *client = CONTAINER_OF(self, dcache_client, take_answers);
    pthread_mutex_lock(&client->answers_lock);
    buffer answers = client->answers;
    client->answers = (buffer){0};
    pthread_mutex_unlock(&client->answers_lock);

    cursor batch = cursor_over(buffer_span(&answers));
    for (thread_message answer; thread_message_next(&batch, &answer);) {
        dcache_wait *wait = wait_find(client, answer.ticket);
        if (wait)
            wait_finish(wait, answer.result, answer.item.value);
    }
    buffer_free(&answers);
}

void client_deliver(dcache *farm, tier_ticket ticket, dcache_result result, span confirmed) {
    if (predecessor_links_answer(farm->predecessors, ticket, result, confirmed))
        return;
    pthread_mutex_lock(&farm->clients_lock);
    LIST_EACH (link, &farm->clients) {
        dcache_client *client = CONTAINER_OF(link, dcache_client, link);
        if (client->number != ticket >> TICKET_COUNT_BITS)
            continue;
        pthread_mutex_lock(&client->answers_lock);
        thread_message_append(
            &client->answers,
            &(thread_message){THREAD_MESSAGE_ANSWER, result, ticket, {.value = confirmed}});
        pthread_mutex_unlock(&client->answers_lock);
        client->must_wake = true;
        task_defer(&farm->wake_clients);
        break;
    }
    pthread_mutex_unlock(&farm->clients_lock);
}

void clients_wake(loop_task *self) {
    dcache *farm = CONTAINER_OF(self, dcache, wake_clients);
    pthread_mutex_lock(&farm->clients_lock);
    LIST_EACH (link, &farm->clients) {
        dcache_client *client = CONTAINER_OF(link, dcache_client, link);
        if (client->must_wake)
            task_post(&client->take_answers);
        client->must_wake = false;
    }
    pthread_mutex_unlock(&farm->clients_lock);
}

dcache_client *dcache_client_open(dcache *farm, event_loop *loop) {
    dcache_client *client = NEW(dcache_client);
    client->farm = farm;
    client->loop = loop;
    pthread_mutex_init(&client->answers_lock, NULL);
    task_init(&client->hand_over, loop, on_hand_over);
    task_init(&client->take_answers, loop, on_answers);
    timer_init(&client->gathering_ends, loop, on_gathering_ends);

    pthread_mutex_lock(&farm->clients_lock);
    client->number = ++farm->clients_opened;
    list_push_back(&farm->clients, &client->link);
    pthread_mutex_unlock(&farm->clients_lock);
    client->last_ticket = client->number << TICKET_COUNT_BITS;
    return client;
}

void dcache_client_close(dcache_client *client) {
    pthread_mutex_lock(&client->farm->clients_lock);
    list_remove(&client->link);
    pthread_mutex_unlock(&client->farm->clients_lock);

    end_gathering(client);
    hand_over_batch(client);
    HASH_MAP_EACH (entry, &client->waits)
        dcache_cancel(CONTAINER_OF(entry, dcache_wait, entry));
    task_cancel(&client->hand_over);
    task_cancel(&client->take_answers);
    hash_map_free(&client->waits);
    buffer_free(&client->answers);
    pthread_mutex_destroy(&client->answers_lock);
    free(client);
}

static tier_ticket wait_begin(dcache_client *client, dcache_wait *wait, uint64_t usual_limit_ms) {
    ASSERT(!wait->client);
    wait->client = client;
    wait->ticket = ++client->last_ticket;
    hash_map_insert(&client->waits, &wait->entry, span_make(&wait->ticket, sizeof wait->ticket));
    timer_init(&wait->deadline, client->loop, on_deadline);
    wait_set_deadline(wait, usual_limit_ms);
    return wait->ticket;
}

static void send_message(dcache_client *client, thread_message_kind kind, const record *item,
                         tier_ticket ticket) {
    thread_message_append(&client->batch,
                          &(thread_message){.kind = kind, .ticket = ticket, .item = *item});
    if (buffer_size(&client->batch) >= BATCH_MOST_BYTES)
        hand_over_batch(client);
    else
        task_defer(&client->hand_over);
}

static void send_awaited_session(dcache_client *client, const record *item, dcache_wait *wait) {
    uint64_t ack_ms = client->farm->waits.ack_ms, limit_ms = gathering_limit_ms(ack_ms);
    tier_ticket ticket = wait_begin(client, wait, ack_ms);
    bool is_busy = gathering_count(&client->pace, loop_now_ms(client->loop));
    if (!is_busy || !wait->expects_more || limit_ms == 0 ||
        client->gathered_count == GATHERING_MOST_SESSIONS) {
        end_gathering(client);
        send_message(client, THREAD_MESSAGE_WRITE, item, ticket);
        return;
    }
    thread_message_append(&client->gathered,
                          &(thread_message){THREAD_MESSAGE_WRITE, .ticket = ticket, .item = *item});
    if (client->gathered_count++ == 0)
        timer_set(&client->gathering_ends, limit_ms);
}

static bool is_shed(const dcache *farm) {
    if (farm->inbox_bytes < INBOX_MOST_BYTES)
        return false;
    metric_add(&shed_requests, 1);
    return true;
}

/* Passes a record that the table has stored to the farm thread, to be replicated. */
static dcache_result replicate(dcache_client *client, const record *item, dcache_wait *wait) {
    const dcache *farm = client->farm;
    record_class kind = record_class_of(item->key);
    bool is_alone = farm->tier_count == 0 && !farm->journal.append;
    if (is_alone && kind != RECORD_SYSTEM)
        return DCACHE_DONE;
    if (kind != RECORD_SYSTEM && is_shed(farm))
        return DCACHE_UNCONFIRMED;

    bool is_session = kind == RECORD_SESSION;
    if (wait && !is_alone && (!is_session || farm->tier_summary.acknowledges)) {
        if (is_session)
            send_awaited_session(client, item, wait);
        else
            send_message(client, THREAD_MESSAGE_WRITE, item,
                         wait_begin(client, wait, farm->waits.confirm_ms));
        return DCACHE_WAITING;
    }
    send_message(client, THREAD_MESSAGE_WRITE, item, 0);
    return is_alone || !wait ? DCACHE_DONE : DCACHE_UNCONFIRMED;
}

static dcache_result after_write(dcache_client *client, table_result result, const record *item,
                                 dcache_wait *wait) {
    if (result == TABLE_STORED)
        return replicate(client, item, wait);
    if (result != TABLE_FULL)
        return result == TABLE_ABSENT ? DCACHE_ABSENT : DCACHE_INVALID;
    metric_add(&refused_writes, 1);
    return DCACHE_FULL;
}

/* Keeps account of the second tier's room between its reports. Asked before a write, so that state
 * which the tier must refuse is stored nowhere. */
static bool claim_tier_room(dcache *farm, span key, size_t value_size) {
    node_tier_summary *tier_summary = &farm->tier_summary;
    size_t room = tier_summary->state_room_bytes;
    if (room == SIZE_MAX || key.size == 0 || record_class_of(key) != RECORD_STATE)
        return true;
    buffer old = {0};
    size_t cost = table_record_cost(key.size, value_size);
    size_t freed = dcache_get(farm, key, &old) ? table_record_cost(key.size, buffer_size(&old)) : 0;
    buffer_free_secret(&old);

    while (room != SIZE_MAX && cost <= room + freed) {
        tier_summary->room_claimed_ms = clock_monotonic_ms();
        if (atomic_compare_exchange_weak(&tier_summary->state_room_bytes, &room,
                                         room + freed - cost))
            return true;
    }
    return room == SIZE_MAX;
}

dcache_result dcache_add(dcache_client *client, span key, span value, uint64_t ttl_ms,
                         dcache_wait *wait) {
    record item;
    table_result result = TABLE_FULL;
    if (claim_tier_room(client->farm, key, value.size))
        result = table_add(client->farm->host.table, key, value, ttl_ms,
                           node_time_for_write(client->farm), &item);
    return after_write(client, result, &item, wait);
}

dcache_result dcache_update(dcache_client *client, span key, span value, uint64_t ttl_ms,
                            dcache_wait *wait) {
    record item;
    table_result result = TABLE_FULL;
    if (!dcache_get(client->farm, key, NULL))
        result = TABLE_ABSENT;
    else if (claim_tier_room(client->farm, key, value.size))
        result = table_update(client->farm->host.table, key, value, ttl_ms,
                              node_time_for_write(client->farm), &item);
    return after_write(client, result, &item, wait);
}

dcache_result dcache_delete(dcache_client *client, span key, uint64_t keep_ms, dcache_wait *wait) {
    claim_tier_room(client->farm, key, 0); /* a delete is tried even with no room */
    record item;
    table_result result = table_delete(client->farm->host.table, key, keep_ms,
                                       node_time_for_write(client->farm), &item);
    return after_write(client, result, &item, wait);
}

dcache_result dcache_purge(dcache_client *client, uint8_t table_id, dcache_wait *wait) {
    record item;
    char key[2];
    dcache *farm = client->farm;
    table_time time = node_time_for_write(farm);

    /* On Redis this node has not seen the others' writes, so it overtakes their clocks instead. */
    int64_t lead_ms = farm->tier_summary.clock_offset_ms;
    if (farm->uses_redis && table_id >= TABLE_FIRST_STATE && lead_ms > CLOCK_TOLERANCE_MS)
        time.wall_ms += (uint64_t)lead_ms + CLOCK_TOLERANCE_MS; /* the lead is an estimate */
    table_result result = table_purge(farm->host.table, table_id, time, key, &item);
    return after_write(client, result, &item, wait);
}

dcache_result dcache_look_up(dcache_client *client, span key, dcache_wait *wait) {
    dcache *farm = client->farm;
    record asked = {.key = key};
    if (!record_is_valid(&asked))
        return DCACHE_INVALID;
    if (farm->tier_count == 0)
        return dcache_get(farm, key, NULL) ? DCACHE_DONE : DCACHE_ABSENT;
    if (!farm->tier_summary.answers || is_shed(farm))
        return DCACHE_UNCONFIRMED;
    uint64_t limit_ms = farm->waits.lookup_ms;
    if (record_class_of(key) == RECORD_STATE)
        limit_ms = MAX(limit_ms, STATE_LOOK_UP_LEAST_MS);
    send_message(client, THREAD_MESSAGE_LOOK_UP, &asked, wait_begin(client, wait, limit_ms));
    return DCACHE_WAITING;
}

bool dcache_can_broadcast(const dcache *farm) {
    return farm->tier_count > 0;
}

void dcache_broadcast(dcache_client *client, broadcast_kind kind, span payload) {
    ASSERT(payload.size <= BROADCAST_PAYLOAD_MAX);
    if (!dcache_can_broadcast(client->farm) || is_shed(client->farm))
        return;
    send_message(client, THREAD_MESSAGE_BROADCAST, &(record){.value = payload}, kind);
    if (broadcast_is_urgent(kind)) /* so that it travels while the caller writes its reply */
        hand_over_batch(client);
}

static void begin_confirmation(dcache_client *client, span key, dcache_wait *wait) {
    record asked = {.key = key};
    dcache_read(client->farm, key, &asked, NULL);
    uint64_t limit_ms = client->farm->waits.confirm_ms + CONFIRMATION_GRACE_MS;
    send_message(client, THREAD_MESSAGE_CONFIRM, &asked, wait_begin(client, wait, limit_ms));
}

bool dcache_order_is_held(const dcache_wait *wait) {
    return wait->confirmed.size > 0 && wait->confirmed.data[0];
}

void dcache_visit_standings(const dcache_wait *wait, dcache_standing_visitor *visit,
                            void *context) {
    for (cursor at = cursor_over(span_after(wait->confirmed, 1)); at.rest.size > 0;) {
        member_standing standing = (member_standing)cursor_integer(&at, 1);
        visit(context, cursor_vector(&at, 1), standing);
    }
}

dcache_result dcache_announce(dcache_client *client, span key, span value, uint64_t ttl_ms,
                              dcache_wait *wait) {
    dcache_result result = dcache_add(client, key, value, ttl_ms, NULL);
    if (result != DCACHE_DONE)
        return result;
    begin_confirmation(client, key, wait);
    return DCACHE_WAITING;
}
