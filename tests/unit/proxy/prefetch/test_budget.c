#include "proxy/prefetch/budget.h"

#include "tests/unit/proxy/prefetch/fixture.h"

static prefetch_refusal take(budget *all, budget_share *share, const char *peer,
                             budget_amount more) {
    static const prefetch_limits limits = {.connections = 3,
                                           .connections_per_client = 2,
                                           .memory_bytes = 150,
                                           .memory_per_client_bytes = 100,
                                           .decoders = 2,
                                           .decoders_per_client = 1};
    request req = request_from(peer, "");
    return budget_take(all, share, &req, &limits, more);
}

TEST(test_limits_hold_for_each_client_and_in_all) {
    static const struct {
        budget_amount whole_share;
        prefetch_refusal refusal;
    } cases[] = {
        {{.connections = 2}, PREFETCH_REFUSED_CONNECTIONS},
        {{.bytes = 100}, PREFETCH_REFUSED_MEMORY},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        budget all;
        budget_init(&all);
        budget_share a = {0}, b = {0};
        budget_amount whole = cases[i].whole_share,
                      half = {whole.connections / 2, whole.bytes / 2, 0};
        CU_ASSERT_EQUAL(take(&all, &a, "192.0.2.1", whole), PREFETCH_ALLOWED);
        CU_ASSERT_EQUAL(take(&all, &a, "192.0.2.1", half), cases[i].refusal);
        CU_ASSERT_EQUAL(take(&all, &b, "192.0.2.2", half), PREFETCH_ALLOWED);
        CU_ASSERT_EQUAL(take(&all, &b, "192.0.2.2", half), cases[i].refusal);
        budget_release(&all, &a, a.amount);
        CU_ASSERT_EQUAL(take(&all, &b, "192.0.2.2", half), PREFETCH_ALLOWED);
        budget_release(&all, &b, b.amount);
        budget_free(&all);
    }
}

TEST(test_an_ipv6_subnet_is_one_client) {
    budget all;
    budget_init(&all);
    budget_share a = {0}, b = {0};
    budget_amount decoder = {.decoders = 1};
    CU_ASSERT_EQUAL(take(&all, &a, "2001:db8::1", decoder), PREFETCH_ALLOWED);
    CU_ASSERT_EQUAL(take(&all, &b, "2001:db8::2", decoder), PREFETCH_REFUSED_DECODERS);
    CU_ASSERT_EQUAL(take(&all, &b, "2001:db8:0:1::1", decoder), PREFETCH_ALLOWED);
    budget_release(&all, &a, decoder);
    budget_release(&all, &b, decoder);
    budget_free(&all);
}
