#include "base/http/http_name.h"

#define HTTP_NAME_SPAN(id, text) [id] = SPAN_INIT(text),
static const span names[HTTP_NAME_COUNT] = {[HTTP_OTHER] = SPAN_INIT(""),
                                            HTTP_NAMES(HTTP_NAME_SPAN)};

/* Open addressing over the size and three letters. Filled before main, constant afterwards. */
static uint8_t slots[256];
static char lower_names[HTTP_NAME_COUNT][sizeof "strict-transport-security"];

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
        ASSERT(names[id].size < sizeof lower_names[id]);
        for (size_t i = 0; i < names[id].size; i++)
            lower_names[id][i] = ascii_lower(names[id].data[i]);
    }
}

span http_name_lower(http_name id) {
    return span_make(lower_names[id], names[id].size);
}

/* Nearly every sender uses the usual spelling or lower case, which compare a word at a time. */
static bool is_named(span text, http_name id) {
    span likely = text.data[0] >= 'a' ? http_name_lower(id) : names[id];
    return span_equal(text, likely) || span_equal_nocase(text, likely);
}

http_name http_name_of(span text) {
    if (text.size == 0)
        return HTTP_OTHER;
    uint8_t slot = first_slot_of(text);
    while (slots[slot] != HTTP_OTHER && !is_named(text, (http_name)slots[slot]))
        slot++;
    return (http_name)slots[slot];
}

span http_name_text(http_name id) {
    return names[id];
}
