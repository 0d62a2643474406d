/* The reference of every config key: docs/configuration.md. */
#pragma once

#include "base/core/buffer.h"

void reference_write(buffer *out);
