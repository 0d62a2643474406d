#include "proxy/pipeline/access_log_options.h"

#include "base/config/config.h"

#include <unistd.h>

static bool format_parse(config *file, const char *text, void *field, fault *why) {
    access_log_format *format = field;
    span written = span_trim(span_of(text));
    if (span_equal_nocase(written, SPAN("combined")))
        return true;
    format->style =
        span_equal_nocase(written, SPAN("json")) ? ACCESS_LOG_JSON : ACCESS_LOG_TEMPLATE;
    if (format->style == ACCESS_LOG_JSON)
        return true;
    if (!http_is_field_value(written))
        return fault_set(why, "write it on one line; in YAML, `>-` joins the lines that follow");
    if (!template_parse(file, arena_copy(config_arena(file), written).data, true, &format->line,
                        why))
        return false;
    bool is_json = span_starts_with(written, SPAN("{")) && span_ends_with(written, SPAN("}")) &&
                   span_has(written, '"');
    format->place = is_json ? PLACE_JSON : PLACE_LOG;
    return template_has_variables(&format->line) ||
           fault_set(why,
                     "'%s' is not a choice; write combined, json, or a line with variables such as "
                     "$status",
                     text);
}

static void access_log_options_finish(config *file, void *loaded) {
    const access_log_options *options = loaded;
    if (!options->path || config_is_copy(file))
        return;
    const char *slash = strrchr(options->path, '/');
    span folder = slash ? span_make(options->path, (size_t)(slash - options->path) + 1) : SPAN(".");
    if (access(arena_copy(config_arena(file), folder).data, F_OK) != 0)
        config_fault(file, &options->path, "access_log: there is no folder %.*s; make it",
                     SPAN_ARG(folder));
}

static const option_custom format_type = {"text", sizeof(access_log_format), format_parse};

static const option rows[] = {
    {"path", OPTION_PATH, offsetof(access_log_options, path), .required = true, .may_be_off = true,
     .help = "The file to append to, `/dev/stdout`, or `off`. SIGUSR1 and a reload reopen it."},
    {"format", OPTION_CUSTOM, offsetof(access_log_options, format), .custom = &format_type,
     .fallback = "combined",
     .help = "`combined`, the common format of web servers; `json`, an object with more fields; or "
             "a line with variables."},
};

const option_table access_log_option_table = {OPTION_ROWS(access_log_options, rows),
                                              .shorthand = "path",
                                              .finish = access_log_options_finish};
