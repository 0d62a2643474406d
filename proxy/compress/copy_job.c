#include "proxy/compress/copy_job.h"

#include "base/core/memory.h"
#include "base/event/work.h"
#include "proxy/compress/input_batch.h"

struct copy_job {
    loop_task advance, *ended;
    store_object *plain;
    uint64_t plain_size;
    store_reader reader;
    store_writer *writer; /* NULL once the job has ended */
    buffer metadata;
    bool is_kept;

    /* The pool's, while `is_encoding`. */
    loop_work work;
    bool is_encoding, is_last_batch, has_failed;
    encoder *encoder;
    buffer input, output;
};

static void encode_batch(loop_work *work) {
    copy_job *job = CONTAINER_OF(work, copy_job, work);
    job->has_failed =
        !encoder_write(job->encoder, buffer_span(&job->input),
                       job->is_last_batch ? ENCODER_FINISH : ENCODER_CONTINUE, &job->output);
}

static void take_batch(loop_work *work) {
    copy_job *job = CONTAINER_OF(work, copy_job, work);
    job->is_encoding = false;
    buffer_consume(&job->input, buffer_size(&job->input));
    task_defer(&job->advance);
}

static void end(copy_job *job, bool is_whole) {
    if (is_whole)
        job->is_kept = copy_commit(job->writer, buffer_span(&job->metadata), job->plain_size);
    else
        store_writer_abort(job->writer);
    job->writer = NULL;
    task_defer(job->ended);
}

static void read_batch(copy_job *job) {
    pull_status status = input_batch_gather(&job->input, &job->reader.body);
    if (status == PULL_FAILED) {
        end(job, false);
    } else if (status != PULL_WAIT) {
        job->is_last_batch = status == PULL_END;
        job->is_encoding = true;
        work_start(&job->work);
    }
}

static void advance(loop_task *task) {
    copy_job *job = CONTAINER_OF(task, copy_job, advance);
    if (job->is_encoding || !job->writer)
        return;
    if (job->has_failed || store_writer_is_unwanted(job->writer)) {
        end(job, false);
        return;
    }
    buffer_consume(&job->output, store_writer_write(job->writer, buffer_span(&job->output)));
    if (buffer_size(&job->output) > 0)
        return; /* the store runs this task again when it has room */
    if (job->is_last_batch)
        end(job, true);
    else
        read_batch(job);
}

copy_job *copy_job_start(store *objects, const stored_body *plain, const encoder_plan *plan,
                         loop_task *ended) {
    copy_job *job = NEW(copy_job);
    job->ended = ended;
    job->plain = plain->object;
    job->plain_size = plan->size;
    store_object_hold(job->plain);
    task_init(&job->advance, ended->loop, advance);
    work_init(&job->work, ended->loop, encode_batch, take_batch);

    copy_name name;
    if (copy_name_of(&name, job->plain, coding_name(plan->coding)) &&
        store_reader_open(&job->reader, job->plain, ended->loop, 0, STORE_SIZE_UNKNOWN))
        job->writer =
            store_writer_open(objects, copy_name_span(&name), STORE_SIZE_UNKNOWN, &job->advance);
    if (!job->writer) {
        copy_job_free(job);
        return NULL;
    }
    job->reader.body.reader = &job->advance;
    job->encoder = encoder_create(plan);
    copy_metadata_write(&job->metadata, plain, true);
    task_defer(&job->advance);
    return job;
}

bool copy_job_free(copy_job *job) {
    bool is_kept = job->is_kept;
    work_cancel_and_wait(&job->work);
    if (job->writer)
        store_writer_abort(job->writer);
    store_reader_close(&job->reader);
    store_object_release(job->plain);
    task_cancel(&job->advance);
    encoder_free(job->encoder);
    buffer_free(&job->input);
    buffer_free(&job->output);
    buffer_free(&job->metadata);
    free(job);
    return is_kept;
}
