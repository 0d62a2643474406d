/* Proves control of an order's names (RFC 8555 §7.5 and §8). */
#pragma once

#include "proxy/acme/authority.h"

/* Answers each of the order's authorizations that is pending, by `preferred` where the authority
 * offers that, and waits for the outcome. If a challenge fails, `*failed` is its type. The answers
 * are withdrawn afterwards, unless the job was cancelled: the next proxy needs them then. If the
 * authority is unavailable it may still validate, so answers in the farm are left to expire. */
MUST_USE bool authorizations_complete(authority *ca, const acme_wanted *wanted, const json_t *order,
                                      acme_challenge preferred, acme_challenge *failed);
