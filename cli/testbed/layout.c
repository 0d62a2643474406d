#include "cli/testbed/layout.h"

const node_kind node_kinds[NODE_COUNT] = {
    [NODE_ORIGIN] = {"origin", "sample-origin", PRIVATE_HUB_HOST},
    [NODE_REPOSITORY_1] = {"repository-1", "repository", 2},
    [NODE_REPOSITORY_2] = {"repository-2", "repository", 3},
    [NODE_PROXY_1] = {"proxy-1", "proxy", 11},
    [NODE_PROXY_2] = {"proxy-2", "proxy", 12},
    [NODE_PROXY_3] = {"proxy-3", "proxy", 13},
    [NODE_SPARE_PROXY] = {"proxy-4", "proxy", 14},
    [NODE_BALANCER] = {"balancer", "balancer", PRIVATE_HUB_HOST},
};

const char *node_name(node_id id) {
    return node_kinds[id].name;
}

node_id node_named(const char *name) {
    node_id id = 0;
    while (id < NODE_COUNT && strcmp(node_kinds[id].name, name) != 0)
        id++;
    return id;
}
