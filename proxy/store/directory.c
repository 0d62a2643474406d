#include "proxy/store/directory.h"

#include "base/core/memory.h"
#include "base/telemetry/metrics.h"

#include <unistd.h>

METRIC_COUNTER(replaced, METRICS_PROXY, "tlsfarm_store_directory_evictions_total",
               "Records forgotten because the directory was full; lower `average_object`.");
METRIC_COUNTER(damaged, METRICS_PROXY, "tlsfarm_store_directory_damaged_total",
               "Sectors of the directory forgotten because their checksum was wrong.");

#define ALL_WAYS ((1U << SET_WAYS) - 1)
#define RUN_MOST (256 * KIB)

static char *set_at(const directory *index, uint64_t set) {
    return index->sets + set * SET_SIZE;
}

static uint32_t occupied_ways(const directory *index, uint64_t set) {
    return ALL_WAYS & ~tag_table_ways(&index->tags, set, 0);
}

void directory_mark_changed(directory *index, size_t page, size_t count) {
    for (; count > 0; page++, count--) {
        index->changed_count += !index->changed[page];
        index->changed[page] = true;
    }
}

static void set_seal(directory *index, uint64_t set) {
    slot_set_seal(set_at(index, set), set, index->salt);
    directory_mark_changed(index, set * SET_SIZE / index->page_size, 1);
}

/* Empties a damaged set. Its records still count as live bytes of their segments, until collection
 * finds that nothing points to them. */
static void set_forget(directory *index, uint64_t set) {
    metric_add(&damaged, 1);
    for (size_t way = 0; way < SET_WAYS; way++)
        tag_table_put(&index->tags, set, way, 0, 0);
    memset(set_at(index, set), 0, SET_SIZE);
    set_seal(index, set);
}

/* The file may have changed under the mapping since it was loaded. */
static bool set_verify(directory *index, uint64_t set) {
    bool sound = slot_set_is_sound(set_at(index, set), set, index->salt);
    if (!sound)
        set_forget(index, set);
    return sound;
}

static slot slot_at(const directory *index, uint64_t set, size_t way) {
    slot found = slot_decode(set_at(index, set), set, way);
    found.uses = tag_table_uses(&index->tags, set, way);
    return found;
}

static _Atomic uint64_t *total_for(directory *index, const slot *it, uint64_t *amount) {
    *amount = it->kind == RECORD_VECTOR ? it->shares : it->shares > 0 ? it->size : 0;
    return it->kind == RECORD_VECTOR ? &index->objects : &index->stored_bytes;
}

static void count_in(directory *index, const slot *it) {
    uint64_t amount;
    _Atomic uint64_t *total = total_for(index, it, &amount);
    *total += amount;
    segment_map_gain(index->segments, it->place, record_extent(it->size));
    tag_table_put(&index->tags, it->set, it->way, it->tag, it->uses);
}

static void count_out(directory *index, const slot *it) {
    uint64_t amount;
    _Atomic uint64_t *total = total_for(index, it, &amount);
    *total -= MIN(amount, *total);
    segment_map_lose(index->segments, it->place, record_extent(it->size));
}

static void write_slot(directory *index, const slot *it) {
    slot_encode(it, set_at(index, it->set));
    set_seal(index, it->set);
}

__attribute__((no_sanitize("thread"))) void directory_touch(const directory *index,
                                                            const store_key *key) {
    (void)*(const volatile char *)set_at(index, tag_table_set_of(&index->tags, key));
}

bool directory_find(directory *index, const store_key *key, record_kind kind, slot *found) {
    uint64_t set = tag_table_set_of(&index->tags, key);
    uint32_t ways = tag_table_ways(&index->tags, set, tag_of(key));
    if (ways == 0 || !set_verify(index, set))
        return false;
    for (; ways; ways &= ways - 1) {
        *found = slot_at(index, set, (size_t)__builtin_ctz(ways));
        if (found->tag == tag_of(key) && found->remainder == remainder_of(key) &&
            found->kind == kind) /* a process that took over the disk may have grown the pool */
            return slot_is_within(found, &index->segments->shape);
    }
    return false;
}

size_t directory_list(directory *index, uint64_t set, record_kind kind, slot slots[SET_WAYS]) {
    uint32_t ways = occupied_ways(index, set);
    if (ways == 0 || !set_verify(index, set))
        return 0;
    size_t count = 0;
    for (; ways; ways &= ways - 1) {
        slots[count] = slot_at(index, set, (size_t)__builtin_ctz(ways));
        count += slots[count].kind == kind;
    }
    return count;
}

/* Picks the slot to evict. Among equal ranks it takes the oldest, so that a vector and its body,
 * which are in different sets, are evicted at about the same time. */
static slot least_used(const directory *index, uint64_t set) {
    slot least = slot_at(index, set, 0);
    for (size_t way = 1; way < SET_WAYS; way++) {
        slot other = slot_at(index, set, way);
        if (slot_rank(&other) < slot_rank(&least) ||
            (slot_rank(&other) == slot_rank(&least) &&
             segment_map_is_older(index->segments, other.place, least.place)))
            least = other;
    }
    return least;
}

void directory_insert(directory *index, const store_key *key, slot added) {
    added.set = tag_table_set_of(&index->tags, key);
    added.tag = tag_of(key);
    added.remainder = remainder_of(key);
    if (occupied_ways(index, added.set) == 0)
        memset(set_at(index, added.set), 0, SET_SIZE);
    else
        set_verify(index, added.set);

    uint32_t vacant = tag_table_ways(&index->tags, added.set, 0);
    if (vacant) {
        added.way = (size_t)__builtin_ctz(vacant);
    } else {
        slot victim = least_used(index, added.set);
        count_out(index, &victim);
        added.way = victim.way;
        metric_add(&replaced, 1);
    }
    count_in(index, &added);
    write_slot(index, &added);
}

void directory_update(directory *index, const slot *changed) {
    slot old = slot_at(index, changed->set, changed->way);
    count_in(index, changed); /* first, or its segment could seem empty for a moment */
    count_out(index, &old);
    write_slot(index, changed);
}

void directory_replace(directory *index, const slot *found, slot added) {
    added.set = found->set;
    added.way = found->way;
    added.tag = found->tag;
    added.remainder = found->remainder;
    directory_update(index, &added);
}

void directory_remove(directory *index, const slot *found) {
    count_out(index, found);
    tag_table_put(&index->tags, found->set, found->way, 0, 0);
    write_slot(index, &(slot){.set = found->set, .way = found->way});
}

void directory_sweep(directory *index, uint64_t set, slot_predicate *should_remove, void *context) {
    uint32_t ways = occupied_ways(index, set);
    if (ways == 0 || !set_verify(index, set))
        return;
    for (; ways; ways &= ways - 1) {
        size_t way = (size_t)__builtin_ctz(ways);
        slot before = slot_decode(set_at(index, set), set, way);
        slot candidate = slot_at(index, set, way);
        if (should_remove(&candidate, context))
            directory_remove(index, &before);
        else if (candidate.shares != before.shares || candidate.uses != before.uses)
            directory_update(index, &candidate);
    }
}

uint64_t directory_read_ahead(const directory *index, device *disk, uint64_t set, uint64_t end) {
    while (set < end && occupied_ways(index, set) == 0)
        set++;
    if (set < end) {
        size_t size = (end - set) * SET_SIZE;
        char *unused = memory_alloc(size);
        (void)disk->methods->read(disk, DEVICE_DIRECTORY, SETS_OFFSET + set * SET_SIZE, unused,
                                  size);
        free(unused);
    }
    return set;
}

size_t directory_take_changes(directory *index, size_t *page, buffer *out) {
    while (*page < index->page_count && !index->changed[*page])
        ++*page;
    size_t count = 0;
    while (*page + count < index->page_count && index->changed[*page + count] &&
           count * index->page_size < RUN_MOST)
        index->changed[*page + count++] = false;

    index->changed_count -= count;
    buffer_append(out, span_make(index->sets + *page * index->page_size, count * index->page_size));
    return count;
}

static bool is_unshared(slot *candidate, void *unused) {
    (void)unused;
    return candidate->shares == 0;
}

static void load_set(directory *index, uint64_t set, const char *bytes) {
    if (slot_set_is_blank(bytes) || tag_table_is_loaded(&index->tags, set))
        return;

    slot slots[SET_WAYS];
    bool sound = slot_set_is_sound(bytes, set, index->salt), has_unshared = false;
    for (size_t way = 0; sound && way < SET_WAYS; way++) {
        slots[way] = slot_decode(bytes, set, way);
        sound = slot_is_within(&slots[way], &index->segments->shape);
    }
    if (!sound) {
        set_forget(index, set);
        return;
    }

    for (const slot *loaded = slots; loaded < slots + SET_WAYS; loaded++) {
        if (loaded->tag != 0) {
            count_in(index, loaded);
            has_unshared |= loaded->shares == 0;
        }
    }
    if (has_unshared) /* fragments whose writer never finished */
        directory_sweep(index, set, is_unshared, NULL);
}

void directory_load_set(directory *index, uint64_t set, const char *bytes) {
    load_set(index, set, bytes);
    tag_table_mark_loaded(&index->tags, set);
}

void directory_load_next(directory *index, uint64_t count, const char *bytes) {
    uint64_t first = index->tags.loaded_count;
    for (uint64_t i = 0; bytes && i < count; i++)
        load_set(index, first + i, bytes + i * SET_SIZE);
    if (first + count == index->tags.set_count)
        segment_map_guess_ages(index->segments);
    index->tags.loaded_count = first + count;
}

bool directory_open(directory *index, device *disk, uint64_t salt, segment_map *segments,
                    bool is_blank) {
    size_t size = segments->shape.set_count * SET_SIZE;
    *index = (directory){.segments = segments, .salt = salt};
    index->page_size = (size_t)sysconf(_SC_PAGESIZE);
    index->page_count = size / index->page_size;
    index->changed = memory_zeroed(index->page_count, sizeof *index->changed);
    tag_table_init(&index->tags, &segments->shape);
    index->tags.loaded_count = is_blank ? segments->shape.set_count : 0;
    index->sets = disk->methods->map(disk, SETS_OFFSET, size);
    return index->sets != NULL;
}

void directory_close(directory *index) {
    tag_table_free(&index->tags);
    free(index->changed);
}
