#include "proxy/cache/fill_demand.h"

#include "base/http/http_message.h"
#include "tests/unit/unit.h"

#define MINUTE_MS 60000

/* How long a fill with no audience lasts at this pace, up to a minute. */
static unsigned lasts_ms(fill_demand demand, uint64_t bytes_per_check) {
    unsigned checks = 1;
    while (checks * FILL_DEMAND_CHECK_MS < MINUTE_MS &&
           fill_demand_check(&demand, false, checks * bytes_per_check))
        checks++;
    return checks * FILL_DEMAND_CHECK_MS;
}

TEST(test_unread_fill_goes_on_only_where_it_plainly_pays) {
    CU_ASSERT_EQUAL(lasts_ms((fill_demand){0}, 0), 1000);
    CU_ASSERT_EQUAL(lasts_ms(fill_demand_of_body(HTTP_LENGTH_UNKNOWN, true, false), MIB), 1000);
    CU_ASSERT_EQUAL(lasts_ms(fill_demand_of_body(GIB, false, true), 9 * MIB), 1000);
    CU_ASSERT_EQUAL(lasts_ms(fill_demand_of_body(GIB, true, false), KIB), 10000);
    CU_ASSERT_EQUAL(lasts_ms(fill_demand_of_body(GIB, true, false), 4 * MIB), MINUTE_MS);
    CU_ASSERT_EQUAL(lasts_ms(fill_demand_of_body(HTTP_LENGTH_UNKNOWN, true, true), MIB), MINUTE_MS);
}

TEST(test_audience_renews_the_grace) {
    fill_demand demand = {0};
    for (unsigned i = 0; i < 30; i++)
        CU_ASSERT(fill_demand_check(&demand, i % 2 == 1, 0));
}
