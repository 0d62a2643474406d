#include "admin/summary.h"
#include "tests/unit/unit.h"

#include <string.h>

/* The brief as it would be passed on; empty if it is refused. */
static void check_parsed(const char *sent, const char *expected) {
    buffer text = {0};
    json_t *brief = summary_brief_parse(span_of(sent));
    if (brief)
        summary_brief_write(brief, &text);
    CHECK_SPAN(buffer_span(&text), expected);
    json_decref(brief);
    buffer_free(&text);
}

TEST(test_brief_keeps_only_known_keys_of_the_right_type) {
    check_parsed("{\"verdict\":\"ok\",\"new\":1,\"problem\":7,\"p99_ms\":\"1\",\"connections\":3}",
                 "{\"verdict\":\"ok\",\"connections\":3}");
    check_parsed("{\"verdict\":\"ok\",\"load\":-1,\"requests_per_s\":1e300}",
                 "{\"verdict\":\"ok\"}");
    check_parsed("{\"verdict\":\"unheard of\"}", "{\"verdict\":\"degraded\"}");
}

TEST(test_text_that_is_no_brief_is_refused) {
    const char *const texts[] = {"",
                                 "{",
                                 "[]",
                                 "{}",
                                 "\"ok\"",
                                 "{\"verdict\":0}",
                                 "{\"verdict\":\"ok\",\"problem\":\"\xff\"}"};
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        check_parsed(texts[i], "");
}

TEST(test_brief_over_the_limit_is_refused) {
    const char brief[] = "{\"verdict\":\"ok\"}";
    char padded[SUMMARY_BRIEF_MOST_BYTES + 2] = {0};
    memset(padded, ' ', SUMMARY_BRIEF_MOST_BYTES + 1);
    memcpy(padded + 1, brief, sizeof brief - 1);
    check_parsed(padded, "");
    check_parsed(padded + 1, brief);
}

TEST(test_long_problem_is_shortened_between_characters) {
    buffer problem = {0}, text = {0};
    for (int i = 0; i < 401; i++)
        buffer_append(&problem, SPAN("é"));
    json_t *brief = json_pack("{ss ss}", "verdict", "failing", "problem", buffer_text(&problem));
    summary_brief_write(brief, &text);
    json_t *heard = summary_brief_parse(buffer_span(&text));
    REQUIRE(heard);
    span kept = span_of(json_string_value(json_object_get(heard, "problem")));
    CU_ASSERT(kept.size > 100 && span_starts_with(buffer_span(&problem), kept));
    json_decref(heard);
    json_decref(brief);
    buffer_free(&text);
    buffer_free(&problem);
}

TEST(test_verdict_needs_three_failures_and_a_share) {
    CU_ASSERT_EQUAL(node_verdict_of_failures(2, 2), VERDICT_OK);
    CU_ASSERT_EQUAL(node_verdict_of_failures(3, 301), VERDICT_OK);
    CU_ASSERT_EQUAL(node_verdict_of_failures(3, 7), VERDICT_DEGRADED);
    CU_ASSERT_EQUAL(node_verdict_of_failures(3, 6), VERDICT_FAILING);
}

TEST(test_worst_problems_are_kept_and_the_rest_counted) {
    node_summary summary = {0};
    for (int i = 0; i < SUMMARY_PROBLEMS_MOST + 1; i++)
        summary_add_problem(&summary, VERDICT_DEGRADED, 0, "small %d", i);
    summary_add_problem(&summary, VERDICT_FAILING, 0, "large");
    CU_ASSERT_EQUAL(summary.omitted_count, 2);
    CHECK_SPAN(span_of(summary.problems[0].what.text), "large");
    CHECK_SPAN(span_of(summary.problems[1].what.text), "small 0");
}

static json_t *proxy_node(const char *verdict, double requests_per_s, double failed_per_s) {
    return json_pack("{ss ss s{ss sf sf}}", "address", "192.0.2.1:443", "state", "up", "summary",
                     "verdict", verdict, "requests_per_s", requests_per_s, "failed_per_s",
                     failed_per_s);
}

static node_verdict verdict_of_pair(json_t *first, json_t *second) {
    json_t *nodes = json_pack("[oo]", first, second);
    node_verdict verdict = summary_of_farm(nodes, "up").verdict;
    json_decref(nodes);
    return verdict;
}

TEST(test_farm_fails_only_if_failing_nodes_have_half_of_its_requests) {
    CU_ASSERT_EQUAL(verdict_of_pair(proxy_node("failing", 9, 9), proxy_node("ok", 1, 0)),
                    VERDICT_FAILING);
    CU_ASSERT_EQUAL(verdict_of_pair(proxy_node("failing", 1, 1), proxy_node("ok", 9, 0)),
                    VERDICT_DEGRADED);
    CU_ASSERT_EQUAL(verdict_of_pair(proxy_node("ok", 0.1, 0.1), proxy_node("ok", 0, 0)),
                    VERDICT_OK);
}
