#include "base/runtime/successor.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/core/units.h"
#include "base/net/shared_fds.h"
#include "base/runtime/program.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    STARTING_POLL_MS = 10,
    IN_CHARGE_POLL_MS = 100,
    KILL_WAIT_MS = 5000, /* a killed process ends at once, unless it is stuck in a disk */
    LAST_FLUSH_MS = 1000,
    PRINTED_BYTES_KEPT = 16 * 1024,
};

static int duplicate(int fd) {
    return fcntl(fd, F_DUPFD_CLOEXEC, 3);
}

static void offer_descriptor(void *context, int fd) {
    successor *self = context;
    span name = socket_is_activated(fd) ? SPAN("activated") : SPAN("");
    handover_send(&self->control, &(handover_message){HANDOVER_DESCRIPTOR, .name = name},
                  duplicate(fd));
}

static void send_offer(successor *self, const char *path, const char *role) {
    channel *control = &self->control;
    handover_send(
        control,
        &(handover_message){HANDOVER_OFFER, span_of(role), HANDOVER_VERSION, span_of(path)}, -1);
    offered_fds_visit(offer_descriptor, self);
    handover_send(control, &(handover_message){HANDOVER_DESCRIPTOR, .name = SPAN("stderr")},
                  duplicate(STDERR_FILENO));
    handover_send(control, &(handover_message){.type = HANDOVER_OFFER_END}, -1);
}

static bool was_given(const successor *self, size_t index) {
    for (size_t i = 0; i < self->given.count; i++)
        if (self->given.items[i] == index)
            return true;
    return false;
}

static void answer_fetch(successor *self, span name) {
    size_t index = 0;
    while (index < self->parts->count && !span_equal(span_of(self->parts->items[index].name), name))
        index++;
    bool gives = index < self->parts->count && !was_given(self, index);
    buffer state = {0};
    int fd = -1;
    if (gives) {
        const handover_part *part = &self->parts->items[index];
        self->given.items[self->given.count++] = index;
        fd = part->give(part->context, &state);
    }
    for (span rest = buffer_span(&state); rest.size > 0; rest = span_after(rest, HANDOVER_DATA_MAX))
        handover_send(
            &self->control,
            &(handover_message){HANDOVER_STATE, name, .data = span_first(rest, HANDOVER_DATA_MAX)},
            -1);
    handover_send(&self->control, &(handover_message){HANDOVER_STATE_END, name, .number = gives},
                  fd);
    buffer_free_secret(&state);
}

/* Tells the parts that gave how it ended, the last first. */
static void settle(successor *self, successor_phase outcome) {
    self->phase = outcome;
    while (self->given.count > 0) {
        const handover_part *part = &self->parts->items[self->given.items[--self->given.count]];
        void (*tell)(void *) = outcome == SUCCESSOR_NONE ? part->resume : part->commit;
        if (tell)
            tell(part->context);
    }
    watch_close(&self->errors);
    self->settled(self);
}

/* The owner tells systemd who is in charge before the successor can speak to it as such. */
static void commit(successor *self) {
    socket_turn_set(TURN_OVER);
    settle(self, SUCCESSOR_IN_CHARGE);
    handover_send(&self->control, &(handover_message){.type = HANDOVER_COMMIT}, -1);
}

static void take_message(successor *self, const handover_message *message) {
    if (message->type == HANDOVER_ACCEPT && message->number > 1 && message->number <= INT32_MAX) {
        self->pid = (pid_t)message->number;
        snprintf(self->version, sizeof self->version, "%.*s", SPAN_ARG(message->data));
    } else if (message->type == HANDOVER_FETCH) {
        answer_fetch(self, message->name);
    } else if (message->type == HANDOVER_READY && self->pid != 0) {
        commit(self);
    } else if (message->type == HANDOVER_FAILED) {
        fault cause;
        fault_set(&cause, "the new process cannot start: %.*s", SPAN_ARG(message->data));
        successor_abandon(self, cause.text);
    }
}

static void read_errors(successor *self) {
    char bytes[PRINTED_BYTES_KEPT];
    ssize_t size = self->errors.owner ? read(self->errors.fd, bytes, sizeof bytes) : 0;
    if (size <= 0)
        return;
    buffer_append(&self->printed, span_first(span_make(bytes, (size_t)size),
                                             PRINTED_BYTES_KEPT - buffer_size(&self->printed)));
    task_defer(&self->task);
}

/* The channel's end needs no handling: the process's own end follows, or the deadline. */
static void successor_run(loop_task *task) {
    successor *self = CONTAINER_OF(task, successor, task);
    read_errors(self);
    span bytes;
    int fd;
    while (self->phase == SUCCESSOR_STARTING &&
           channel_receive(&self->control, &bytes, &fd) == IO_OK) {
        handover_message message;
        if (fd >= 0)
            close(fd);
        if (handover_decode(bytes, &message))
            take_message(self, &message);
        else
            successor_abandon(self, "the new process sent a message that cannot be read");
    }
    channel_flush(&self->control);
}

/* Leaves the child to be collected, so that its number is not reused meanwhile. */
static bool child_has_ended(const successor *self, siginfo_t *end) {
    *end = (siginfo_t){0};
    return waitid(P_PID, (id_t)self->child, end, WEXITED | WNOHANG | WNOWAIT) != 0 ||
           end->si_pid != 0;
}

static void collect_child(successor *self) {
    waitpid(self->child, NULL, WNOHANG);
    self->child = 0;
}

static void describe_end(const siginfo_t *end, fault *cause) {
    if (end->si_code == CLD_KILLED || end->si_code == CLD_DUMPED)
        fault_set(cause, "the new process was ended by signal %d (%s)", end->si_status,
                  strsignal(end->si_status));
    else
        fault_set(cause, "the new process exited with status %d", end->si_status);
}

static void poll_starting(successor *self) {
    siginfo_t end;
    fault cause;
    if (child_has_ended(self, &end)) {
        describe_end(&end, &cause);
        successor_run(&self->task); /* its last words may give a better cause */
        successor_abandon(self, cause.text);
    } else if (loop_now_ms(self->task.loop) >= self->deadline_ms) {
        fault_set(&cause, "the new process %s within %s (upgrade_timeout), and was killed",
                  self->pid ? "did not become ready" : "did not begin to take over",
                  units_format_duration(self->timeout_ms).text);
        successor_abandon(self, cause.text);
    }
}

static void poll_ending(successor *self) {
    siginfo_t end;
    if (self->phase != SUCCESSOR_ENDING ||
        (!child_has_ended(self, &end) && clock_monotonic_ms() < self->deadline_ms))
        return;
    collect_child(self);
    read_errors(self);
    span printed = span_trim(buffer_span(&self->printed));
    if (printed.size > 0)
        buffer_printf(&self->failure, "\n%.*s", SPAN_ARG(printed));
    channel_close(&self->control);
    settle(self, SUCCESSOR_NONE);
}

static void poll_in_charge(successor *self) {
    siginfo_t end;
    if (!child_has_ended(self, &end))
        return;
    bool has_failed = end.si_pid != 0 && (end.si_code != CLD_EXITED || end.si_status != 0);
    if (!has_failed || self->crashed(self))
        collect_child(self);
}

static void successor_poll(loop_timer *poll) {
    successor *self = CONTAINER_OF(poll, successor, poll);
    if (self->phase == SUCCESSOR_STARTING)
        poll_starting(self);
    else if (self->phase == SUCCESSOR_ENDING)
        poll_ending(self);
    else if (self->phase == SUCCESSOR_IN_CHARGE)
        poll_in_charge(self);
    if (self->child != 0)
        timer_set(poll, self->phase == SUCCESSOR_IN_CHARGE ? IN_CHARGE_POLL_MS : STARTING_POLL_MS);
}

void successor_init(successor *self, event_loop *loop) {
    task_init(&self->task, loop, successor_run);
    timer_init(&self->poll, loop, successor_poll);
}

static bool start_child(successor *self, const char *path, fault *why) {
    int control[2], errors[2];
    if (!channel_pair(control, why))
        return false;
    channel_open(&self->control, control[0], &self->task);
    bool is_started = pipe2(errors, O_CLOEXEC) == 0 || fault_set_errno(why, "cannot make a pipe");
    if (is_started) {
        fcntl(errors[0], F_SETFL, O_NONBLOCK);
        if (!watch_open_input(&self->errors, errors[0], &self->task))
            memory_fail();
        is_started = program_start(path, control[1], errors[1], &self->child, why);
        close(errors[1]);
    }
    close(control[1]);
    return is_started;
}

bool successor_start(successor *self, const char *path, const char *role, uint64_t timeout_ms,
                     fault *why) {
    ASSERT(self->phase == SUCCESSOR_NONE);
    if (!start_child(self, path, why)) {
        self->child = 0;
        channel_close(&self->control);
        watch_close(&self->errors);
        return false;
    }
    self->phase = SUCCESSOR_STARTING;
    self->pid = 0;
    buffer_free(&self->failure);
    buffer_free(&self->printed);
    self->given.items = memory_resize(self->given.items, self->parts->count + 1, sizeof(size_t));
    self->timeout_ms = timeout_ms;
    self->deadline_ms = loop_now_ms(self->task.loop) + timeout_ms;
    timer_set(&self->poll, STARTING_POLL_MS);
    send_offer(self, path, role);
    return true;
}

void successor_abandon(successor *self, const char *cause) {
    if (self->phase != SUCCESSOR_STARTING)
        return;
    self->phase = SUCCESSOR_ENDING;
    buffer_append(&self->failure, span_of(cause));
    if (self->pid != 0 && self->pid != self->child && !self->control.socket.peer_closed)
        kill(self->pid, SIGKILL);
    kill(self->child, SIGKILL);
    self->deadline_ms = clock_monotonic_ms() + KILL_WAIT_MS;
}

void successor_await_end(successor *self) {
    for (poll_ending(self); self->phase == SUCCESSOR_ENDING; poll_ending(self))
        usleep(STARTING_POLL_MS * 1000);
}

void successor_close(successor *self) {
    channel_flush_and_wait(&self->control, LAST_FLUSH_MS);
    channel_close(&self->control);
    watch_close(&self->errors);
    task_cancel(&self->task);
    timer_stop(&self->poll);
    buffer_free(&self->failure);
    buffer_free(&self->printed);
    free(self->given.items);
}
