#include "proxy/cache/invalidation_batch.h"
#include "proxy/cache/write_times.h"
#include "tests/unit/unit.h"

#include <stdio.h>

/* A sender and a receiver, and a network that loses every `lose_every`th broadcast. */
typedef struct two_proxies {
    invalidation_outbox *outbox;
    invalidation_inbox *inbox;
    size_t lose_every, broadcast_count, heard_count, last_name_size;
    uint64_t now_ms;
} two_proxies;

static void deliver(void *context, span payload) {
    two_proxies *farm = context;
    CU_ASSERT(payload.size <= BROADCAST_PAYLOAD_MAX);
    if (++farm->broadcast_count % farm->lose_every == 0)
        return;
    const farm_broadcast message = {.payload = payload, .sender_id = 7};
    cursor at = cursor_over(invalidation_inbox_take(farm->inbox, &message));
    for (invalidation changed; invalidation_next(&at, &changed); farm->heard_count++)
        farm->last_name_size = changed.name.size;
}

static two_proxies start(size_t lose_every) {
    return (two_proxies){invalidation_outbox_create(1), invalidation_inbox_create(), lose_every,
                         .now_ms = 1000};
}

static uint64_t send_due(two_proxies *farm) {
    return invalidation_outbox_send(farm->outbox, farm->now_ms, deliver, farm);
}

static void finish(two_proxies *farm) {
    for (uint64_t due_ms; (due_ms = send_due(farm)) != 0;)
        farm->now_ms = due_ms;
    invalidation_outbox_destroy(farm->outbox);
    invalidation_inbox_destroy(farm->inbox);
}

static outbox_outcome write_to(two_proxies *farm, size_t number) {
    char name[64];
    snprintf(name, sizeof name, "https://example.com/products/%021zu", number);
    return invalidation_outbox_add(farm->outbox, &(invalidation){span_of(name), SPAN(""), false});
}

TEST(test_a_write_leaves_at_once_is_repeated_and_is_taken_once) {
    two_proxies farm = start(SIZE_MAX);
    CU_ASSERT_EQUAL(write_to(&farm, 1), OUTBOX_QUEUED);
    CU_ASSERT_EQUAL(write_to(&farm, 1), OUTBOX_MERGED);
    CU_ASSERT_EQUAL(send_due(&farm), farm.now_ms + INVALIDATION_REPEAT_MS);
    CU_ASSERT_EQUAL(farm.heard_count, 1);
    CU_ASSERT_EQUAL(write_to(&farm, 1), OUTBOX_QUEUED); /* a read may have come in between */
    finish(&farm);
    CU_ASSERT(farm.broadcast_count == 4 && farm.heard_count == 2);
}

TEST(test_the_repeat_makes_up_for_a_lost_broadcast) {
    two_proxies farm = start(3);
    for (size_t i = 0; i < 10; i++) {
        write_to(&farm, i);
        send_due(&farm);
    }
    CU_ASSERT_EQUAL(farm.heard_count, 7);
    finish(&farm);
    CU_ASSERT_EQUAL(farm.heard_count, 10);
}

TEST(test_a_burst_is_paced_and_what_overflows_the_queue_is_dropped) {
    two_proxies farm = start(SIZE_MAX);
    size_t queued = 0;
    while (write_to(&farm, queued) == OUTBOX_QUEUED)
        queued++;
    CU_ASSERT_EQUAL(queued, INVALIDATION_QUEUE_BYTES_MOST / 55);
    CU_ASSERT_EQUAL(write_to(&farm, queued), OUTBOX_DROPPED);
    CU_ASSERT_EQUAL(send_due(&farm), farm.now_ms + 1);
    CU_ASSERT_EQUAL(farm.broadcast_count, INVALIDATION_BURST);
    CU_ASSERT_EQUAL(write_to(&farm, queued), OUTBOX_QUEUED);
    finish(&farm);
    CU_ASSERT_EQUAL(farm.heard_count, queued + 1);
    CU_ASSERT(farm.now_ms - 1000 > 3900 && farm.now_ms - 1000 < 4200);
}

TEST(test_a_long_url_travels_in_parts_up_to_the_limit) {
    static const char name[INVALIDATION_BYTES_MOST];
    two_proxies farm = start(40);
    invalidation changed = {span_make(name, sizeof name), SPAN(""), false};
    CU_ASSERT_EQUAL(invalidation_outbox_add(farm.outbox, &changed), OUTBOX_DROPPED);
    changed.name.size -= 5;
    CU_ASSERT_EQUAL(invalidation_outbox_add(farm.outbox, &changed), OUTBOX_QUEUED);
    send_due(&farm);
    CU_ASSERT_EQUAL(farm.heard_count, 0);
    farm.lose_every = SIZE_MAX;
    finish(&farm);
    CU_ASSERT(farm.heard_count == 1 && farm.last_name_size == changed.name.size);
}

TEST(test_malformed_batches_give_nothing_and_senders_are_bounded) {
    two_proxies farm = start(SIZE_MAX);
    deliver(&farm, SPAN("short"));
    deliver(&farm, SPAN("\0\0\0\0\0\0\0\1\1\1\0\0\1a\0\0")); /* part 1 of 1 */
    deliver(&farm, SPAN("\0\0\0\0\0\0\0\2\0\1\0\0\7a\0\0")); /* a name beyond the end */
    CU_ASSERT_EQUAL(farm.heard_count, 0);
    farm_broadcast message = {.payload = SPAN("\0\0\0\0\0\0\0\3\0\1\0\0\1a\0\0")};
    for (; message.sender_id < INVALIDATION_SENDERS_MOST + 10; message.sender_id++) {
        CU_ASSERT_EQUAL(invalidation_inbox_take(farm.inbox, &message).size, 6);
        CU_ASSERT_EQUAL(invalidation_inbox_take(farm.inbox, &message).size, 0);
    }
    finish(&farm);
}

TEST(test_write_times_keep_the_latest_of_each_set) {
    static write_times table;
    for (uint64_t url = 1; url <= WRITE_TIME_WAYS; url++)
        write_times_note(&table, url << 40, url);
    write_times_note(&table, UINT64_C(1) << 40, 8);
    write_times_note(&table, UINT64_C(9) << 40, 9);
    CU_ASSERT_EQUAL(write_times_latest_ms(&table, UINT64_C(1) << 40), 8);
    CU_ASSERT_EQUAL(write_times_latest_ms(&table, UINT64_C(2) << 40), 0);
    CU_ASSERT_EQUAL(write_times_latest_ms(&table, UINT64_C(3) << 40), 3);
    CU_ASSERT_EQUAL(write_times_latest_ms(&table, UINT64_C(9) << 40), 9);
}
