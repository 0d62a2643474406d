/* Compresses a stored body into a stored copy, with no client waiting. The worker that started the
 * job moves the bytes, and libuv's pool encodes them, a batch at a time. */
#pragma once

#include "proxy/cache/compressed_copy.h"
#include "proxy/compress/encoder.h"

typedef struct copy_job copy_job;

/* `plain` is whole, and need not outlast the call. `ended` is deferred when the job has kept its
 * copy or given up. NULL if the store would not take the copy. */
copy_job *copy_job_start(store *objects, const stored_body *plain, const encoder_plan *plan,
                         loop_task *ended);

/* Returns whether the copy was kept. A job that has not ended is abandoned, which may wait for one
 * batch. */
bool copy_job_free(copy_job *job);
