#include "cli/testbed/private_network.h"

#include "base/core/buffer.h"
#include "base/system/file.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/rtnetlink.h>
#include <linux/sockios.h>
#include <linux/veth.h>
#include <net/if.h>
#include <sched.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/uio.h>
#include <unistd.h>

static const char main_switch[] = "switch", second_switch[] = "island", host_interface[] = "eth0";

typedef struct interface_name {
    char text[IFNAMSIZ];
} interface_name;

/* The bridge's end of a host's veth pair. */
static interface_name veth_of(unsigned host) {
    interface_name name;
    snprintf(name.text, sizeof name.text, "host%u", host);
    return name;
}

address private_network_address(unsigned host, uint16_t port) {
    const uint8_t bytes[] = {192, 0, 2, (uint8_t)host}; /* RFC 5737 */
    return address_from_bytes(span_make(bytes, sizeof bytes), port);
}

/* The static functions that take no fault leave their cause in errno. */
static bool close_keeping_errno(int fd, bool result) {
    int cause = errno;
    if (fd >= 0)
        close(fd);
    errno = cause;
    return result;
}

static bool control(unsigned long operation, const char *interface, struct ifreq request) {
    snprintf(request.ifr_name, sizeof request.ifr_name, "%s", interface);
    int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    return close_keeping_errno(fd, fd >= 0 && ioctl(fd, operation, &request) == 0);
}

static bool bring_up(const char *interface) {
    return control(SIOCSIFFLAGS, interface, (struct ifreq){.ifr_flags = IFF_UP | IFF_MULTICAST});
}

/* The kernel gives an address of this class a /24. */
static bool bring_up_host(const char *interface, unsigned host) {
    struct ifreq request = {.ifr_addr = private_network_address(host, 0).any};
    return bring_up("lo") && control(SIOCSIFADDR, interface, request) && bring_up(interface);
}

static bool change_port(unsigned long operation, const char *bridge, unsigned host) {
    struct ifreq request = {.ifr_ifindex = (int)if_nametoindex(veth_of(host).text)};
    return control(operation, bridge, request);
}

/* Appends a netlink attribute and frees `value`. */
static void nest_attribute(buffer *out, uint16_t type, buffer *value) {
    struct rtattr header = {(uint16_t)RTA_LENGTH(buffer_size(value)), type};
    buffer_append(out, span_make(&header, sizeof header));
    buffer_append(out, buffer_span(value));
    buffer_append(out, span_make("\0\0\0", RTA_ALIGN(buffer_size(value)) - buffer_size(value)));
    buffer_free(value);
}

static void add_attribute(buffer *out, uint16_t type, const void *bytes, size_t size) {
    buffer value = {0};
    buffer_append(&value, span_make(bytes, size));
    nest_attribute(out, type, &value);
}

static buffer describe_interface(const char *name) {
    buffer interface = {0};
    buffer_append(&interface, span_make(&(struct ifinfomsg){0}, sizeof(struct ifinfomsg)));
    add_attribute(&interface, IFLA_IFNAME, name, strlen(name) + 1);
    return interface;
}

static bool netlink_call(span interface) {
    struct nlmsghdr header = {.nlmsg_len = (uint32_t)NLMSG_LENGTH(interface.size),
                              .nlmsg_type = RTM_NEWLINK,
                              .nlmsg_flags = NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE};
    struct iovec parts[] = {{&header, sizeof header}, {(void *)interface.data, interface.size}};
    struct {
        struct nlmsghdr header;
        struct nlmsgerr result;
    } reply = {0};

    int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE);
    bool has_reply = fd >= 0 && writev(fd, parts, COUNT_OF(parts)) > 0 &&
                     recv(fd, &reply, sizeof reply, 0) == sizeof reply;
    if (has_reply)
        errno = -reply.result.error;
    return close_keeping_errno(fd, has_reply && reply.result.error == 0);
}

/* Frees `interface` and `details`. */
static bool create_interface(buffer *interface, const char *kind, buffer *details) {
    buffer about = {0};
    add_attribute(&about, IFLA_INFO_KIND, kind, strlen(kind));
    nest_attribute(&about, IFLA_INFO_DATA, details);
    nest_attribute(interface, IFLA_LINKINFO, &about);
    bool created = netlink_call(buffer_span(interface));
    buffer_free(interface);
    return created;
}

/* The bridge gets a fixed MAC address. Otherwise it would take that of one of its ports, and change
 * it when that port is moved. */
static bool create_bridge(const char *name, uint8_t number) {
    const uint8_t hardware_address[] = {2, 0, 0, 0, 0, number};
    buffer interface = describe_interface(name), details = {0};
    add_attribute(&interface, IFLA_ADDRESS, hardware_address, sizeof hardware_address);
    return create_interface(&interface, "bridge", &details) && bring_up(name);
}

static bool create_veth(unsigned host, int host_fd) {
    buffer interface = describe_interface(veth_of(host).text),
           peer = describe_interface(host_interface);
    buffer details = {0};
    add_attribute(&peer, IFLA_NET_NS_FD, &host_fd, sizeof host_fd);
    nest_attribute(&details, VETH_INFO_PEER, &peer);
    return create_interface(&interface, "veth", &details) && bring_up(veth_of(host).text);
}

static bool write_setting(const char *path, const char *text) {
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    return close_keeping_errno(fd, fd >= 0 && file_write_all(fd, span_of(text)));
}

/* As root of a user namespace, we and our children may manage the networks made inside it. */
static bool unshare_as_user(void) {
    char users[32], groups[32];
    snprintf(users, sizeof users, "0 %u 1", geteuid());
    snprintf(groups, sizeof groups, "0 %u 1", getegid());
    return unshare(CLONE_NEWUSER | CLONE_NEWNET) == 0 &&
           write_setting("/proc/self/setgroups", "deny") &&
           write_setting("/proc/self/uid_map", users) &&
           write_setting("/proc/self/gid_map", groups);
}

static int open_own_namespace(void) {
    return open("/proc/thread-self/ns/net", O_RDONLY | O_CLOEXEC);
}

bool private_network_enter(private_network *segment, fault *why) {
    if (unshare(CLONE_NEWNET) != 0 && !unshare_as_user())
        return fault_set_errno(why, "cannot make a private network, which needs root or "
                                    "unprivileged user namespaces");
    segment->hub_fd = open_own_namespace();
    if (segment->hub_fd < 0 || !create_bridge(main_switch, 1) || !create_bridge(second_switch, 2) ||
        !bring_up_host(main_switch, PRIVATE_HUB_HOST))
        return fault_set_errno(why, "cannot make a bridge in the private network");
    return true;
}

static void return_to_hub(const private_network *segment) {
    int result = setns(segment->hub_fd, CLONE_NEWNET);
    ASSERT(result == 0);
}

int private_network_add_host(const private_network *segment, unsigned host, fault *why) {
    int fd = unshare(CLONE_NEWNET) == 0 ? open_own_namespace() : -1;
    return_to_hub(segment);
    bool added = fd >= 0 && create_veth(host, fd) && change_port(SIOCBRADDIF, main_switch, host) &&
                 setns(fd, CLONE_NEWNET) == 0 && bring_up_host(host_interface, host);
    return_to_hub(segment);
    if (added)
        return fd;
    close_keeping_errno(fd, false);
    fault_set_errno(why, "cannot add a host to the private network by a veth pair");
    return -1;
}

bool private_network_cut_off(unsigned host, bool is_cut_off, fault *why) {
    return (change_port(SIOCBRDELIF, is_cut_off ? main_switch : second_switch, host) &&
            change_port(SIOCBRADDIF, is_cut_off ? second_switch : main_switch, host)) ||
           fault_set_errno(why, "cannot move host %u to the other bridge", host);
}
