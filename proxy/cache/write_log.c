#include "proxy/cache/write_log.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"

#include <stdatomic.h>

#define SET_COUNT 8192
#define SET_WAYS 8

/* A bit for each tracked URL: 1 MiB in all. URLs may share a bit, which costs at worst a needless
 * revalidation. */
#define TRACKED_WORDS (1 << 17)

/* As in the purge log, the writer raises what is forgotten first, and a reader reads it last. */
typedef struct write_set {
    _Atomic uint64_t urls[SET_WAYS], serials[SET_WAYS];
    _Atomic uint64_t forgotten, forgotten_tracked;
} write_set;

typedef struct write_record {
    uint64_t url, serial;
} write_record;

struct write_log {
    _Atomic uint64_t latest;
    uint64_t lost; /* the latest write that an earlier run did not save */
    write_set sets[SET_COUNT];
    _Atomic uint64_t tracked[TRACKED_WORDS];

    /* What is saved: a ring of the latest records, and the last serial to have left it. */
    write_record recent[WRITE_LOG_SAVED_MOST];
    uint64_t recent_count, unsaved;
};

write_log *write_log_create(void) {
    return NEW(write_log);
}

static size_t set_index(uint64_t url) {
    return (url >> 32) % SET_COUNT;
}

static size_t word_index(uint64_t url) {
    return (url >> 6) % TRACKED_WORDS;
}

static uint64_t bit_of(uint64_t url) {
    return UINT64_C(1) << url % 64;
}

static bool is_url_tracked(const write_log *log, uint64_t url) {
    return log->tracked[word_index(url)] & bit_of(url);
}

void write_log_track(write_log *log, uint64_t url) {
    log->tracked[word_index(url)] |= bit_of(url);
}

/* The oldest write to a URL that is not tracked, or else the oldest of all. */
static size_t way_to_reuse(const write_log *log, const write_set *set) {
    size_t best = 0;
    bool is_best_tracked = true;
    for (size_t way = 0; way < SET_WAYS; way++) {
        bool is_tracked = set->serials[way] > 0 && is_url_tracked(log, set->urls[way]);
        if (is_tracked == is_best_tracked ? set->serials[way] < set->serials[best] : !is_tracked) {
            best = way;
            is_best_tracked = is_tracked;
        }
    }
    return best;
}

static void insert(write_log *log, write_record record) {
    write_set *set = &log->sets[set_index(record.url)];
    for (size_t way = 0; way < SET_WAYS; way++) {
        if (set->urls[way] == record.url) {
            set->serials[way] = record.serial;
            return;
        }
    }
    size_t way = way_to_reuse(log, set);
    uint64_t old = set->serials[way];
    if (set->forgotten < old)
        set->forgotten = old;
    if (set->forgotten_tracked < old && is_url_tracked(log, set->urls[way]))
        set->forgotten_tracked = old;
    set->serials[way] = record.serial;
    set->urls[way] = record.url;
}

void write_log_add(write_log *log, uint64_t url, uint64_t serial) {
    write_record record = {url, serial};
    insert(log, record);
    log->latest = serial;
    write_record *place = &log->recent[log->recent_count++ % WRITE_LOG_SAVED_MOST];
    log->unsaved = place->serial;
    *place = record;
}

uint64_t write_log_latest(const write_log *log) {
    return log->latest;
}

purge_verdict write_log_judge(const write_log *log, uint64_t url, uint64_t serial,
                              bool is_tracked) {
    const write_set *set = &log->sets[set_index(url)];
    for (size_t way = 0; way < SET_WAYS; way++)
        if (set->urls[way] == url && set->serials[way] > serial)
            return PURGE_MATCHED;
    uint64_t forgotten = is_tracked ? set->forgotten_tracked : set->forgotten;
    return MAX(forgotten, log->lost) > serial ? PURGE_DOUBTED : PURGE_CLEAR;
}

/* The serial of the latest write that is left out (8 bytes); then each record's URL and serial
 * (8 each), oldest first. */
void write_log_save(const write_log *log, buffer *out) {
    buffer_append_integer(out, MAX(log->lost, log->unsaved), 8);
    uint64_t first = log->recent_count - MIN(log->recent_count, WRITE_LOG_SAVED_MOST);
    for (uint64_t i = first; i < log->recent_count; i++) {
        const write_record *record = &log->recent[i % WRITE_LOG_SAVED_MOST];
        buffer_append_integer(out, record->url, 8);
        buffer_append_integer(out, record->serial, 8);
    }
}

bool write_log_load(write_log *log, span saved) {
    cursor at = cursor_over(saved);
    log->lost = cursor_integer(&at, 8);
    while (at.rest.size > 0) {
        uint64_t url = cursor_integer(&at, 8);
        write_log_add(log, url, cursor_integer(&at, 8));
    }
    return !at.failed;
}
