#include "cli/drill/scenarios.h"

#include "base/core/clock.h"
#include "base/core/spelling.h"
#include "cli/client/visit_http3.h"
#include "cli/terminal/interrupt.h"
#include "cli/testbed/packet_loss.h"

#include <inttypes.h>
#include <signal.h>

enum { SLOW_PAUSE_MS = 200, SLOW_RUN_MS = 50 };

static bool let_fault_last(const drill *run) {
    return interrupt_sleep_until(drill_fault_due_ms(run));
}

/* From the fault's start until now. */
static void excuse_requests(drill *run, const char *reason, bool only_uncacheable) {
    run->record.excused = (excuse){run->record.fault_start_us, timeline_now_us(&run->record),
                                   only_uncacheable, reason, run->plan.fault->uses_http3};
}

static void kill_node(drill *run, node_id id) {
    pid_t pid = run->bed.nodes[id].process.pid;
    testbed_kill(&run->bed, id);
    drill_note(run, "%s is killed (kill -9 %d)", node_name(id), pid);
}

static bool start_node(drill *run, node_id id, fault *why) {
    if (!testbed_start(&run->bed, id, why))
        return false;
    drill_note(run, "%s is started (pid %d)", node_name(id), run->bed.nodes[id].process.pid);
    return true;
}

static bool kill_proxy(drill *run, fault *why) {
    kill_node(run, NODE_PROXY_2);
    excuse_requests(run, "in flight when the proxy was killed", false);
    return let_fault_last(run) && start_node(run, NODE_PROXY_2, why);
}

static bool kill_repository(drill *run, fault *why) {
    kill_node(run, NODE_REPOSITORY_1);
    return let_fault_last(run) && start_node(run, NODE_REPOSITORY_1, why);
}

static bool kill_all_repositories(drill *run, fault *why) {
    kill_node(run, NODE_REPOSITORY_1);
    kill_node(run, NODE_REPOSITORY_2);
    return let_fault_last(run) && start_node(run, NODE_REPOSITORY_1, why) &&
           start_node(run, NODE_REPOSITORY_2, why);
}

static bool restart_in_turn(drill *run, fault *why) {
    for (node_id id = NODE_REPOSITORY_1; id < NODE_SPARE_PROXY; id++) {
        drill_note(run, "%s is told to drain (SIGTERM)", node_name(id));
        if (!testbed_stop(&run->bed, id, why) || !start_node(run, id, why) ||
            !testbed_await_whole(&run->bed, why))
            return false;
    }
    return true;
}

static bool upgrade_node(drill *run, node_id id, fault *why) {
    if (!testbed_upgrade(&run->bed, id, why))
        return false;
    drill_note(run, "%s is upgraded (SIGUSR2), and is now pid %d", node_name(id),
               run->bed.nodes[id].process.pid);
    return testbed_await_whole(&run->bed, why);
}

static bool upgrade_in_turn(drill *run, fault *why) {
    for (node_id id = NODE_REPOSITORY_1; id < NODE_SPARE_PROXY; id++)
        if (!upgrade_node(run, id, why))
            return false;
    return upgrade_node(run, NODE_BALANCER, why);
}

static bool join(drill *run, fault *why) {
    if (!testbed_add_spare(&run->bed, why))
        return false;
    drill_note(run, "%s is started, and added to the balancer by a reload",
               node_name(NODE_SPARE_PROXY));
    if (!testbed_await_whole(&run->bed, why))
        return false;
    drill_note(run, "%s is ready and takes traffic", node_name(NODE_SPARE_PROXY));
    return let_fault_last(run);
}

static bool slow_down_proxy(drill *run, fault *why) {
    const child *victim = &run->bed.nodes[NODE_PROXY_2].process;
    drill_note(run, "%s is stopped for %d ms of every %d (SIGSTOP)", node_name(NODE_PROXY_2),
               SLOW_PAUSE_MS, SLOW_PAUSE_MS + SLOW_RUN_MS);
    do {
        child_signal(victim, SIGSTOP);
        interrupt_sleep(SLOW_PAUSE_MS);
        child_signal(victim, SIGCONT);
    } while (interrupt_sleep(SLOW_RUN_MS) && clock_monotonic_ms() < drill_fault_due_ms(run));
    drill_note(run, "%s runs freely again", node_name(NODE_PROXY_2));
    return testbed_check(&run->bed, why);
}

static bool kill_origin(drill *run, fault *why) {
    kill_node(run, NODE_ORIGIN);
    if (!let_fault_last(run) || !start_node(run, NODE_ORIGIN, why) ||
        !testbed_await_whole(&run->bed, why))
        return false;
    excuse_requests(run, "uncached while the origin was down", true);
    return true;
}

static bool lose_packets(drill *run, fault *why) {
    if (!packet_loss_begin(&run->bed, run->plan.loss_percent, why))
        return false;
    drill_note(run, "each node loses %g%% of the farm's datagrams", run->plan.loss_percent);
    uint64_t dropped;
    if (!let_fault_last(run) || !packet_loss_end(&run->bed, &dropped, why))
        return false;
    drill_note(run, "the loss ends; the kernel dropped %" PRIu64 " datagrams", dropped);
    return true;
}

static bool set_partition(const testbed *bed, bool is_cut_off, fault *why) {
    return private_network_cut_off(bed->nodes[NODE_PROXY_3].host, is_cut_off, why) &&
           private_network_cut_off(bed->nodes[NODE_REPOSITORY_2].host, is_cut_off, why);
}

static bool partition(drill *run, fault *why) {
    if (!set_partition(&run->bed, true, why))
        return false;
    excuse_requests(run, "in flight when the network split", false);
    drill_note(run, "%s and %s are cut off from everything but each other", node_name(NODE_PROXY_3),
               node_name(NODE_REPOSITORY_2));
    if (!let_fault_last(run) || !set_partition(&run->bed, false, why))
        return false;
    drill_note(run, "the network is joined again");
    return true;
}

static const scenario all[] = {
    {{"kill-proxy", "One proxy is killed with SIGKILL, and later started again."},
     .inject = kill_proxy},
    {{"kill-proxy-http3", "The same under HTTP/3, whose clients the balancer must reset."},
     .inject = kill_proxy,
     .uses_http3 = true,
     .is_possible = visit_http3_is_built},
    {{"kill-repository", "One of the two repositories is killed, and later started again."},
     .inject = kill_repository},
    {{"kill-all-repositories", "Both repositories are killed, and later start empty."},
     .inject = kill_all_repositories},
    {{"rolling-restart", "Each repository and proxy in turn is drained and started again."},
     .inject = restart_in_turn},
    {{"upgrade",
      "Each repository and proxy in turn, and the balancer, hands over to a new process."},
     .inject = upgrade_in_turn},
    {{"join", "A fourth proxy joins the farm and the balancer."}, .inject = join},
    {{"slow-node", "One proxy is frozen for four fifths of the time."}, .inject = slow_down_proxy},
    {{"origin-down", "The origin is killed; cached pages must still be served."},
     .inject = kill_origin},
    {{"packet-loss", "Every node loses a share of the farm's datagrams."},
     .inject = lose_packets,
     .needs_private_network = true,
     .is_possible = packet_loss_is_possible},
    {{"partition", "A proxy and a repository are cut off from the rest and from the balancer."},
     .inject = partition,
     .needs_private_network = true},
};

const scenario *scenarios_at(size_t index) {
    return index < COUNT_OF(all) ? &all[index] : NULL;
}

const scenario *scenarios_find(const char *name, fault *why) {
    spelling guess = spelling_start(span_of(name));
    for (size_t i = 0; i < COUNT_OF(all); i++) {
        if (strcmp(all[i].word.name, name) == 0)
            return &all[i];
        spelling_offer(&guess, all[i].word.name);
    }
    if (guess.best)
        fault_set(why, "unknown scenario '%s'; did you mean '%s'? --list names them all", name,
                  guess.best);
    else
        fault_set(why, "unknown scenario '%s'; 'tlsfarm drill --list' names them", name);
    return NULL;
}
