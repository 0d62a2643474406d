#include "proxy/http3_ports.h"

#include "base/system/file.h"
#include "base/tls/credential.h"
#include "communicator/farm_key.h"

#include <openssl/sha.h>

/* The only lasting secret that a proxy with no farm key has. */
static bool derive_from_private_key(const tls_sites *sites, span label, quic_reset_key *key) {
    if (tls_sites_certificate_count(sites) == 0)
        return false;
    uint8_t *encoded = NULL, digest[FARM_KEY_SIZE];
    int size = i2d_PrivateKey(tls_sites_certificate(sites, 0).loaded->key, &encoded);
    if (size <= 0)
        return false;
    SHA256(encoded, (size_t)size, digest);
    farm_key root;
    farm_key_from_secret(&root, digest);
    farm_key_derive(&root, "quic reset", label, key->secret, sizeof key->secret);
    OPENSSL_clear_free(encoded, (size_t)size);
    OPENSSL_cleanse(digest, sizeof digest);
    OPENSSL_cleanse(&root, sizeof root);
    return true;
}

static void derive_from_farm_key(dcache *farm, const char *label, quic_reset_key *key) {
    dcache_secrets secrets;
    dcache_derive_secrets(farm, label, &secrets);
    memcpy(key->secret, secrets.items[0], sizeof key->secret);
    OPENSSL_cleanse(&secrets, sizeof secrets);
}

/* The key for stateless resets is derived, so that a restart keeps it. The node's name and the
 * host's boot ID keep it from any other proxy that answers on the same address. */
quic_service *http3_service_create(const settings *first, dcache *farm) {
    buffer label = {0};
    buffer_printf(&label, "quic reset %s ", first->node.name);
    fault ignored;
    bool has_key = file_read("/proc/sys/kernel/random/boot_id", KIB, &label, &ignored);
    quic_reset_key key;
    if (first->farm.enabled)
        derive_from_farm_key(farm, buffer_text(&label), &key);
    else
        has_key &= derive_from_private_key(first->certificates, buffer_span(&label), &key);
    buffer_free(&label);
    quic_service *quic = quic_service_create(first->node.workers, has_key ? &key : NULL);
    OPENSSL_cleanse(&key, sizeof key);
    return quic;
}

bool http3_ports_reserve(quic_service *quic, const settings *wanted, fault *why) {
    for (size_t i = 0; i < wanted->proxy.server.listeners.count; i++) {
        const listener_options *listener = &wanted->proxy.server.listeners.items[i];
        if (listener->http3 && !quic_service_reserve(quic, &listener->at, why)) {
            quic_service_cancel(quic);
            return false;
        }
    }
    return true;
}
