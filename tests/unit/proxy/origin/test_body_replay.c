#include "proxy/origin/body_replay.h"
#include "tests/unit/unit.h"

enum { SOURCE_BYTES = 5 * 1024 * 1024 };

/* Byte N of it is N modulo 251. */
typedef struct counting_body {
    body body;
    size_t offset;
    uint8_t piece[5000];
} counting_body;

static pull_status counting_peek(body *source, span *bytes) {
    counting_body *self = CONTAINER_OF(source, counting_body, body);
    for (size_t i = 0; i < sizeof self->piece; i++)
        self->piece[i] = (uint8_t)((self->offset + i) % 251);
    *bytes = span_make(self->piece, MIN(sizeof self->piece, SOURCE_BYTES - self->offset));
    return bytes->size > 0 ? PULL_READY : PULL_END;
}

static void counting_consume(body *source, size_t size) {
    CONTAINER_OF(source, counting_body, body)->offset += size;
}

static const body_methods counting_methods = {counting_peek, counting_consume};

/* Checks the bytes from `offset` on, until `end` or until there are none. Returns where it got. */
static size_t read_on(body_replay *replay, size_t offset, size_t end) {
    size_t wrong_count = 0;
    for (span bytes; offset < end && body_peek(&replay->body, &bytes) == PULL_READY;) {
        bytes = span_first(bytes, MIN(3000, end - offset));
        for (size_t i = 0; i < bytes.size; i++)
            wrong_count += (uint8_t)bytes.data[i] != offset++ % 251;
        body_consume(&replay->body, bytes.size);
    }
    CU_ASSERT_EQUAL(wrong_count, 0);
    return offset;
}

TEST(test_a_body_is_whole_however_often_it_is_rewound_and_wherever_it_is_released) {
    counting_body source = {.body.methods = &counting_methods};
    size_t large_count = 0;
    body_replay replay;
    body_replay_init(&replay, &source.body, &large_count);
    CU_ASSERT_EQUAL(read_on(&replay, 0, 7001), 7001);
    body_replay_rewind(&replay, NULL);
    CU_ASSERT_EQUAL(read_on(&replay, 0, SIZE_MAX), 4 * MIB + 64 * KIB);
    CU_ASSERT(replay.is_full && large_count == 1);

    body_replay_rewind(&replay, NULL);
    CU_ASSERT_EQUAL(read_on(&replay, 0, 12345), 12345);
    body_replay_release(&replay);
    CU_ASSERT_EQUAL(read_on(&replay, 12345, SIZE_MAX), SOURCE_BYTES);
    CU_ASSERT(large_count == 0 && buffer_size(&replay.kept) == 0);
}

TEST(test_a_replay_stays_small_while_its_worker_has_many_large_ones) {
    counting_body source = {.body.methods = &counting_methods};
    size_t large_count = 8;
    body_replay replay;
    body_replay_init(&replay, &source.body, &large_count);
    CU_ASSERT_EQUAL(read_on(&replay, 0, SIZE_MAX), 64 * KIB);
    body_replay_free(&replay);
    CU_ASSERT_EQUAL(large_count, 8);
}
