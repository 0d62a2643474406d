/* Runs one fuzz target on the files that are named, with no fuzzer. */
#include "base/core/memory.h"
#include "base/system/file.h"
#include "tests/fuzz/fuzz.h"

#include <stdio.h>
#include <unistd.h>

enum { PATIENCE_S = 60 };

static bool replay(const char *path, fault *why) {
    buffer file = {0};
    bool was_read = file_read(path, MIB, &file, why);
    if (was_read) {
        span bytes = buffer_span(&file);
        uint8_t *exact = memcpy(memory_alloc(bytes.size), bytes.data, bytes.size);
        fprintf(stderr, "  replay %s\n", path); /* so the last one named is the one that failed */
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
    for (int i = 1; i < count; i++) {
        fault why;
        if (!replay(arguments[i], &why)) {
            fprintf(stderr, "%s\n", why.text);
            return 1;
        }
    }
    return 0;
}
