#include "dcache/replication/wire_record.h"

#include "base/core/random.h"
#include "communicator/decoder.h"
#include "tests/unit/unit.h"

enum { ROOM = 4, AGE_MS = 100 };

static uint64_t of_any_width(random_sequence *random) {
    return random_next(random) >> random_below(random, 64);
}

static void append_random_record(buffer *batch, random_sequence *random) {
    static const char text[300] = "some bytes for a key or a value";
    Replica__Record written = REPLICA__RECORD__INIT;
    written.key = field_of_span(span_make(text, random_below(random, 40)));
    written.value = field_of_span(span_make(text + 1, random_below(random, sizeof text)));
    written.clock = of_any_width(random);
    written.writer = (uint32_t)of_any_width(random);
    written.ttl_ms = of_any_width(random);
    written.keep_after_ms = of_any_width(random);
    wire_record_append(batch, &written);
}

static bool are_equal(record a, record b) {
    return span_equal(a.key, b.key) && span_equal(a.value, b.value) &&
           a.version.clock == b.version.clock && a.version.writer == b.version.writer &&
           a.ttl_ms == b.ttl_ms && a.keep_ms == b.keep_ms;
}

TEST(test_batch_is_read_as_protobuf_c_reads_it_whole_or_cut_short) {
    random_sequence random = {1};
    decoder scratch = {0};
    for (size_t round = 0; round < 500; round++) {
        buffer batch = {0};
        for (size_t i = random_below(&random, ROOM + 1); i > 0; i--)
            append_random_record(&batch, &random);
        span packed = buffer_span(&batch);
        if (round % 2)
            packed = span_first(packed, random_below(&random, packed.size + 1));

        record items[ROOM];
        size_t count = ROOM;
        const Replica__Batch *theirs =
            decoder_unpack(&scratch, &replica__batch__descriptor, packed);
        REQUIRE(wire_batch_read(packed, AGE_MS, items, &count) == (theirs != NULL));
        REQUIRE(!theirs || theirs->n_records == count);
        for (size_t i = 0; theirs && i < count; i++)
            CU_ASSERT(are_equal(items[i], wire_record_read(theirs->records[i], AGE_MS)));
        buffer_free(&batch);
    }
    decoder_free(&scratch);
}

TEST(test_fields_of_a_later_release_are_passed_over) {
    record item;
    size_t count = 1;
    /* Field 7 as a number; then a record with field 8 as bytes, the key, and field 9 as fixed. */
    span packed = SPAN("\x38\x81\x01\x0a\x0b\x42\x01x\x0a\x01k\x4dwxyz");
    REQUIRE(wire_batch_read(packed, 0, &item, &count) && count == 1);
    CHECK_SPAN(item.key, "k");
}

TEST(test_batch_with_too_many_records_or_a_broken_field_is_refused) {
    const span refused[] = {SPAN("\x0a\x00\x0a\x00"), SPAN("\x0a\x02\x0a\x05"), SPAN("\x0b"),
                            SPAN("\x38\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01")};
    for (size_t i = 0; i < COUNT_OF(refused); i++) {
        record item;
        size_t count = 1;
        CU_ASSERT_FALSE(wire_batch_read(refused[i], 0, &item, &count));
    }
}
