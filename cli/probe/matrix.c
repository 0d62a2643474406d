#include "cli/probe/matrix.h"

#include "base/core/clock.h"
#include "cli/terminal/output.h"

static const char *const titles[MECHANISM_COUNT] = {"TLS 1.2 session IDs", "TLS 1.2 tickets",
                                                    "TLS 1.3 tickets"};

static const struct {
    const char *cell, *name;
} finding_texts[] = {
    [FINDING_UNTESTED] = {"-", "untested"},
    [FINDING_RESUMED] = {"yes", "resumed"},
    [FINDING_NOT_RESUMED] = {"NO", "not_resumed"},
    [FINDING_NOT_ISSUED] = {"none", "not_issued"},
};

static void print_mechanism(const survey *state, mechanism kind) {
    if (survey_count(state, kind).resumed == 0) {
        printf("%s: not in use; no server resumes even its own.\n\n", titles[kind]);
        return;
    }
    printf("%s:\n", titles[kind]);
    output_table table = {.columns = state->server_count + 1};
    output_table_cell(&table, "made on \\ resumes on");
    for (size_t to = 0; to < state->server_count; to++)
        output_table_cell(&table, "[%zu]", to + 1);
    for (size_t from = 0; from < state->server_count; from++) {
        output_table_cell(&table, "[%zu] %s", from + 1, state->servers[from].label);
        for (size_t to = 0; to < state->server_count; to++)
            output_table_cell(&table, "%s", finding_texts[state->findings[kind][from][to]].cell);
    }
    output_table_print(&table, "  ");
    putchar('\n');
}

void matrix_print(const survey *state) {
    for (mechanism kind = 0; kind < MECHANISM_COUNT; kind++)
        if (state->uses_mechanism[kind])
            print_mechanism(state, kind);
}

void matrix_print_totals(const survey *state) {
    survey_counts counts = survey_count_all(state);
    size_t down = survey_count_down(state);
    if (counts.resumed == 0)
        printf("No session resumed");
    else if (counts.gaps == 0)
        printf("No gaps: %zu of %zu sessions resumed", counts.resumed, counts.resumed);
    else
        printf("Gaps: %zu of %zu sessions did not resume", counts.gaps,
               counts.gaps + counts.resumed);
    if (down > 0)
        printf("; %zu of %zu servers down", down, state->server_count);
    puts(".");
}

static json_t *describe_mechanism(const survey *state, mechanism kind) {
    json_t *rows = json_array();
    for (size_t from = 0; from < state->server_count; from++) {
        json_t *row = json_array();
        for (size_t to = 0; to < state->server_count; to++)
            json_array_append_new(row,
                                  json_string(finding_texts[state->findings[kind][from][to]].name));
        json_array_append_new(rows, row);
    }
    survey_counts counts = survey_count(state, kind);
    return json_pack("{sb sI so}", "in_use", counts.resumed > 0, "gaps", (json_int_t)counts.gaps,
                     "matrix", rows);
}

void matrix_print_json(const survey *state) {
    json_t *servers = json_array(), *mechanisms = json_object();
    for (size_t i = 0; i < state->server_count; i++) {
        const survey_server *server = &state->servers[i];
        json_array_append_new(servers, json_pack("{ss sb ss*}", "address", server->label, "up",
                                                 !server->is_down, "error",
                                                 server->is_down ? server->why.text : NULL));
    }
    for (mechanism kind = 0; kind < MECHANISM_COUNT; kind++)
        if (state->uses_mechanism[kind])
            json_object_set_new(mechanisms, mechanism_names[kind], describe_mechanism(state, kind));

    survey_counts counts = survey_count_all(state);
    json_t *report =
        json_pack("{sI sI sI so so}", "time_ms", (json_int_t)clock_wall_ms(), "resumed",
                  (json_int_t)counts.resumed, "gaps", (json_int_t)counts.gaps, "servers", servers,
                  "mechanisms", mechanisms);
    output_json(report);
    json_decref(report);
}
