#include "base/core/fault.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void assertion_fail(const char *condition, const char *file, int line) {
    fprintf(stderr, "tlsfarm: bug at %s:%d: %s does not hold\n", file, line, condition);
    abort();
}

/* Builds the text in a separate buffer, since the arguments may point into `why`. */
PRINTF_LIKE(3, 0)
static void fault_format(fault *why, const char *cause, const char *format, va_list arguments) {
    fault made;
    vsnprintf(made.text, sizeof made.text, format, arguments);
    size_t used = strlen(made.text);
    if (*cause && snprintf(made.text + used, sizeof made.text - used, ": %s", cause) < 0)
        made.text[used] = '\0';
    *why = made;
}

bool fault_set(fault *why, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    fault_format(why, "", format, arguments);
    va_end(arguments);
    return false;
}

bool fault_set_errno(fault *why, const char *format, ...) {
    int error = errno;
    va_list arguments;
    va_start(arguments, format);
    fault_format(why, strerror(error), format, arguments);
    va_end(arguments);
    errno = error;
    return false;
}

bool fault_prefix(fault *why, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    fault_format(why, why->text, format, arguments);
    va_end(arguments);
    return false;
}
