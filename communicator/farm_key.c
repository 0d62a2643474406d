#include "communicator/farm_key.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/system/file.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/kdf.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAKE_ONE "make one with `tlsfarm keygen FILE`"

enum { FILE_SIZE_MAX = 4096, HEX_SIZE = 2 * FARM_KEY_SIZE, BASE64_SIZE = 44 };

void farm_key_derive(const farm_key *key, const char *purpose, span salt, void *out, size_t size) {
    EVP_KDF *hkdf = memory_checked(EVP_KDF_fetch(NULL, OSSL_KDF_NAME_HKDF, NULL));
    EVP_KDF_CTX *context = memory_checked(EVP_KDF_CTX_new(hkdf));
    OSSL_PARAM parameters[] = {
        OSSL_PARAM_construct_utf8_string(OSSL_KDF_PARAM_DIGEST, "SHA256", 0),
        OSSL_PARAM_construct_octet_string(OSSL_KDF_PARAM_KEY, (void *)key->secret, FARM_KEY_SIZE),
        OSSL_PARAM_construct_octet_string(OSSL_KDF_PARAM_INFO, (void *)purpose, strlen(purpose)),
        salt.size > 0
            ? OSSL_PARAM_construct_octet_string(OSSL_KDF_PARAM_SALT, (void *)salt.data, salt.size)
            : OSSL_PARAM_construct_end(),
        OSSL_PARAM_construct_end(),
    };
    ASSERT(EVP_KDF_derive(context, out, size, parameters) == 1);
    EVP_KDF_CTX_free(context);
    EVP_KDF_free(hkdf);
}

void farm_key_from_secret(farm_key *key, const uint8_t secret[FARM_KEY_SIZE]) {
    char id[4];
    memcpy(key->secret, secret, FARM_KEY_SIZE);
    farm_key_derive(key, "tlsfarm key id", SPAN(""), id, sizeof id);
    cursor at = cursor_over(span_make(id, sizeof id));
    key->id = (uint32_t)cursor_integer(&at, sizeof id);
    if (key->id == 0)
        key->id = 1;
}

const farm_key *farm_keys_find(const farm_keys *keys, uint32_t id) {
    for (size_t i = 0; i < keys->count; i++)
        if (keys->items[i].id == id)
            return &keys->items[i];
    return NULL;
}

void farm_keys_wipe(farm_keys *keys) {
    explicit_bzero(keys, sizeof *keys);
}

static bool is_all(span bytes, char c) {
    for (size_t i = 0; i < bytes.size; i++)
        if (bytes.data[i] != c)
            return false;
    return true;
}

static bool decode_hex(span text, uint8_t *secret) {
    if (text.size != HEX_SIZE)
        return false;
    for (size_t i = 0; i < FARM_KEY_SIZE; i++) {
        int high = ascii_hex_value(text.data[2 * i]), low = ascii_hex_value(text.data[2 * i + 1]);
        if (high < 0 || low < 0)
            return false;
        secret[i] = (uint8_t)(high << 4 | low);
    }
    return true;
}

/* Writes one byte of padding after the key. */
static bool decode_base64(span text, uint8_t *secret) {
    return text.size == BASE64_SIZE && span_ends_with(text, SPAN("=")) &&
           !span_ends_with(text, SPAN("==")) &&
           EVP_DecodeBlock(secret, (const uint8_t *)text.data, BASE64_SIZE) == FARM_KEY_SIZE + 1;
}

static bool parse_key(span line, farm_key *key, fault *why) {
    uint8_t secret[FARM_KEY_SIZE + 1] = {0};
    bool decoded = decode_hex(line, secret) || decode_base64(line, secret);
    bool zero = decoded ? is_all(span_make(secret, FARM_KEY_SIZE), 0) : is_all(line, '0');
    farm_key_from_secret(key, secret);
    explicit_bzero(secret, sizeof secret);
    if (zero)
        return fault_set(why, "the farm key is all zero; " MAKE_ONE);
    if (decoded)
        return true;
    if (line.size < HEX_SIZE)
        return fault_set(why,
                         "the farm key is too short: %zu characters, where it takes %d hex "
                         "digits; " MAKE_ONE,
                         line.size, HEX_SIZE);
    return fault_set(why, "a farm key is %d hex digits on a line of its own; " MAKE_ONE, HEX_SIZE);
}

static bool parse_keys(span text, farm_keys *keys, fault *why) {
    for (unsigned number = 1; text.size > 0; number++) {
        span line = span_trim(span_cut(&text, '\n'));
        if (line.size == 0 || line.data[0] == '#')
            continue;
        if (keys->count == FARM_KEYS_MAX)
            return fault_set(why, "line %u: a third farm key; keep the new one and one old one",
                             number);
        farm_key *key = &keys->items[keys->count];
        if (!parse_key(line, key, why))
            return fault_prefix(why, "line %u", number);
        if (!farm_keys_find(keys, key->id))
            keys->count++;
    }
    return keys->count > 0 ||
           fault_set(why, "the farm key file is empty, too short to be a key; " MAKE_ONE);
}

static bool parse_file(buffer *contents, farm_keys *keys, fault *why) {
    if (buffer_size(contents) > 0 && is_all(buffer_span(contents), 0))
        return fault_set(why, "the farm key is all zero; " MAKE_ONE);
    size_t size = buffer_size(contents);
    if (!text_decode(contents, why))
        return fault_set(why, "%sa farm key is text, %d hex digits; " MAKE_ONE,
                         size < FARM_KEY_SIZE ? "this is too short; " : "", HEX_SIZE);
    return parse_keys(buffer_span(contents), keys, why);
}

bool farm_keys_read(const char *path, farm_keys *keys, fault *why) {
    struct stat status;
    *keys = (farm_keys){0};
    if (stat(path, &status) == 0 && S_ISREG(status.st_mode) &&
        (status.st_mode & (S_IROTH | S_IWOTH)))
        return fault_set(why,
                         "%s: the farm key is world-%s (mode %04o); take that permission "
                         "away with `chmod 600 %s`",
                         path, status.st_mode & S_IROTH ? "readable" : "writable",
                         status.st_mode & ALLPERMS, path);
    buffer contents = {0};
    bool ok = file_read(path, FILE_SIZE_MAX, &contents, why) &&
              (parse_file(&contents, keys, why) || fault_prefix(why, "%s", path));
    buffer_free_secret(&contents);
    if (!ok)
        farm_keys_wipe(keys);
    return ok;
}

bool farm_key_create_file(const char *path, fault *why) {
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0 && errno == EEXIST)
        return fault_set(why, "%s already exists, and a key is never overwritten", path);
    if (fd < 0)
        return fault_set_errno(why, "cannot create %s", path);

    uint8_t secret[FARM_KEY_SIZE];
    buffer line = {0};
    random_secure(secret, sizeof secret);
    buffer_append_hex(&line, span_make(secret, sizeof secret));
    buffer_append(&line, SPAN("\n"));
    bool ok = fchmod(fd, 0600) == 0 && file_write_all(fd, buffer_span(&line)) && fsync(fd) == 0;
    if (!ok) {
        fault_set_errno(why, "cannot write %s", path);
        unlink(path);
    }
    close(fd);
    buffer_free_secret(&line);
    explicit_bzero(secret, sizeof secret);
    return ok;
}
