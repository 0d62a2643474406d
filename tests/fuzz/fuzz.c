#include "tests/fuzz/fuzz.h"

#include "base/telemetry/log.h"
#include "tests/fuzz/fence.h"

#include <signal.h>

#define SEPARATOR SPAN("\n%%")

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static bool is_prepared;
    fence_raise();
    if (!is_prepared) {
        is_prepared = true;
        signal(SIGPIPE, SIG_IGN);
        log_set_level(LOG_SILENT);
        if (fuzzed.prepare)
            fuzzed.prepare();
    }
    memory_arena arena = {0};
    fuzzed.run(&arena, span_make(data, size));
    arena_free(&arena);
    fence_lower();
    return 0;
}

static span take_copy(memory_arena *arena, span *rest, size_t size) {
    span taken = span_first(*rest, size);
    *rest = span_after(*rest, size);
    return span_make(memcpy(arena_alloc(arena, taken.size), taken.data, taken.size), taken.size);
}

span fuzz_part(memory_arena *arena, span *rest) {
    const char *end = memmem(rest->data, rest->size, SEPARATOR.data, SEPARATOR.size);
    span part = take_copy(arena, rest, end ? (size_t)(end - rest->data) : rest->size);
    *rest = span_after(*rest, SEPARATOR.size);
    return part;
}

uint8_t fuzz_digit(span *rest) {
    uint8_t value = rest->size > 0 ? (uint8_t)(rest->data[0] - '0') : 0;
    *rest = span_after(*rest, 1);
    return value;
}

void fuzz_play(memory_arena *arena, span script, const fuzz_step *steps, size_t step_count,
               void *scene, void (*after_each)(void *scene)) {
    for (int taken = 0; taken < FUZZ_STEPS_MOST && script.size > 0; taken++) {
        span part = fuzz_part(arena, &script);
        for (size_t i = 0; i < step_count && part.size > 0; i++) {
            if (steps[i].letter != part.data[0])
                continue;
            steps[i].take(scene, span_after(part, 1));
            if (after_each)
                after_each(scene);
        }
    }
}

span fuzz_piece(memory_arena *arena, span *rest) {
    size_t dice = rest->size + (uint8_t)rest->data[0];
    return take_copy(arena, rest, dice % 2 ? 1 : 1 + dice / 2 % 32);
}

http_fields fuzz_fields(memory_arena *arena, span lines) {
    http_fields fields = {0};
    while (lines.size > 0) {
        span value = span_cut(&lines, '\n'), name = span_cut(&value, ':');
        value = span_trim(value);
        if (http_is_token(name) && http_is_field_value(value))
            http_fields_add_named(&fields, arena, name, take_copy(arena, &value, value.size));
    }
    return fields;
}

bool fuzz_lies_within(span part, span whole) {
    size_t offset = (uintptr_t)part.data - (uintptr_t)whole.data;
    return part.size == 0 || (offset <= whole.size && part.size <= whole.size - offset);
}

farm_keys fuzz_farm_keys(void) {
    farm_keys keys = {.count = 1};
    farm_key_from_secret(&keys.items[0], (const uint8_t[FARM_KEY_SIZE]){1});
    return keys;
}
