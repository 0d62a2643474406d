/* The error convention: a function that can fail returns false or NULL and, where a person will
 * read the cause, takes a `fault *` last and fills it. Rules and protocols return an enum of named
 * reasons instead. */
#pragma once

#include "base/core/compiler.h"

typedef struct fault {
    char text[512];
} fault;

/* Always returns false, so that `return fault_set(why, ...)` reads as the failure it is. */
bool fault_set(fault *why, const char *format, ...) PRINTF_LIKE(2, 3);

/* The same, followed by ": " and the text for errno. */
bool fault_set_errno(fault *why, const char *format, ...) PRINTF_LIKE(2, 3);

/* Puts context and ": " before the cause already there. Returns false. */
bool fault_prefix(fault *why, const char *format, ...) PRINTF_LIKE(2, 3);
