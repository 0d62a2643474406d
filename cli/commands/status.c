#include "cli/client/admin_client.h"
#include "cli/commands/declarations.h"
#include "cli/terminal/output.h"

#include <time.h>

static const flag flags[] = {ADMIN_CLIENT_FLAGS};

typedef enum cell_kind { CELL_PLAIN, CELL_BYTES, CELL_DATE } cell_kind;

typedef struct field {
    const char *key, *title;
    cell_kind kind;
    bool is_optional; /* a column that is left out if the first row lacks it */
} field;

/* A list of objects in the answer. */
typedef struct listing {
    const char *key;
    field columns[5];
} listing;

static const listing listings[] = {
    {"members",
     {{"name", .title = "MEMBER"},
      {"role", .title = "ROLE"},
      {"address", .title = "ADDRESS"},
      {"state", .title = "STATE"},
      {"lag", .title = "LAG"}}},
    {"backends",
     {{"address", .title = "BACKEND"},
      {"state", .title = "STATE"},
      {"buckets", .title = "BUCKETS"},
      {"http3", .title = "HTTP/3", .is_optional = true},
      {"problem", .title = "PROBLEM"}}},
    {"origins",
     {{"address", .title = "ORIGIN"},
      {"site", .title = "SITE"},
      {"state", .title = "STATE"},
      {"active", .title = "ACTIVE"}}},
    {"certificates",
     {{"file", .title = "CERTIFICATE"},
      {"not_after", "EXPIRES", .kind = CELL_DATE},
      {"state", .title = "STATE"},
      {"next_attempt", "NEXT ATTEMPT", .kind = CELL_DATE},
      {"error", .title = "PROBLEM"}}},
};

static const field node_fields[] = {
    {"name", .title = "Name:"},       {"role", .title = "Role:"},
    {"version", .title = "Version:"}, {"state", .title = "State:"},
    {"records", .title = "Records:"},
};

static const field farm_fields[] = {{"trouble", .title = "Trouble:"}};

static const field cache_fields[] = {
    {"objects", .title = "Cached objects:"},
    {"stored_bytes", "Cached bytes:", .kind = CELL_BYTES},
};

static void add_bytes(output_table *table, double bytes) {
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB"};
    size_t unit = 0;
    for (; bytes >= 1024 && unit + 1 < COUNT_OF(units); unit++)
        bytes /= 1024;
    output_table_cell(table, "%.*f %s", unit > 0, bytes, units[unit]);
}

static void add_date(output_table *table, time_t seconds) {
    struct tm parts;
    char text[32] = "-";
    if (gmtime_r(&seconds, &parts))
        strftime(text, sizeof text, "%Y-%m-%d %H:%M UTC", &parts);
    output_table_cell(table, "%s", text);
}

static void add_value(output_table *table, const json_t *object, const field *shown) {
    const json_t *value = json_object_get(object, shown->key);
    if (json_is_string(value))
        output_table_cell(table, "%s", json_string_value(value));
    else if (!json_is_integer(value))
        output_table_cell(table, "%s", "");
    else if (shown->kind == CELL_BYTES)
        add_bytes(table, json_number_value(value));
    else if (shown->kind == CELL_DATE)
        add_date(table, (time_t)json_integer_value(value));
    else
        output_table_cell(table, "%" JSON_INTEGER_FORMAT, json_integer_value(value));
}

static void add_fields(output_table *table, const json_t *object, const field *fields,
                       size_t count) {
    for (size_t i = 0; i < count; i++) {
        const json_t *value = json_object_get(object, fields[i].key);
        if (value && !json_is_null(value)) {
            output_table_cell(table, "%s", fields[i].title);
            add_value(table, object, &fields[i]);
        }
    }
}

static void print_listing(const json_t *rows, const listing *shown) {
    output_table table = {0};
    const field *columns[COUNT_OF(shown->columns)];
    for (size_t i = 0; i < COUNT_OF(shown->columns) && shown->columns[i].key; i++) {
        const field *column = &shown->columns[i];
        if (!column->is_optional || json_object_get(json_array_get(rows, 0), column->key)) {
            columns[table.columns++] = column;
            output_table_cell(&table, "%s", column->title);
        }
    }
    for (size_t row = 0; row < json_array_size(rows); row++)
        for (size_t column = 0; column < table.columns; column++)
            add_value(&table, json_array_get(rows, row), columns[column]);
    putchar('\n');
    output_table_print(&table, "");
}

static void print(const json_t *status) {
    output_table table = {.columns = 2};
    add_fields(&table, status, node_fields, COUNT_OF(node_fields));
    add_fields(&table, json_object_get(status, "farm"), farm_fields, COUNT_OF(farm_fields));
    add_fields(&table, json_object_get(status, "cache"), cache_fields, COUNT_OF(cache_fields));
    output_table_print(&table, "");

    for (size_t i = 0; i < COUNT_OF(listings); i++) {
        const json_t *rows = json_object_get(status, listings[i].key);
        if (json_array_size(rows) > 0)
            print_listing(rows, &listings[i]);
    }
}

static exit_status run(const void *client, option_texts operands) {
    (void)operands;
    return admin_client_run(client, "GET", "/v1/status", NULL, print);
}

const command status_command = {
    "status",
    "show a node and the farm as it sees it",
    "Prints a node's name, role and state, the farm's members, and what its role adds: records, "
    "cache, origins and certificates, or backends.",
    .usage = {ADMIN_CLIENT_USAGE " [--json]"},
    .examples = {{"-c /etc/tlsfarm/proxy.yaml", "Ask the node that runs from this file."},
                 {"--admin 192.0.2.11:9400 --token-file admin.token", "Ask another."}},
    COMMAND_FLAGS(admin_client, flags),
    .run = run,
};
