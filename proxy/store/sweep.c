/* Goes through the names in memory or on a disk, a part at a time, and drops the alternates that
 * the caller's `keep` function refuses. A part of a disk is one set of its directory. */
#include "proxy/store/mapping.h"
#include "proxy/store/names.h"
#include "proxy/store/ram_tier.h"
#include "proxy/store/volume_io.h"

typedef struct sweep {
    store *objects;
    store_sieve *keep;
    void *context;
    span name; /* the one at hand */
} sweep;

static bool stays(const store_alternate *alternate, void *context) {
    const sweep *going = context;
    return going->keep(going->name, alternate->metadata, going->context);
}

/* Most entries lose nothing, and those need no lock. */
static void sweep_entry(sweep *going, const entry *held) {
    going->name = held->vector.name;
    for (size_t i = 0; i < held->vector.count; i++)
        if (!stays(&held->alternates[i], going)) {
            store_prune(going->objects, &held->vector, stays, going);
            return;
        }
}

size_t store_sweep_memory(store *objects, size_t part, store_sieve *keep, void *context) {
    sweep going = {.objects = objects, .keep = keep, .context = context};
    size_t count, asked = 0;
    open_item **items = open_slice_find_all(&objects->names.slices[part], &count);
    for (size_t i = 0; i < count; i++) {
        entry *listed = CONTAINER_OF(items[i], entry, item);
        if (listed->generation != atomic_load(&objects->generation)) {
            ram_tier_drop(objects->ram, listed);
        } else {
            sweep_entry(&going, listed);
            asked++;
        }
        entry_release(listed);
    }
    free(items);
    return asked;
}

static bool stays_whole(const sweep *going, const vector_record *vector) {
    for (size_t i = 0; i < vector->count; i++)
        if (!going->keep(vector->name, vector->items[i].metadata, going->context))
            return false;
    return true;
}

/* The record may be outdated by now, so the change is made to the name's present entry. */
static void sweep_record(const record *found, void *context) {
    sweep *going = context;
    vector_record vector;
    if (!vector_decode(found->payload, &vector) || stays_whole(going, &vector))
        return;
    entry *held = names_load_now(going->objects, &found->key, vector.name);
    if (held)
        sweep_entry(going, held);
    entry_release(held);
}

/* The volumes may differ in shape, so some parts are empty. */
uint64_t store_disk_parts(const store *objects) {
    const disk_tier *disk = objects->disk;
    uint64_t most_sets = 0;
    for (size_t i = 0; disk && i < disk->set.count; i++)
        most_sets = MAX(most_sets, disk->set.volumes[i].segments.shape.set_count);
    return disk ? disk->set.count * most_sets : 0;
}

bool store_sweep_disk(store *objects, uint64_t part, store_sieve *keep, void *context) {
    disk_tier *disk = objects->disk;
    volume_io *io = &disk->ios[part % disk->set.count];
    uint64_t set = part / disk->set.count;
    if (set >= io->vol->segments.shape.set_count)
        return true;
    if (!volume_is_loaded(io->vol) || !read_queue_is_usable(&io->reads) ||
        write_queue_hangs(&io->writes) || io->writes.backlog_bytes > BACKLOG_BYTES)
        return false;
    mapping_guard_thread();
    sweep going = {.objects = objects, .keep = keep, .context = context};
    volume_visit_vectors(io->vol, set, sweep_record, &going);
    return true;
}
