#include "repository/journal_writer.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/system/thread.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "dcache/handover.h"
#include "dcache/journal.h"
#include "repository/record_folder.h"

#include <errno.h>
#include <unistd.h>

/* The longest that a session stays unsynced, and the pause between tries on a failing disk. */
enum { SYNC_INTERVAL_MS = 250, RETRY_INTERVAL_MS = 1000 };

/* After a jump of the clock, the table has by then been aged by any time that the host lost. */
enum { JUMP_SETTLES_MS = 5000 };

#define QUEUE_WAKE_BYTES MIB
#define QUEUE_MOST_BYTES (64 * MIB)
#define COPY_STEP_BYTES (256 * KIB)
#define COMPACT_SLACK_BYTES (4 * MIB)

METRIC_HISTOGRAM(sync_time, METRICS_FARM, "tlsfarm_repository_sync_seconds",
                 "Time that a repository took to sync its file.");
METRIC_COUNTER(rewrites, METRICS_FARM, "tlsfarm_repository_compactions_total",
               "Times that a repository wrote its records to a new file.");
METRIC_COUNTER(disk_errors, METRICS_FARM, "tlsfarm_repository_disk_errors_total",
               "Failures to write a repository's file.");

/* What the farm thread leaves for the writer thread. */
typedef struct orders {
    buffer batch;
    uint64_t mark;
    farm_key key;
    bool overflowed, stop;
} orders;

typedef struct journal_writer {
    dcache *farm;
    pthread_t thread;
    bool is_paused;

    pthread_mutex_t lock;
    pthread_cond_t wake;
    orders waiting;

    /* The writer thread's. */
    record_folder folder;
    record_file file;
    uint32_t key_id, whole_key_id; /* of the newest file; of every file, or 0 */
    table_walk copy;
    bool is_copying, has_walked; /* a copy ends one batch after its walk */
    bool has_gap;                /* records are missing from the disk until the next copy ends */
    uint64_t saved_mark, synced_at_ms;
    clock_watch wall;
    uint64_t recopy_ms; /* when a copy is due for a jump of the clock, or 0 */
    fault trouble;
} journal_writer;

static void on_append(void *context, const record *item, uint64_t mark) {
    journal_writer *self = context;
    orders *waiting = &self->waiting;
    pthread_mutex_lock(&self->lock);
    if (buffer_size(&waiting->batch) < QUEUE_MOST_BYTES)
        record_batch_add(&waiting->batch, item, clock_wall_ms());
    else
        waiting->overflowed = true;
    if (mark != waiting->mark || buffer_size(&waiting->batch) >= QUEUE_WAKE_BYTES)
        pthread_cond_signal(&self->wake);
    waiting->mark = mark;
    pthread_mutex_unlock(&self->lock);
}

static void on_keys(void *context, const farm_keys *keys) {
    journal_writer *self = context;
    pthread_mutex_lock(&self->lock);
    self->waiting.key = keys->items[0];
    pthread_cond_signal(&self->wake);
    pthread_mutex_unlock(&self->lock);
}

static bool is_urgent(const journal_writer *self) {
    const orders *waiting = &self->waiting;
    if (waiting->stop)
        return true;
    return self->file.path &&
           (self->is_copying || waiting->mark != self->saved_mark ||
            waiting->key.id != self->key_id || buffer_size(&waiting->batch) >= QUEUE_WAKE_BYTES);
}

static orders take_orders(journal_writer *self) {
    struct timespec until; /* by the condition's clock, which unlike ours stops during a suspend */
    clock_gettime(CLOCK_MONOTONIC, &until);
    long until_ns =
        until.tv_nsec + (self->file.path ? SYNC_INTERVAL_MS : RETRY_INTERVAL_MS) * 1000000L;
    until = (struct timespec){until.tv_sec + until_ns / 1000000000, until_ns % 1000000000};
    pthread_mutex_lock(&self->lock);
    while (!is_urgent(self) &&
           pthread_cond_timedwait(&self->wake, &self->lock, &until) != ETIMEDOUT)
        continue;
    orders taken = self->waiting;
    self->waiting.batch = (buffer){0};
    self->waiting.overflowed = false;
    pthread_mutex_unlock(&self->lock);
    return taken;
}

/* A file that was begun to fill a gap, and never did, holds nothing that was acknowledged. Left
 * there, such files would fill the disk that they failed on. */
static void leave_file(journal_writer *self) {
    if (self->file.path && self->has_gap)
        unlink(self->file.path);
    record_file_close(&self->file);
    self->is_copying = false;
}

static bool begin_copy(journal_writer *self, const farm_key *key, fault *why) {
    if (self->file.path && !record_file_sync(&self->file, why))
        return false;
    leave_file(self);
    if (key->id != self->whole_key_id)
        self->whole_key_id = 0;
    if (!record_folder_add_file(&self->folder, key, &self->file, why))
        return false;
    self->key_id = key->id;
    self->copy = (table_walk){.classes = TABLE_EVERY_CLASS, .end_slice = TABLE_SLICES};
    self->is_copying = true;
    self->has_walked = false;
    return true;
}

static bool needs_new_file(const journal_writer *self, const orders *taken) {
    if (!self->file.path || taken->overflowed || taken->key.id != self->key_id)
        return true;
    size_t live_bytes = table_measure(dcache_table(self->farm)).bytes;
    return !self->is_copying && self->file.size > 2 * live_bytes + COMPACT_SLACK_BYTES;
}

static void copy_record(void *batch, const record *item) {
    record_batch_add(batch, item, clock_wall_ms());
}

static bool sync_file(journal_writer *self, fault *why) {
    uint64_t began_us = clock_monotonic_us();
    bool is_dirty = self->file.size > self->file.synced_size;
    if (!record_file_sync(&self->file, why))
        return false;
    if (is_dirty)
        metric_observe_us(&sync_time, clock_monotonic_us() - began_us);
    self->synced_at_ms = clock_monotonic_ms();
    return true;
}

static bool end_copy(journal_writer *self, fault *why) {
    self->is_copying = self->has_gap = false;
    if (!record_folder_remove_older(&self->folder, why))
        return false;
    self->whole_key_id = self->key_id;
    metric_add(&rewrites, 1);
    if (self->trouble.text[0])
        log_info("records are reaching %s again", self->folder.path);
    self->trouble.text[0] = '\0';
    return true;
}

/* After the time of day has jumped, the times in the file no longer tell its records' age. Also,
 * this process may be a copy of another that goes on with the file, under the same key and nonces.
 * So nothing more is written to it. */
static void follow_clock(journal_writer *self) {
    clock_reading now = clock_read_both();
    bool has_jumped = clock_watch_check(&self->wall, now) != 0;
    if (!has_jumped && (self->recopy_ms == 0 || now.steady_ms < self->recopy_ms))
        return;
    self->recopy_ms = has_jumped ? now.steady_ms + JUMP_SETTLES_MS : 0;
    leave_file(self);
}

static bool carry_out(journal_writer *self, orders *taken, fault *why) {
    follow_clock(self);
    if (needs_new_file(self, taken) && !begin_copy(self, &taken->key, why))
        return false;
    self->has_gap |= taken->overflowed;

    /* The walk may have missed records that a write had just freed. That write is in the next
     * batch, and must be on disk before the older files go. */
    bool copy_ends = self->is_copying && self->has_walked;
    if (self->is_copying && !self->has_walked)
        self->has_walked = !table_walk_step(dcache_table(self->farm), &self->copy, COPY_STEP_BYTES,
                                            clock_monotonic_ms(), copy_record, &taken->batch);
    if (!record_file_append(&self->file, buffer_span(&taken->batch), why))
        return false;

    bool is_awaited = taken->mark != self->saved_mark && !self->has_gap;
    bool is_due = clock_monotonic_ms() - self->synced_at_ms >= SYNC_INTERVAL_MS;
    if (!is_awaited && !is_due && !copy_ends && !taken->stop)
        return true;
    if (!sync_file(self, why) || (copy_ends && !end_copy(self, why)))
        return false;
    if (!self->has_gap) {
        self->saved_mark = taken->mark;
        dcache_journal_saved(self->farm, taken->mark);
    }
    return true;
}

static void note_failure(journal_writer *self, const fault *why) {
    metric_add(&disk_errors, 1);
    if (!self->trouble.text[0])
        log_error("%s; application state, revocations and purges go unacknowledged until the disk "
                  "mends",
                  why->text);
    self->trouble = *why;
    leave_file(self);
    self->has_gap = true;
}

static void report(journal_writer *self) {
    dcache_journal_report(self->farm, self->trouble.text[0] ? self->trouble.text : NULL,
                          self->whole_key_id);
}

static void *journal_writer_run(void *context) {
    journal_writer *self = context;
    for (bool is_done = false; !is_done;) {
        orders taken = take_orders(self);
        fault why;
        if (!carry_out(self, &taken, &why))
            note_failure(self, &why);
        report(self);

        /* A copy that only saves space is not worth delaying a stop for. */
        bool must_finish = self->has_gap || self->whole_key_id != taken.key.id;
        is_done = taken.stop && !(self->is_copying && must_finish);
        buffer_free_secret(&taken.batch);
        explicit_bzero(&taken.key, sizeof taken.key);
    }
    return NULL;
}

static void journal_writer_free(journal_writer *self) {
    record_file_close(&self->file);
    record_folder_close(&self->folder);
    buffer_free_secret(&self->waiting.batch);
    memory_free_secret(self, sizeof *self);
}

static void stop_thread(journal_writer *self) {
    pthread_mutex_lock(&self->lock);
    self->waiting.stop = true;
    pthread_cond_signal(&self->wake);
    pthread_mutex_unlock(&self->lock);
    pthread_join(self->thread, NULL);
}

/* Going on begins a new file, and at last removes the older ones. Those may be the failed
 * successor's, with records that it has acknowledged, so they are read first. */
static void on_pause(void *context, bool is_paused) {
    journal_writer *self = context;
    self->is_paused = is_paused;
    if (is_paused) {
        stop_thread(self);
        leave_file(self);
        return;
    }
    farm_keys keys;
    fault why;
    dcache_copy_keys(self->farm, &keys);
    if (!record_folder_load(&self->folder, &keys, dcache_table(self->farm), &why)) {
        log_error("cannot read what the failed successor wrote: %s", why.text);
        (void)!record_folder_load(&self->folder, &keys, NULL, &why);
    }
    farm_keys_wipe(&keys);
    self->waiting.stop = false;
    if (!begin_copy(self, &self->waiting.key, &why))
        note_failure(self, &why);
    self->thread = thread_start("scribe", journal_writer_run, self);
}

static void on_close(void *context) {
    journal_writer *self = context;
    if (!self->is_paused)
        stop_thread(self);
    pthread_cond_destroy(&self->wake);
    pthread_mutex_destroy(&self->lock);
    journal_writer_free(self);
}

static void journal_writer_start(journal_writer *self) {
    /* Nothing is ever appended to a file from an earlier run, whose tail may be torn. */
    fault why;
    self->wall.last = clock_read_both();
    if (!begin_copy(self, &self->waiting.key, &why)) {
        note_failure(self, &why);
        report(self);
    }

    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&self->wake, &monotonic);
    pthread_condattr_destroy(&monotonic);
    pthread_mutex_init(&self->lock, NULL);
    dcache_set_journal(self->farm, &(dcache_journal){on_append, on_keys, on_close, on_pause, self});
    self->thread = thread_start("scribe", journal_writer_run, self);
}

bool journal_writer_attach(dcache *farm, const char *path, fault *why) {
    journal_writer *self = NEW(journal_writer);
    self->farm = farm;
    farm_keys keys;
    dcache_copy_keys(farm, &keys);
    self->waiting.key = keys.items[0];
    self->whole_key_id = keys.count == 1 ? keys.items[0].id : 0;

    /* A predecessor's table has all that its files have, and the farm is waiting. */
    bool loaded = record_folder_open(&self->folder, path, why);
    bool is_known = self->folder.is_inherited && dcache_was_inherited(farm);
    loaded = loaded &&
             record_folder_load(&self->folder, &keys, is_known ? NULL : dcache_table(farm), why);
    farm_keys_wipe(&keys);
    if (loaded)
        journal_writer_start(self);
    else
        journal_writer_free(self);
    return loaded;
}
