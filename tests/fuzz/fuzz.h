/* What the fuzz targets share. Each file in targets/ defines `fuzzed` and becomes one program: with
 * libFuzzer for `make fuzz`, and with replay.c for `make test`. A target states what must hold with
 * ASSERT. Its first inputs are in seeds/NAME/, and those that have shown a fault in faults/NAME/.
 */
#pragma once

#include "base/core/buffer.h"
#include "base/http/http_message.h"
#include "communicator/farm_key.h"

typedef struct fuzz_target {
    void (*prepare)(void); /* once; may be NULL */

    /* `arena` is freed afterwards. */
    void (*run)(memory_arena *arena, span input);
} fuzz_target;

extern const fuzz_target fuzzed;

/* libFuzzer's way in. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* An input is a row of parts, with a line end and `%%` between them. Each comes in memory of just
 * its size, so that a read past its end shows. Past the last they are empty. */
span fuzz_part(memory_arena *arena, span *rest);

/* Takes one byte as a number from 0 to 255, with '0' as 0 so that seeds stay readable. */
uint8_t fuzz_digit(span *rest);

/* For an input that is a script: each part is a letter that names a step, and that step's bytes. */
typedef struct fuzz_step {
    char letter;
    void (*take)(void *scene, span bytes);
} fuzz_step;

enum { FUZZ_STEPS_MOST = 48 };

/* Takes the first steps of `script`, calling `after_each` too unless it is NULL. */
void fuzz_play(memory_arena *arena, span script, const fuzz_step *steps, size_t step_count,
               void *scene, void (*after_each)(void *scene));

/* Takes the next piece of `*rest`, of 1 to 32 bytes. The sizes follow from the contents. */
span fuzz_piece(memory_arena *arena, span *rest);

/* From `Name: value` lines, less those that no HTTP reader would have let through. */
http_fields fuzz_fields(memory_arena *arena, span lines);

/* Whether `part` is empty or a view into `whole`. */
bool fuzz_lies_within(span part, span whole);

/* The same key in every run. */
farm_keys fuzz_farm_keys(void);
