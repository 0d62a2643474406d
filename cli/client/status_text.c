#include "cli/client/status_text.h"

#include "cli/terminal/output.h"

#include <time.h>

enum { ROWS_SHOWN = 20, COLUMNS_MOST = 12 };

typedef enum cell_kind {
    CELL_PLAIN,
    CELL_BYTES,
    CELL_DATE,
    CELL_MOMENT, /* a date with its seconds */
    CELL_SHARE,
    CELL_RATE,
    CELL_MS,
    CELL_CLOCK_OFFSET,
} cell_kind;

typedef struct field {
    const char *key, *title; /* a dot in the key leads into an object */
    cell_kind kind;
} field;

/* A list of objects in the answer. Columns that no row has are left out. */
typedef struct listing {
    const char *key;
    field columns[COLUMNS_MOST];
} listing;

static const listing listings[] = {
    {"traffic.errors",
     {{"cause", .title = "ERROR"},
      {"status", .title = "STATUS"},
      {"share", "SHARE", CELL_SHARE},
      {"per_s", "RATE", CELL_RATE},
      {"details", .title = "CAUSE"}}},
    {"members",
     {{"name", .title = "MEMBER"},
      {"role", .title = "ROLE"},
      {"address", .title = "ADDRESS"},
      {"state", .title = "STATE"},
      {"lag", .title = "LAG"},
      {"round_trip_ms", "ROUND TRIP", CELL_MS},
      {"clock_offset_ms", "CLOCK", CELL_CLOCK_OFFSET},
      {"summary.version", .title = "VERSION"},
      {"summary.verdict", .title = "VERDICT"},
      {"summary.requests_per_s", "REQUESTS", CELL_RATE},
      {"summary.failed_per_s", "FAILING", CELL_RATE}}},
    {"backends",
     {{"address", .title = "BACKEND"},
      {"state", .title = "STATE"},
      {"buckets", .title = "BUCKETS"},
      {"http3", .title = "HTTP/3"},
      {"since", "SINCE", CELL_MOMENT},
      {"problem", .title = "PROBLEM"}}},
    {"origins",
     {{"address", .title = "ORIGIN"},
      {"site", .title = "SITE"},
      {"state", .title = "STATE"},
      {"active", .title = "ACTIVE"},
      {"since", "SINCE", CELL_MOMENT},
      {"problem", .title = "PROBLEM"}}},
    {"sites",
     {{"name", .title = "SITE"},
      {"verdict", .title = "VERDICT"},
      {"requests_per_s", "REQUESTS", CELL_RATE},
      {"failed_share", "FAILING", CELL_SHARE},
      {"mean_ms", "MEAN TIME", CELL_MS},
      {"problem", .title = "LAST FAILURE"}}},
    {"rate_limits",
     {{"rate", .title = "RATE LIMIT"},
      {"burst", .title = "BURST"},
      {"counts", .title = "OF"},
      {"key", .title = "FOR EACH"},
      {"site", .title = "SITE"},
      {"route", .title = "ROUTE"},
      {"dry_run", .title = "DRY RUN"},
      {"over", .title = "OVER IT"},
      {"last_over", "LAST", CELL_MOMENT}}},
    {"certificates",
     {{"file", .title = "CERTIFICATE"},
      {"not_after", "EXPIRES", CELL_DATE},
      {"state", .title = "STATE"},
      {"next_attempt", "NEXT ATTEMPT", CELL_DATE},
      {"error", .title = "PROBLEM"}}},
};

static const field identity_fields[] = {
    {"name", .title = "Name:"},       {"role", .title = "Role:"},
    {"version", .title = "Version:"}, {"state", .title = "State:"},
    {"verdict", .title = "Verdict:"},
};

static const field figure_fields[] = {
    {"refused_reload.fault", .title = "Refused reload:"},
    {"upgrade.last_failure", .title = "Failed upgrade:"},
    {"farm.trouble", .title = "Trouble:"},
    {"traffic.requests_per_s", "Requests:", CELL_RATE},
    {"traffic.failed_share", "Failing:", CELL_SHARE},
    {"traffic.latency_ms.p50", "Latency, p50:", CELL_MS},
    {"traffic.latency_ms.p99", "Latency, p99:", CELL_MS},
    {"connections", .title = "Connections:"},
    {"records", .title = "Records:"},
    {"cache.objects", .title = "Cached objects:"},
    {"cache.stored_bytes", "Cached bytes:", CELL_BYTES},
    {"cache_peers.up", .title = "Cache peers up:"},
    {"cache_peers.down", .title = "Cache peers down:"},
    {"admin_certificate.not_after", "Admin certificate until:", CELL_DATE},
    {"pid", .title = "Process:"},
};

/* NULL for a null, too. */
static const json_t *value_at(const json_t *object, const char *path) {
    for (span rest = span_of(path); rest.size > 0;) {
        span key = span_cut(&rest, '.');
        object = json_object_getn(object, key.data, key.size);
    }
    return json_is_null(object) ? NULL : object;
}

static const char *text_at(const json_t *object, const char *path) {
    const char *text = json_string_value(value_at(object, path));
    return text ? text : "";
}

static double number_at(const json_t *object, const char *path) {
    return json_number_value(value_at(object, path));
}

typedef struct date_text {
    char text[40];
} date_text;

static date_text format_date(const json_t *seconds, cell_kind kind) {
    struct tm parts;
    date_text out = {"-"};
    if (gmtime_r(&(time_t){(time_t)json_integer_value(seconds)}, &parts))
        strftime(out.text, sizeof out.text,
                 kind == CELL_DATE ? "%Y-%m-%d %H:%M UTC" : "%Y-%m-%d %H:%M:%S UTC", &parts);
    return out;
}

static void add_bytes(output_table *table, double bytes) {
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB"};
    size_t unit = 0;
    for (; bytes >= 1024 && unit + 1 < COUNT_OF(units); unit++)
        bytes /= 1024;
    output_table_cell(table, "%.*f %s", unit > 0, bytes, units[unit]);
}

static void add_value(output_table *table, const json_t *object, const field *shown) {
    const json_t *value = value_at(object, shown->key);
    double number = json_number_value(value);
    if (!json_is_number(value))
        output_table_cell(table, "%s", json_is_true(value) ? "yes" : text_at(object, shown->key));
    else if (shown->kind == CELL_BYTES)
        add_bytes(table, number);
    else if (shown->kind == CELL_DATE || shown->kind == CELL_MOMENT)
        output_table_cell(table, "%s", format_date(value, shown->kind).text);
    else if (shown->kind == CELL_SHARE)
        output_table_cell(table, "%.3g%%", number * 100);
    else if (shown->kind == CELL_CLOCK_OFFSET)
        output_table_cell(table, "%+.0f ms", number);
    else
        output_table_cell(table, "%.15g%s", number,
                          shown->kind == CELL_RATE ? "/s"
                          : shown->kind == CELL_MS ? " ms"
                                                   : "");
}

static void add_fields(output_table *table, const json_t *object, const field *fields,
                       size_t count) {
    for (size_t i = 0; i < count; i++) {
        if (value_at(object, fields[i].key)) {
            output_table_cell(table, "%s", fields[i].title);
            add_value(table, object, &fields[i]);
        }
    }
}

static void add_problems(output_table *table, const json_t *summary) {
    const json_t *problems = value_at(summary, "problems");
    for (size_t i = 0; i < json_array_size(problems); i++) {
        const json_t *problem = json_array_get(problems, i), *since = value_at(problem, "since");
        output_table_cell(table, "%s", "");
        output_table_cell(table, "- %s%s%s", text_at(problem, "text"), since ? "; since " : "",
                          since ? format_date(since, CELL_MOMENT).text : "");
    }
    if (number_at(summary, "problems_omitted") > 0) {
        output_table_cell(table, "%s", "");
        output_table_cell(table, "- and %.0f more", number_at(summary, "problems_omitted"));
    }
}

static void add_farm(output_table *table, const json_t *status) {
    const json_t *farm = value_at(status, "farm_summary");
    bool is_balancer = value_at(status, "backends") != NULL;
    if (!farm || (!is_balancer && json_array_size(value_at(status, "members")) < 2))
        return;
    output_table_cell(table, "Farm:");
    output_table_cell(
        table, "%s; %.0f of %.0f %s, %.0f reporting; %.15g requests/s, %.15g/s failing",
        text_at(farm, "verdict"), number_at(farm, "present"), number_at(farm, "nodes"),
        is_balancer ? "backends up" : "members up", number_at(farm, "reporting"),
        number_at(farm, "requests_per_s"), number_at(farm, "failed_per_s"));
    if (!is_balancer) /* whose own problems include these */
        add_problems(table, farm);
}

static bool needs_attention(const json_t *row) {
    static const char *const keys[] = {"state", "verdict", "summary.verdict"};
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        const char *word = text_at(row, keys[i]);
        if (*word && strcmp(word, "ok") != 0 && strcmp(word, "up") != 0 &&
            strcmp(word, "alive") != 0 && strcmp(word, "valid") != 0)
            return true;
    }
    return value_at(row, "problem") || value_at(row, "error") || value_at(row, "last_over");
}

/* A new array. Rows keep their order unless some must be left out. */
static json_t *choose_rows(const json_t *rows, size_t most) {
    json_t *chosen = json_array();
    bool all_fit = json_array_size(rows) <= most;
    for (int pass = 0; pass < 2; pass++) {
        for (size_t i = 0; i < json_array_size(rows) && json_array_size(chosen) < most; i++) {
            json_t *row = json_array_get(rows, i);
            if ((all_fit || needs_attention(row)) == (pass == 0))
                json_array_append(chosen, row);
        }
    }
    return chosen;
}

static bool any_row_has(const json_t *rows, const char *key) {
    for (size_t i = 0; i < json_array_size(rows); i++) {
        const json_t *value = value_at(json_array_get(rows, i), key);
        if (value && !json_is_false(value))
            return true;
    }
    return false;
}

static void print_listing(const json_t *all_rows, const listing *shown, size_t most) {
    json_t *rows = choose_rows(all_rows, most);
    const field *columns[COLUMNS_MOST];
    size_t count = 0;
    for (size_t i = 0; i < COLUMNS_MOST && shown->columns[i].key; i++)
        if (i == 0 || any_row_has(rows, shown->columns[i].key))
            columns[count++] = &shown->columns[i];

    output_table table = {.columns = count};
    for (size_t column = 0; column < count; column++)
        output_table_cell(&table, "%s", columns[column]->title);
    for (size_t row = 0; row < json_array_size(rows); row++)
        for (size_t column = 0; column < count; column++)
            add_value(&table, json_array_get(rows, row), columns[column]);
    putchar('\n');
    output_table_print(&table, "");
    if (json_array_size(all_rows) > most)
        printf("and %zu more; --all lists them\n", json_array_size(all_rows) - most);
    json_decref(rows);
}

static void print(const json_t *status, size_t most_rows) {
    output_table table = {.columns = 2};
    add_fields(&table, status, identity_fields, COUNT_OF(identity_fields));
    add_problems(&table, status);
    add_farm(&table, status);
    add_fields(&table, status, figure_fields, COUNT_OF(figure_fields));
    output_table_print(&table, "");

    for (size_t i = 0; i < COUNT_OF(listings); i++) {
        const json_t *rows = value_at(status, listings[i].key);
        if (json_array_size(rows) > 0)
            print_listing(rows, &listings[i], most_rows);
    }
}

void status_text_print(const json_t *status) {
    print(status, ROWS_SHOWN);
}

static void add_route(output_table *table, const json_t *site, const json_t *route) {
    const json_t *features = value_at(route, "features");
    buffer keys = {0};
    for (size_t i = 0; i < json_array_size(features); i++)
        buffer_printf(&keys, "%s%s", i == 0 ? "" : ", ", text_at(json_array_get(features, i), ""));
    output_table_cell(table, "%s", text_at(site, "name"));
    output_table_cell(table, "%s", text_at(route, "match"));
    output_table_cell(table, "%s", text_at(route, "action"));
    output_table_cell(table, "%s", buffer_text(&keys));
    buffer_free(&keys);
}

void status_text_print_all(const json_t *status) {
    print(status, SIZE_MAX);
    const json_t *sites = value_at(status, "sites");
    if (json_array_size(sites) == 0)
        return;
    output_table table = {.columns = 4};
    output_table_heading(&table, "SITE\tROUTE\tGOES TO\tWITH");
    for (size_t i = 0; i < json_array_size(sites); i++) {
        const json_t *site = json_array_get(sites, i), *routes = value_at(site, "routes");
        for (size_t j = 0; j < json_array_size(routes); j++)
            add_route(&table, site, json_array_get(routes, j));
    }
    putchar('\n');
    output_table_print(&table, "");
}
