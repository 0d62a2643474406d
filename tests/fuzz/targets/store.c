/* The object store's files. Some steps read the input as one of their structures; the others damage
 * a simulated disk that holds a few objects. A store that then starts on it may forget any of them,
 * but must give no wrong byte, and must keep what it is given next. */
#include "base/core/cursor.h"
#include "proxy/cache/purge_log.h"
#include "proxy/store/label.h"
#include "proxy/store/record.h"
#include "proxy/store/state.h"
#include "tests/fuzz/fuzz.h"
#include "tests/unit/proxy/store/client.h"
#include "tests/unit/proxy/store/sim_disk.h"

#include <xxhash.h>

/* From docs/internals/store.md. */
enum { CHECKSUM_SIZE = 8, LABEL_ID_AT = 52, LABEL_NOTE_AT = 244 };

static const struct {
    const char *name;
    sample_body body;
} objects[] = {
    {"/empty", {1, 0}},
    {"/small", {2, 100}},
    {"/same", {2, 100}},
    {"/medium", {3, 3000}},
    {"/large", {4, FRAGMENT_SIZE + 1}},
};

static store_options options;
static sim_disk *disk;
static buffer intact[DEVICE_DRAFT];

/* Where its records and its sets that are in use begin. */
static size_t record_places[32], record_count, set_numbers[32], set_count;

typedef struct scene {
    bool is_damaged;
} scene;

static char *bytes_of(device_file file) {
    return (char *)sim_disk_bytes(disk, file).data;
}

static void open_store(store_client *client) {
    device *devices[] = {sim_disk_open(disk)};
    store_client_start(client, store_open_on(&options, devices));
}

static void close_store(store_client *client) {
    store_close(client->objects);
    store_client_stop(client);
}

static void survey(void) {
    span segments = sim_disk_bytes(disk, DEVICE_SEGMENTS);
    record parsed;
    for (size_t at = 0; at < segments.size; at += RECORD_ALIGNMENT)
        if (record_parse(span_after(segments, at), &parsed) &&
            record_count < COUNT_OF(record_places))
            record_places[record_count++] = at;
    span sets = span_after(sim_disk_bytes(disk, DEVICE_DIRECTORY), SETS_OFFSET);
    for (size_t set = 0; set < sets.size / SET_SIZE; set++)
        if ((sets.data[set * SET_SIZE] || sets.data[set * SET_SIZE + 1]) &&
            set_count < COUNT_OF(set_numbers))
            set_numbers[set_count++] = set;
    ASSERT(record_count > 0 && set_count > 0);
}

static void prepare(void) {
    options = store_client_options(4 * MIB, 4 * MIB, NULL, 1);
    options.read_threads = 1;
    disk = sim_disk_create(NULL);
    store_client client;
    open_store(&client);
    for (size_t i = 0; i < COUNT_OF(objects); i++)
        ASSERT(store_client_put(&client, objects[i].name, objects[i].body));
    close_store(&client);
    for (device_file file = 0; file < DEVICE_DRAFT; file++)
        buffer_append(&intact[file], sim_disk_bytes(disk, file));
    survey();
}

static void read_record(void *context, span bytes) {
    (void)context;
    record parsed;
    vector_record vector;
    if (record_parse(bytes, &parsed))
        ASSERT(fuzz_lies_within(parsed.payload, bytes) && !record_is_sound(&parsed, 1));
    if (!vector_decode(bytes, &vector))
        return;
    buffer encoded = {0};
    vector_encode(&vector, &encoded);
    ASSERT(span_equal(buffer_span(&encoded), bytes) && vector_size(&vector) == bytes.size);
    buffer_free(&encoded);
}

static void read_purge_log(void *context, span bytes) {
    (void)context;
    purge_log *log = purge_log_load(bytes);
    if (!log)
        return;
    purge_stamp before = purge_log_now(log);
    purge_log_add_tags(log, SPAN("tag"));
    ASSERT(purge_log_judge(log, before, SPAN("a.test"), SPAN("/"), SPAN("tag")) != PURGE_CLEAR);
    purge_log_destroy(log);
}

/* An offset into the `size` bytes at `start`, and the bits to flip from there. */
static void damage(scene *self, char *start, size_t size, span bytes) {
    size_t offset = fuzz_digit(&bytes);
    for (size_t i = 0; i < bytes.size && offset + i < size; i++)
        start[offset + i] = (char)(start[offset + i] ^ bytes.data[i]);
    self->is_damaged = true;
}

/* Which record, and the damage. */
static void damage_record(void *context, span bytes) {
    size_t place = record_places[fuzz_digit(&bytes) % record_count];
    damage(context, bytes_of(DEVICE_SEGMENTS) + place, 4 * KIB, bytes);
}

/* Which set, whether its checksum is made to fit, and the damage. */
static void damage_set(void *context, span bytes) {
    size_t number = set_numbers[fuzz_digit(&bytes) % set_count];
    bool reseals = fuzz_digit(&bytes) > 0;
    char *set = bytes_of(DEVICE_DIRECTORY) + SETS_OFFSET + number * SET_SIZE;
    damage(context, set, SET_SIZE, bytes);
    cursor label = cursor_over(span_after(buffer_span(&intact[DEVICE_DIRECTORY]), LABEL_ID_AT));
    size_t covered = SET_SIZE - CHECKSUM_SIZE;
    if (reseals)
        integer_store(set + covered,
                      XXH3_64bits_withSeed(set, covered, cursor_integer(&label, 8) + number),
                      CHECKSUM_SIZE);
}

/* Which copy, whether its checksum is made to fit, and the damage. */
static void damage_label(void *context, span bytes) {
    char *label = bytes_of(DEVICE_DIRECTORY) + fuzz_digit(&bytes) % 2 * LABEL_ROOM;
    bool reseals = fuzz_digit(&bytes) > 0;
    damage(context, label, LABEL_ROOM, bytes);
    cursor at = cursor_over(span_make(label + LABEL_NOTE_AT, LABEL_ROOM - LABEL_NOTE_AT));
    size_t covered = LABEL_NOTE_AT + 4 + cursor_vector(&at, 4).size;
    if (reseals && covered + CHECKSUM_SIZE <= LABEL_ROOM)
        integer_store(label + covered, XXH3_64bits(label, covered), CHECKSUM_SIZE);
}

static const fuzz_step steps[] = {
    {'V', read_record}, {'G', read_purge_log}, {'R', damage_record},
    {'S', damage_set},  {'L', damage_label},
};

static void use_damaged_disk(void) {
    store_client client;
    open_store(&client);
    for (size_t i = 0; i < COUNT_OF(objects); i++)
        store_client_has(&client, objects[i].name, objects[i].body);
    store_remove(client.objects, SPAN("/same"));
    sample_body replacement = {5, 2000};
    ASSERT(store_client_put(&client, "/medium", replacement));
    ASSERT(store_client_has(&client, "/medium", replacement));
    ASSERT(!store_client_has(&client, "/same", replacement));
    close_store(&client);

    for (device_file file = 0; file < DEVICE_DRAFT; file++) {
        ASSERT(sim_disk_bytes(disk, file).size == buffer_size(&intact[file]));
        memcpy(bytes_of(file), buffer_span(&intact[file]).data, buffer_size(&intact[file]));
    }
}

static void run(memory_arena *arena, span input) {
    scene self = {0};
    fuzz_play(arena, input, steps, COUNT_OF(steps), &self, NULL);
    if (self.is_damaged)
        use_damaged_disk();
}

const fuzz_target fuzzed = {prepare, run};
