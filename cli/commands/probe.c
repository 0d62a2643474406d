#include "base/core/memory.h"
#include "base/http/url.h"
#include "cli/commands/declarations.h"
#include "cli/probe/matrix.h"
#include "cli/terminal/interrupt.h"

#include <time.h>

enum { HTTPS_PORT = 443, HOUR_MS = 3600 * 1000 };

typedef struct probe_settings {
    visitor_options client;
    option_texts mechanisms;
    uint64_t interval_ms, rounds;
    bool watches, prints_json;
} probe_settings;

#define AT(field) offsetof(probe_settings, field)
static const flag flags[] = {
    {"servername", FLAG_TEXT, AT(client.server_name), "NAME",
     .help = "The site to ask every server for (SNI). Default: the first ADDR's host, if that is a "
             "name."},
    {"mechanism", FLAG_TEXTS, AT(mechanisms), "NAME", "Try only this way to resume.",
     .choices = mechanism_names},
    {"cert", FLAG_FILE, AT(client.cert_file), "FILE",
     .help = "A client certificate in PEM, for sites that require one."},
    {"key", FLAG_FILE, AT(client.key_file), "FILE", .help = "Its key, if not in the same file."},
    {"timeout", FLAG_DURATION, AT(client.timeout_ms), "DURATION", "The limit for each connection.",
     .fallback = "3s", .least = 1, .most = HOUR_MS},
    {"watch", FLAG_SWITCH, AT(watches),
     .help = "Keep probing until Ctrl-C. When a server goes down, the sessions that it made last "
             "are offered to the others."},
    {"interval", FLAG_DURATION, AT(interval_ms), "DURATION", "The pause between rounds of --watch.",
     .fallback = "1s", .least = 10, .most = HOUR_MS},
    {"count", FLAG_NUMBER, AT(rounds), "N", "Watch for this many rounds.", .least = 1,
     .most = UINT32_MAX},
    {"json", FLAG_SWITCH, AT(prints_json), .help = "Print one line of JSON for each round."},
};

static bool add_servers(survey *state, option_texts operands, fault *why) {
    if (operands.count > SURVEY_SERVERS_MAX)
        return fault_set(why, "at most %d addresses can be probed at once", SURVEY_SERVERS_MAX);
    for (size_t i = 0; i < operands.count; i++) {
        survey_server *server = &state->servers[state->server_count++];
        server->label = operands.items[i];
        url parts;
        span text =
            url_split(span_of(server->label), &parts) ? parts.authority : span_of(server->label);
        if (!endpoint_parse(&server->name, text, HTTPS_PORT, why))
            return false;
        if (server->name.is_unix)
            return fault_set(why, "'%s' is not a TCP address; write HOST:PORT", server->label);
    }
    return true;
}

static void choose_mechanisms(survey *state, option_texts names) {
    for (mechanism kind = 0; kind < MECHANISM_COUNT; kind++) {
        state->uses_mechanism[kind] = names.count == 0;
        for (size_t i = 0; i < names.count; i++)
            state->uses_mechanism[kind] |= strcmp(names.items[i], mechanism_names[kind]) == 0;
    }
}

/* A session belongs to the name that it was made for, so every server gets the same one. */
static visitor *create_client(const survey *state, visitor_options options, fault *why) {
    if (options.key_file && !options.cert_file) {
        fault_set(why, "--key needs --cert");
        return NULL;
    }
    const char *host = state->servers[0].name.host;
    if (!options.server_name && !address_from_host(&(address){0}, span_of(host), 0))
        options.server_name = host;
    return visitor_create(&options, why);
}

static exit_status probe_once(survey *state, bool prints_json) {
    if (!survey_run_round(state))
        return command_failed("interrupted");
    size_t down = survey_count_down(state);
    if (prints_json) {
        matrix_print_json(state);
    } else if (down < state->server_count) {
        matrix_print(state);
        matrix_print_totals(state);
    }
    for (size_t i = 0; i < state->server_count; i++)
        if (state->servers[i].is_down)
            command_failed("%s", state->servers[i].why.text);

    survey_counts counts = survey_count_all(state);
    return down == 0 && counts.gaps == 0 && counts.resumed > 0 ? EXIT_DONE : EXIT_FAILED;
}

static void print_time(void) {
    char text[16];
    strftime(text, sizeof text, "%H:%M:%S", localtime_r(&(time_t){time(NULL)}, &(struct tm){0}));
    printf("%s  ", text);
}

/* The tables are printed again only if they differ from those of `before`. */
static void print_round(const survey *state, const survey *before) {
    for (size_t i = 0; i < state->server_count; i++) {
        const survey_server *server = &state->servers[i];
        if (server->is_down == before->servers[i].is_down)
            continue;
        print_time();
        if (server->is_down)
            printf("%s is down: %s\n", server->label, server->why.text);
        else
            printf("%s is up again\n", server->label);
    }
    if (memcmp(state->findings, before->findings, sizeof state->findings) != 0 &&
        survey_count_down(state) < state->server_count) {
        putchar('\n');
        matrix_print(state);
    }
    print_time();
    matrix_print_totals(state);
}

/* When watching, a server that is down is expected, and does not make the command fail. */
static exit_status watch_servers(survey *state, const probe_settings *settings) {
    survey *before = NEW(survey);
    survey_counts total = {0};
    state->keeps_spares = true;
    for (uint64_t round = 1; survey_run_round(state) && !ferror(stdout); round++) {
        if (settings->prints_json)
            matrix_print_json(state);
        else
            print_round(state, before);
        *before = *state;
        survey_counts counts = survey_count_all(state);
        total = (survey_counts){total.resumed + counts.resumed, total.gaps + counts.gaps};
        if (round == settings->rounds || !interrupt_sleep(settings->interval_ms))
            break;
    }
    free(before);
    survey_drop_spares(state);
    if (!settings->prints_json)
        printf("\nIn all, %zu sessions resumed and %zu did not.\n", total.resumed, total.gaps);
    return total.gaps == 0 && total.resumed > 0 ? EXIT_DONE : EXIT_FAILED;
}

static exit_status run(const void *given, option_texts operands) {
    const probe_settings *settings = given;
    survey *state = NEW(survey);
    fault why;
    visitor *client =
        add_servers(state, operands, &why) ? create_client(state, settings->client, &why) : NULL;
    if (!client) {
        free(state);
        return command_misused("%s", why.text);
    }
    state->client = client;
    state->timeout_ms = settings->client.timeout_ms;
    choose_mechanisms(state, settings->mechanisms);

    interrupt_hold();
    exit_status status = settings->watches || settings->rounds > 0
                             ? watch_servers(state, settings)
                             : probe_once(state, settings->prints_json);
    visitor_destroy(client);
    free(state);
    return status;
}

const command probe_command = {
    "probe",
    "show which TLS servers resume each other's sessions",
    "Makes a session on each ADDR and offers it to each, by every mechanism, and prints a table "
    "for each mechanism. It works on any TLS server. ADDR is HOST:PORT, or HOST for port 443.\n"
    "A cell is 'yes', 'NO' for a full handshake, 'none' if the first server issued no such "
    "session, or '-' if a server is down. A mechanism that no server uses is no gap. The exit "
    "status is 1 if there is a gap, if nothing resumes or, without --watch, if a server is down.\n"
    "It does not verify certificates. It sends no request, except one HEAD to a TLS 1.3 server "
    "that gives no ticket without.",
    .usage = {"ADDR... [--servername NAME] [--watch] [--json] [FLAGS]"},
    .examples = {{"192.0.2.11 192.0.2.12 --servername example.com", "Check two proxies."},
                 {"192.0.2.11 192.0.2.12 192.0.2.13 --watch", "Watch while you fail one."}},
    COMMAND_FLAGS(probe_settings, flags),
    .operand_name = "ADDR",
    .least_operands = 1,
    .most_operands = SIZE_MAX,
    .run = run,
};
