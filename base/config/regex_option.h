/* Regular expressions in a config, which owns them. */
#pragma once

#include "base/config/option.h"
#include "base/core/regex.h"

/* Fills a `const regex *`. */
extern const option_custom regex_option;
