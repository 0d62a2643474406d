/* Makes the kernel drop a share of the farm's datagrams on a private testbed. Each host loses its
 * own, as on a real network. It runs nft. */
#pragma once

#include "cli/testbed/testbed.h"

/* Fails if nft is not installed. */
MUST_USE bool packet_loss_is_possible(fault *why);

MUST_USE bool packet_loss_begin(const testbed *bed, double percent, fault *why);

/* `*dropped` is the kernel's count. */
MUST_USE bool packet_loss_end(const testbed *bed, uint64_t *dropped, fault *why);
