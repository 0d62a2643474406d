/* Cuts the power to a store on simulated disks, at any write or sync, and checks what is left.
 *
 *     store-crashes [SEEDS [FIRST_SEED]]
 *
 * Each seed is one store that lives through CRASHES_PER_SEED crashes, small enough that its
 * segments are collected and reused many times. Half the seeds have two disks; a quarter tear
 * sectors. Some starts change the size, and lose the power while they do. After some, the
 * directories are at first read only where they are needed. */
#include "proxy/store/volume_ops.h"
#include "tests/unit/proxy/store/sim_disk.h"

#include <inttypes.h>
#include <stdio.h>

#define CRASHES_PER_SEED 5
#define NAMES 48
#define BODIES 160
#define FRAGMENTS_MOST 3
#define DISKS_MOST 2

#define EXPECT(condition, world) ((condition) ? (void)0 : fail((world)->seed, #condition, __LINE__))

typedef struct known_body {
    span bytes;
    store_key keys[FRAGMENTS_MOST];
} known_body;

/* A vector's metadata. */
typedef struct version {
    uint64_t serial, body;
} version;

typedef struct known_name {
    char text[8];
    store_key key;
    uint64_t changed; /* the serial of its last put or removal */
    uint64_t floor;   /* what that was at the last sync: nothing older may come back */
    bool must_survive;
} known_name;

typedef struct totals {
    uint64_t crashes, found, read, collections, resizes;
} totals;

typedef struct world {
    uint64_t seed, serial, durable_note;
    random_sequence random;
    bool tears_sectors;
    volume_sizing sizing;
    sim_power power;
    size_t disk_count;
    sim_disk *disks[DISKS_MOST];
    volume_set set;
    collector collectors[DISKS_MOST];
    known_name names[NAMES];
    const known_body *bodies;
    totals *counts;
} world;

static const key_secret secret = {{1, 2, 3}, {{4, 5, 6}}};

static _Noreturn void fail(uint64_t seed, const char *condition, int line) {
    fprintf(stderr, "store_crashes.c:%d: not so: %s\nagain: store-crashes 1 %" PRIu64 "\n", line,
            condition, seed);
    exit(1);
}

static span fragment_of(const known_body *sample, size_t index) {
    return span_first(span_after(sample->bytes, index * FRAGMENT_SIZE), FRAGMENT_SIZE);
}

/* Every body is a window on `noise`. */
static void make_bodies(known_body *bodies, uint64_t *noise, size_t words) {
    static const uint64_t largest[] = {100, 4 * KIB, 60 * KIB, 256 * KIB, 700 * KIB};
    random_sequence random = {1};
    for (size_t i = 0; i < words; i++)
        noise[i] = random_next(&random);
    for (size_t i = 0; i < BODIES; i++) {
        known_body *sample = &bodies[i];
        sample->bytes = span_make(noise + i, random_below(&random, largest[i % COUNT_OF(largest)]));
        for (size_t k = 0; k < fragment_count(sample->bytes.size); k++)
            sample->keys[k] =
                key_of_fragment(&secret, k ? &sample->keys[k - 1] : NULL, fragment_of(sample, k));
    }
}

static void start(world *it) {
    device *devices[DISKS_MOST];
    for (size_t i = 0; i < it->disk_count; i++)
        devices[i] = sim_disk_open(it->disks[i]);
    key_secret taken = secret;
    volume_set_open(&it->set, devices, it->disk_count, it->sizing, &taken,
                    random_next(&it->random));
    for (size_t i = 0; i < it->set.count; i++)
        collector_init(&it->collectors[i], &it->set, &it->set.volumes[i], 0.5);
}

static void stop(world *it) {
    for (size_t i = 0; i < it->set.count; i++)
        collector_free(&it->collectors[i]);
    volume_set_close(&it->set);
}

static void load(world *it) {
    for (volume *vol = it->set.volumes; vol < it->set.volumes + it->set.count; vol++)
        while (!volume_is_loaded(vol))
            volume_load_more(vol);
}

static void lose_power(world *it) {
    for (size_t i = 0; i < it->disk_count; i++)
        sim_disk_lose_power(it->disks[i], &it->random, it->tears_sectors);
}

/* A start whose power fails after a few steps, which may be more than it needs. */
static void start_and_crash(world *it, uint64_t steps_most) {
    it->power.steps_left = (int64_t)random_below(&it->random, steps_most);
    start(it);
    stop(it);
    lose_power(it);
}

static void resize(world *it) {
    volume_sizing old = it->sizing;
    it->sizing = (volume_sizing){(4 + random_below(&it->random, 3)) * MIB,
                                 UINT64_C(256) << random_below(&it->random, 5)};
    bool may_lose_segments = it->sizing.size_bytes < old.size_bytes ||
                             it->sizing.average_object_bytes < old.average_object_bytes;
    for (size_t i = 0; may_lose_segments && i < NAMES; i++)
        it->names[i].must_survive = false;
    start_and_crash(it, 24);
    it->counts->resizes++;
}

static collector *home_of(world *it, const known_name *name) {
    return &it->collectors[it->disk_count > 1 ? (name - it->names) % DISKS_MOST : 0];
}

/* As a writer and its disk's thread do it. Some writers give up before the end. */
static void put(world *it, known_name *name) {
    version made = {++it->serial, random_below(&it->random, BODIES)};
    const known_body *sample = &it->bodies[made.body];
    size_t count = fragment_count(sample->bytes.size);
    pin_table_add(&it->set.pins, sample->keys, count, true);

    bool goes_on = true;
    for (size_t i = 0; goes_on && i + 1 < count; i++)
        goes_on =
            volume_put_fragment(home_of(it, name), &sample->keys[i], fragment_of(sample, i)) &&
            random_chance(&it->random, 0.9);
    if (goes_on) {
        vector_record vector = {.name = span_of(name->text), .count = 1};
        vector.items[0] = (vector_item){span_make(&made, sizeof made), made.serial,
                                        sample->bytes.size, 5, sample->keys};
        name->changed = made.serial;
        volume_put_vector(home_of(it, name), &name->key, &vector,
                          count ? fragment_of(sample, count - 1) : SPAN(""));
    }
    volume_set_unpin(&it->set, sample->keys, count);
}

static void remove_name(world *it, known_name *name) {
    name->changed = ++it->serial;
    volume_put_vector(home_of(it, name), &name->key, &(vector_record){.count = 0}, SPAN(""));
}

static void clear(world *it) {
    it->serial++;
    for (size_t i = 0; i < NAMES; i++)
        it->names[i].changed = it->serial;
    for (size_t i = 0; i < it->disk_count; i++)
        volume_clear(&it->collectors[i]);
}

static void sync_all(world *it) {
    bool durable = true;
    uint64_t note = ++it->serial;
    for (volume *vol = it->set.volumes; vol < it->set.volumes + it->set.count; vol++) {
        volume_put_note(vol, note, span_make(&note, sizeof note));
        durable &= volume_checkpoint(vol);
    }
    for (size_t i = 0; durable && i < NAMES; i++)
        it->names[i].floor = it->names[i].changed;
    if (durable)
        it->durable_note = note;
}

/* Reads the name and its body, which may be missing but not wrong. Returns its serial, or 0. */
static uint64_t look_up(world *it, const known_name *name, uint64_t oldest_allowed) {
    loaded_vector loaded;
    if (!volume_load_vector(home_of(it, name)->vol, &name->key, span_of(name->text), &loaded))
        return 0;
    const vector_item *item = &loaded.vector.items[0];
    version found;
    EXPECT(loaded.vector.count == 1 && item->metadata.size == sizeof found, it);
    memcpy(&found, item->metadata.data, sizeof found);
    EXPECT(found.serial >= oldest_allowed && found.serial <= name->changed, it);
    EXPECT(found.body < BODIES && item->size == it->bodies[found.body].bytes.size, it);

    volume_set_credit(&it->set, &name->key);
    for (size_t i = 0; i < fragment_count(item->size); i++) {
        span expected = fragment_of(&it->bodies[found.body], i);
        block *apart = loaded.has_first_body
                           ? NULL
                           : volume_set_read_fragment(&it->set, &item->keys[i], expected.size);
        const block *read = loaded.has_first_body ? loaded.holder : apart;
        EXPECT(!read || memcmp(read->data, expected.data, expected.size) == 0, it);
        it->counts->read += read != NULL;
        block_release(apart);
        volume_set_credit(&it->set, &item->keys[i]);
    }
    block_release(loaded.holder);
    return found.serial;
}

static void act(world *it) {
    known_name *name = &it->names[random_below(&it->random, NAMES)];
    uint64_t choice = random_below(&it->random, 400);
    if (choice < 260)
        put(it, name);
    else if (choice < 290)
        remove_name(it, name);
    else if (choice < 350)
        look_up(it, name, name->floor);
    else if (choice < 370)
        sync_all(it);
    else if (choice < 371)
        clear(it);
    else if (choice < 390)
        load(it);

    if (collector_is_running(home_of(it, name)) && random_chance(&it->random, 0.7)) {
        collector_step(home_of(it, name));
        it->counts->collections++;
    }
}

/* A name must survive if it was synced, and neither changed nor collected since. */
static void note_survivors(world *it) {
    for (known_name *name = it->names; name < it->names + NAMES; name++) {
        slot found;
        volume *vol = home_of(it, name)->vol;
        bool present = volume_lock_slot(vol, &name->key, RECORD_VECTOR, &found);
        if (present)
            volume_unlock(vol);
        name->must_survive = present && name->changed == name->floor;
    }
}

typedef struct slot_audit {
    world *it;
    const volume *vol;
    span segments;
} slot_audit;

/* Checksums would hide a broken order of syncs as misses. Here it shows. */
static bool audit_slot(slot *candidate, void *context) {
    const slot_audit *audit = context;
    record stored;
    EXPECT(record_parse(span_after(audit->segments, candidate->place), &stored), audit->it);
    EXPECT(record_is_sound(&stored, audit->vol->label.id), audit->it);
    EXPECT(tag_of(&stored.key) == candidate->tag && slot_check(&stored) == candidate->check,
           audit->it);
    return false;
}

static void check_after_crash(world *it) {
    EXPECT(it->set.count == it->disk_count, it);
    if (random_chance(&it->random, 0.7))
        load(it);

    uint64_t note = 0;
    memcpy(&note, buffer_span(&it->set.note).data, MIN(buffer_size(&it->set.note), sizeof note));
    EXPECT(note >= it->durable_note, it);

    for (known_name *name = it->names; name < it->names + NAMES; name++) {
        uint64_t serial = look_up(it, name, name->floor);
        EXPECT(serial != 0 || !name->must_survive || it->tears_sectors, it);
        it->counts->found += serial != 0;
        name->changed = serial ? serial : ++it->serial;
    }
    for (size_t i = 0; i < it->disk_count; i++) {
        slot_audit audit = {it, &it->set.volumes[i], sim_disk_bytes(it->disks[i], DEVICE_SEGMENTS)};
        volume_sweep(&it->set.volumes[i], audit_slot, &audit);
    }
}

/* Without `loses_power` only the process dies, and its unsynced writes stay so. */
static void crash(world *it, bool loses_power, uint64_t steps_most) {
    it->power.steps_left = 1 + (int64_t)random_below(&it->random, steps_most);
    while (it->power.steps_left > 0)
        act(it);
    note_survivors(it);
    stop(it);

    if (loses_power)
        lose_power(it);
    if (random_chance(&it->random, 0.25))
        resize(it);
    it->counts->crashes += loses_power;
    it->power.steps_left = INT64_MAX;
    start(it);
    check_after_crash(it);
}

static void run_seed(uint64_t seed, const known_body *bodies, totals *counts) {
    world it = {.seed = seed, .random = {seed}, .bodies = bodies, .counts = counts};
    it.sizing = (volume_sizing){4 * MIB, 4 * KIB};
    it.disk_count = 1 + seed % DISKS_MOST;
    it.tears_sectors = seed / DISKS_MOST % 4 == 0;
    for (size_t i = 0; i < it.disk_count; i++)
        it.disks[i] = sim_disk_create(&it.power);
    for (unsigned i = 0; i < NAMES; i++) {
        snprintf(it.names[i].text, sizeof it.names[i].text, "/%u", i);
        it.names[i].key = key_of_name(&secret, span_of(it.names[i].text));
    }

    /* The power may fail while the store is first being made, too. */
    start_and_crash(&it, 60);

    it.power.steps_left = INT64_MAX;
    start(&it);
    for (int i = 0; i < CRASHES_PER_SEED; i++) {
        bool follows_a_kill = random_chance(&it.random, 0.4);
        if (follows_a_kill)
            crash(&it, false, 120);
        crash(&it, true, follows_a_kill ? 6 : 120);
    }
    stop(&it);
    for (size_t i = 0; i < it.disk_count; i++)
        sim_disk_destroy(it.disks[i]);
}

int main(int argc, char **argv) {
    uint64_t seeds = 1000 / CRASHES_PER_SEED, first = 0;
    if (argc > 3 || (argc > 1 && !span_to_u64(span_of(argv[1]), &seeds)) ||
        (argc > 2 && !span_to_u64(span_of(argv[2]), &first))) {
        fputs("usage: store-crashes [SEEDS [FIRST_SEED]]\n", stderr);
        return 2;
    }
    log_set_level(LOG_SILENT);
    static uint64_t noise[FRAGMENTS_MOST * FRAGMENT_SIZE / sizeof(uint64_t)];
    static known_body bodies[BODIES];
    make_bodies(bodies, noise, COUNT_OF(noise));

    totals counts = {0};
    for (uint64_t seed = first; seed < first + seeds; seed++)
        run_seed(seed, bodies, &counts);
    printf("store: %" PRIu64 " crashes, %" PRIu64 " names found after them, %" PRIu64
           " fragments compared, %" PRIu64 " steps of collection, %" PRIu64
           " resizes; none wrong\n",
           counts.crashes, counts.found, counts.read, counts.collections, counts.resizes);
    return counts.found > 0 ? 0 : 1;
}
