#include "proxy/cache/purger.h"

#include "base/core/clock.h"
#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/system/thread.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "dcache/purges.h"
#include "proxy/cache/key.h"
#include "proxy/cache/purge_sweep.h"
#include "proxy/cache/purge_times.h"

#include <semaphore.h>

/* How long the thread sleeps: between two turns of a sweep, and when it has nothing to do. */
#define SWEEP_REST_NS 50000000
#define IDLE_REST_NS 500000000

/* Unsafe requests may come all the time, and nobody waits for what they purge to be saved. */
#define UNHURRIED_SAVE_MS 2000

/* After a crash the log skips 2^32 serials, which must be more than it has used since a save. */
#define UNSAVED_WRITES_MOST (1 << 24)

static const char *const kind_names[] = {
    [PURGE_URL] = "url", [PURGE_PREFIX] = "prefix", [PURGE_TAG] = "tag",
    [PURGE_ALL] = "all", [PURGE_MISSED] = "missed",
};

METRIC_COUNTER_BY(applied, METRICS_PROXY, "tlsfarm_cache_purges_total",
                  "Purges put in force here; `missed` made every older object revalidate.", "kind",
                  kind_names);

struct purger {
    store *storage;
    dcache *farm;
    purge_log *log;
    uint64_t first_serial; /* of this run */
    farm_source awaited;   /* the last run's, which may have purges that this proxy missed */
    farm_source saved;     /* in the note; the saver's */
    purge_follower *follower;
    pthread_t saver;

    pthread_mutex_t lock; /* for changes to the log, and for the rest */
    pthread_cond_t wake;
    buffer holds;        /* of dcache_hold pointers, one for each purge that is not yet saved */
    bool has_wide_purge; /* one of those is by prefix or tag */
    bool has_write;      /* from purger_note_write, and not yet saved */
    bool is_closing;
    purge_times times;
};

typedef struct sync_wait {
    sem_t report;
    bool is_durable;
} sync_wait;

static void sync_finished(void *context, bool durable) {
    sync_wait *wait = context;
    wait->is_durable = durable;
    sem_post(&wait->report);
}

static bool has_caught_up(const purger *purges) {
    return dcache_is_ready(purges->farm) && dcache_source(purges->farm) >= purges->awaited;
}

/* The note is the log after a 4-byte length, the source that the next run must await (1 byte), and
 * the follower's position. That is taken first, so that it never covers a purge that the log lacks.
 */
void purger_append_note(purger *purges, buffer *note) {
    buffer position = {0}, log = {0};
    purge_follower_save(purges->follower, &position);
    pthread_mutex_lock(&purges->lock);
    purge_log_save(purges->log, &log);
    purges->has_write = false;
    farm_source awaited = purges->saved;
    pthread_mutex_unlock(&purges->lock);

    buffer_append_integer(note, buffer_size(&log), 4);
    buffer_append(note, buffer_span(&log));
    buffer_append_integer(note, awaited, 1);
    buffer_append(note, span_first(buffer_span(&position), STORE_NOTE_MOST - buffer_size(note)));
    buffer_free(&position);
    buffer_free(&log);
}

static void save(purger *purges) {
    buffer note = {0};
    purger_append_note(purges, &note);
    span bytes = buffer_span(&note);
    sync_wait wait = {0};
    sem_init(&wait.report, 0, 0);
    store_sync(purges->storage, &bytes, sync_finished, &wait);
    while (sem_wait(&wait.report) != 0)
        continue;
    sem_destroy(&wait.report);
    buffer_free(&note);
    if (!wait.is_durable)
        log_limited(LOG_ERROR, "cache: purges are in force but cannot be saved; empty the failing "
                               "disk's cache folder before the next start");
}

static void release_holds(buffer *holds) {
    for (span rest = buffer_span(holds); rest.size > 0;) {
        dcache_hold *hold;
        memcpy(&hold, rest.data, sizeof hold);
        rest = span_after(rest, sizeof hold);
        dcache_hold_release(hold);
    }
    buffer_free(holds);
}

/* Under the lock. Waits for a purge, for the close, or until it has rested. */
static void await_work(purger *purges, const purge_sweep *sweep) {
    long rest_ns = purge_sweep_is_done(sweep) ? IDLE_REST_NS : SWEEP_REST_NS;
    struct timespec rested;
    clock_gettime(CLOCK_MONOTONIC, &rested);
    rested.tv_sec += (rested.tv_nsec + rest_ns) / 1000000000;
    rested.tv_nsec = (rested.tv_nsec + rest_ns) % 1000000000;
    for (int error = 0; !error && buffer_size(&purges->holds) == 0 && !purges->is_closing;)
        error = pthread_cond_clockwait(&purges->wake, &purges->lock, CLOCK_MONOTONIC, &rested);
}

/* Under the lock. Updates which source of purges the next run must wait for, and returns whether
 * the note must be saved again. If the awaited source never answered in this whole run, it may be
 * gone for good. The next run then does not wait for it; older objects are marked doubtful
 * instead. */
static bool review_source(purger *purges) {
    farm_source source = dcache_source(purges->farm);
    if (purges->is_closing && dcache_is_ready(purges->farm) && source < purges->awaited)
        purge_log_doubt_before(purges->log, purges->first_serial);
    else if (source <= purges->saved)
        return false;
    purges->saved = source;
    return true;
}

/* Purges that arrive during one save share the next. */
static void *saver_run(void *argument) {
    purger *purges = argument;
    purge_sweep sweep = {.storage = purges->storage, .log = purges->log};
    uint64_t next_save_ms = 0;
    for (bool is_last = false; !is_last;) {
        pthread_mutex_lock(&purges->lock);
        await_work(purges, &sweep);
        is_last = purges->is_closing;
        buffer holds = purges->holds;
        if (buffer_size(&holds) > 0)
            purge_sweep_renew(&sweep, purges->has_wide_purge);
        purges->holds = (buffer){0};
        purges->has_wide_purge = false;
        bool is_due =
            review_source(purges) || (purges->has_write && clock_monotonic_ms() >= next_save_ms);
        pthread_mutex_unlock(&purges->lock);

        purge_sweep_advance(&sweep);
        if (buffer_size(&holds) > 0 || is_due || is_last) {
            save(purges);
            next_save_ms = clock_monotonic_ms() + UNHURRIED_SAVE_MS;
        }
        release_holds(&holds);
    }
    return NULL;
}

/* One URL is not worth a sweep of the disks. */
static void free_space(purger *purges, memory_arena *arena, const url *parts) {
    span target = key_target_of_url(arena, parts);
    store_remove(purges->storage, key_url(arena, true, parts->authority, target));
    store_remove(purges->storage, key_url(arena, false, parts->authority, target));
}

static void apply_to_url(purger *purges, const purge *order) {
    url parts;
    span host;
    uint16_t port;
    if (!url_split(order->text, &parts) || !url_split_authority(parts.authority, &host, &port))
        return; /* no object has such a URL */
    memory_arena arena = {0};
    host = url_canonical_host(&arena, host);
    if (order->kind == PURGE_PREFIX) {
        purge_log_add_prefix(purges->log, host, key_target_of_url(&arena, &parts));
    } else {
        purge_log_add_url(purges->log, host, key_target_of_url(&arena, &parts));
        free_space(purges, &arena, &parts);
    }
    arena_free(&arena);
}

static void apply(void *context, const purge *order, dcache_hold *hold) {
    purger *purges = context;
    pthread_mutex_lock(&purges->lock);
    purge_times_note(&purges->times, purge_log_now(purges->log).serial,
                     (int64_t)clock_monotonic_ms());
    switch (order->kind) {
    case PURGE_URL:
    case PURGE_PREFIX:
        apply_to_url(purges, order);
        break;
    case PURGE_TAG:
        purge_log_add_tags(purges->log, order->text);
        break;
    case PURGE_ALL:
        purge_log_add_all(purges->log);
        store_clear(purges->storage);
        break;
    case PURGE_MISSED:
        purge_log_doubt_all(purges->log);
        log_limited(LOG_WARNING, "cache: this proxy may have missed purges, so it will revalidate "
                                 "each object that it has stored");
        break;
    }
    purges->has_wide_purge |= order->kind == PURGE_PREFIX || order->kind == PURGE_TAG;
    buffer_append(&purges->holds, span_make(&hold, sizeof hold));
    pthread_cond_signal(&purges->wake);
    pthread_mutex_unlock(&purges->lock);
    metric_add_at(&applied, order->kind, 1);
}

purger *purger_open(store *storage, dcache *farm, span saved_note) {
    purger *purges = NEW(purger);
    purges->storage = storage;
    purges->farm = farm;
    purges->times.known_since_ms = (int64_t)clock_monotonic_ms();
    pthread_mutex_init(&purges->lock, NULL);
    pthread_cond_init(&purges->wake, NULL);

    cursor note = cursor_over(saved_note);
    purges->log = purge_log_load(cursor_vector(&note, 4));
    uint64_t source = cursor_integer(&note, 1);
    purges->saved = purges->awaited = (farm_source)MIN(source, FARM_SOURCE_SECOND_TIER);
    span position = purges->log ? note.rest : SPAN("");
    if (!purges->log)
        purges->log = purge_log_create(random_secure_u64()); /* no stored object matches it */
    purges->first_serial = purge_log_now(purges->log).serial;

    purges->follower = purge_follower_start(farm, position, apply, purges);
    save(purges);
    purges->saver = thread_start("purges", saver_run, purges);
    return purges;
}

void purger_close(purger *purges) {
    pthread_mutex_lock(&purges->lock);
    purges->is_closing = true;
    pthread_cond_signal(&purges->wake);
    pthread_mutex_unlock(&purges->lock);
    pthread_join(purges->saver, NULL);

    /* A purge that came after the last save is outside the saved position, so it comes again. */
    purge_follower_stop(purges->follower);
    release_holds(&purges->holds);
    purge_log_destroy(purges->log);
    pthread_cond_destroy(&purges->wake);
    pthread_mutex_destroy(&purges->lock);
    free(purges);
}

purge_stamp purger_now(const purger *purges) {
    return purge_log_now(purges->log);
}

purge_stamp purger_stamp_at(purger *purges, int64_t moment_ms) {
    pthread_mutex_lock(&purges->lock);
    purge_stamp stamp = purge_log_now(purges->log);
    stamp.serial = purge_times_serial_at(&purges->times, moment_ms, stamp.serial);
    pthread_mutex_unlock(&purges->lock);
    return stamp;
}

uint64_t purger_digest(const purger *purges) {
    return purge_follower_digest(purges->follower);
}

enum { MOST_TARGETS = 3 };

/* Where the key leaves out part of the query, a purge may name any of the object's URLs. */
static size_t list_targets(const cache_lookup *lookup, const variant *stored,
                           span targets[MOST_TARGETS]) {
    const span others[] = {lookup->req->head.target, stored->source_target};
    size_t count = 0;
    targets[count++] = lookup->target;
    for (size_t i = 0; i < COUNT_OF(others); i++)
        if (others[i].size > 0 && others[i].data != lookup->target.data)
            targets[count++] = others[i];
    return count;
}

static purge_verdict judge(const purger *purges, const cache_lookup *lookup, const variant *stored,
                           bool is_tracked) {
    bool is_early = stored->stamp.serial < purges->first_serial && !has_caught_up(purges);
    purge_verdict worst = is_early ? PURGE_DOUBTED : PURGE_CLEAR;
    bool has_extras = key_name_has_extras(lookup->name);
    span host = lookup->req->host, targets[MOST_TARGETS];
    for (size_t i = 0, count = list_targets(lookup, stored, targets); i < count; i++) {
        purge_verdict by_purges =
            purge_log_judge(purges->log, stored->stamp, host, targets[i], stored->tags);
        purge_verdict by_writes =
            purge_log_judge_writes(purges->log, stored->stamp, host, targets[i], is_tracked);
        worst = MAX(worst, by_purges);
        if (has_extras || by_writes == PURGE_MATCHED) /* a forgotten write removed other names */
            worst = MAX(worst, by_writes);
    }
    return worst;
}

purge_verdict purger_judge(const purger *purges, const cache_lookup *lookup,
                           const variant *stored) {
    return judge(purges, lookup, stored, false);
}

purge_verdict purger_judge_stored(const purger *purges, const cache_lookup *lookup,
                                  const variant *stored) {
    return judge(purges, lookup, stored, stored->stamp.serial >= purges->first_serial);
}

void purger_track(purger *purges, const cache_lookup *lookup, const variant *stored) {
    if (!key_name_has_extras(lookup->name))
        return;
    span targets[MOST_TARGETS];
    for (size_t i = 0, count = list_targets(lookup, stored, targets); i < count; i++)
        purge_log_track(purges->log, lookup->req->host, targets[i]);
}

void purger_note_write(purger *purges, span host, span target, bool has_extras) {
    pthread_mutex_lock(&purges->lock);
    purge_log_add_write(purges->log, host, target);
    purges->has_write |= has_extras || purger_now(purges).serial % UNSAVED_WRITES_MOST == 0;
    pthread_mutex_unlock(&purges->lock);
}
