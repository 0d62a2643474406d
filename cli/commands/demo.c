#include "base/core/memory.h"
#include "base/http/url.h"
#include "cli/commands/declarations.h"
#include "cli/terminal/interrupt.h"
#include "cli/terminal/output.h"
#include "cli/testbed/testbed.h"

enum { VISIT_TIMEOUT_MS = 30000, WATCH_INTERVAL_MS = 200 };

/* The whole farm shares one machine, which may be a busy one. */
enum { FARM_WAIT_MS = 500 };

typedef struct demo_settings {
    const char *origin;
    bool once, multicast;
} demo_settings;

static const flag flags[] = {
    {"origin", FLAG_TEXT, offsetof(demo_settings, origin), "URL",
     .help = "Put the farm in front of your own application, such as http://127.0.0.1:3000."},
    {"once", FLAG_SWITCH, offsetof(demo_settings, once), .help = "Exit after the show."},
    {"multicast", FLAG_SWITCH, offsetof(demo_settings, multicast),
     .help = "Give each node a network namespace on a private segment, and replicate by "
             "multicast. None of it reaches a real network."},
};

typedef struct demo {
    testbed bed;
    visitor *client;
    SSL_SESSION *session;
    node_id served_by;
} demo;

static void print_nodes(const testbed *bed) {
    for (node_id id = 0; id < NODE_COUNT; id++) {
        const testbed_node *node = &bed->nodes[id];
        if (node->should_run)
            printf("  %-13s %-17s pid %d\n", node_name(id),
                   address_format(node_is_repository(id) ? &node->farm : &node->service).text,
                   node->process.pid);
        else if (id == NODE_ORIGIN)
            printf("  %-13s %s\n", node_name(id), bed->plan.origin);
    }
}

/* One request, offering the session if there is one, which must then resume. */
static bool connect_to(demo *show, node_id id, fault *why) {
    visit_plan plan = {show->bed.nodes[id].service, MECHANISM_TLS13, show->session, VISIT_HEAD,
                       "/"};
    visit_result result = visit_make(show->client, &plan);
    SSL_SESSION_free(show->session);
    show->session = result.session;
    if (result.outcome != VISIT_DONE)
        return fault_set(why, "the request to %s failed: %s", node_name(id), result.why.text);

    show->served_by = node_named(result.served_by);
    if (!node_is_proxy(show->served_by) ||
        span_starts_with(span_of(result.proxy_status), SPAN("tlsfarm; error")))
        return fault_set(why, "the origin's answer did not come through: HTTP %u (%s)",
                         result.status, result.proxy_status);
    printf("   %s answered HTTP %u: %s.\n", result.served_by, result.status,
           result.resumed ? "session resumed" : "full handshake, new session");
    if (plan.offer && !result.resumed)
        return fault_set(why, "%s did not resume the session", result.served_by);
    return show->session || fault_set(why, "%s issued no session", result.served_by);
}

static bool show_failover(demo *show, fault *why) {
    puts("\n1. A TLS 1.3 client connects through the balancer.");
    if (!connect_to(show, NODE_BALANCER, why))
        return false;

    node_id issuer = show->served_by;
    pid_t pid = show->bed.nodes[issuer].process.pid;
    testbed_kill(&show->bed, issuer);
    printf("2. %s, which issued the session, is killed: kill -9 %d.\n", node_name(issuer), pid);

    puts("3. The client connects again, at once.");
    if (!connect_to(show, NODE_BALANCER, why))
        return false;

    printf("4. %s starts again with an empty memory, and the client connects to it.\n",
           node_name(issuer));
    return testbed_start(&show->bed, issuer, why) && testbed_await_whole(&show->bed, why) &&
           connect_to(show, issuer, why);
}

static void append_shell_word(buffer *out, const char *path) {
    bool is_plain = path[strcspn(path, " \t\n!\"#$&'()*;<>?[\\]`{|}~")] == '\0';
    buffer_append(out, is_plain ? SPAN("") : SPAN("'"));
    for (; *path; path++)
        buffer_append(out, *path == '\'' ? SPAN("'\\''") : span_make(path, 1));
    buffer_append(out, is_plain ? SPAN("") : SPAN("'"));
}

static void print_things_to_try(const testbed *bed) {
    address_text status_page = address_format(&bed->status_page);
    buffer text = {0};
    buffer_printf(&text, "\nTry it; the %s header names the proxy:\n  curl -i --cacert ",
                  VISIT_SERVER_FIELD);
    append_shell_word(&text, testbed_file(bed, TESTBED_HOST, "crt").text);
    buffer_printf(&text, " https://%s/\nSee the farm:\n  ", address_format(&bed->front).text);
    append_shell_word(&text, bed->program);
    buffer_printf(&text, " status --admin %s\n  http://%s/\n", status_page.text, status_page.text);
    output_buffer(&text);
}

/* Users may kill a node to see what happens, so the demo goes on when one exits. */
static void stay_up(testbed *bed) {
    puts("\nCtrl-C stops the farm and removes its files.");
    while (interrupt_sleep(WATCH_INTERVAL_MS)) {
        for (node_id id = 0; id < NODE_COUNT; id++) {
            if (bed->nodes[id].should_run && !child_is_running(&bed->nodes[id].process)) {
                bed->nodes[id].should_run = false;
                printf("%s has ended. Its log is %s\n", node_name(id),
                       testbed_file(bed, node_name(id), "log").text);
            }
        }
    }
}

static bool perform(demo *show, const testbed_plan *plan, bool once, fault *why) {
    printf("Starting a farm %s.\n",
           plan->is_private ? "on a private network, with multicast" : "on loopback, with unicast");
    if (!testbed_open(&show->bed, plan, why))
        return false;
    print_nodes(&show->bed);
    show->client = testbed_visitor(&show->bed, VISIT_TIMEOUT_MS, why);
    if (!show->client || !show_failover(show, why))
        return false;
    print_things_to_try(&show->bed);
    if (!once)
        stay_up(&show->bed);
    return true;
}

static bool parse_origin(const char *text, bool is_private, endpoint *at, fault *why) {
    url parts;
    if (span_starts_with(span_of(text), SPAN("unix:")))
        return endpoint_parse(at, span_of(text), 0, why);
    if (!url_split(span_of(text), &parts) || !span_starts_with_nocase(parts.scheme, SPAN("http")))
        return fault_set(why, "'%s' is not like http://HOST:PORT, https://HOST or unix:PATH", text);
    if (parts.target.size > 1)
        return fault_set(why, "an origin has no path; leave out '%.*s'", SPAN_ARG(parts.target));
    bool is_plain = span_equal_nocase(parts.scheme, SPAN("http"));
    if (is_private && !is_plain)
        return fault_set(why, "with --multicast it must be http:// or unix:");
    return endpoint_parse(at, parts.authority, is_plain ? 80 : 443, why);
}

/* Fills in how the proxies will reach the user's origin. Its text lies in `arena`. */
static bool locate_origin(const endpoint *at, memory_arena *arena, testbed_plan *plan, fault *why) {
    if (at->is_unix) {
        char path[PATH_MAX];
        if (!realpath(at->host, path))
            return fault_set_errno(why, "%s", at->host);
        plan->origin = arena_printf(arena, "unix:%s", path).data;
        return true;
    }
    address place;
    if (!visit_find_listener(at, VISIT_TIMEOUT_MS, &place, why))
        return false;
    if (plan->is_private)
        plan->origin_place = place;
    return true;
}

static exit_status run_planned(const testbed_plan *plan, bool once) {
    interrupt_hold();
    demo *show = NEW(demo);
    fault why;
    bool ended_well = perform(show, plan, once, &why) || (interrupt_is_pending() && !once);
    SSL_SESSION_free(show->session);
    visitor_destroy(show->client);
    testbed_close(&show->bed);
    free(show);
    if (!ended_well)
        return command_failed("%s", interrupt_is_pending() ? "interrupted" : why.text);
    puts(once ? "\nThe farm is stopped. Without --once it stays up for you to try."
              : "\nThe farm is stopped.");
    return EXIT_DONE;
}

static exit_status run(const void *given, option_texts operands) {
    (void)operands;
    const demo_settings *settings = given;
    testbed_plan plan = {settings->multicast, .is_for_people = true,
                         .waits = {FARM_WAIT_MS, FARM_WAIT_MS}, .origin = settings->origin};
    endpoint at = {0};
    fault why;
    if (plan.origin && !parse_origin(plan.origin, plan.is_private, &at, &why))
        return command_misused("--origin: %s", why.text);

    memory_arena arena = {0};
    exit_status status = plan.origin && !locate_origin(&at, &arena, &plan, &why)
                             ? command_failed("--origin: %s", why.text)
                             : run_planned(&plan, settings->once);
    arena_free(&arena);
    return status;
}

const command demo_command = {
    "demo",
    "run a whole farm on loopback and show a failover",
    "Starts an origin, two repositories, three proxies and a balancer as real processes, with a "
    "throwaway certificate. It makes a TLS session, kills the proxy that issued it, shows the "
    "session resuming on another, and brings the proxy back. Then it prints a curl line and stays "
    "up until Ctrl-C.\n"
    "It listens on 127.0.0.1:8443, or another port if that is taken, and leaves no process or file "
    "behind.",
    .usage = {"[--origin URL] [--once] [--multicast]"},
    .examples = {{"--origin http://127.0.0.1:3000", "Try the farm on your own application."}},
    COMMAND_FLAGS(demo_settings, flags),
    .run = run,
};
