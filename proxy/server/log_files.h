/* The open files of the access logs. Each has a thread that writes it, and is shared by all the
 * routes and all the live settings that name its path. Belongs to the main thread, except where
 * marked. All zero is an empty set. */
#pragma once

#include "base/core/fault.h"
#include "base/core/hash_map.h"

typedef struct log_file log_file;

typedef struct log_files {
    hash_map by_path;
    uint64_t round;
} log_files;

/* Finds the file, or opens it. */
MUST_USE log_file *log_files_get(log_files *files, const char *path, fault *why);

/* Opens each path afresh; lines not yet written go to the new file. Where that fails, as it may
 * once privileges are dropped, the old file stays in use, and `reports_failure` has it logged. */
void log_files_reopen(log_files *files, bool reports_failure);

/* Collection: begin a round, mark every file that is still named, and close the rest. */
void log_files_begin_round(log_files *files);
void log_files_mark(log_files *files, log_file *file);
void log_files_sweep(log_files *files);

void log_files_close(log_files *files);

/* For any thread. Never waits; a line that finds the queue full is dropped and counted. */
void log_file_add(log_file *file, span line);
