#include "proxy/cache/purge_log.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "proxy/cache/write_log.h"

#include <stdatomic.h>
#include <xxhash.h>

#define FORMAT_WITHOUT_WRITES 1
#define FORMAT_WITH_WRITES 2
#define SET_COUNT 8192
#define SET_WAYS 8

/* A key is a hash whose low bits hold a prefix's length, or 0. A longer prefix is cut to this
 * length, which can only purge more. */
#define PREFIX_MOST 1023

/* More purges than a run can apply between two saves. */
#define RESTART_GAP (UINT64_C(1) << 32)

typedef enum key_kind { KEY_URL, KEY_PREFIX, KEY_TAG } key_kind;

/* One set of a set-associative table. A reader may see an entry half rewritten. The writer raises
 * `forgotten` first and the reader reads it last, so that race can cause a needless fetch but never
 * a missed purge. */
typedef struct purge_set {
    _Atomic uint64_t keys[SET_WAYS], serials[SET_WAYS];
    _Atomic uint64_t forgotten;
} purge_set;

typedef struct log_entry {
    uint64_t key, serial;
} log_entry;

/* Each serial is that of the latest purge of its kind, and catches objects with a lower one. */
struct purge_log {
    uint64_t history;
    _Atomic uint64_t serial;
    _Atomic uint64_t all, doubted, any_exact, any_prefix;
    _Atomic uint64_t prefix_of_length[PREFIX_MOST + 1];
    purge_set sets[SET_COUNT];
    write_log *writes;

    /* What is saved: a ring of the latest records, and the last serial to have left it. */
    log_entry recent[PURGE_LOG_SAVED_MOST];
    uint64_t recent_count, unsaved;
};

purge_log *purge_log_create(uint64_t history) {
    purge_log *log = NEW(purge_log);
    log->history = history;
    log->writes = write_log_create();
    return log;
}

void purge_log_destroy(purge_log *log) {
    free(log->writes);
    free(log);
}

static uint64_t key_of(const purge_log *log, key_kind kind, span text) {
    uint64_t hash = XXH3_64bits_withSeed(text.data, text.size, log->history + kind);
    return (hash & ~(uint64_t)PREFIX_MOST) | (kind == KEY_PREFIX ? text.size : 0);
}

static size_t set_index(uint64_t key) {
    return (key >> 32) % SET_COUNT;
}

/* A '%' that begins no escape stays. */
static void append_url(buffer *out, span host, span target) {
    buffer_append(out, host);
    char *text = buffer_reserve(out, target.size);
    size_t size = 0;
    for (size_t i = 0; i < target.size; i++) {
        bool may_escape = target.data[i] == '%' && i + 2 < target.size;
        int high = may_escape ? ascii_hex_value(target.data[i + 1]) : -1;
        int low = may_escape ? ascii_hex_value(target.data[i + 2]) : -1;
        if (high >= 0 && low >= 0) {
            text[size++] = (char)(high * 16 + low);
            i += 2;
        } else {
            text[size++] = target.data[i];
        }
    }
    buffer_commit(out, size);
}

static bool parts_tags(char c) {
    return c == ' ' || c == '\t' || c == ',';
}

static bool tag_next(span *rest, span *tag) {
    while (rest->size > 0 && parts_tags(rest->data[0]))
        *rest = span_after(*rest, 1);
    size_t size = 0;
    while (size < rest->size && !parts_tags(rest->data[size]))
        size++;
    *tag = span_first(*rest, size);
    *rest = span_after(*rest, size);
    return size > 0;
}

static void set_insert(purge_set *set, log_entry record) {
    size_t oldest = 0;
    for (size_t way = 0; way < SET_WAYS; way++) {
        if (set->keys[way] == record.key) {
            set->serials[way] = record.serial;
            return;
        }
        if (set->serials[way] < set->serials[oldest])
            oldest = way;
    }
    set->forgotten = set->serials[oldest];
    set->serials[oldest] = record.serial;
    set->keys[oldest] = record.key;
}

/* Records come in rising order. */
static void insert(purge_log *log, log_entry record) {
    set_insert(&log->sets[set_index(record.key)], record);
    size_t prefix_length = record.key & PREFIX_MOST;
    if (prefix_length > 0) {
        log->prefix_of_length[prefix_length] = record.serial;
        log->any_prefix = record.serial;
    } else {
        log->any_exact = record.serial;
    }
    log_entry *place = &log->recent[log->recent_count++ % PURGE_LOG_SAVED_MOST];
    log->unsaved = place->serial;
    *place = record;
}

static void add(purge_log *log, key_kind kind, span text) {
    insert(log, (log_entry){key_of(log, kind, text), log->serial + 1});
    log->serial++;
}

void purge_log_add_url(purge_log *log, span host, span target) {
    buffer text = {0};
    append_url(&text, host, target);
    add(log, KEY_URL, buffer_span(&text));
    buffer_free(&text);
}

void purge_log_add_prefix(purge_log *log, span host, span target) {
    /* A prefix that ends inside an escape stands for the text before it. */
    for (size_t back = 1; back <= 2 && back <= target.size; back++)
        if (target.data[target.size - back] == '%')
            target.size -= back;
    buffer text = {0};
    append_url(&text, host, target);
    add(log, KEY_PREFIX, span_first(buffer_span(&text), PREFIX_MOST));
    buffer_free(&text);
}

static uint64_t hash_url(const purge_log *log, span host, span target) {
    char room[256]; /* most URLs need no allocation, and hits come this way after any write */
    if (host.size + target.size <= sizeof room && !span_has(target, '%')) {
        memcpy(mempcpy(room, host.data, host.size), target.data, target.size);
        return XXH3_64bits_withSeed(room, host.size + target.size, log->history);
    }
    buffer text = {0};
    append_url(&text, host, target);
    span url = buffer_span(&text);
    uint64_t hash = XXH3_64bits_withSeed(url.data, url.size, log->history);
    buffer_free(&text);
    return hash;
}

void purge_log_add_write(purge_log *log, span host, span target) {
    write_log_add(log->writes, hash_url(log, host, target), log->serial + 1);
    log->serial++;
}

void purge_log_track(purge_log *log, span host, span target) {
    write_log_track(log->writes, hash_url(log, host, target));
}

purge_verdict purge_log_judge_writes(const purge_log *log, purge_stamp stamp, span host,
                                     span target, bool is_tracked) {
    if (write_log_latest(log->writes) <= stamp.serial)
        return PURGE_CLEAR;
    return write_log_judge(log->writes, hash_url(log, host, target), stamp.serial, is_tracked);
}

void purge_log_add_tags(purge_log *log, span tags) {
    for (span tag; tag_next(&tags, &tag);)
        add(log, KEY_TAG, tag);
}

void purge_log_add_all(purge_log *log) {
    log->all = log->serial + 1;
    log->serial++;
}

void purge_log_doubt_all(purge_log *log) {
    log->doubted = log->serial + 1;
    log->serial++;
}

void purge_log_doubt_before(purge_log *log, uint64_t serial) {
    if (log->doubted < serial)
        log->doubted = serial;
}

purge_stamp purge_log_now(const purge_log *log) {
    return (purge_stamp){log->history, log->serial};
}

static purge_verdict worse(purge_verdict a, purge_verdict b) {
    return MAX(a, b);
}

static purge_verdict judge_key(const purge_log *log, uint64_t serial, key_kind kind, span text) {
    uint64_t key = key_of(log, kind, text);
    const purge_set *set = &log->sets[set_index(key)];
    for (size_t way = 0; way < SET_WAYS; way++)
        if (set->keys[way] == key && set->serials[way] > serial)
            return PURGE_MATCHED;
    return set->forgotten > serial ? PURGE_DOUBTED : PURGE_CLEAR;
}

static purge_verdict judge_prefixes(const purge_log *log, uint64_t serial, span text) {
    purge_verdict verdict = PURGE_CLEAR;
    for (size_t length = 1; length <= MIN(text.size, PREFIX_MOST); length++)
        if (log->prefix_of_length[length] > serial)
            verdict = worse(verdict, judge_key(log, serial, KEY_PREFIX, span_first(text, length)));
    return verdict;
}

purge_verdict purge_log_judge(const purge_log *log, purge_stamp stamp, span host, span target,
                              span tags) {
    if (stamp.history != log->history)
        return PURGE_MATCHED;
    uint64_t serial = stamp.serial;
    if (serial == log->serial)
        return PURGE_CLEAR;
    if (serial >
        log->serial) /* a successor has stored it, on a disk that this process still reads */
        return PURGE_DOUBTED;
    if (log->all > serial)
        return PURGE_MATCHED;
    purge_verdict verdict = log->doubted > serial ? PURGE_DOUBTED : PURGE_CLEAR;
    if (log->any_exact <= serial && log->any_prefix <= serial)
        return verdict;

    buffer text = {0};
    append_url(&text, host, target);
    if (log->any_prefix > serial)
        verdict = worse(verdict, judge_prefixes(log, serial, buffer_span(&text)));
    if (log->any_exact > serial) {
        verdict = worse(verdict, judge_key(log, serial, KEY_URL, buffer_span(&text)));
        for (span tag; tag_next(&tags, &tag);)
            verdict = worse(verdict, judge_key(log, serial, KEY_TAG, tag));
    }
    buffer_free(&text);
    return verdict;
}

/* The version (1 byte); history, serial, all and doubted (8 each); in version 2, the log of writes
 * after a 4-byte length; then each record's key and serial (8 each), oldest first. */
void purge_log_save(const purge_log *log, buffer *out) {
    bool has_writes = write_log_latest(log->writes) > 0;
    buffer_append_integer(out, has_writes ? FORMAT_WITH_WRITES : FORMAT_WITHOUT_WRITES, 1);
    buffer_append_integer(out, log->history, 8);
    buffer_append_integer(out, log->serial, 8);
    buffer_append_integer(out, log->all, 8);
    buffer_append_integer(out, MAX(log->doubted, log->unsaved), 8);
    if (has_writes) {
        buffer writes = {0};
        write_log_save(log->writes, &writes);
        buffer_append_integer(out, buffer_size(&writes), 4);
        buffer_append(out, buffer_span(&writes));
        buffer_free(&writes);
    }
    uint64_t first = log->recent_count - MIN(log->recent_count, PURGE_LOG_SAVED_MOST);
    for (uint64_t i = first; i < log->recent_count; i++) {
        const log_entry *record = &log->recent[i % PURGE_LOG_SAVED_MOST];
        buffer_append_integer(out, record->key, 8);
        buffer_append_integer(out, record->serial, 8);
    }
}

purge_log *purge_log_load(span saved) {
    cursor at = cursor_over(saved);
    uint64_t version = cursor_integer(&at, 1);
    if (version != FORMAT_WITHOUT_WRITES && version != FORMAT_WITH_WRITES)
        return NULL;
    purge_log *log = purge_log_create(cursor_integer(&at, 8));
    log->serial = cursor_integer(&at, 8) + RESTART_GAP;
    log->all = cursor_integer(&at, 8);
    log->doubted = cursor_integer(&at, 8);
    bool has_bad_writes =
        version == FORMAT_WITH_WRITES && !write_log_load(log->writes, cursor_vector(&at, 4));
    while (at.rest.size > 0) {
        log_entry record;
        record.key = cursor_integer(&at, 8);
        record.serial = cursor_integer(&at, 8);
        insert(log, record);
    }
    if (at.failed || has_bad_writes) {
        purge_log_destroy(log);
        return NULL;
    }
    return log;
}
