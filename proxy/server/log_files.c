#include "proxy/server/log_files.h"

#include "base/core/memory.h"
#include "base/net/shared_fds.h"
#include "base/telemetry/line_writer.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

#include <fcntl.h>
#include <unistd.h>

enum { MOST_FILES = 1024, LONG_QUEUES = 8 };
static const size_t LONG_QUEUE_BYTES = 8 * MIB, SHORT_QUEUE_BYTES = MIB;

METRIC_COUNTER(lines_dropped, METRICS_PROXY, "tlsfarm_access_log_lines_dropped_total",
               "Access log lines dropped because the file did not take them in time.");

struct log_file {
    hash_entry entry;
    line_writer *writer;
    offered_fd offer; /* a successor may lack the privilege to open it */
    uint64_t round;
    char path[];
};

/* Under systemd stdout is a socket, which cannot be opened by name. And opening without blocking
 * refuses a FIFO that nobody reads, instead of hanging. */
static int open_for_appending(const char *path, fault *why) {
    bool is_stdout = strcmp(path, "/dev/stdout") == 0;
    int fd = is_stdout ? fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 3)
                       : open(path, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC | O_NONBLOCK, 0640);
    if (fd < 0) {
        fault_set_errno(why, "cannot open the access log %s", path);
        return inherited_file_take(path);
    }
    if (!is_stdout)
        fcntl(fd, F_SETFL, O_APPEND);
    return fd;
}

log_file *log_files_get(log_files *files, const char *path, fault *why) {
    log_file *file = (log_file *)hash_map_find(&files->by_path, span_of(path));
    if (file)
        return file;
    if (files->by_path.count == MOST_FILES) {
        fault_set(
            why,
            "at most %d access logs can be open; let sites share one, with $host in its format",
            MOST_FILES);
        return NULL;
    }
    int fd = open_for_appending(path, why);
    if (fd < 0)
        return NULL;
    size_t queue_bytes = files->by_path.count < LONG_QUEUES ? LONG_QUEUE_BYTES : SHORT_QUEUE_BYTES;
    file = memory_zeroed(1, sizeof *file + strlen(path) + 1);
    memcpy(file->path, path, strlen(path) + 1);
    file->writer = line_writer_start(fd, queue_bytes, log_lost_lines);
    offered_fd_add(&file->offer, fd, NULL);
    hash_map_insert(&files->by_path, &file->entry, span_of(file->path));
    return file;
}

void log_files_reopen(log_files *files, bool reports_failure) {
    HASH_MAP_EACH (entry, &files->by_path) {
        log_file *file = (log_file *)entry;
        fault why;
        int fd = open_for_appending(file->path, &why);
        if (fd >= 0) {
            offered_fd_remove(&file->offer);
            offered_fd_add(&file->offer, fd, NULL);
            line_writer_switch(file->writer, fd);
        } else if (reports_failure) {
            log_error("%s; still writing to the old file", why.text);
        }
    }
}

void log_files_begin_round(log_files *files) {
    files->round++;
}

void log_files_mark(log_files *files, log_file *file) {
    file->round = files->round;
}

void log_files_sweep(log_files *files) {
    HASH_MAP_EACH (entry, &files->by_path) {
        log_file *file = (log_file *)entry;
        if (file->round == files->round)
            continue;
        hash_map_remove(&files->by_path, entry);
        offered_fd_remove(&file->offer);
        line_writer_stop(file->writer);
        free(file);
    }
}

void log_files_close(log_files *files) {
    log_files_begin_round(files);
    log_files_sweep(files);
    hash_map_free(&files->by_path);
}

void log_file_add(log_file *file, span line) {
    if (line_writer_add(file->writer, line))
        return;
    metric_add(&lines_dropped, 1);
    log_limited(LOG_WARNING, "the access log's file is too slow: dropping lines for %s",
                file->path);
}
