#include "base/runtime/predecessor.h"

#include "base/core/memory.h"
#include "base/core/secret_buffer.h"
#include "base/core/version.h"
#include "base/net/shared_fds.h"
#include "base/telemetry/log.h"

#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

enum { FAILURE_WAIT_MS = 1000 };

static void close_unless_none(int fd) {
    if (fd >= 0)
        close(fd);
}

static bool await_message(predecessor *self, handover_message *message, int *fd) {
    span bytes;
    if (channel_await(&self->control, &bytes, fd) == IO_OK && handover_decode(bytes, message))
        return true;
    close_unless_none(*fd);
    *fd = -1;
    return false;
}

static void take_descriptor(span name, int fd) {
    if (span_equal(name, SPAN("stderr"))) {
        dup2(fd, STDERR_FILENO);
        close(fd);
    } else {
        inherited_fd_add(fd, span_equal(name, SPAN("activated")));
    }
}

static bool take_offer(predecessor *self, const char *role, fault *why) {
    handover_message message;
    int fd;
    if (!await_message(self, &message, &fd) || message.type != HANDOVER_OFFER)
        return fault_set(why, HANDOVER_VARIABLE " is set, but no node offers to hand over");
    if (message.number != HANDOVER_VERSION)
        return fault_set(why,
                         "tlsfarm " TLSFARM_VERSION " cannot take over by version %" PRIu64
                         " of the hand-over; restart the node instead",
                         message.number);
    if (!span_equal(message.name, span_of(role)))
        return fault_set(why, "a %s cannot take over from a %.*s", role, SPAN_ARG(message.name));
    self->program_path = memory_copy(message.data.data, message.data.size);

    while (await_message(self, &message, &fd)) {
        if (message.type == HANDOVER_DESCRIPTOR && fd >= 0)
            take_descriptor(message.name, fd);
        else
            close_unless_none(fd);
        if (message.type == HANDOVER_OFFER_END)
            return true;
    }
    return fault_set(why, "the old process ended before it had handed over its sockets");
}

static void take_turn(predecessor *self) {
    if (socket_turn_now() != TURN_NOT_YET)
        return;
    socket_turn_set(TURN_OURS);
    task_defer(self->committed);
}

static void predecessor_run(loop_task *task) {
    predecessor *self = CONTAINER_OF(task, predecessor, task);
    channel_flush(&self->control);

    span bytes;
    int fd;
    io_status status;
    while ((status = channel_receive(&self->control, &bytes, &fd)) == IO_OK) {
        handover_message message;
        close_unless_none(fd);
        if (handover_decode(bytes, &message) && message.type == HANDOVER_COMMIT)
            take_turn(self);
    }
    if (status == IO_WAIT)
        return;

    /* An old process that gives up kills its successor first, so this one has died. */
    if (socket_turn_now() == TURN_NOT_YET)
        log_warning("the old process ended in the middle of the upgrade; going on without it");
    channel_close(&self->control);
    take_turn(self);
}

bool predecessor_open(predecessor *self, event_loop *loop, const char *role, fault *why) {
    task_init(&self->task, loop, predecessor_run);
    const char *variable = getenv(HANDOVER_VARIABLE);
    if (!variable)
        return true;
    uint64_t number;
    if (!span_to_u64(span_of(variable), &number) || number <= STDERR_FILENO || number > INT32_MAX ||
        getsockopt((int)number, SOL_SOCKET, SO_TYPE, &(int){0}, &(socklen_t){sizeof(int)}) != 0)
        return fault_set(why, HANDOVER_VARIABLE " is set, but names no socket; unset it");
    unsetenv(HANDOVER_VARIABLE);
    fcntl((int)number, F_SETFD, FD_CLOEXEC);
    channel_open(&self->control, (int)number, &self->task);
    socket_turn_set(TURN_NOT_YET);
    if (!take_offer(self, role, why))
        return false;
    handover_send(&self->control,
                  &(handover_message){HANDOVER_ACCEPT, .number = (uint64_t)getpid(),
                                      .data = SPAN(TLSFARM_VERSION)},
                  -1);
    channel_flush(&self->control);
    return true;
}

void predecessor_close(predecessor *self) {
    channel_close(&self->control);
    task_cancel(&self->task);
    free(self->program_path);
}

bool predecessor_fetch(predecessor *self, const char *name, buffer *state, int *fd) {
    handover_send(&self->control, &(handover_message){HANDOVER_FETCH, .name = span_of(name)}, -1);
    handover_message message;
    while (await_message(self, &message, fd) && buffer_size(state) <= HANDOVER_STATE_MAX) {
        if (message.type == HANDOVER_STATE_END && message.number == 1)
            return true;
        close_unless_none(*fd);
        if (message.type == HANDOVER_STATE_END)
            break;
        if (message.type == HANDOVER_STATE)
            buffer_append_secret(state, message.data);
    }
    *fd = -1;
    buffer_free_secret(state);
    return false;
}

void predecessor_tell_ready(predecessor *self) {
    handover_send(&self->control, &(handover_message){.type = HANDOVER_READY}, -1);
}

void predecessor_tell_failure(predecessor *self, const fault *why) {
    handover_send(&self->control, &(handover_message){HANDOVER_FAILED, .data = span_of(why->text)},
                  -1);
    channel_flush_and_wait(&self->control, FAILURE_WAIT_MS);
}
