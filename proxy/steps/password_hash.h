/* The password hashes that htpasswd files hold: those of crypt(3), such as bcrypt and SHA-crypt;
 * Apache's apr1; and {SHA}, {SSHA} and {PLAIN}. Any thread may call these. */
#pragma once

#include "base/core/fault.h"
#include "base/core/span.h"

/* What htpasswd takes. The time for SHA-crypt grows with the square of a password's length. */
enum { PASSWORD_MOST_BYTES = 255 };

/* Whether some password could match `hash`, in a bearable time. Quick. The fault never shows the
 * hash, which may be a password that was left unhashed. */
MUST_USE bool password_hash_check(const char *hash, fault *why);

/* `hash` has passed that check. This is slow by design, up to seconds: keep it off the workers. */
bool password_hash_matches(const char *hash, const char *password);

/* RFC 4648 §4, with or without padding. `out` needs room for `text.size` + 3 bytes. */
MUST_USE bool password_decode_base64(span text, uint8_t *out, size_t *size);
