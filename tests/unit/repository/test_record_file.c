#include "base/system/file.h"
#include "repository/record_file.h"
#include "tests/unit/unit.h"

#include <fcntl.h>
#include <unistd.h>

enum { RECORDS = 3, WRITTEN_MS = 5000, MARK_SIZE = 20 };

typedef struct outcome {
    bool is_sound;
    size_t count, torn_bytes;
    record last; /* without its key and value */
    fault why;
} outcome;

static farm_keys keys_of(uint8_t first_byte) {
    farm_keys keys = {.count = 1};
    farm_key_from_secret(&keys.items[0], (uint8_t[FARM_KEY_SIZE]){first_byte});
    return keys;
}

static bool count_record(void *context, const record *item, fault *why) {
    outcome *result = context;
    result->last = *item;
    return (item->version.clock == ++result->count && span_equal(item->key, SPAN("\x10key")) &&
            span_equal(item->value, SPAN("secret"))) ||
           fault_set(why, "a record is wrong");
}

static outcome read_path(const char *path, uint8_t key, uint64_t wall_ms) {
    farm_keys keys = keys_of(key);
    outcome result = {0};
    result.is_sound = record_file_read(path, &keys, wall_ms, count_record, &result,
                                       &result.torn_bytes, &result.why);
    return result;
}

static outcome read_bytes(span bytes) {
    const char *path = unit_scratch_path("altered");
    int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    REQUIRE(file_write_all(fd, bytes));
    close(fd);
    return read_path(path, 1, WRITTEN_MS);
}

/* A file of three records, synced together; and `repeats` more such batches. */
static buffer sample_file(int repeats) {
    const char *path = unit_scratch_path("records");
    buffer batch = {0}, bytes = {0};
    for (uint64_t i = 1; i <= RECORDS; i++)
        record_batch_add(&batch, &(record){SPAN("\x10key"), SPAN("secret"), {i, 6}, 1000, 2000},
                         WRITTEN_MS);
    farm_keys keys = keys_of(1);
    record_file file;
    fault why;
    REQUIRE(record_file_create(&file, path, keys.items, &why) &&
            record_file_append(&file, buffer_span(&batch), &why) && record_file_sync(&file, &why));
    for (int i = 0; i < repeats; i++)
        REQUIRE(record_file_append(&file, buffer_span(&batch), &why) &&
                record_file_sync(&file, &why));
    record_file_close(&file);
    buffer_free(&batch);
    REQUIRE(file_read(path, MIB, &bytes, &why));
    return bytes;
}

TEST(test_version_1_file_still_opens_and_its_records_have_aged) {
    const char *path = "tests/unit/repository/fixtures/records-version-1";
    outcome result = read_path(path, 1, WRITTEN_MS + 300);
    CU_ASSERT(result.is_sound && result.count == RECORDS && result.torn_bytes == 0);
    CU_ASSERT(result.last.ttl_ms == 700 && result.last.keep_ms == 1700);
    CU_ASSERT_EQUAL(read_path(path, 1, 0).last.ttl_ms, 1000);

    result = read_path(path, 2, WRITTEN_MS);
    CU_ASSERT(!result.is_sound && result.count == 0);
    CHECK_CONTAINS(result.why.text, "records-version-1: wrong key");
}

TEST(test_torn_tail_loses_only_itself) {
    buffer file = sample_file(0);
    span bytes = buffer_span(&file);
    CU_ASSERT_PTR_NULL(memmem(bytes.data, bytes.size, "secret", 6));
    size_t frame_size = 4 + 8 + 25 + 4 + 6 + SEAL_TAG_SIZE;
    size_t first_record = bytes.size - MARK_SIZE - RECORDS * frame_size;
    for (size_t size = first_record; size <= bytes.size; size++) {
        outcome result = read_bytes(span_first(bytes, size));
        CU_ASSERT(result.is_sound);
        CU_ASSERT_EQUAL(result.count, (size - first_record) / frame_size);
    }
    buffer_append(&file, SPAN("\xff\xff\xff\xff and whatever else a crash may leave"));
    outcome result = read_bytes(buffer_span(&file));
    CU_ASSERT(result.is_sound && result.count == RECORDS && result.torn_bytes > 0);
    buffer_free(&file);
}

TEST(test_any_changed_byte_that_had_been_synced_is_damage) {
    buffer file = sample_file(0);
    for (size_t i = 0; i < buffer_size(&file) - MARK_SIZE; i++) {
        file.block[i] ^= 1;
        outcome result = read_bytes(buffer_span(&file));
        file.block[i] ^= 1;
        CU_ASSERT_FALSE(result.is_sound);
        CHECK_CONTAINS(result.why.text, "altered");
    }
    buffer_free(&file);
}

TEST(test_hole_in_what_was_never_synced_is_a_torn_tail) {
    buffer file = sample_file(0);
    span unsynced = span_first(buffer_span(&file), buffer_size(&file) - MARK_SIZE);
    memset(file.block + unsynced.size - 100, 0, 10);
    outcome result = read_bytes(unsynced);
    CU_ASSERT(result.is_sound && result.count == 1);
    buffer_free(&file);
}

TEST(test_synced_byte_that_a_copy_lost_is_damage) {
    buffer file = sample_file(2);
    size_t size = buffer_size(&file), lost = 100; /* in the first record */
    memmove(file.block + lost, file.block + lost + 1, size - lost - 1);
    outcome result = read_bytes(span_make(file.block, size - 1));
    CU_ASSERT_FALSE(result.is_sound);
    CHECK_CONTAINS(result.why.text, "damaged at byte");
    buffer_free(&file);
}

TEST(test_tail_of_erased_flash_is_torn) {
    buffer file = sample_file(0);
    for (int i = 0; i < 4096; i++)
        buffer_append(&file, SPAN("\xff"));
    outcome result = read_bytes(buffer_span(&file));
    CU_ASSERT(result.is_sound && result.count == RECORDS);
    buffer_free(&file);
}

static bool note_ttl(void *ttls, const record *item, fault *why) {
    (void)why;
    ((uint64_t *)ttls)[item->version.clock] = item->ttl_ms;
    return true;
}

TEST(test_clock_that_has_gone_back_revives_nothing_that_had_run_out) {
    const char *path = unit_scratch_path("records");
    buffer batch = {0};
    for (uint64_t i = 0; i < 2; i++)
        record_batch_add(&batch, &(record){SPAN("\x10key"), SPAN("v"), {i, 6}, 1000, 1000},
                         WRITTEN_MS + i * 2000);
    farm_keys keys = keys_of(1);
    record_file file;
    fault why;
    REQUIRE(record_file_create(&file, path, keys.items, &why) &&
            record_file_append(&file, buffer_span(&batch), &why) && record_file_sync(&file, &why));
    record_file_close(&file);
    buffer_free(&batch);

    uint64_t ttls[2];
    size_t torn_bytes;
    REQUIRE(record_file_read(path, &keys, 0, note_ttl, ttls, &torn_bytes, &why));
    CU_ASSERT(ttls[0] == 0 && ttls[1] == 1000);
}
