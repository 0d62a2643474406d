/* A repository's file of records. The input writes one, with any payloads behind the seal, and then
 * damages it. Reading must give the records that were written, in order; and all that were synced,
 * or else a refusal. */
#include "base/system/file.h"
#include "dcache/purge_position.h"
#include "dcache/records/record_codec.h"
#include "repository/record_file.h"
#include "tests/fuzz/fence.h"
#include "tests/fuzz/fuzz.h"

#define FILE_NAME "records"
#define WALL_MS UINT64_C(1700000000000)

enum { SYNC_MARK_SIZE = 4 + SEAL_TAG_SIZE };

static farm_keys keys;

typedef struct scene {
    record_file file;
    buffer written; /* the key of each valid record, after its length */
    size_t synced_count, count, taken_count;
    bool has_malformed;

    buffer bytes; /* the file, once the damage has begun */
    bool is_damaged;
    bool is_cut;        /* within what was synced */
    size_t last_damage; /* where the furthest overwriting ends */
    record_table *table;
} scene;

static void prepare(void) {
    keys = fuzz_farm_keys();
}

/* The time of writing, and a record. */
static void append_payload(void *context, span bytes) {
    scene *self = context;
    if (self->is_damaged || bytes.size == 0)
        return;
    buffer batch = {0};
    fault why;
    buffer_append_integer(&batch, bytes.size, 4);
    buffer_append(&batch, bytes);
    ASSERT(record_file_append(&self->file, buffer_span(&batch), &why));
    buffer_free(&batch);

    cursor at = cursor_over(bytes);
    cursor_integer(&at, 8);
    record item;
    if (!record_decode(&at, &item)) {
        self->has_malformed = true;
        return;
    }
    buffer_append_integer(&self->written, item.key.size, 2);
    buffer_append(&self->written, item.key);
    self->count++;
}

static void sync_file(void *context, span bytes) {
    (void)bytes;
    scene *self = context;
    fault why;
    if (self->is_damaged)
        return;
    ASSERT(record_file_sync(&self->file, &why));
    self->synced_count = self->count;
}

static size_t begin_damage(scene *self, span *bytes) {
    fault why;
    if (!self->is_damaged)
        ASSERT(file_read(FILE_NAME, MIB, &self->bytes, &why));
    self->is_damaged = true;
    size_t high = fuzz_digit(bytes);
    return (high * 256 + fuzz_digit(bytes)) % (buffer_size(&self->bytes) + 1);
}

/* A place, in two digits, and the bytes to put there. */
static void overwrite(void *context, span bytes) {
    scene *self = context;
    size_t place = begin_damage(self, &bytes);
    span within = span_first(bytes, buffer_size(&self->bytes) - place);
    if (within.size > 0)
        memcpy(self->bytes.block + self->bytes.start + place, within.data, within.size);
    buffer_append(&self->bytes, span_after(bytes, within.size));
    self->last_damage = MAX(self->last_damage, within.size > 0 ? place + within.size : 0);
}

static void cut(void *context, span bytes) {
    scene *self = context;
    size_t place = begin_damage(self, &bytes);
    self->bytes.end = self->bytes.start + place;
    self->is_cut |= place < self->file.synced_size;
}

/* A proxy keeps this, not a repository; it is the other thing that dcache puts on disk. */
static void read_purge_position(void *context, span bytes) {
    (void)context;
    purge_position position = {0};
    if (!purge_position_load(&position, bytes, WALL_MS))
        return;
    purge_position_note(&position, 1, 70, WALL_MS);
    buffer saved = {0};
    purge_position_save(&position, WALL_MS, &saved);
    purge_position_free(&position);
    ASSERT(purge_position_load(&position, buffer_span(&saved), WALL_MS));
    ASSERT(purge_position_note(&position, 1, 70, WALL_MS) == PURGE_SEEN_BEFORE);
    purge_position_free(&position);
    buffer_free(&saved);
}

static const fuzz_step steps[] = {
    {'P', append_payload},      {'S', sync_file}, {'O', overwrite}, {'C', cut},
    {'G', read_purge_position},
};

static bool take(void *context, const record *item, fault *why) {
    (void)why;
    scene *self = context;
    cursor at = cursor_over(buffer_span(&self->written));
    ASSERT(record_is_valid(item) && span_equal(cursor_vector(&at, 2), item->key));
    buffer_consume(&self->written, 2 + item->key.size);
    self->taken_count++;
    ASSERT(table_merge(self->table, item, 1) != TABLE_INVALID);
    return true;
}

static void run(memory_arena *arena, span input) {
    scene self = {.table = table_create(MIB, 1, 1)};
    fault why;
    ASSERT(record_file_create(&self.file, fence_path(FILE_NAME), &keys.items[0], &why));
    fuzz_play(arena, input, steps, COUNT_OF(steps), &self, NULL);
    if (self.is_damaged)
        fence_write_file(FILE_NAME, buffer_span(&self.bytes));

    /* A file that has lost its last sync mark looks as if that sync had never been. */
    bool keeps_last_mark =
        !self.is_cut && self.last_damage + SYNC_MARK_SIZE <= self.file.synced_size;
    size_t torn_bytes;
    bool is_sound = record_file_read(FILE_NAME, &keys, WALL_MS, take, &self, &torn_bytes, &why);
    if (!is_sound)
        ASSERT((self.is_damaged || self.has_malformed) && strstr(why.text, FILE_NAME));
    else if (!self.is_damaged)
        ASSERT(self.taken_count == self.count && torn_bytes == 0);
    else if (keeps_last_mark)
        ASSERT(self.taken_count >= self.synced_count);

    record_file_close(&self.file);
    buffer_free(&self.written);
    buffer_free(&self.bytes);
    table_destroy(self.table);
}

const fuzz_target fuzzed = {prepare, run};
