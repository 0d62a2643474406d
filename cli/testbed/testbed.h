/* A throwaway farm of real processes, for the demo and the drills: an origin, two repositories,
 * three proxies and a spare, and a balancer. Its processes and files end with this process, however
 * that ends. Main thread only; names and addresses never change, and any thread may read those. */
#pragma once

#include "cli/client/visit.h"
#include "cli/testbed/child.h"
#include "cli/testbed/port.h"
#include "cli/testbed/private_network.h"
#include "cli/testbed/scratch.h"

typedef enum node_id {
    NODE_ORIGIN,
    NODE_REPOSITORY_1,
    NODE_REPOSITORY_2,
    NODE_PROXY_1,
    NODE_PROXY_2,
    NODE_PROXY_3,
    NODE_SPARE_PROXY, /* runs only once it is started by name */
    NODE_BALANCER,
    NODE_COUNT
} node_id;

enum { TESTBED_PROXIES = NODE_SPARE_PROXY - NODE_PROXY_1 + 1 };

static inline bool node_is_proxy(node_id id) {
    return id >= NODE_PROXY_1 && id <= NODE_SPARE_PROXY;
}

static inline bool node_is_repository(node_id id) {
    return id == NODE_REPOSITORY_1 || id == NODE_REPOSITORY_2;
}

const char *node_name(node_id id);

/* NODE_COUNT if there is none of that name. */
node_id node_named(const char *name);

typedef struct testbed_node {
    address service, admin, farm;
    reserved_port ports[3];
    unsigned host;  /* on the private network */
    int network_fd; /* of that host; -1 for a node that runs beside this process */
    child process;
    bool should_run; /* it was started, and we have not ended it */
} testbed_node;

/* farm.ack_wait and farm.lookup_wait; 0 leaves the default. */
typedef struct farm_waits {
    uint64_t ack_ms, lookup_ms;
} farm_waits;

typedef struct testbed_plan {
    bool is_private;    /* each farm node is a host on a private network, with multicast */
    bool is_for_people; /* on memorable ports, which the host reaches even if it is private */
    bool proxies_alone; /* they share nothing */
    bool uses_tickets;  /* sessions.mode */
    farm_waits waits;
    const char *origin;   /* a URL; NULL for the sample origin */
    address origin_place; /* where that URL leads, if a private network must reach out to it */
} testbed_plan;

typedef enum testbed_gate { GATE_FRONT, GATE_STATUS_PAGE, GATE_ORIGIN, GATE_COUNT } testbed_gate;

typedef struct testbed {
    testbed_plan plan;
    testbed_node nodes[NODE_COUNT];
    scratch folder;
    char program[PATH_MAX];
    private_network segment;
    child gateways[GATE_COUNT];

    /* The balancer and the first proxy's admin endpoint, on the host's loopback. */
    address front, status_page;
    reserved_port outer_ports[2];
} testbed;

typedef struct testbed_path {
    char text[PATH_MAX + 64];
} testbed_path;

/* Starts the farm and waits until it is whole. Call it while the process has one thread, after
 * interrupt_hold. Close the testbed even if this fails. */
MUST_USE bool testbed_open(testbed *bed, const testbed_plan *plan, fault *why);
void testbed_close(testbed *bed);

/* `NAME.EXTENSION` in the testbed's folder. Each node has a "yaml" and a "log". */
testbed_path testbed_file(const testbed *bed, const char *name, const char *extension);

#define TESTBED_HOST "localhost" /* the site's name; its certificate is that name's "crt" */

/* A client that trusts the site. */
MUST_USE visitor *testbed_visitor(const testbed *bed, uint64_t timeout_ms, fault *why);

/* Returns at once. */
MUST_USE bool testbed_start(testbed *bed, node_id id, fault *why);

/* SIGKILL. Returns once the process is gone. */
void testbed_kill(testbed *bed, node_id id);

/* SIGTERM. Fails unless the node drains and exits with status 0. */
MUST_USE bool testbed_stop(testbed *bed, node_id id, fault *why);

/* Starts the spare proxy, adds it to the balancer's config, and reloads the balancer. */
MUST_USE bool testbed_add_spare(testbed *bed, fault *why);

/* Fails if a node that should run has ended. */
MUST_USE bool testbed_check(testbed *bed, fault *why);

/* Waits until every node that should run is ready, sees the others alive and, if it is a proxy, has
 * traffic from the balancer. Fails on an interrupt too. */
MUST_USE bool testbed_await_whole(testbed *bed, fault *why);

/* Copies each node's config, log and present metrics into `folder`. */
MUST_USE bool testbed_save_logs(const testbed *bed, const char *folder, fault *why);
