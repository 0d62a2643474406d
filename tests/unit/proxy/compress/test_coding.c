#include "proxy/compress/coding.h"

#include "tests/unit/proxy/fields.h"
#include "tests/unit/unit.h"

static content_coding chosen_for(const char *lines) {
    static content_coding all[] = {CODING_ZSTD, CODING_BROTLI, CODING_GZIP};
    memory_arena arena = {0};
    http_fields fields = fields_from(&arena, lines);
    content_coding chosen = coding_choose(&fields, &(coding_list){all, COUNT_OF(all)});
    arena_free(&arena);
    return chosen;
}

TEST(test_heaviest_coding_wins_and_our_order_breaks_ties) {
    CU_ASSERT(chosen_for("Accept-Encoding: gzip, deflate, br, zstd") == CODING_ZSTD);
    CU_ASSERT(chosen_for("Accept-Encoding: zstd;q=0.5, GZIP ; Q=0.501") == CODING_GZIP);
    CU_ASSERT(chosen_for("Accept-Encoding: gzip\nAccept-Encoding: br") == CODING_BROTLI);
    CU_ASSERT(chosen_for("Accept-Encoding: x-gzip") == CODING_GZIP);
    CU_ASSERT(chosen_for("Accept-Encoding: *, zstd;q=0") == CODING_BROTLI);
    CU_ASSERT(chosen_for("Accept-Encoding: *;q=0, gzip;q=0.001") == CODING_GZIP);
    CU_ASSERT(chosen_for("Accept-Encoding: identity, gzip") == CODING_GZIP);
}

TEST(test_no_coding_goes_to_a_client_that_may_not_want_it) {
    static const char *const refusals[] = {
        "Accept: */*",
        "Accept-Encoding:",
        "Accept-Encoding: deflate, gzipped",
        "Accept-Encoding: gzip;q=0.000",
        "Accept-Encoding: gzip;q=2, br;q=",
        "Accept-Encoding: gzip, gzip;q=0",
        "Accept-Encoding: *;q=0",
        "Accept-Encoding: gzip;q=0.5, identity",
    };
    for (size_t i = 0; i < COUNT_OF(refusals); i++)
        CU_ASSERT(chosen_for(refusals[i]) == CODING_NONE);
}
