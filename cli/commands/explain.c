#include "proxy/explain.h"
#include "base/http/url.h"
#include "cli/commands/declarations.h"
#include "cli/commands/role.h"
#include "cli/terminal/output.h"

typedef struct explain_settings {
    role_settings role;
    const char *method, *from;
    option_texts headers;
} explain_settings;

static const flag flags[] = {
    ROLE_CONFIG_FLAG(true),
    {"method", FLAG_TEXT, offsetof(explain_settings, method), "METHOD", "The request's method.",
     .letter = 'X', .fallback = "GET"},
    {"header", FLAG_TEXTS, offsetof(explain_settings, headers), "'NAME: VALUE'",
     "A header of the request.", .letter = 'H'},
    {"from", FLAG_TEXT, offsetof(explain_settings, from), "ADDR", "The client's IP address.",
     .fallback = "127.0.0.1"},
};

static bool read_url(memory_arena *arena, const char *text, explain_request *given, fault *why) {
    url parts;
    span host;
    bool is_split = url_split(span_of(text), &parts);
    given->is_https = is_split && span_equal_nocase(parts.scheme, SPAN("https"));
    if (!is_split || !(given->is_https || span_equal_nocase(parts.scheme, SPAN("http"))) ||
        !url_split_authority(parts.authority, &host, &given->port) || host.size == 0)
        return fault_set(why, "'%s' is not a URL; write one like https://example.com/path", text);
    given->host = url_canonical_host(arena, host);
    if (given->port == 0)
        given->port = given->is_https ? 443 : 80;
    given->head.target = span_starts_with(parts.target, SPAN("/"))
                             ? parts.target
                             : arena_join(arena, SPAN("/"), SPAN(""), parts.target);
    if (!http_fields_find(&given->head.fields, HTTP_HOST))
        http_fields_add(&given->head.fields, arena, HTTP_HOST, parts.authority);
    return http_is_target(given->head.target) ||
           fault_set(why, "the URL holds a space or a control character; percent-encode it");
}

static bool read_headers(memory_arena *arena, const option_texts *lines, http_fields *fields,
                         fault *why) {
    for (size_t i = 0; i < lines->count; i++) {
        span value = span_of(lines->items[i]), name = span_cut(&value, ':');
        if (!strchr(lines->items[i], ':') || !http_is_token(name) ||
            !http_is_field_value(span_trim(value)))
            return fault_set(why, "--header: write 'NAME: VALUE' on one line");
        http_fields_add_named(fields, arena, name, span_trim(value));
    }
    return true;
}

/* Takes a port too, as a log shows it. */
static bool read_client(const char *text, address *from, fault *why) {
    endpoint at;
    return address_from_host(from, span_of(text), 0) ||
           (endpoint_parse(&at, span_of(text), 1, why) &&
            address_from_host(from, span_of(at.host), at.port)) ||
           fault_set(why, "--from: '%s' is not an IP address", text);
}

static bool read_request(memory_arena *arena, const explain_settings *settings,
                         const char *url_text, explain_request *given, fault *why) {
    *given = (explain_request){
        .head = {.method = span_of(settings->method), .content_length = HTTP_LENGTH_UNKNOWN}};
    if (!http_is_token(given->head.method))
        return fault_set(why, "--method: write one word, such as POST");
    if (!read_headers(arena, &settings->headers, &given->head.fields, why))
        return false;
    span length = http_fields_get(&given->head.fields, HTTP_CONTENT_LENGTH);
    if (length.data && !span_to_u64(length, &given->head.content_length))
        return fault_set(why, "--header: Content-Length takes a number");
    http_fields_remove(&given->head.fields, HTTP_CONTENT_LENGTH);
    return read_url(arena, url_text, given, why) && read_client(settings->from, &given->from, why);
}

static void print_lines(memory_arena *arena, span text) {
    while (text.size > 0) {
        char *line = (char *)arena_copy(arena, span_cut(&text, '\n')).data;
        output_make_printable(line);
        puts(line);
    }
}

static exit_status explain(memory_arena *arena, const char *config_path,
                           const explain_request *given) {
    config *file = config_open(config_path);
    buffer out = {0};
    bool is_explained = config_ok(file) && proxy_explain(file, given, &out);
    if (is_explained)
        print_lines(arena, buffer_span(&out));
    else
        fputs(config_faults(file), stderr);
    buffer_free(&out);
    config_close(file);
    return is_explained ? EXIT_DONE : EXIT_USAGE;
}

static exit_status run(const void *flag_values, option_texts operands) {
    const explain_settings *settings = flag_values;
    memory_arena arena = {0};
    explain_request given;
    fault why;
    exit_status status = read_request(&arena, settings, operands.items[0], &given, &why)
                             ? explain(&arena, settings->role.config_path, &given)
                             : command_misused("%s", why.text);
    arena_free(&arena);
    return status;
}

const command explain_command = {
    "explain",
    "show where a URL goes, and why",
    "Takes one request through the proxy's own steps, with no server and no network. Prints the "
    "site and "
    "the route that take it, with their lines in the config; each step's verdict; and the reply "
    "that the "
    "proxy would make, or what the origin would get.\n"
    "A step that needs a running proxy or another service, such as forward_auth, is taken to pass, "
    "and "
    "says so. The exit status is 0 whatever the verdict, and 2 if the config has a fault.",
    .usage = {"-c FILE URL [--method METHOD] [--header 'NAME: VALUE']... [--from ADDR]"},
    .examples = {{"-c tlsfarm.yaml https://example.com/admin/ --from 192.0.2.7",
                  "See whether this client gets in."},
                 {"-c tlsfarm.yaml https://example.com/upload --method PUT --header 'X-Beta: 1'",
                  "See which origin gets this request."}},
    COMMAND_FLAGS(explain_settings, flags),
    .operand_name = "URL",
    .least_operands = 1,
    .most_operands = 1,
    .run = run,
};
