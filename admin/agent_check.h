/* Answers HAProxy's `agent-check`: each connection gets one line with this node's state and the
 * share of its configured weight that it should carry. Private to admin/. */
#pragma once

#include "admin/options.h"
#include "admin/role.h"
#include "base/event/loop.h"

typedef struct agent_check agent_check;

/* `options` and `role` must outlive it; it follows changes to the interval. */
MUST_USE agent_check *agent_check_open(event_loop *loop, const agent_check_options *options,
                                       const admin_role *role, fault *why);

/* Accepts NULL. */
void agent_check_close(agent_check *agent);
