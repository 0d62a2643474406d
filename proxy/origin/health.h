/* Checks one server again and again, and sets its `fails_checks`. Belongs to the main thread. */
#pragma once

#include "proxy/origin/origin.h"

typedef struct health_check health_check;

health_check *health_check_start(event_loop *loop, origin_server *server);

/* Accepts NULL. */
void health_check_stop(health_check *check);
