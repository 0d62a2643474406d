#include "cli/testbed/packet_loss.h"

#include "base/system/file.h"

#include <unistd.h>

enum { NFT_TIMEOUT_MS = 10000 };

/* PATH often lacks the sbin folders. */
static bool find_nft(testbed_path *path, fault *why) {
    const char *from_environment = getenv("PATH");
    const char *lists[] = {from_environment ? from_environment : "", "/usr/sbin:/sbin"};
    for (size_t i = 0; i < COUNT_OF(lists); i++) {
        for (span rest = span_of(lists[i]); rest.size > 0;) {
            span folder = span_cut(&rest, ':');
            snprintf(path->text, sizeof path->text, "%.*s/nft", SPAN_ARG(folder));
            if (access(path->text, X_OK) == 0)
                return true;
        }
    }
    return fault_set(why, "dropping packets needs the nft program; install the nftables package");
}

bool packet_loss_is_possible(fault *why) {
    testbed_path path;
    return find_nft(&path, why);
}

/* Only ever in a host's own namespace. What it prints is left in the "nft" log. */
static bool run_nft(const testbed *bed, const testbed_node *node, const char *script, fault *why) {
    ASSERT(node->network_fd >= 0);
    testbed_path program, log = testbed_file(bed, "nft", "log");
    const char *words[] = {program.text, script, NULL};
    child nft;
    unlink(log.text);
    if (!find_nft(&program, why) ||
        !child_start(&nft, &(child_plan){words, log.text, node->network_fd}, why))
        return false;
    if (!child_await_end(&nft, NFT_TIMEOUT_MS))
        child_kill(&nft);
    return nft.status == 0 || child_describe_end(&nft, "nft", log.text, why);
}

static bool is_affected(const testbed_node *node) {
    return node->network_fd >= 0 && node->should_run;
}

bool packet_loss_begin(const testbed *bed, double percent, fault *why) {
    for (const testbed_node *node = bed->nodes; node < bed->nodes + NODE_COUNT; node++) {
        /* A sender's own multicast comes back without crossing the network. */
        char script[512];
        snprintf(script, sizeof script,
                 "add table ip drill; "
                 "add chain ip drill arrivals { type filter hook input priority 0; }; "
                 "add rule ip drill arrivals ip saddr != %s ip protocol udp "
                 "numgen random mod 10001 < %.0f counter drop",
                 address_format_host(&node->farm).text, percent * 100);
        if (is_affected(node) && !run_nft(bed, node, script, why))
            return false;
    }
    return true;
}

static bool add_count(const testbed *bed, uint64_t *dropped, fault *why) {
    static const char label[] = "counter packets ";
    buffer listing = {0};
    bool was_read = file_read(testbed_file(bed, "nft", "log").text, MIB, &listing, why);
    const char *found = strstr(buffer_text(&listing), label);
    if (found)
        *dropped += strtoull(found + strlen(label), NULL, 10);
    buffer_free(&listing);
    return was_read;
}

bool packet_loss_end(const testbed *bed, uint64_t *dropped, fault *why) {
    *dropped = 0;
    for (const testbed_node *node = bed->nodes; node < bed->nodes + NODE_COUNT; node++)
        if (is_affected(node) &&
            !(run_nft(bed, node, "list table ip drill", why) && add_count(bed, dropped, why) &&
              run_nft(bed, node, "delete table ip drill", why)))
            return false;
    return true;
}
