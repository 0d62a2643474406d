/* The config of a testbed's node. No I/O. */
#pragma once

#include "base/core/buffer.h"
#include "cli/testbed/layout.h"

#define TESTBED_ORIGIN_SOCKET "origin", "sock" /* as arguments of testbed_file */

void node_config_write(buffer *out, const testbed *bed, node_id id);
