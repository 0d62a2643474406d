#include "proxy/compress/coding.h"

#include "base/http/http_preference.h"

#define UNLISTED (-1)

const char *const coding_names[] = {
    [CODING_ZSTD] = "zstd", [CODING_BROTLI] = "br", [CODING_GZIP] = "gzip", NULL};

/* Each is a weight, or UNLISTED. */
typedef struct accepted_weights {
    int codings[CODING_COUNT], identity, others;
} accepted_weights;

/* NULL for a coding that we do not know. */
static int *weight_named(accepted_weights *weights, span token) {
    for (content_coding coding = 0; coding < CODING_NONE; coding++)
        if (span_equal_nocase(token, coding_name(coding)))
            return &weights->codings[coding];
    if (span_equal_nocase(token, SPAN("x-gzip"))) /* RFC 9110 §8.4.1.3 */
        return &weights->codings[CODING_GZIP];
    if (span_equal_nocase(token, SPAN("identity")))
        return &weights->identity;
    return span_equal(token, SPAN("*")) ? &weights->others : NULL;
}

/* A malformed weight counts as 0, and of two weights the lower counts. So no client gets a coding
 * that it may have meant to refuse. */
static void take_members(accepted_weights *weights, span members) {
    for (span member; http_list_next(&members, &member);) {
        http_preference preference;
        int given = http_preference_parse(member, &preference) ? (int)preference.weight : 0;
        int *weight = weight_named(weights, preference.token);
        if (weight)
            *weight = *weight == UNLISTED ? given : MIN(*weight, given);
    }
}

content_coding coding_choose(const http_fields *req_fields, const coding_list *offered) {
    accepted_weights weights = {{UNLISTED, UNLISTED, UNLISTED}, UNLISTED, UNLISTED};
    for (size_t i = 0; i < req_fields->count; i++)
        if (req_fields->items[i].id == HTTP_ACCEPT_ENCODING)
            take_members(&weights, req_fields->items[i].value);

    content_coding best = CODING_NONE;
    int best_weight = 0;
    for (size_t i = 0; i < offered->count; i++) {
        int listed = weights.codings[offered->items[i]];
        int weight = listed == UNLISTED ? weights.others : listed;
        if (weight > best_weight) {
            best = offered->items[i];
            best_weight = weight;
        }
    }
    int identity_weight = weights.identity == UNLISTED ? weights.others : weights.identity;
    return identity_weight > best_weight ? CODING_NONE : best;
}
