/* Runs one fuzz target on the files that are named, with no fuzzer. */
#include "base/file.h"
#include "base/memory.h"
#include "tests/fuzz/fuzz.h"

#include <signal.h>
#include <stdio.h>
#include <unistd.h>

enum { PATIENCE_S = 60 };

static const char *volatile current_path = "";

static void name_input(int signal_number) {
    (void)!file_write_all(STDERR_FILENO, span_of(current_path));
    (void)!file_write_all(STDERR_FILENO, SPAN(": this input fails\n"));
    signal(signal_number, SIG_DFL);
    raise(signal_number);
}

static bool replay(const char *path, fault *why) {
    buffer file = {0};
    bool was_read = file_read(path, MIB, &file, why);
    if (was_read) {
        span bytes = buffer_span(&file);
        uint8_t *exact = memcpy(memory_alloc(bytes.size), bytes.data, bytes.size);
        current_path = path;
        alarm(PATIENCE_S);
        LLVMFuzzerTestOneInput(exact, bytes.size);
        free(exact);
    }
    buffer_free(&file);
    return was_read;
}

int main(int count, char **arguments) {
    if (count < 2) {
        fprintf(stderr, "usage: %s INPUT...\n", arguments[0]);
        return 2;
    }
    signal(SIGABRT, name_input);
    signal(SIGALRM, name_input);
    for (int i = 1; i < count; i++) {
        fault why;
        if (!replay(arguments[i], &why)) {
            fprintf(stderr, "%s\n", why.text);
            return 1;
        }
    }
    printf("%s: %d inputs pass\n", arguments[0], count - 1);
    return 0;
}
