#include "proxy/acme/folder.h"

#include "base/core/cursor.h"
#include "base/core/random.h"
#include "base/system/file.h"
#include "base/telemetry/log.h"
#include "communicator/seal.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#define MAGIC "tlsfarm acme"
#define PURPOSE "acme folder"

enum { FORMAT = 1, HEADER_SIZE = sizeof MAGIC - 1 + 1 + 4 + SEAL_SALT_SIZE };

typedef struct file_path {
    char text[PATH_MAX + 64];
} file_path;

static file_path path_of(const acme_folder *folder, const char *name) {
    file_path path;
    snprintf(path.text, sizeof path.text, "%s/%s", folder->path, name);
    return path;
}

/* A node that has joined a farm still reads it, and so keeps its certificates. */
static bool add_own_key(acme_folder *folder, bool is_needed, fault *why) {
    file_path path = path_of(folder, "key");
    if (access(path.text, F_OK) != 0) {
        if (!is_needed)
            return true;
        if (!farm_key_create_file(path.text, why))
            return false;
    }
    farm_keys own;
    if (!farm_keys_read(path.text, &own, why)) {
        if (!is_needed)
            log_warning("acme: ignoring the key from before this node joined a farm: %s",
                        why->text);
        return !is_needed;
    }
    folder->keys[folder->key_count++] = own.items[0];
    farm_keys_wipe(&own);
    return true;
}

bool acme_folder_open(acme_folder *folder, const char *path, dcache *farm, fault *why) {
    *folder = (acme_folder){0};
    if ((size_t)snprintf(folder->path, sizeof folder->path, "%s", path) >= sizeof folder->path)
        return fault_set(why, "the path is too long");
    if (!file_make_folder(path, why))
        return false;
    if (access(path, R_OK | W_OK | X_OK) != 0)
        return fault_set_errno(why, "cannot write to %s", path);
    dcache_secrets secrets = {0};
    if (farm)
        dcache_derive_secrets(farm, PURPOSE, &secrets);
    for (size_t i = 0; i < secrets.count; i++)
        farm_key_from_secret(&folder->keys[folder->key_count++], secrets.items[i]);
    explicit_bzero(&secrets, sizeof secrets);
    return add_own_key(folder, !farm, why);
}

static json_t *unseal(const farm_key *sealing, span salt, const acme_record_key *key, span sealed) {
    buffer plain = {0};
    char *text = buffer_reserve(&plain, sealed.size);
    sealer *cipher = sealer_create(sealing, PURPOSE, salt);
    json_t *value = sealer_open(cipher, FORMAT, acme_record_key_span(key), sealed, text)
                        ? json_loadb(text, sealed.size - SEAL_TAG_SIZE, 0, NULL)
                        : NULL;
    sealer_destroy(cipher);
    buffer_free_secret(&plain);
    return value;
}

static json_t *decode(const acme_folder *folder, const acme_record_key *key, span file,
                      bool *is_current, fault *why) {
    if (file.size < HEADER_SIZE + SEAL_TAG_SIZE || !span_starts_with(file, SPAN(MAGIC))) {
        fault_set(why, "it is damaged");
        return NULL;
    }
    cursor at = cursor_over(span_after(file, SPAN(MAGIC).size));
    if (cursor_integer(&at, 1) != FORMAT) {
        fault_set(why, "it is in the format of a later release");
        return NULL;
    }
    uint64_t key_id = cursor_integer(&at, 4);
    span salt = cursor_bytes(&at, SEAL_SALT_SIZE);
    for (size_t i = 0; i < folder->key_count; i++) {
        if (folder->keys[i].id != key_id)
            continue;
        *is_current = i == 0;
        fault_set(why, "it is damaged");
        return unseal(&folder->keys[i], salt, key, at.rest);
    }
    fault_set(why, "it is sealed under another farm key");
    return NULL;
}

void acme_folder_read(const acme_folder *folder, acme_folder_visitor *visit, void *context) {
    DIR *listing = opendir(folder->path);
    for (const struct dirent *entry; listing && (entry = readdir(listing));) {
        acme_record_key key;
        if (!acme_record_key_from_name(&key, span_of(entry->d_name)))
            continue;
        file_path path = path_of(folder, entry->d_name);
        buffer file = {0};
        bool is_current = false;
        fault why;
        json_t *value = file_read(path.text, (size_t)2 * RECORD_VALUE_MAX, &file, &why)
                            ? decode(folder, &key, buffer_span(&file), &is_current, &why)
                            : NULL;
        buffer_free(&file);
        if (value)
            visit(context, &key, value, is_current);
        else
            log_warning("acme: ignoring %s: %s", path.text, why.text);
    }
    if (listing)
        closedir(listing);
}

/* Each file has a salt of its own, so the nonce is free to vouch for the format. */
static void encode(buffer *file, const farm_key *sealing, const acme_record_key *key, span text) {
    uint8_t salt[SEAL_SALT_SIZE];
    random_secure(salt, sizeof salt);
    buffer_append(file, SPAN(MAGIC));
    buffer_append_integer(file, FORMAT, 1);
    buffer_append_integer(file, sealing->id, 4);
    buffer_append(file, span_make(salt, sizeof salt));
    sealer *cipher = sealer_create(sealing, PURPOSE, span_make(salt, sizeof salt));
    sealer_seal(cipher, FORMAT, acme_record_key_span(key), text,
                buffer_reserve(file, text.size + SEAL_TAG_SIZE));
    buffer_commit(file, text.size + SEAL_TAG_SIZE);
    sealer_destroy(cipher);
}

static bool sync_folder(const acme_folder *folder) {
    int fd = open(folder->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    bool done = fd >= 0 && fsync(fd) == 0;
    if (fd >= 0)
        close(fd);
    return done;
}

bool acme_folder_write(const acme_folder *folder, const acme_record_key *key, span text,
                       fault *why) {
    file_path path = path_of(folder, key->bytes + 1), draft = path_of(folder, "new-XXXXXX");
    if (text.size == 0)
        return unlink(path.text) == 0 || errno == ENOENT ||
               fault_set_errno(why, "cannot remove %s", path.text);
    int fd = mkostemp(draft.text, O_CLOEXEC);
    if (fd < 0)
        return fault_set_errno(why, "cannot write to %s", folder->path);
    buffer file = {0};
    encode(&file, &folder->keys[0], key, text);
    bool done = (file_write_all(fd, buffer_span(&file)) && fsync(fd) == 0 &&
                 rename(draft.text, path.text) == 0 && sync_folder(folder)) ||
                fault_set_errno(why, "cannot write %s", path.text);
    close(fd);
    if (!done)
        unlink(draft.text);
    buffer_free(&file);
    return done;
}
