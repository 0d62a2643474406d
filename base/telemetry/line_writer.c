#include "base/telemetry/line_writer.h"

#include "base/core/memory.h"
#include "base/system/file.h"
#include "base/system/thread.h"

#include <errno.h>
#include <time.h>
#include <unistd.h>

enum { STOP_WAIT_S = 2 };

/* After a write, lines gather for this long, so that a busy log costs few wake-ups. */
static const struct timespec GATHER_TIME = {.tv_nsec = 2000000};

struct line_writer {
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    buffer waiting;
    size_t limit;
    line_writer_failed *failed;
    int fd;      /* the thread's own */
    int next_fd; /* -1 unless a switch is pending */
    bool stopping;
};

static void *line_writer_run(void *argument) {
    line_writer *writer = argument;
    for (;;) {
        pthread_mutex_lock(&writer->lock);
        while (buffer_size(&writer->waiting) == 0 && !writer->stopping && writer->next_fd < 0)
            pthread_cond_wait(&writer->changed, &writer->lock);
        buffer batch = writer->waiting;
        int next_fd = writer->next_fd;
        bool stopping = writer->stopping;
        writer->waiting = (buffer){0};
        writer->next_fd = -1;
        pthread_mutex_unlock(&writer->lock);

        if (next_fd >= 0) {
            close(writer->fd);
            writer->fd = next_fd;
        }
        if (!file_write_all(writer->fd, buffer_span(&batch)) && !stopping)
            writer->failed(errno);
        buffer_free(&batch);
        if (stopping)
            return NULL;
        nanosleep(&GATHER_TIME, NULL);
    }
}

line_writer *line_writer_start(int fd, size_t limit, line_writer_failed *failed) {
    line_writer *writer = NEW(line_writer);
    *writer = (line_writer){.lock = PTHREAD_MUTEX_INITIALIZER,
                            .changed = PTHREAD_COND_INITIALIZER,
                            .limit = limit,
                            .failed = failed,
                            .fd = fd,
                            .next_fd = -1};
    writer->thread = thread_start("log", line_writer_run, writer);
    return writer;
}

bool line_writer_add(line_writer *writer, span lines) {
    pthread_mutex_lock(&writer->lock);
    bool fits = buffer_size(&writer->waiting) + lines.size <= writer->limit;
    if (fits) {
        buffer_append(&writer->waiting, lines);
        pthread_cond_signal(&writer->changed);
    }
    pthread_mutex_unlock(&writer->lock);
    return fits;
}

void line_writer_switch(line_writer *writer, int fd) {
    pthread_mutex_lock(&writer->lock);
    if (writer->next_fd >= 0)
        close(writer->next_fd);
    writer->next_fd = fd;
    pthread_cond_signal(&writer->changed);
    pthread_mutex_unlock(&writer->lock);
}

void line_writer_stop(line_writer *writer) {
    pthread_mutex_lock(&writer->lock);
    writer->stopping = true;
    pthread_cond_signal(&writer->changed);
    pthread_mutex_unlock(&writer->lock);

    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += STOP_WAIT_S;
    if (pthread_timedjoin_np(writer->thread, NULL, &deadline) != 0) {
        pthread_detach(writer->thread); /* it is stuck in a write, and still needs `writer` */
        return;
    }
    close(writer->fd);
    buffer_free(&writer->waiting);
    free(writer);
}
