#include "cli/testbed/node_config.h"

#include "cli/client/visit.h"

#include "base/core/units.h"

static void write_wait(buffer *out, const char *key, uint64_t wait_ms) {
    if (wait_ms > 0)
        buffer_printf(out, "  %s: %s\n", key, units_format_duration(wait_ms).text);
}

static void write_farm(buffer *out, const testbed *bed, node_id id) {
    buffer_printf(out, "farm:\n  key_file: farm.key\n  listen: %s\n  memory: 32MiB\n",
                  address_format(&bed->nodes[id].farm).text);
    buffer_printf(out, "  join: [%s, %s]\n",
                  address_format(&bed->nodes[NODE_REPOSITORY_1].farm).text,
                  address_format(&bed->nodes[NODE_REPOSITORY_2].farm).text);
    write_wait(out, "ack_wait", bed->plan.waits.ack_ms);
    write_wait(out, "lookup_wait", bed->plan.waits.lookup_ms);
    if (bed->plan.is_private)
        buffer_printf(out, "  multicast: %s\n", PRIVATE_MULTICAST_GROUP);
}

static void write_origin(buffer *out, const testbed *bed) {
    if (!bed->plan.origin) {
        buffer_printf(out, "http://%s", address_format(&bed->nodes[NODE_ORIGIN].service).text);
    } else if (address_port(&bed->plan.origin_place) != 0) {
        buffer_printf(out, "unix:%s.%s", TESTBED_ORIGIN_SOCKET);
    } else {
        buffer_append(out, SPAN("'"));
        for (const char *at = bed->plan.origin; *at; at++)
            buffer_append(out, *at == '\'' ? SPAN("''") : span_make(at, 1));
        buffer_append(out, SPAN("'"));
    }
}

static void write_proxy(buffer *out, const testbed *bed, node_id id) {
    buffer_printf(out, "proxy:\n  listen:\n    - address: %s\n",
                  address_format(&bed->nodes[id].service).text);
    if (bed->plan.has_http3)
        buffer_append(out, SPAN("      http3: true\n"));
    buffer_printf(out, "  sessions:\n    mode: %s\n  cache:\n    memory: 32MiB\n",
                  bed->plan.uses_tickets ? "tickets" : "cache");
    buffer_printf(out,
                  "  sites:\n    - hosts: [%s, 127.0.0.1]\n      cert: %s.crt\n      key: %s.key\n",
                  TESTBED_HOST, TESTBED_HOST, TESTBED_HOST);
    buffer_printf(out, "      response_headers:\n        set:\n          %s: %s\n      origins: ",
                  VISIT_SERVER_FIELD, node_name(id));
    write_origin(out, bed);
    buffer_append(out, SPAN("\n"));
}

static void write_balancer(buffer *out, const testbed *bed) {
    buffer_printf(out, "balancer:\n  listen: %s\n  interval: 500ms\n%s  backends:\n",
                  address_format(&bed->nodes[NODE_BALANCER].service).text,
                  bed->plan.has_http3 ? "  http3: true\n" : "");
    for (node_id id = NODE_PROXY_1; id <= NODE_SPARE_PROXY; id++) {
        const testbed_node *proxy = &bed->nodes[id];
        if (id != NODE_SPARE_PROXY || proxy->should_run)
            buffer_printf(out, "    - address: %s\n      health: http://%s/ready\n",
                          address_format(&proxy->service).text, address_format(&proxy->admin).text);
    }
}

void node_config_write(buffer *out, const testbed *bed, node_id id) {
    buffer_printf(out, "name: %s\nworkers: 1\nadmin:\n  listen: %s\n", node_name(id),
                  address_format(&bed->nodes[id].admin).text);
    if (node_is_repository(id) || (node_is_proxy(id) && !bed->plan.proxies_alone))
        write_farm(out, bed, id);
    if (node_is_proxy(id))
        write_proxy(out, bed, id);
    if (id == NODE_BALANCER)
        write_balancer(out, bed);
}
