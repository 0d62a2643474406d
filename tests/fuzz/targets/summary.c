/* What the admin code reads of other nodes and of a broken config. Each reader gets the whole
 * input.
 */
#include "admin/summary.h"
#include "base/config/section_text.h"
#include "tests/fuzz/fuzz.h"

static void try_brief(span input) {
    json_t *brief = summary_brief_parse(input);
    if (!brief)
        return;
    json_t *nodes = json_pack("[{ss ss sO}]", "address", "a", "state", "up", "summary", brief);
    json_t *farm = summary_of_farm_report(nodes, "up");
    ASSERT(json_integer_value(json_object_get(farm, "reporting")) == 1);
    ASSERT(json_is_number(json_object_get(farm, "failed_per_s")));
    json_decref(farm);
    json_decref(nodes);
    json_decref(brief);
}

static void try_section(span input) {
    buffer out = {0};
    if (section_text_extract(input, "admin", &out)) {
        span section = buffer_span(&out);
        for (; span_starts_with(section, SPAN("\n")); section = span_after(section, 1))
            span_cut(&input, '\n');
        ASSERT(section.size > 0 && span_starts_with(input, section));
    }
    buffer_free(&out);
}

static void run(memory_arena *arena, span input) {
    (void)arena;
    try_brief(input);
    try_section(input);
}

const fuzz_target fuzzed = {.run = run};
