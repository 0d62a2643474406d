/* The nodes of a testbed, with their names and addresses. testbed.h starts and stops them. */
#pragma once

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

typedef struct node_kind {
    const char *name, *command;
    unsigned host; /* on the private network */
} node_kind;

extern const node_kind node_kinds[NODE_COUNT];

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
    bool has_http3;
    farm_waits waits;
    const char *origin;   /* a URL; NULL for the sample origin */
    address origin_place; /* where that URL leads, if a private network must reach out to it */
} testbed_plan;

typedef enum testbed_gateway {
    GATEWAY_FRONT,
    GATEWAY_STATUS_PAGE,
    GATEWAY_ORIGIN,
    GATEWAY_COUNT
} testbed_gateway;

typedef struct testbed {
    testbed_plan plan;
    testbed_node nodes[NODE_COUNT];
    scratch folder;
    char program[PATH_MAX];
    private_network segment;
    child gateways[GATEWAY_COUNT];

    /* The balancer and the first proxy's admin endpoint, on the host's loopback. */
    address front, status_page;
    reserved_port outer_ports[2];
} testbed;

#define TESTBED_HOST "localhost" /* the site's name; its certificate is that name's "crt" */
