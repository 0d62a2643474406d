#include "base/http_name.h"

#define HTTP_NAME_SPAN(id, text) [id] = SPAN_INIT(text),
static const span names[HTTP_NAME_COUNT] = {[HTTP_OTHER] = SPAN_INIT(""),
                                            HTTP_NAMES(HTTP_NAME_SPAN)};

/* Open addressing over the size and three letters. Filled before main, constant afterwards. */
static uint8_t slots[256];

static uint8_t first_slot_of(span text) {
    const uint8_t *letters = (const uint8_t *)text.data;
    return (uint8_t)(text.size * 29 + (letters[0] | 0x20U) * 7 +
                     (letters[text.size / 2] | 0x20U) * 3 + (letters[text.size - 1] | 0x20U) * 13);
}

__attribute__((constructor)) static void slots_fill(void) {
    for (size_t id = HTTP_OTHER + 1; id < HTTP_NAME_COUNT; id++) {
        uint8_t slot = first_slot_of(names[id]);
        while (slots[slot] != HTTP_OTHER)
            slot++;
        slots[slot] = (uint8_t)id;
    }
}

http_name http_name_of(span text) {
    if (text.size == 0)
        return HTTP_OTHER;
    uint8_t slot = first_slot_of(text);
    while (slots[slot] != HTTP_OTHER && !span_equal(names[slots[slot]], text) &&
           !span_equal_nocase(names[slots[slot]], text))
        slot++;
    return (http_name)slots[slot];
}

span http_name_text(http_name id) {
    return names[id];
}
