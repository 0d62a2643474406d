#include "cli/testbed/testbed.h"

#include "base/net/socket.h"
#include "cli/terminal/output.h"
#include "cli/testbed/certificate.h"
#include "cli/testbed/gateway.h"
#include "cli/testbed/node_config.h"
#include "communicator/farm_key.h"

#include <signal.h>
#include <unistd.h>

enum { FRONT_PORT = 8443, STATUS_PAGE_PORT = 9400, DRAIN_TIMEOUT_MS = 30000 };

testbed_path testbed_file(const testbed *bed, const char *name, const char *extension) {
    testbed_path path;
    snprintf(path.text, sizeof path.text, "%s/%s.%s", bed->folder.path, name, extension);
    return path;
}

static address loopback_at(uint16_t port) {
    return address_from_bytes(SPAN("\x7f\0\0\1"), port);
}

/* By its real name, so that the children show as tlsfarm in ps. */
static void find_program(testbed *bed) {
    static const char self[] = "/proc/self/exe";
    if (!realpath(self, bed->program))
        memcpy(bed->program, self, sizeof self);
}

static bool reserve_outer_ports(testbed *bed, fault *why) {
    bool memorable = bed->plan.is_for_people;
    if (!port_reserve(&bed->outer_ports[GATEWAY_FRONT], memorable ? FRONT_PORT : 0, why) ||
        !port_reserve(&bed->outer_ports[GATEWAY_STATUS_PAGE], memorable ? STATUS_PAGE_PORT : 0,
                      why))
        return false;
    bed->front = loopback_at(bed->outer_ports[GATEWAY_FRONT].number);
    bed->status_page = loopback_at(bed->outer_ports[GATEWAY_STATUS_PAGE].number);
    return true;
}

static bool place_on_loopback(testbed *bed, fault *why) {
    for (node_id id = 0; id < NODE_COUNT; id++) {
        testbed_node *node = &bed->nodes[id];
        address *places[] = {&node->service, &node->admin, &node->farm};
        for (size_t i = 0; i < COUNT_OF(places); i++) {
            if (!port_reserve(&node->ports[i], 0, why))
                return false;
            *places[i] = loopback_at(node->ports[i].number);
        }
    }
    bed->nodes[NODE_BALANCER].service = bed->front;
    bed->nodes[NODE_PROXY_1].admin = bed->status_page;
    return true;
}

/* Must start before the private network is entered. A unix socket is reachable from inside. */
static bool open_gateway_to_origin(testbed *bed, fault *why) {
    if (address_port(&bed->plan.origin_place) == 0)
        return true;
    int fd = socket_listen_unix(testbed_file(bed, TESTBED_ORIGIN_SOCKET).text, why);
    if (fd < 0)
        return false;
    bool started = gateway_start(&bed->gateways[GATEWAY_ORIGIN], fd, &bed->plan.origin_place, why);
    close(fd);
    return started;
}

static bool open_gateway_from_host(testbed *bed, testbed_gateway gate, const address *to,
                                   fault *why) {
    return !bed->plan.is_for_people ||
           gateway_start(&bed->gateways[gate], bed->outer_ports[gate].fd, to, why);
}

static bool place_on_private_network(testbed *bed, fault *why) {
    if (!open_gateway_to_origin(bed, why) || !private_network_enter(&bed->segment, why))
        return false;
    for (node_id id = 0; id < NODE_COUNT; id++) {
        testbed_node *node = &bed->nodes[id];
        node->service = private_network_address(node->host, id == NODE_ORIGIN ? 8080 : 8443);
        node->admin = private_network_address(node->host, 9400);
        node->farm = private_network_address(node->host, 7400);
        if (node->host == PRIVATE_HUB_HOST)
            continue;
        node->network_fd = private_network_add_host(&bed->segment, node->host, why);
        if (node->network_fd < 0)
            return false;
    }
    return open_gateway_from_host(bed, GATEWAY_FRONT, &bed->nodes[NODE_BALANCER].service, why) &&
           open_gateway_from_host(bed, GATEWAY_STATUS_PAGE, &bed->nodes[NODE_PROXY_1].admin, why);
}

static bool write_config(const testbed *bed, node_id id, fault *why) {
    buffer text = {0};
    node_config_write(&text, bed, id);
    bool written =
        output_file(testbed_file(bed, node_name(id), "yaml").text, buffer_span(&text), why);
    buffer_free(&text);
    return written;
}

bool testbed_start(testbed *bed, node_id id, fault *why) {
    testbed_node *node = &bed->nodes[id];
    testbed_path config = testbed_file(bed, node_name(id), "yaml");
    testbed_path log = testbed_file(bed, node_name(id), "log");
    address_text service = address_format(&node->service);
    bool is_origin = id == NODE_ORIGIN;
    const char *words[] = {bed->program, node_kinds[id].command, is_origin ? "--listen" : "-c",
                           is_origin ? service.text : config.text, NULL};

    node->should_run =
        (is_origin || write_config(bed, id, why)) &&
        child_start(&node->process, &(child_plan){words, log.text, node->network_fd}, why);
    return node->should_run;
}

/* Each stage starts once the one before it is ready. The balancer is last, so that it finds all
 * proxies up and gives each its full share at once. */
static bool start_in_stages(testbed *bed, fault *why) {
    static const struct {
        node_id first, last;
    } stages[] = {{NODE_ORIGIN, NODE_REPOSITORY_2},
                  {NODE_PROXY_1, NODE_PROXY_3},
                  {NODE_BALANCER, NODE_BALANCER}};
    for (size_t i = 0; i < COUNT_OF(stages); i++) {
        for (node_id id = stages[i].first; id <= stages[i].last; id++)
            if (!(id == NODE_ORIGIN && bed->plan.origin) && !testbed_start(bed, id, why))
                return false;
        if (!testbed_await_whole(bed, why))
            return false;
    }
    return true;
}

bool testbed_open(testbed *bed, const testbed_plan *plan, fault *why) {
    *bed = (testbed){.plan = *plan, .segment.hub_fd = -1};
    for (node_id id = 0; id < NODE_COUNT; id++)
        bed->nodes[id] = (testbed_node){.host = node_kinds[id].host, .network_fd = -1};
    find_program(bed);
    unsetenv("NOTIFY_SOCKET"); /* the children must not notify systemd in our name */

    return scratch_open(&bed->folder, why) && reserve_outer_ports(bed, why) &&
           (plan->is_private ? place_on_private_network(bed, why) : place_on_loopback(bed, why)) &&
           farm_key_create_file(testbed_file(bed, "farm", "key").text, why) &&
           certificate_make(testbed_file(bed, TESTBED_HOST, "crt").text,
                            testbed_file(bed, TESTBED_HOST, "key").text, why) &&
           start_in_stages(bed, why);
}

void testbed_close(testbed *bed) {
    for (node_id id = 0; id < NODE_COUNT; id++) {
        testbed_node *node = &bed->nodes[id];
        testbed_kill(bed, id);
        for (size_t i = 0; i < COUNT_OF(node->ports); i++)
            port_release(&node->ports[i]);
        if (node->network_fd >= 0)
            close(node->network_fd);
    }
    for (size_t i = 0; i < COUNT_OF(bed->gateways); i++)
        child_kill(&bed->gateways[i]);
    for (size_t i = 0; i < COUNT_OF(bed->outer_ports); i++)
        port_release(&bed->outer_ports[i]);
    if (bed->segment.hub_fd >= 0)
        close(bed->segment.hub_fd);
    scratch_close(&bed->folder);
}

visitor *testbed_visitor(const testbed *bed, uint64_t timeout_ms, fault *why) {
    testbed_path certificate = testbed_file(bed, TESTBED_HOST, "crt");
    visitor_options options = {TESTBED_HOST, certificate.text, .timeout_ms = timeout_ms};
    return visitor_create(&options, why);
}

void testbed_kill(testbed *bed, node_id id) {
    bed->nodes[id].should_run = false;
    child_kill(&bed->nodes[id].process);
}

static bool describe_end(const testbed *bed, node_id id, fault *why) {
    return child_describe_end(&bed->nodes[id].process, node_name(id),
                              testbed_file(bed, node_name(id), "log").text, why);
}

bool testbed_stop(testbed *bed, node_id id, fault *why) {
    testbed_node *node = &bed->nodes[id];
    node->should_run = false;
    child_signal(&node->process, SIGTERM);
    if (!child_await_end(&node->process, DRAIN_TIMEOUT_MS))
        return fault_set(why, "%s did not finish draining", node_name(id));
    return node->process.status == 0 || describe_end(bed, id, why);
}

bool testbed_upgrade(testbed *bed, node_id id, fault *why) {
    child *process = &bed->nodes[id].process;
    child_signal(process, SIGUSR2);
    if (!child_await_end(process, DRAIN_TIMEOUT_MS))
        return fault_set(why, "%s was not replaced; --logs keeps its log", node_name(id));
    pid_t successor = testbed_ask_pid(bed, id);
    if (process->status != 0 || successor == 0)
        return describe_end(bed, id, why);
    child_follow(process, successor);
    return true;
}

bool testbed_add_spare(testbed *bed, fault *why) {
    if (!testbed_start(bed, NODE_SPARE_PROXY, why) || !write_config(bed, NODE_BALANCER, why))
        return false;
    child_signal(&bed->nodes[NODE_BALANCER].process, SIGHUP);
    return true;
}

bool testbed_check(testbed *bed, fault *why) {
    for (node_id id = 0; id < NODE_COUNT; id++)
        if (bed->nodes[id].should_run && !child_is_running(&bed->nodes[id].process))
            return describe_end(bed, id, why);
    return true;
}
