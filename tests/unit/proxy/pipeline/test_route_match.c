#include "base/core/random.h"
#include "base/http/url.h"
#include "proxy/pipeline/route_match.h"
#include "tests/unit/unit.h"

static const route *match(const site *owner, memory_arena *arena, span *target) {
    request req = {.head = {.method = SPAN("GET"), .target = *target}};
    refusal reason = route_match(owner, &req);
    CU_ASSERT_EQUAL(reason, req.route ? REFUSAL_NONE : REFUSAL_AMBIGUOUS_PATH);
    *target = arena_copy(arena, req.head.target);
    arena_free(&req.arena);
    return req.route;
}

/* An origin that reads as much into a path as any does. */
static span lenient_reading(memory_arena *arena, span path) {
    REQUIRE(url_decode(arena, path, &path));
    buffer read = {0};
    char *text = (char *)arena_copy(arena, path).data;
    for (char *rest, *segment = strtok_r(text, "/\\", &rest); segment;
         segment = strtok_r(NULL, "/\\", &rest))
        if (*segment != ';')
            buffer_printf(&read, "/%.*s", (int)strcspn(segment, ";"), segment);
    span result = url_remove_dot_segments(arena, arena_copy(arena, buffer_span(&read)));
    buffer_free(&read);
    return result;
}

TEST(test_no_spelling_slips_past_a_route_for_a_strict_or_a_lenient_origin) {
    static const char *const pieces[] = {"/",   "/",  "/admin/", "/%61dmin", "/..", "/%2e%2E", "/.",
                                         "%2F", "\\", "%5c",     ";x",       "a",   ".."};
    route guarded = {.path = "/admin/"};
    site owner = {.routes = {&guarded, 1}};
    memory_arena index = {0};
    route_match_prepare(&owner, &index);
    random_sequence seed = {11};
    size_t outcomes[3] = {0};
    for (int round = 0; round < 5000; round++) {
        memory_arena arena = {0};
        span target = SPAN("/");
        target.size = (size_t)round % 2;
        for (uint64_t count = 1 + random_below(&seed, 6); count > 0; count--)
            target = arena_join(
                &arena, target, SPAN(""),
                span_of(pieces[random_below(&seed, target.size ? COUNT_OF(pieces) : 7)]));
        target = arena_join(&arena, target, SPAN(""), SPAN("/end"));

        const route *found = match(&owner, &arena, &target);
        outcomes[!found ? 0 : found == &guarded ? 1 : 2]++;
        if (found) {
            span strict = url_remove_dot_segments(&arena, target);
            CU_ASSERT_EQUAL(span_starts_with(lenient_reading(&arena, target), SPAN("/admin/")),
                            found == &guarded);
            CU_ASSERT_EQUAL(span_starts_with(strict, SPAN("/admin/")) ||
                                span_starts_with(strict, SPAN("/%61dmin/")),
                            found == &guarded);
        }
        arena_free(&arena);
    }
    CU_ASSERT(outcomes[0] > 100 && outcomes[1] > 100 && outcomes[2] > 100);
    arena_free(&index);
}

static span random_path(memory_arena *arena, random_sequence *seed) {
    char path[8] = "/";
    for (size_t i = 1, size = 1 + random_below(seed, 7); i < size; i++)
        path[i] = "ab\xe9"[random_below(seed, 3)];
    return arena_copy(arena, span_of(path));
}

TEST(test_the_longest_prefix_wins_among_many_routes) {
    random_sequence seed = {12};
    for (size_t count = 1; count <= 100; count++) {
        memory_arena arena = {0};
        site owner = {.routes = {arena_zeroed(&arena, count * sizeof(route)), count}};
        for (size_t i = 0; i < count; i++)
            owner.routes.items[i].path = random_path(&arena, &seed).data;
        route_match_prepare(&owner, &arena);
        for (int round = 0; round < 50; round++) {
            span target = random_path(&arena, &seed), longest = SPAN("");
            for (size_t i = 0; i < count; i++) {
                span prefix = span_of(owner.routes.items[i].path);
                if (prefix.size > longest.size && span_starts_with(target, prefix))
                    longest = prefix;
            }
            const route *found = match(&owner, &arena, &target);
            CU_ASSERT(span_equal(span_of(found->path ? found->path : ""), longest));
        }
        arena_free(&arena);
    }
}
