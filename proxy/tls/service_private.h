/* The inside of a worker's share of the service, for the handshake. */
#pragma once

#include "proxy/tls/service.h"
#include "proxy/tls/session_id.h"
#include "proxy/tls/session_keys.h"
#include "proxy/tls/ticket_key.h"

struct tls_worker {
    tls_service *service;
    dcache *farm;
    dcache_client *records;
    session_id_generator ids;
    session_templates templates;
    EVP_CIPHER *ticket_cipher;
    ticket_key sealing_key;   /* all zero in `cache` mode */
    uint64_t secrets_version; /* of the service's secrets, when they were last copied */
    size_t handshakes_under_way;
};

/* Grows whenever a revocation reaches this node. */
uint64_t tls_worker_revocation_count(const tls_worker *worker);
