#include "proxy/compress/compressor.h"

#include "base/core/memory.h"
#include "base/telemetry/metrics.h"
#include "proxy/compress/copy_job.h"

#include <xxhash.h>

enum { HIT_COUNTS = 4096 };

enum { MADE_STREAMING, MADE_IN_BACKGROUND };
static const char *const maker_names[] = {"streaming", "background"};
METRIC_COUNTER_BY(copies, METRICS_PROXY, "tlsfarm_compression_copies_total",
                  "Compressed copies that were stored, by how they were made.", "made",
                  maker_names);
METRIC_GAUGE(reserved, METRICS_PROXY, "tlsfarm_compression_memory_bytes",
             "Memory set aside for the replies that are being compressed.");

/* Copies share the slots. One that takes over a slot starts from zero. */
typedef struct hit_count {
    uint32_t tag, hits;
} hit_count;

struct compressor {
    compression_usage *usage;
    store *objects;
    encode_queue queue;
    copy_job *job;
    loop_task job_ended;
    hit_count *hit_counts; /* NULL until the first hit */
};

static void end_job(loop_task *job_ended) {
    compressor *self = CONTAINER_OF(job_ended, compressor, job_ended);
    metric_add_at(&copies, MADE_IN_BACKGROUND, copy_job_free(self->job));
    self->job = NULL;
    self->usage->has_job = false;
}

compressor *compressor_create(compression_usage *usage, store *objects, event_loop *loop) {
    compressor *self = NEW(compressor);
    self->usage = usage;
    self->objects = objects;
    encode_queue_init(&self->queue, loop);
    task_init(&self->job_ended, loop, end_job);
    return self;
}

void compressor_destroy(compressor *self) {
    if (self->job)
        end_job(&self->job_ended);
    task_cancel(&self->job_ended);
    encode_queue_close(&self->queue);
    free(self->hit_counts);
    free(self);
}

store *compressor_store(const compressor *self) {
    return self->objects;
}

encode_queue *compressor_queue(compressor *self) {
    return &self->queue;
}

bool compressor_reserve(compressor *self, const compression_limits *limits, size_t bytes) {
    if (atomic_fetch_add(&self->usage->memory_bytes, bytes) + bytes > limits->memory_bytes) {
        self->usage->memory_bytes -= bytes;
        return false;
    }
    metric_add(&reserved, bytes);
    return true;
}

void compressor_release(compressor *self, size_t bytes) {
    if (bytes == 0)
        return;
    self->usage->memory_bytes -= bytes;
    metric_subtract(&reserved, bytes);
}

static bool has_copy(compressor *self, const copy_name *name) {
    const store_entry *present = store_peek(self->objects, copy_name_span(name));
    if (present)
        store_entry_release(present);
    return present != NULL;
}

static void ignore_room(loop_task *unused) {
    (void)unused;
}

void compressor_keep_copy(compressor *self, const stored_body *plain, uint64_t plain_size,
                          content_coding coding, span encoded) {
    copy_name name;
    if (!copy_name_of(&name, plain->object, coding_name(coding)) || has_copy(self, &name))
        return;
    loop_task producer;
    task_init(&producer, self->job_ended.loop, ignore_room);
    store_writer *writer =
        store_writer_open(self->objects, copy_name_span(&name), encoded.size, &producer);
    if (!writer)
        return;
    if (store_writer_write(writer, encoded) == encoded.size) {
        buffer metadata = {0};
        copy_metadata_write(&metadata, plain, false);
        metric_add_at(&copies, MADE_STREAMING,
                      copy_commit(writer, buffer_span(&metadata), plain_size));
        buffer_free(&metadata);
    } else {
        store_writer_abort(writer);
    }
    task_cancel(&producer);
}

static bool start_job(compressor *self, const stored_body *plain, content_coding coding,
                      const compress_options *options) {
    if (plain->size == STORE_SIZE_UNKNOWN || self->usage->has_job ||
        atomic_exchange(&self->usage->has_job, true))
        return false;
    const encoder_plan plan = {.coding = coding,
                               .level = plain->size <= QUICK_COPY_PLAIN_MOST
                                            ? encoder_best_level(coding)
                                            : (unsigned)options->levels[coding],
                               .size = plain->size,
                               .has_wide_window = true};
    self->job = copy_job_start(self->objects, plain, &plan, &self->job_ended);
    if (!self->job)
        self->usage->has_job = false;
    return self->job != NULL;
}

void compressor_order_copy(compressor *self, const stored_body *plain, content_coding coding,
                           const compress_options *options) {
    start_job(self, plain, coding, options);
}

void compressor_note_hit(compressor *self, const stored_body *plain, content_coding coding,
                         const compress_options *options, const store_entry *copy) {
    uint64_t needed = options->limits->recompress_after;
    copy_metadata metadata;
    if (needed == 0 || !copy_metadata_read(&metadata, copy->alternates[0].metadata) ||
        metadata.is_best)
        return;
    if (!self->hit_counts)
        self->hit_counts = memory_zeroed(HIT_COUNTS, sizeof *self->hit_counts);
    uint64_t hash = XXH3_64bits(copy->name.data, copy->name.size);
    hit_count *count = &self->hit_counts[hash % HIT_COUNTS];
    if (count->tag != (uint32_t)(hash >> 32))
        *count = (hit_count){.tag = (uint32_t)(hash >> 32)};
    if (++count->hits >= needed && start_job(self, plain, coding, options))
        count->hits = 0;
}
