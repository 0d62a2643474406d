/* Asks who has a UDP port of this host that we could not bind. */
#pragma once

#include "base/net/address.h"

/* Whether it is a proxy that takes no new connections there, and so will soon close it. Blocks for
 * up to half a second. */
bool quic_port_holder_is_leaving(const address *at);
