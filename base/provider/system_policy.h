/* Whether the system has said where OpenSSL's algorithms must come from. */
#pragma once

#include "base/core/fault.h"

/* False in FIPS mode, and where openssl.cnf sets default properties, engines or providers of its
 * own choice. */
MUST_USE bool system_policy_allows_provider(fault *why);
