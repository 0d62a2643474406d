/* The faults that a drill can inject. Each is real: a signal, a kernel filter or a network
 * partition. */
#pragma once

#include "cli/drill/drill.h"

/* NULL past the last. */
const scenario *scenarios_at(size_t index);

/* NULL if there is none of that name; the cause then suggests one. */
const scenario *scenarios_find(const char *name, fault *why);
