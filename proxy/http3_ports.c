#include "proxy/http3_ports.h"

#include "base/system/file.h"

#include <openssl/crypto.h>

/* The key for stateless resets comes from the farm key, so a restart keeps it. The node's name and
 * the host's boot ID keep it from any other proxy that answers on the same address. */
quic_service *http3_service_create(const settings *first, dcache *farm) {
    buffer label = {0};
    buffer_printf(&label, "quic reset %s ", first->node.name);
    fault ignored;
    bool knows_host = file_read("/proc/sys/kernel/random/boot_id", KIB, &label, &ignored);
    dcache_secrets secrets;
    dcache_derive_secrets(farm, buffer_text(&label), &secrets);
    buffer_free(&label);
    quic_reset_key key;
    memcpy(key.secret, secrets.items[0], sizeof key.secret);
    quic_service *quic = quic_service_create(first->node.workers, knows_host ? &key : NULL);
    OPENSSL_cleanse(&secrets, sizeof secrets);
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
