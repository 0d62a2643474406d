#include "base/provider/ipsec_mb.h"

#include "base/core/memory.h"

#include <assert.h>
#include <dlfcn.h>

#define NO_COMPAT_IMB_API_053 /* the old names, such as SHA1, collide with OpenSSL's */
#include <intel-ipsec-mb.h>

#define LIBRARY_FILE "libIPSec_MB.so.1"

static_assert(sizeof(struct gcm_key_data) <= offsetof(ipsec_mb_key, size), "a key must fit");
static_assert(sizeof(struct gcm_context_data) <= sizeof(ipsec_mb_message), "a message must fit");

/* Set once. The calls below only read its table of functions, so threads can share it. They also
 * reset the library's one global error variable, which is therefore never consulted: their only
 * errors are for arguments that gcm.c has ruled out. */
static IMB_MGR *manager;

static bool create_manager(void *library, fault *why) {
    unsigned (*get_version)(void) = dlsym(library, "imb_get_version");
    IMB_MGR *(*allocate)(uint64_t) = dlsym(library, "alloc_mb_mgr");
    void (*initialize)(IMB_MGR *, IMB_ARCH *) = dlsym(library, "init_mb_mgr_auto");
    void (*release)(IMB_MGR *) = dlsym(library, "free_mb_mgr");

    /* Its structures change between minor versions, though the file's name does not. */
    if (!get_version || !allocate || !initialize || !release ||
        get_version() >> 8 != IMB_VERSION_NUM >> 8)
        return fault_set(why, LIBRARY_FILE " is not the version that this program was built "
                                           "for, " IMB_VERSION_STR);

    IMB_MGR *made = memory_checked(allocate(0));
    if ((made->features & IMB_CPUFLAGS_AVX512_T2) != IMB_CPUFLAGS_AVX512_T2) {
        fault_set(why, "this CPU lacks VAES with AVX-512");
    } else if (!(made->features & IMB_FEATURE_SAFE_DATA)) {
        fault_set(why, LIBRARY_FILE " was built without SAFE_DATA, and would not wipe keys");
    } else {
        initialize(made, NULL);
        if (made->features & IMB_FEATURE_SELF_TEST_PASS) {
            manager = made;
            return true;
        }
        fault_set(why, LIBRARY_FILE " failed its own self-test");
    }
    release(made);
    return false;
}

bool ipsec_mb_load(fault *why) {
    if (manager)
        return true;
    /* Unlike the library's test, this one also asks whether the kernel has turned AVX-512 on. */
    if (!__builtin_cpu_supports("avx512vl") || !__builtin_cpu_supports("vpclmulqdq"))
        return fault_set(why, "this CPU lacks VAES with AVX-512");
    void *library = dlopen(LIBRARY_FILE, RTLD_NOW | RTLD_LOCAL);
    if (!library)
        return fault_set(why, "cannot load ipsec-mb: %s", dlerror());
    if (!create_manager(library, why))
        dlclose(library);
    return manager != NULL;
}

bool ipsec_mb_is_loaded(void) {
    return manager != NULL;
}

void ipsec_mb_expand(ipsec_mb_key *expanded, span key) {
    struct gcm_key_data *data = (void *)expanded->expanded;
    expanded->size = key.size;
    if (key.size == IMB_GCM_128_KEY_LEN)
        IMB_AES128_GCM_PRE(manager, key.data, data);
    else
        IMB_AES256_GCM_PRE(manager, key.data, data);
}

void ipsec_mb_start(const ipsec_mb_key *key, ipsec_mb_message *message, span iv, span aad) {
    const struct gcm_key_data *data = (const void *)key->expanded;
    struct gcm_context_data *state = (void *)message->state;
    const uint8_t *iv_bytes = (const uint8_t *)iv.data, *aad_bytes = (const uint8_t *)aad.data;
    if (key->size == IMB_GCM_128_KEY_LEN)
        IMB_AES128_GCM_INIT_VAR_IV(manager, data, state, iv_bytes, iv.size, aad_bytes, aad.size);
    else
        IMB_AES256_GCM_INIT_VAR_IV(manager, data, state, iv_bytes, iv.size, aad_bytes, aad.size);
}

void ipsec_mb_update(const ipsec_mb_key *key, ipsec_mb_message *message, bool encrypts, span in,
                     uint8_t *out) {
    const struct gcm_key_data *data = (const void *)key->expanded;
    struct gcm_context_data *state = (void *)message->state;
    const uint8_t *bytes = (const uint8_t *)in.data;
    if (key->size == IMB_GCM_128_KEY_LEN && encrypts)
        IMB_AES128_GCM_ENC_UPDATE(manager, data, state, out, bytes, in.size);
    else if (key->size == IMB_GCM_128_KEY_LEN)
        IMB_AES128_GCM_DEC_UPDATE(manager, data, state, out, bytes, in.size);
    else if (encrypts)
        IMB_AES256_GCM_ENC_UPDATE(manager, data, state, out, bytes, in.size);
    else
        IMB_AES256_GCM_DEC_UPDATE(manager, data, state, out, bytes, in.size);
}

void ipsec_mb_finish(const ipsec_mb_key *key, ipsec_mb_message *message, bool encrypts,
                     uint8_t tag[GCM_TAG_SIZE]) {
    const struct gcm_key_data *data = (const void *)key->expanded;
    struct gcm_context_data *state = (void *)message->state;
    if (key->size == IMB_GCM_128_KEY_LEN && encrypts)
        IMB_AES128_GCM_ENC_FINALIZE(manager, data, state, tag, GCM_TAG_SIZE);
    else if (key->size == IMB_GCM_128_KEY_LEN)
        IMB_AES128_GCM_DEC_FINALIZE(manager, data, state, tag, GCM_TAG_SIZE);
    else if (encrypts)
        IMB_AES256_GCM_ENC_FINALIZE(manager, data, state, tag, GCM_TAG_SIZE);
    else
        IMB_AES256_GCM_DEC_FINALIZE(manager, data, state, tag, GCM_TAG_SIZE);
}
