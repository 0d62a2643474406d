#include "admin/agent_check.h"

#include "admin/ramp.h"
#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/net/acceptor.h"
#include "base/net/socket.h"
#include "base/runtime/service.h"

#include <stdio.h>
#include <unistd.h>

enum {
    FULL_PERCENT = 100,
    /* HAProxy sends nothing to a weight of 0. A node cannot tell whether the others are overloaded
     * too, so it keeps its weight above 0: otherwise all nodes could be left without traffic at
     * once. */
    LEAST_PERCENT = 10,
};

#define RAMP_PART "agent check"

struct agent_check {
    const agent_check_options *options;
    const admin_role *role;
    acceptor listener;
    loop_timer next_step; /* runs from the first passing check on */
    ramp slope;
    unsigned percent;
};

static void weight_step(loop_timer *next_step) {
    agent_check *agent = CONTAINER_OF(next_step, agent_check, next_step);
    load_level load = load_level_of(agent->role->health(agent->role->context).load);
    unsigned wanted = ramp_step(&agent->slope, agent->percent, FULL_PERCENT, load);
    agent->percent = MAX(wanted, (unsigned)LEAST_PERCENT);
    timer_set(next_step, agent->options->interval_ms);
}

static int line_write(agent_check *agent, char *line, size_t room) {
    admin_phase phase = agent->role->health(agent->role->context).phase;
    if (phase != ADMIN_READY) {
        timer_stop(&agent->next_step);
        return snprintf(line, room, "%s\n", phase == ADMIN_DRAINING ? "drain" : "down #starting");
    }
    if (!timer_is_set(&agent->next_step)) {
        agent->percent = ramp_start(&agent->slope, FULL_PERCENT);
        timer_set(&agent->next_step, agent->options->interval_ms);
    }
    /* `ready` and `up` undo the `drain` and `down` of an earlier process on this address. */
    return snprintf(line, room, "ready up %u%%\n", agent->percent);
}

static void check_accepted(acceptor *listener, int fd, const address *peer) {
    (void)peer;
    char line[32];
    int size = line_write(CONTAINER_OF(listener, agent_check, listener), line, sizeof line);
    /* A new socket has room for one line. Closing on an unread `agent-send` text would reset it. */
    send(fd, line, (size_t)size, MSG_NOSIGNAL);
    char ignored[1024];
    recv(fd, ignored, sizeof ignored, 0);
    close(fd);
}

/* Gives nothing before the first passing check. */
static int give_ramp(void *context, buffer *state) {
    const agent_check *agent = context;
    if (timer_is_set(&agent->next_step)) {
        buffer_append_integer(state, agent->percent, 1);
        buffer_append_integer(state, agent->slope.phase, 1);
        buffer_append_integer(state, agent->slope.last_step, 1);
    }
    return -1;
}

static void inherit_ramp(agent_check *agent, service *running) {
    buffer state = {0};
    service_inherit(running, RAMP_PART, &state, NULL);
    cursor at = cursor_over(buffer_span(&state));
    uint64_t percent = cursor_integer(&at, 1), phase = cursor_integer(&at, 1);
    unsigned last_step = (unsigned)cursor_integer(&at, 1);
    if (!at.failed && percent <= FULL_PERCENT && phase <= RAMP_SEARCHING) {
        agent->percent = (unsigned)percent;
        agent->slope = (ramp){(ramp_phase)phase, last_step};
        timer_set(&agent->next_step, agent->options->interval_ms);
    }
    buffer_free(&state);
    service_add_part(running, &(handover_part){RAMP_PART, give_ramp, .context = agent});
}

agent_check *agent_check_open(event_loop *loop, const agent_check_options *options,
                              const admin_role *role, fault *why) {
    int fd = socket_listen(&options->listen, why);
    if (fd < 0)
        return NULL;
    agent_check *agent = NEW(agent_check);
    agent->options = options;
    agent->role = role;
    timer_init(&agent->next_step, loop, weight_step);
    acceptor_open(&agent->listener, loop, fd, check_accepted);
    if (role->service)
        inherit_ramp(agent, role->service);
    return agent;
}

void agent_check_close(agent_check *agent) {
    if (!agent)
        return;
    timer_stop(&agent->next_step);
    acceptor_close(&agent->listener);
    free(agent);
}
