/* The object store's files. Some steps read the input as one of their structures; the others damage
 * a simulated disk that holds a few objects. A store that then starts on it may forget any of them,
 * but must give no wrong byte, and must keep what it is given next.
 *
 * Every damaged disk is tried as a volume, with no threads. A whole store takes far longer to
 * start, so that is done only when the volume has come out of the damage in a way not seen before.
 */
#include "base/core/cursor.h"
#include "proxy/cache/purge_log.h"
#include "proxy/store/label.h"
#include "proxy/store/record.h"
#include "proxy/store/state.h"
#include "proxy/store/volume_ops.h"
#include "tests/fuzz/fuzz.h"
#include "tests/unit/proxy/store/client.h"
#include "tests/unit/proxy/store/sim_disk.h"

#include <xxhash.h>

/* From docs/internals/store.md. */
enum { CHECKSUM_SIZE = 8, LABEL_ID_AT = 52, LABEL_NOTE_AT = 244 };

static const struct {
    const char *name;
    sample_body sample;
} objects[] = {
    {"/empty", {1, 0}},
    {"/small", {2, 100}},
    {"/same", {2, 100}},
    {"/medium", {3, 3000}},
    {"/large", {4, FRAGMENT_SIZE + 1}},
};

enum { SAME = 2, MEDIUM = 3 };

static const sample_body replacement = {5, 2000};

static store_options options;
static sim_disk *disk;
static buffer intact[DEVICE_DRAFT], bodies[COUNT_OF(objects)], replacement_bytes;

/* Where its records and its sets that are in use begin. */
static size_t record_places[32], record_count, set_numbers[32], set_count;

/* ---- The disk, which remembers where it differs from `intact` ---- */

typedef struct change {
    device_file file;
    size_t offset, size;
} change;

static buffer changes;
static device_methods plain_methods;

static char *bytes_of(device_file file) {
    return (char *)sim_disk_bytes(disk, file).data;
}

static void note_change(device_file file, size_t offset, size_t size) {
    const change noted = {file, offset, size};
    if (file == DEVICE_DRAFT) /* it may become the directory */
        note_change(DEVICE_DIRECTORY, 0, SIZE_MAX);
    else
        buffer_append(&changes, span_make(&noted, sizeof noted));
}

static bool write_and_note(device *self, device_file file, uint64_t offset, span bytes) {
    note_change(file, offset, bytes.size);
    return plain_methods.write(self, file, offset, bytes);
}

static bool resize_and_note(device *self, device_file file, uint64_t size, bool wipe) {
    if (wipe || size != sim_disk_bytes(disk, file).size)
        note_change(file, 0, SIZE_MAX);
    return plain_methods.resize(self, file, size, wipe);
}

static device *open_disk(void) {
    static device_methods noting;
    device *opened = sim_disk_open(disk);
    noting = plain_methods = *opened->methods;
    noting.write = write_and_note;
    noting.resize = resize_and_note;
    opened->methods = &noting;
    return opened;
}

static void restore_disk(void) {
    for (change undone; buffer_size(&changes) > 0; buffer_consume(&changes, sizeof undone)) {
        memcpy(&undone, buffer_span(&changes).data, sizeof undone);
        span whole = buffer_span(&intact[undone.file]);
        span part = span_first(span_after(whole, undone.offset), undone.size);
        ASSERT(sim_disk_bytes(disk, undone.file).size == whole.size);
        memcpy(bytes_of(undone.file) + (part.data - whole.data), part.data, part.size);
    }
}

static void open_store(store_client *client) {
    device *devices[] = {open_disk()};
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

static void make_body(buffer *bytes, sample_body sample) {
    sample_fill(sample, 0, buffer_reserve(bytes, sample.size), sample.size);
    buffer_commit(bytes, sample.size);
}

static void prepare(void) {
    options = store_client_options(4 * MIB, 4 * MIB, NULL, 1);
    options.read_threads = 1;
    disk = sim_disk_create(NULL);
    store_client client;
    open_store(&client);
    for (size_t i = 0; i < COUNT_OF(objects); i++) {
        ASSERT(store_client_put(&client, objects[i].name, objects[i].sample));
        make_body(&bodies[i], objects[i].sample);
    }
    make_body(&replacement_bytes, replacement);
    close_store(&client);
    buffer_free(&changes);
    for (device_file file = 0; file < DEVICE_DRAFT; file++)
        buffer_append(&intact[file], sim_disk_bytes(disk, file));
    survey();
}

/* ---- The steps ---- */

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
static void damage(device_file file, char *start, size_t size, span bytes) {
    size_t offset = fuzz_digit(&bytes);
    for (size_t i = 0; i < bytes.size && offset + i < size; i++)
        start[offset + i] = (char)(start[offset + i] ^ bytes.data[i]);
    note_change(file, (size_t)(start - bytes_of(file)), MIN(size, offset + bytes.size));
}

static void reseal(char *place, uint64_t checksum) {
    integer_store(place, checksum, CHECKSUM_SIZE);
    note_change(DEVICE_DIRECTORY, (size_t)(place - bytes_of(DEVICE_DIRECTORY)), CHECKSUM_SIZE);
}

/* Which record, and the damage. */
static void damage_record(void *context, span bytes) {
    (void)context;
    size_t place = record_places[fuzz_digit(&bytes) % record_count];
    damage(DEVICE_SEGMENTS, bytes_of(DEVICE_SEGMENTS) + place, 4 * KIB, bytes);
}

/* Which set, whether its checksum is made to fit, and the damage. */
static void damage_set(void *context, span bytes) {
    (void)context;
    size_t number = set_numbers[fuzz_digit(&bytes) % set_count];
    bool reseals = fuzz_digit(&bytes) > 0;
    char *set = bytes_of(DEVICE_DIRECTORY) + SETS_OFFSET + number * SET_SIZE;
    damage(DEVICE_DIRECTORY, set, SET_SIZE, bytes);
    cursor label = cursor_over(span_after(buffer_span(&intact[DEVICE_DIRECTORY]), LABEL_ID_AT));
    size_t covered = SET_SIZE - CHECKSUM_SIZE;
    if (reseals)
        reseal(set + covered,
               XXH3_64bits_withSeed(set, covered, cursor_integer(&label, 8) + number));
}

/* Which copy, whether its checksum is made to fit, and the damage. */
static void damage_label(void *context, span bytes) {
    (void)context;
    char *label = bytes_of(DEVICE_DIRECTORY) + fuzz_digit(&bytes) % 2 * LABEL_ROOM;
    bool reseals = fuzz_digit(&bytes) > 0;
    damage(DEVICE_DIRECTORY, label, LABEL_ROOM, bytes);
    cursor at = cursor_over(span_make(label + LABEL_NOTE_AT, LABEL_ROOM - LABEL_NOTE_AT));
    size_t covered = LABEL_NOTE_AT + 4 + cursor_vector(&at, 4).size;
    if (reseals && covered + CHECKSUM_SIZE <= LABEL_ROOM)
        reseal(label + covered, XXH3_64bits(label, covered));
}

static const fuzz_step steps[] = {
    {'V', read_record}, {'G', read_purge_log}, {'R', damage_record},
    {'S', damage_set},  {'L', damage_label},
};

/* ---- Using the damaged disk ---- */

typedef enum finding { NO_NAME, NO_BODY, WHOLE, FINDINGS } finding;

static finding find_in_volume(volume_set *set, const key_secret *secret, span name, span content) {
    store_key key = key_of_name(secret, name);
    loaded_vector loaded;
    if (!volume_load_vector(set->volumes, &key, name, &loaded))
        return NO_NAME;
    const vector_item *item = &loaded.vector.items[0];
    ASSERT(loaded.vector.count == 1 && item->size == content.size);
    ASSERT(!loaded.has_first_body ||
           span_equal(span_make(loaded.holder->data, content.size), content));
    finding found = WHOLE;
    for (size_t i = 0; i < fragment_count(content.size); i++) {
        span part = span_first(span_after(content, i * FRAGMENT_SIZE), FRAGMENT_SIZE);
        block *read = volume_set_read_fragment(set, &item->keys[i], part.size);
        ASSERT(!read || span_equal(span_make(read->data, part.size), part));
        found = read ? found : NO_BODY;
        block_release(read);
    }
    block_release(loaded.holder);
    return found;
}

static void change_volume(volume_set *set, const key_secret *secret) {
    span same = span_of(objects[SAME].name), medium = span_of(objects[MEDIUM].name);
    span content = buffer_span(&replacement_bytes);
    store_key same_key = key_of_name(secret, same), medium_key = key_of_name(secret, medium);
    store_key body_key = key_of_fragment(secret, NULL, content);
    const vector_record replaced = {
        medium,
        1,
        {{SPAN("new"), .identity = UINT64_MAX, .size = content.size, .keys = &body_key}}};
    collector gc;
    collector_init(&gc, set, set->volumes, options.traffic_weight);
    volume_put_vector(&gc, &same_key, &(vector_record){.name = same}, SPAN(""));
    ASSERT(volume_put_vector(&gc, &medium_key, &replaced, content));
    ASSERT(volume_checkpoint(set->volumes));
    ASSERT(find_in_volume(set, secret, medium, content) == WHOLE);
    ASSERT(find_in_volume(set, secret, same, SPAN("")) == NO_NAME);
    collector_free(&gc);
}

enum { OUTCOMES = 2 * FINDINGS * FINDINGS * FINDINGS * FINDINGS * FINDINGS };

/* Returns how the volume came out, as a number below OUTCOMES: whether opening it wrote anything,
 * and what it has of each object. */
static size_t use_as_volume(void) {
    device *devices[] = {open_disk()};
    volume_set set;
    key_secret secret = {0};
    size_t damage_bytes = buffer_size(&changes);
    volume_set_open(&set, devices, 1,
                    (volume_sizing){options.size_bytes, options.average_object_bytes}, &secret, 1);
    ASSERT(set.count == 1);
    size_t outcome = buffer_size(&changes) > damage_bytes;
    while (!volume_is_loaded(set.volumes))
        volume_load_more(set.volumes);
    for (size_t i = 0; i < COUNT_OF(objects); i++)
        outcome = outcome * FINDINGS +
                  find_in_volume(&set, &secret, span_of(objects[i].name), buffer_span(&bodies[i]));
    change_volume(&set, &secret);
    volume_set_close(&set);
    return outcome;
}

static void use_as_store(void) {
    store_client client;
    open_store(&client);
    for (size_t i = 0; i < COUNT_OF(objects); i++)
        store_client_has(&client, objects[i].name, objects[i].sample);
    store_remove(client.objects, span_of(objects[SAME].name));
    ASSERT(store_client_put(&client, objects[MEDIUM].name, replacement));
    ASSERT(store_client_has(&client, objects[MEDIUM].name, replacement));
    ASSERT(!store_client_has(&client, objects[SAME].name, replacement));
    close_store(&client);
}

static void run(memory_arena *arena, span input) {
    static bool was_seen[OUTCOMES];
    fuzz_play(arena, input, steps, COUNT_OF(steps), NULL, NULL);
    if (buffer_size(&changes) == 0)
        return;
    size_t outcome = use_as_volume();
    restore_disk();
    ASSERT(outcome < OUTCOMES);
    if (was_seen[outcome])
        return;
    was_seen[outcome] = true;
    fuzz_play(arena, input, steps, COUNT_OF(steps), NULL, NULL);
    use_as_store();
    restore_disk();
}

const fuzz_target fuzzed = {prepare, run};
