#include "base/http/http_preference.h"

static bool weight_parse(span text, unsigned *weight) {
    if (!span_starts_with_nocase(text, SPAN("q=")) || text.size < 3 || text.size > 7)
        return false;
    *weight = 0;
    unsigned place = HTTP_WEIGHT_FULL;
    for (size_t i = 2; i < text.size; i++) {
        if (i == 3 ? text.data[i] != '.' : !ascii_is_digit(text.data[i]))
            return false;
        if (i != 3) {
            *weight += place * (unsigned)(text.data[i] - '0');
            place /= 10;
        }
    }
    return *weight <= HTTP_WEIGHT_FULL;
}

bool http_preference_parse(span member, http_preference *parsed) {
    *parsed = (http_preference){span_trim(span_cut(&member, ';')), HTTP_WEIGHT_FULL};
    return member.size == 0 || weight_parse(span_trim(member), &parsed->weight);
}
