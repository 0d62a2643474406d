#include "tests/fuzz/far_end.h"

#include "tests/fuzz/fence.h"

#include <sys/socket.h>
#include <unistd.h>

bool far_ends_add(far_ends *ends, int fd) {
    if (ends->count == COUNT_OF(ends->items))
        return false;
    ends->items[ends->count++] = (far_end){.fd = fd};
    return true;
}

far_end *far_ends_pick(far_ends *ends, size_t age) {
    return ends->count > 0 ? &ends->items[ends->count - 1 - age % ends->count] : NULL;
}

bool far_ends_listen(far_ends *ends) {
    bool has_heard = false;
    for (far_end *end = ends->items; end < ends->items + ends->count; end++) {
        char bytes[32 * KIB];
        ssize_t size = end->fd < 0 || end->is_deaf ? 0 : recv(end->fd, bytes, sizeof bytes, 0);
        buffer_append(&end->heard, span_make(bytes, (size_t)MAX(size, 0)));
        has_heard |= size > 0;
    }
    return has_heard;
}

void far_ends_free(far_ends *ends) {
    for (; ends->count > 0; ends->count--) {
        far_end_close(&ends->items[ends->count - 1]);
        buffer_free(&ends->items[ends->count - 1].heard);
    }
}

void far_end_say(far_end *end, span bytes) {
    if (end && end->fd >= 0 && bytes.size > 0)
        send(end->fd, bytes.data, bytes.size, MSG_NOSIGNAL);
}

void far_end_close(far_end *end) {
    if (end && end->fd >= 0) {
        close(end->fd);
        end->fd = -1;
    }
}

static void stop_loop(loop_task *self) {
    loop_stop(self->loop);
}

void far_end_yield(event_loop *loop) {
    fence_skip_time(1);
    loop_task stop;
    task_init(&stop, loop, stop_loop);
    task_defer(&stop);
    loop_run(loop);
}
