/* The farm's account at an authority (RFC 8555 §7.3). */
#pragma once

#include "proxy/acme/authority.h"

/* Has `ca` sign for the account in `account`, which is that record or an empty object. Makes the
 * key, registers it and updates the contact as needed, and publishes each change. */
MUST_USE bool account_use(authority *ca, json_t *account);

/* For when the authority has answered that it does not know the account. */
MUST_USE bool account_register_again(authority *ca, json_t *account);
