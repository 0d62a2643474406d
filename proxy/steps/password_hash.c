#include "proxy/steps/password_hash.h"

#include "base/core/memory.h"

#include <crypt.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>

enum {
    HASH_MOST_BYTES = 300,
    MD5_BYTES = 16,
    SHA1_BYTES = 20,
    APR1_ROUNDS = 1000,
    APR1_SALT_MOST_BYTES = 8,
    APR1_DIGITS = 22,
    DES_DIGITS = 13,
    /* A hash cannot be interrupted, and the process waits for it when it stops. Each of these takes
     * about ten seconds. */
    BCRYPT_MOST_COST = 17,
    MOST_ROUNDS = 10000000,
};

/* What the highest cost of libxcrypt's own tools takes. */
#define SCRYPT_MOST_BYTES GIB

static const char CRYPT_DIGITS[] =
    "./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

static bool has_prefix(const char *hash, const char *prefix) {
    return strncmp(hash, prefix, strlen(prefix)) == 0;
}

static bool secrets_equal(span a, span b) {
    return a.size == b.size && CRYPTO_memcmp(a.data, b.data, a.size) == 0;
}

bool password_decode_base64(span text, uint8_t *out, size_t *size) {
    for (int i = 0; i < 2 && span_ends_with(text, SPAN("=")); i++)
        text.size--;
    if (text.size % 4 == 1 || span_has(text, '='))
        return false;
    for (size_t at = 0; at < text.size; at += 4) {
        uint8_t group[4] = {'A', 'A', 'A', 'A'};
        memcpy(group, text.data + at, MIN(text.size - at, 4));
        if (EVP_DecodeBlock(out + at / 4 * 3, group, 4) != 3)
            return false;
    }
    *size = text.size * 3 / 4;
    return true;
}

/* ---- Schemes made of OpenSSL's digests ---- */

/* A digest that remembers a failure, as where the system's policy forbids MD5. */
typedef struct digester {
    EVP_MD *algorithm;
    EVP_MD_CTX *context;
    bool ok;
} digester;

static digester digester_open(const char *name) {
    digester self = {EVP_MD_fetch(NULL, name, NULL), memory_checked(EVP_MD_CTX_new()), false};
    self.ok = self.algorithm && EVP_DigestInit_ex(self.context, self.algorithm, NULL);
    return self;
}

static void digester_add(digester *self, span bytes) {
    self->ok = self->ok && EVP_DigestUpdate(self->context, bytes.data, bytes.size);
}

/* Gives the digest of what was added, and begins the next. */
static void digester_take(digester *self, uint8_t *digest) {
    self->ok = self->ok && EVP_DigestFinal_ex(self->context, digest, NULL) &&
               EVP_DigestInit_ex(self->context, self->algorithm, NULL);
}

static bool digester_close(digester *self) {
    EVP_MD_CTX_free(self->context);
    EVP_MD_free(self->algorithm);
    return self->ok;
}

/* apr1 is crypt's MD5 scheme, `$1$`, with another prefix. The prefix goes into the digest, so
 * libxcrypt cannot compute it. */
static bool apr1_digest(span password, span salt, uint8_t digest[MD5_BYTES]) {
    const span last = span_make(digest, MD5_BYTES);
    digester md5 = digester_open("MD5");
    digester_add(&md5, password);
    digester_add(&md5, salt);
    digester_add(&md5, password);
    digester_take(&md5, digest);

    digester_add(&md5, password);
    digester_add(&md5, SPAN("$apr1$"));
    digester_add(&md5, salt);
    for (size_t done = 0; done < password.size; done += MD5_BYTES)
        digester_add(&md5, span_first(last, password.size - done));
    for (size_t bits = password.size; bits > 0; bits >>= 1)
        digester_add(&md5, bits & 1 ? SPAN("\0") : span_first(password, 1));
    digester_take(&md5, digest);

    for (unsigned round = 0; round < APR1_ROUNDS; round++) {
        digester_add(&md5, round % 2 ? password : last);
        digester_add(&md5, round % 3 ? salt : SPAN(""));
        digester_add(&md5, round % 7 ? password : SPAN(""));
        digester_add(&md5, round % 2 ? last : password);
        digester_take(&md5, digest);
    }
    return digester_close(&md5);
}

static bool apr1_matches(span salted, span password) {
    /* The digest is written six bits at a time, lowest first, from its bytes in this order. */
    static const uint8_t order[MD5_BYTES] = {12, 6, 0, 13, 7, 1, 14, 8, 2, 15, 9, 3, 5, 10, 4, 11};
    uint8_t digest[MD5_BYTES] = {0};
    if (!apr1_digest(password, span_cut(&salted, '$'), digest))
        return false;
    char digits[APR1_DIGITS];
    for (size_t i = 0; i < APR1_DIGITS; i++) {
        size_t byte = i * 6 / 8;
        unsigned next = byte + 1 < MD5_BYTES ? digest[order[byte + 1]] : 0;
        digits[i] = CRYPT_DIGITS[(digest[order[byte]] | next << 8) >> i * 6 % 8 & 63];
    }
    return secrets_equal(span_make(digits, sizeof digits), salted);
}

/* The base64 of a SHA-1 digest, and then of its salt if it has one. */
typedef struct salted_sha1 {
    uint8_t bytes[HASH_MOST_BYTES];
    size_t size;
} salted_sha1;

static bool sha1_read(const char *hash, salted_sha1 *stored) {
    return password_decode_base64(span_of(strchr(hash, '}') + 1), stored->bytes, &stored->size) &&
           (has_prefix(hash, "{SHA}") ? stored->size == SHA1_BYTES : stored->size >= SHA1_BYTES);
}

static bool sha1_matches(const char *hash, span password) {
    salted_sha1 stored;
    if (!sha1_read(hash, &stored))
        return false;
    uint8_t digest[SHA1_BYTES] = {0};
    digester sha1 = digester_open("SHA1");
    digester_add(&sha1, password);
    digester_add(&sha1, span_make(stored.bytes + SHA1_BYTES, stored.size - SHA1_BYTES));
    digester_take(&sha1, digest);
    return digester_close(&sha1) && CRYPTO_memcmp(digest, stored.bytes, SHA1_BYTES) == 0;
}

static bool is_sha1(const char *hash) {
    return has_prefix(hash, "{SHA}") || has_prefix(hash, "{SSHA}");
}

/* ---- All schemes ---- */

bool password_hash_matches(const char *hash, const char *password) {
    if (has_prefix(hash, "$apr1$"))
        return apr1_matches(span_of(hash + strlen("$apr1$")), span_of(password));
    if (is_sha1(hash))
        return sha1_matches(hash, span_of(password));
    if (has_prefix(hash, "{PLAIN}"))
        return secrets_equal(span_of(hash + strlen("{PLAIN}")), span_of(password));

    struct crypt_data *scratch = NEW(struct crypt_data);
    const char *computed = crypt_rn(password, hash, scratch, sizeof *scratch);
    bool matches = computed && secrets_equal(span_of(computed), span_of(hash));
    memory_free_secret(scratch, sizeof *scratch);
    return matches;
}

static bool is_digits(const char *text, size_t count) {
    return strlen(text) == count && strspn(text, CRYPT_DIGITS) == count;
}

/* Whether a hash that begins with `$` has as many digits after its last `$` as its scheme gives. */
static bool is_whole(const char *hash) {
    static const struct {
        const char *prefix;
        size_t digits;
    } schemes[] = {
        {"$apr1$", APR1_DIGITS}, {"$1$", 22}, {"$2", 53}, {"$5$", 43}, {"$6$", 86}, {"$y$", 43}};
    for (size_t i = 0; i < COUNT_OF(schemes); i++)
        if (has_prefix(hash, schemes[i].prefix))
            return is_digits(strrchr(hash, '$') + 1, schemes[i].digits);
    return true;
}

/* A number in crypt's digits, the lowest first. Fails on any other character. */
static bool read_crypt_number(span digits, uint64_t *number) {
    *number = 0;
    for (size_t i = 0; i < digits.size; i++) {
        const char *digit = strchr(CRYPT_DIGITS, digits.data[i]);
        if (!digit)
            return false;
        *number |= (uint64_t)(digit - CRYPT_DIGITS) << 6 * i;
    }
    return true;
}

/* scrypt and yescrypt fill 128 * N * r bytes, and scrypt does so p times (RFC 7914 §5 and §6). */
static bool fills_bearably(uint64_t log2_n, uint64_t r_times_p) {
    return r_times_p <= SCRYPT_MOST_BYTES / 128 >> log2_n;
}

/* The logarithm of N in one digit, r and p in five each, and then the salt. */
static bool is_bearable_scrypt(span setting) {
    uint64_t log2_n, r, p;
    return setting.size >= 11 && read_crypt_number(span_first(setting, 1), &log2_n) &&
           read_crypt_number(span_make(setting.data + 1, 5), &r) &&
           read_crypt_number(span_make(setting.data + 6, 5), &p) && fills_bearably(log2_n, r * p);
}

/* Only the form that crypt_gensalt writes: a digit each for the variant, the logarithm of N less
 * one, and r less one. A digit from 48 up would begin a longer number. */
static bool is_bearable_yescrypt(span setting) {
    enum { SHORT_NUMBERS = 48 };
    uint64_t numbers[3];
    if (setting.size != COUNT_OF(numbers))
        return false;
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        if (!read_crypt_number(span_make(setting.data + i, 1), &numbers[i]) ||
            numbers[i] >= SHORT_NUMBERS)
            return false;
    return fills_bearably(numbers[1] + 1, numbers[2] + 1);
}

/* The text of a hash's count of rounds; `data` is NULL if it states none. */
static span stated_rounds(span scheme, span setting) {
    const span key = SPAN("rounds="), sun_md5 = SPAN("md5,rounds=");
    if (span_equal(scheme, SPAN("sha1")))
        return setting;
    if (span_starts_with(scheme, sun_md5))
        return span_after(scheme, sun_md5.size);
    return span_starts_with(setting, key) ? span_after(setting, key.size) : (span){0};
}

static bool check_cost(const char *hash, fault *why) {
    span rest = span_of(hash + 1), scheme = span_cut(&rest, '$'), setting = span_cut(&rest, '$');
    uint64_t cost;
    if (span_starts_with(scheme, SPAN("2")) &&
        !(span_to_u64(setting, &cost) && cost >= 4 && cost <= BCRYPT_MOST_COST))
        return fault_set(why, "bcrypt's cost must be from 4 to %d", BCRYPT_MOST_COST);
    bool is_yescrypt = span_equal(scheme, SPAN("y")) || span_equal(scheme, SPAN("gy"));
    if ((is_yescrypt && !is_bearable_yescrypt(setting)) ||
        (span_equal(scheme, SPAN("7")) && !is_bearable_scrypt(setting)))
        return fault_set(why, "the hash's cost may be at most 11, which takes 1 GiB of memory");
    span rounds = stated_rounds(scheme, setting);
    if (rounds.data && !(span_to_u64(rounds, &cost) && cost <= MOST_ROUNDS))
        return fault_set(why, "the hash may take at most %d rounds", MOST_ROUNDS);
    return true;
}

static bool is_known_scheme(const char *hash) {
    if (has_prefix(hash, "$apr1$"))
        return strcspn(hash + strlen("$apr1$"), "$") <= APR1_SALT_MOST_BYTES;
    int verdict = crypt_checksalt(hash);
    return verdict != CRYPT_SALT_INVALID && verdict != CRYPT_SALT_METHOD_DISABLED;
}

bool password_hash_check(const char *hash, fault *why) {
    static const char damaged[] = "the hash is cut short or damaged";
    if (strlen(hash) > HASH_MOST_BYTES)
        return fault_set(why, "the hash is too long");
    if (has_prefix(hash, "{PLAIN}") || is_digits(hash, DES_DIGITS))
        return true;
    if (is_sha1(hash))
        return sha1_read(hash, &(salted_sha1){0}) || fault_set(why, damaged);
    if (has_prefix(hash, "$$"))
        return fault_set(why, "each $ is doubled, as in a Compose file, and must be single here");
    if (hash[0] != '$')
        return fault_set(why, "the password is not hashed, or not in a known way");
    if (!is_whole(hash))
        return fault_set(why, damaged);
    return check_cost(hash, why) &&
           (is_known_scheme(hash) || fault_set(why, "this kind of hash is not supported"));
}
