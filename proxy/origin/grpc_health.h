/* The two messages of grpc.health.v1.Health/Check, each with gRPC's five-byte prefix. No I/O. */
#pragma once

#include "base/core/arena.h"

/* An empty `service` asks about the server as a whole. */
span grpc_health_request(memory_arena *arena, span service);

/* NULL if the reply's body says SERVING; otherwise what is wrong. */
const char *grpc_health_judge(span reply);
