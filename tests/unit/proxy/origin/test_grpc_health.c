#include "proxy/origin/grpc_health.h"
#include "tests/unit/unit.h"

TEST(test_a_health_request_names_its_service) {
    memory_arena arena = {0};
    CU_ASSERT(span_equal(grpc_health_request(&arena, SPAN("")), SPAN("\0\0\0\0\0")));
    CU_ASSERT(span_equal(grpc_health_request(&arena, SPAN("xy")), SPAN("\0\0\0\0\4\n\2xy")));
    arena_free(&arena);
}

TEST(test_only_a_whole_reply_that_says_serving_passes) {
    CU_ASSERT_PTR_NULL(grpc_health_judge(SPAN("\0\0\0\0\2\10\1")));
    CU_ASSERT_PTR_NULL(grpc_health_judge(SPAN("\0\0\0\0\4\20\7\10\1"))); /* an unknown field */
    static const span failing[] = {SPAN_INIT(""),
                                   SPAN_INIT("\0\0\0\0\0"),
                                   SPAN_INIT("\0\0\0\0\2\10\2"),
                                   SPAN_INIT("\0\0\0\0\2\10\3"),
                                   SPAN_INIT("\0\0\0\0\3\10\1"),
                                   SPAN_INIT("\1\0\0\0\2\10\1"),
                                   SPAN_INIT("\0\0\0\0\1\10")};
    for (size_t i = 0; i < COUNT_OF(failing); i++)
        CU_ASSERT_PTR_NOT_NULL(grpc_health_judge(failing[i]));
}
