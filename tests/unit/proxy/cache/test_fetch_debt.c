#include "proxy/cache/fetch_debt.h"

#include "tests/unit/proxy/cache/messages.h"

TEST(test_whole_is_fetched_again_once_parts_add_up_to_it) {
    static fetch_debt_table table;
    memory_arena arena = {0};
    http_fields first = fields_from(&arena, "ETag: \"1\""),
                next = fields_from(&arena, "ETag: \"2\"");
    name_hash name = name_hash_of(1, SPAN("/film")), hash = fetch_debt_hash(name, &first);
    CU_ASSERT(fetch_debt_pay(&table, hash, 1));

    fetch_debt_set(&table, hash, MIB + 2 * FETCH_DEBT_PAYMENT_LEAST);
    CU_ASSERT(fetch_debt_pay(&table, fetch_debt_hash(name, &next), 1));
    CU_ASSERT_FALSE(fetch_debt_pay(&table, hash, MIB));
    CU_ASSERT_FALSE(fetch_debt_pay(&table, hash, HTTP_LENGTH_UNKNOWN));
    CU_ASSERT(fetch_debt_pay(&table, hash, 1));
    arena_free(&arena);
}
