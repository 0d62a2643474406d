/* Records in messages. */
#pragma once

#include "base/core/buffer.h"
#include "dcache/records/record.h"
#include "proto/replication.pb-c.h"

/* The result points into the record's key and value. */
Replica__Record wire_record_of(const record *item);

/* The record as it is `age_ms` after it was written down. It may not be valid. */
record wire_record_read(const Replica__Record *written, uint64_t age_ms);

/* What wire_record_append adds. */
size_t wire_record_size(const Replica__Record *written);

/* Appends one of the `records` of a Batch or a Sync. Free the buffer as a secret. */
void wire_record_append(buffer *message, const Replica__Record *written);

/* Reads a Batch as wire_record_read would, into records that point into `packed`. `count` gives the
 * room and gets their number. False if the bytes are no Batch, or hold more. */
MUST_USE bool wire_batch_read(span packed, uint64_t age_ms, record *items, size_t *count);
