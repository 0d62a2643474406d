#include "cli/terminal/command.h"

#include "cli/terminal/output.h"

#include <stdarg.h>

static void complain(const char *format, va_list arguments) {
    char line[1024];
    vsnprintf(line, sizeof line, format, arguments);
    output_make_printable(line);
    fflush(stdout);
    fprintf(stderr, "tlsfarm: %s\n", line);
}

exit_status command_failed(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    complain(format, arguments);
    va_end(arguments);
    return EXIT_FAILED;
}

exit_status command_misused(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    complain(format, arguments);
    va_end(arguments);
    return EXIT_USAGE;
}
